"""How the inputs move: in a few steps, or all the time."""

from collections.abc import Sequence

import numpy as np

from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment

SHORTEST_LEAD = 5
"""Samples before a step. With fewer, an unknown state can explain nearly all of its response."""

_FEW_MOVES = 4  # with more, the later moves determine the plant whatever the state was
_EARLY = 5  # the first fifth of a record is about as long as a transient that it can resolve
_SAMPLED = 500  # changes, whose median is then known to a tenth
_JITTER = 7  # median changes, or 4.7 deviations of the changes that noise makes
_STANDS_OUT = 2  # times the jitter; an input with no larger move is not made of steps
_BANDS = 10  # of an input's range; narrower ones would count the noise on a level as several
_DWELLS = 0.01  # of the samples; fewer are on their way from one level to the next


def level_count(u: Array) -> int:
    """How many levels one input dwells at, up to ten."""
    return int(np.count_nonzero(np.histogram(u, _BANDS)[0] > _DWELLS * len(u)))


def moves_of(u: Array) -> Array:
    """The size of each change of each input, without the jitter of a measured step."""
    moves = np.abs(np.diff(u))
    for own in moves if moves.size else ():
        sampled = np.sort(own[:: len(own) // _SAMPLED + 1])
        jitter = _JITTER * sampled[len(sampled) // 2]
        if jitter and own.max() > _STANDS_OUT * jitter:
            own[own < jitter] = 0
    return np.asarray(moves)


def first_moves(u: Array) -> Array:
    """For each input, the first sample that differs from its start; the length if none does."""
    padded = np.pad(moves_of(u), [(0, 0), (0, 1)], constant_values=1)
    return np.asarray(padded.astype(bool).argmax(axis=1) + 1)


def may_be_step_test(experiments: Sequence[Experiment]) -> bool:
    """Whether an estimated state could swallow much of what an input excites.

    That takes an input with only a few moves, or with most of its movement at the head of the
    record. Elsewhere the estimate costs next to nothing and is always right.
    """
    early = total = count = np.zeros(len(experiments[0].u))
    for moves in (moves_of(part.u) for part in experiments if not part.resumed):
        size = moves.sum(axis=1)
        early = early + moves[:, : moves.shape[1] // _EARLY].sum(axis=1)
        total = total + size
        count = np.maximum(count, size / moves.max(axis=1, initial=TINY))
    return bool(((total > 0) & ((count < _FEW_MOVES) | (early > total / 2))).any())


def begins_with_the_step(experiments: Sequence[Experiment], unscored: int = 0) -> bool:
    """Whether an input moves mostly so early that an unknown state could explain it all.

    `unscored` samples add to early.
    """
    early = total = np.zeros(len(experiments[0].u))
    for part in experiments:
        moves = moves_of(part.u)
        total = total + moves.sum(axis=1)
        early = early + moves[:, : unscored + SHORTEST_LEAD].sum(axis=1) * (not part.resumed)
    return bool(np.any(2 * early > total))


def has_one_move(experiments: Sequence[Experiment]) -> bool:
    """Whether one move of some input is larger than all its others together."""
    moves = np.hstack([moves_of(part.u) for part in experiments])
    return bool((2 * moves.max(axis=1) > moves.sum(axis=1)).any())


def is_lone_step(experiments: Sequence[Experiment]) -> bool:
    """Whether no later move of an input would show a gain that its first one got wrong."""
    return has_one_move(experiments) or begins_with_the_step(experiments)
