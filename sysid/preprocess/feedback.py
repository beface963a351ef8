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
from sysid.errors import IdentifiabilityWarning
from sysid.pem.problem import Problem

_LAGS, _ROWS_PER_REGRESSOR = 12, 6  # these hold most plants and controllers; and keep the level
_MOST_ROWS = 20_000  # feedback that more would be needed to show does no harm
_INSTANT_LEVEL, _FEEDBACK_LEVEL = 1e-4, 1e-2  # in doubt, there is no feedthrough
_RIDGE = 1e-9  # on signals of unit size; an input that is known this well has nothing left to tell
_FAINT = 0.25  # nepers; a changing operating point or a coupled rig can pass for this much
_OUTWEIGHED = 0.1  # of the evidence from the instant; a controller leaves more in the past
_SMOOTHER = 0.25  # of an input's squared changes; a lag of two samples leaves less in its output
_SETPOINT = 10  # median changes; a larger move of the input is the operator's, not a controller's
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

    @property
    def is_closed(self) -> bool:
        """Whether a controller sets this input, as far as can be told."""
        reacts = self.moves_with_outputs and not self.feeds_through
        return self.feedback is Feedback.CLEAR or reacts


def loops(problem: Problem, rows: int = _MOST_ROWS) -> list[Loop]:
    """The evidence about each input of a scaled problem, from at most so many of its samples."""
    supported = min(problem.samples // problem.channels, problem.longest) // _ROWS_PER_REGRESSOR
    lags = max(min(_LAGS, supported), 1)
    parts = [_lagged(x.part(samples=slice(rows)), lags) for x in problem.experiments]
    table = np.concatenate(parts)[:rows]
    whole = _Regression(table, problem.layout.outputs)
    outputs = problem.layout.outputs
    return [_loop(table, whole, c) for c in range(outputs, problem.channels)]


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

    def continues(self, c: int) -> bool:
        """Whether the response to input c goes on as it began. A controller's would turn back."""
        others = ~self.outputs
        outputs = np.count_nonzero(self.outputs)
        rows = self._covariance[others]
        weights = np.zeros((outputs, len(others)))
        weights[:, others] = np.linalg.solve(rows[:, others], rows[:, self.outputs]).T
        first, lagged = weights[:, c], weights[:, self._channels :]
        return bool(first @ (lagged[:, c] + lagged[:, :outputs] @ first) > 0)


def _loop(table: Array, whole: _Regression, c: int) -> Loop:
    instant = whole.from_instant(c)
    past = whole.from_past(c)
    changes = np.abs(table[:, 0, c] - table[:, 1, c])
    if not np.median(changes):  # it moves in steps, as of all controllers only a relay does
        return Loop(Feedback(bool(past)), bool(instant), bool(instant), strength=past)
    is_unexcited = instant + past > _UNEXCITED
    is_calm = changes <= _SETPOINT * np.median(changes)
    keeps_a_law = False
    if not is_calm.all():
        # A plant's law would hold through the steps as well as it does between them.
        calm = _Regression(table[is_calm], int(whole.outputs.sum()))
        keeps_a_law = calm.from_instant(c) > instant + _DETERMINED
        past = max(past, calm.from_past(c))
    colour = whole.gain(c, np.zeros_like(whole.inputs), whole.past_inputs)
    strength = max(past, instant) * (colour < _UNEXCITED)
    # A proportional controller leaves no trace in the past that its present outputs do not give.
    beyond_outputs = whole.gain(c, whole.outputs, whole.past_inputs, _INSTANT_LEVEL)
    is_proportional = colour and instant and not beyond_outputs
    if past > _FAINT or keeps_a_law or is_proportional:
        return Loop(Feedback.CLEAR, bool(instant), is_unexcited=is_unexcited, strength=strength)
    if not (past or (instant > _DETERMINED and colour > _FAINT)):
        return Loop(Feedback.NONE, bool(instant), bool(instant))
    # A plant smooths its input, and its response goes on as it began.
    steps = (table[:, 0] - table[:, 1]).var(axis=0)
    smooths = steps[: np.count_nonzero(whole.outputs)].min() < _SMOOTHER * min(steps[c], 1)
    feeds_through = bool(instant > past and smooths and whole.continues(c))
    is_doubtful = feeds_through or past < _OUTWEIGHED * instant
    return Loop(Feedback.FAINT, bool(instant), feeds_through, is_doubtful, is_unexcited, strength)
