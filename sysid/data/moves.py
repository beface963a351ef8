"""How the inputs move: in a few steps or all the time, and enough in a long record's head."""

from collections.abc import Sequence

import numpy as np

from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment, interpolated
from sysid.data.record import Data, signals_of

SHORTEST_LEAD = 5
"""Samples before a step. With fewer, an unknown state can explain nearly all of its response."""

_FEW_MOVES = 4  # with more, the later moves determine the plant whatever the state was
_EARLY = 5  # the first fifth of a record is about as long as a transient that it can resolve
_SAMPLED = 500  # changes, whose median is then known to a tenth
_JITTER = 7  # median changes, or 4.7 deviations of the changes that noise makes
_STANDS_OUT = 2  # times the jitter; an input with no larger move is not made of steps
_EXCERPT = 20_000  # samples; what these do not show is too small to matter in a design
_EXCITED = 0.5  # of each signal's size on the whole record, which an excerpt must keep
_MOVES = 20  # of its inputs, and memories of its outputs, that an excerpt must hold
_FLAT = 2.0  # a flat spectrum seems to rise so far on one record in a hundred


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


def is_lone_step(experiments: Sequence[Experiment]) -> bool:
    """Whether no later move of an input would show a gain that its first one got wrong."""
    moves = np.hstack([moves_of(part.u) for part in experiments])
    has_one_move = (2 * moves.max(axis=1) > moves.sum(axis=1)).any()
    return bool(has_one_move) or begins_with_the_step(experiments)


def excerpt_of(records: list[Data], least: int = _EXCERPT) -> list[Data]:
    """The heads of long records, as short as can stand for them, with `least` samples in all."""
    total, length = sum(map(len, records)), least
    while 2 * length <= total:
        lengths = (max(length * len(x) // total, min(len(x), _EXCERPT // _MOVES)) for x in records)
        heads = [x[:n] for x, n in zip(records, lengths, strict=True)]
        if _stand_for(heads, records, least):
            return heads
        length *= 2
    return records


def _stand_for(heads: list[Data], records: list[Data], least: int) -> bool:
    own, whole = (np.hstack([np.vstack(signals_of(x)) for x in part]) for part in (heads, records))
    if 2 * np.count_nonzero(~np.isnan(own), axis=1).min() < least:
        return False
    inputs = slice(len(heads[0].output_names), None)
    u = np.array([interpolated(x) for x in own[inputs]]).reshape(-1, own.shape[1])
    travel = np.abs(np.diff(u)).sum(axis=1) / (np.ptp(u, axis=1) + TINY)
    # The changes of an input grow along a sweep, and its size does not.
    sizes = [
        np.append(np.nanstd(x, axis=1), np.nanstd(np.diff(x[inputs]), axis=1)) for x in (own, whole)
    ]
    return bool((sizes[0] > _EXCITED * sizes[1]).all() and (travel > _MOVES).all())


def forgets_within(signals: Array, samples: int) -> bool:
    """Whether the signals hold little more at the lowest frequencies than so many samples show."""

    def power(block: int) -> Array:
        blocks = signals[:, : signals.shape[1] // block * block].reshape(len(signals), -1, block)
        return np.asarray(block * blocks.mean(axis=2).var(axis=1))

    return bool((power(signals.shape[1] // _MOVES) < _FLAT * power(samples // _MOVES)).all())
