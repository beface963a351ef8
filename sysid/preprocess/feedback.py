"""Whether the outputs drive an input, and whether it reaches them within the same sample.

Both show in how well the input can be predicted. This is Granger's test.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.data.signals import Declared
from sysid.errors import DataWarning, IdentifiabilityWarning, PoorFitWarning
from sysid.pem.problem import Problem

_LAGS, _ROWS_PER_REGRESSOR = 12, 6  # these hold most plants and controllers; and keep the level
_MOST_ROWS = 20_000  # feedback that more would be needed to show does no harm
_INSTANT_LEVEL, _FEEDBACK_LEVEL = 1e-4, 1e-2  # in doubt, there is no feedthrough
_RIDGE = 1e-9  # on signals of unit size; an input that is known this well has nothing left to tell
_BEYOND_NOISE = 1.0  # nepers; noise on a measured input can pass for this much
_CLEAR = 0.5  # nepers; a changing operating point or a coupled rig can pass for this much
_OUTWEIGHED = 0.1  # of the evidence from the instant; a controller leaves more in the past
_SETPOINT = 10  # median errors; a larger surprise in the input is the operator's doing
_TRIMMINGS = 2  # the jumps bend the first regression, and hide their own echoes from it
_UNEXCITED = 7.0  # nepers, or 99.9 %; what is left of the input is then little but rounding
_DETERMINED = 3.0  # nepers of the input's innovation that the outputs explain, which is 95 %


class Feedback(IntEnum):
    NONE = 0
    FAINT = 1  # beyond chance, but so weak that it may have other causes
    CLEAR = 2


class Loop(NamedTuple):
    """The evidence about one input."""

    feedback: Feedback
    moves_with_outputs: bool = False  # of the same instant
    feeds_through: bool = False  # that is put down to the plant, and not to feedback
    is_doubtful: bool = False  # but it might be either
    is_unexcited: bool = False  # it follows the outputs so closely that no setpoint shows
    strength: float = 0.0  # of the feedback, in nepers; 0 for an input that is nearly all sines
    is_held: bool = False  # it stays as it is on most samples
    is_contradicted: bool = False  # the record clearly says otherwise than the user

    @property
    def is_closed(self) -> bool:
        """Whether a controller sets this input, as far as can be told."""
        reacts = self.moves_with_outputs and not self.feeds_through
        return self.feedback is Feedback.CLEAR or reacts

    def may_feed_through(self, does_in_model: bool) -> bool:
        """Whether a high-order model should see the present input. A controller would fit that."""
        return does_in_model if self.feedback is Feedback.FAINT else not self.is_closed


def loops(problem: Problem, rows: int = _MOST_ROWS) -> list[Loop]:
    """The evidence about each input of a scaled problem, from at most so many of its samples."""
    supported = min(problem.samples // problem.channels, problem.longest) // _ROWS_PER_REGRESSOR
    lags = max(min(_LAGS, supported), 1)
    parts = [_lagged(x.part(samples=slice(rows)), lags) for x in problem.experiments]
    table = np.concatenate(parts)[:rows]
    whole = _Regression(table, problem.layout.outputs)
    outputs = problem.layout.outputs
    guesses = (_guess(table, whole, c) for c in range(outputs, problem.channels))
    return [*map(_as_declared, guesses, problem.declared or [None] * problem.layout.inputs)]


def contradicted_loops(inputs: Sequence[str], found: Sequence[Loop]) -> Iterator[DataWarning]:
    for name, loop in zip(inputs, found, strict=True):
        if loop.is_contradicted and loop.is_closed:
            yield DataWarning(
                f'The input {name!r} is declared with loop="closed", but it holds still while the '
                "outputs move, and no move of it follows from them. Check loop=."
            )
        elif loop.is_contradicted:
            yield DataWarning(
                f'The input {name!r} is declared with loop="open", but it clearly follows the '
                "outputs. If a controller was running, this model may be biased. Check loop=."
            )


def algebraic_loops(
    inputs: Sequence[str], declared: Sequence[Declared], delays: Sequence[int]
) -> Iterator[PoorFitWarning]:
    for name, loop, delay in zip(inputs, declared, delays, strict=True):
        if loop == "closed" and not delay:
            yield PoorFitWarning(
                f"A controller set {name!r}, and the model lets it act within the same sample. "
                "That term may fit the controller and not the plant. Give nk of 1 or more."
            )


def unexcited_loops(
    inputs: Sequence[str], found: Sequence[Loop]
) -> Iterator[IdentifiabilityWarning]:
    pairs = zip(inputs, found, strict=True)
    if names := ", ".join(repr(name) for name, x in pairs if x.is_unexcited and x.is_closed):
        yield IdentifiabilityWarning(
            f"A controller seems to have set {names} from the outputs alone. Such a record "
            "shows the controller more than the plant, so the model may be far off. Move the "
            "setpoint during the test."
        )


def _lagged(experiment: Experiment, lags: int) -> Array:
    """The signals as ``(time, lag, channel)``. A gap holds the reading before it."""
    last = np.maximum.accumulate(experiment.mask * np.arange(experiment.y.shape[1]), axis=1)
    signals = np.vstack([np.take_along_axis(experiment.y, last, axis=1), experiment.u]).T
    return np.asarray(signals[np.arange(lags, len(signals))[:, None] - np.arange(lags + 1)])


class _Regression:
    """Regressions of one input on sets of lags, which are masks over all the channels."""

    def __init__(self, table: Array, outputs: int) -> None:
        self.rows = len(table)
        flat = table.reshape(len(table), -1)
        flat = flat - flat.mean(axis=0)
        self._covariance = flat.T @ flat / self.rows + _RIDGE * np.eye(flat.shape[1])
        lag, channel = np.divmod(np.arange(flat.shape[1]), table.shape[2])
        self._channels, is_output = table.shape[2], channel < outputs
        self.outputs, self.past_outputs = is_output & (lag == 0), is_output & (lag > 0)
        self.inputs, self.past_inputs = ~is_output & (lag == 0), ~is_output & (lag > 0)

    def from_past(self, c: int) -> float:
        """What the outputs' past tells of input c."""
        return self.gain(c, self.past_inputs, self.past_outputs)

    def from_instant(self, c: int) -> float:
        """What their present tells besides."""
        return self.gain(c, ~self.outputs, self.outputs, _INSTANT_LEVEL)

    def gain(self, c: int, known: Array, more: Array, level: float = _FEEDBACK_LEVEL) -> float:
        """What `more` adds in predicting channel c, in nepers; 0 if that may be chance."""
        freedom = self.rows - np.count_nonzero(known | more)
        added = np.count_nonzero(more)
        gained = freedom * math.log(self._variance(c, known) / self._variance(c, known | more))
        return (gained - added) / freedom if freedom > 0 and gained > chdtri(added, level) else 0

    def _variance(self, c: int, known: Array) -> float:
        index = np.append(np.setdiff1d(np.flatnonzero(known), c), c)
        return float(np.linalg.cholesky(self._covariance[np.ix_(index, index)])[-1, -1] ** 2)

    def errors(self, table: Array, c: int) -> Array:
        """What all the other columns of a table leave of input c."""
        weights = np.linalg.solve(self._covariance, np.arange(len(self._covariance)) == c)
        errors = table.reshape(len(table), -1) @ weights
        return np.asarray(errors - np.median(errors))

    def continues(self, c: int) -> bool:
        """Whether the response to input c goes on as it began. A controller's would turn back."""
        others = ~self.outputs
        outputs = np.count_nonzero(self.outputs)
        rows = self._covariance[others]
        weights = np.zeros((outputs, len(others)))
        weights[:, others] = np.linalg.solve(rows[:, others], rows[:, self.outputs]).T
        first, lagged = weights[:, c], weights[:, self._channels :]
        return bool(first @ (lagged[:, c] + lagged[:, :outputs] @ first) > 0)


def _guess(table: Array, whole: _Regression, c: int) -> Loop:
    """What the record alone says of input c."""
    is_held = not np.median(np.abs(table[:, 0, c] - table[:, 1, c]))
    calm = whole if is_held else _between_jumps(table, whole, c)
    instant, past = whole.from_instant(c), max(whole.from_past(c), calm.from_past(c))
    colour = whole.gain(c, np.zeros_like(whole.inputs), whole.past_inputs)
    # A proportional controller leaves no trace in the past that its present outputs do not give.
    is_static = (
        colour and instant and not whole.gain(c, whole.outputs, whole.past_inputs, _INSTANT_LEVEL)
    )
    law = calm.from_instant(c)
    if past > _CLEAR or is_static or law > instant + _BEYOND_NOISE:
        feedback, feeds_through = Feedback.CLEAR, False
    elif past or (instant > _DETERMINED and colour and not is_held):
        feedback, feeds_through = Feedback.FAINT, instant > past and whole.continues(c)
    else:
        return Loop(Feedback.NONE, bool(instant), bool(instant), is_held=is_held)
    return Loop(
        feedback,
        bool(instant),
        feeds_through,
        is_doubtful=feedback is Feedback.FAINT and (feeds_through or past < _OUTWEIGHED * instant),
        is_unexcited=instant + whole.from_past(c) > _UNEXCITED and not is_held,
        strength=max(past, instant, law) * (colour < _UNEXCITED),
    )


def _between_jumps(table: Array, whole: _Regression, c: int) -> _Regression:
    """The regressions without the samples at which input c jumps, as at a change of setpoint."""
    calm = whole
    for _ in range(_TRIMMINGS):
        surprises = np.abs(calm.errors(table, c))
        is_calm = surprises <= _SETPOINT * np.median(surprises)
        if is_calm.sum() == calm.rows:
            break
        calm = _Regression(table[is_calm], whole.outputs.sum())
    return calm


def _as_declared(guess: Loop, declared: Declared) -> Loop:
    """The user's word on an input, and whether the record clearly says otherwise."""
    if declared == "open":
        is_driven = guess.feedback is Feedback.CLEAR and guess.strength > _BEYOND_NOISE
        moves = guess.moves_with_outputs
        return Loop(Feedback.NONE, moves, feeds_through=moves, is_contradicted=is_driven)
    if declared == "closed":
        is_still = guess.feedback is Feedback.NONE and guess.is_held
        settled = guess._replace(feedback=Feedback.CLEAR, feeds_through=False, is_doubtful=False)
        return settled._replace(is_contradicted=is_still)
    return guess
