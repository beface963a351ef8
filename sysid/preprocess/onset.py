"""Find the first lag at which each input shows in the outputs, by linear regression alone."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from sysid.algebra.least_squares import loss_of
from sysid.arrays import Array
from sysid.pem.problem import Problem
from sysid.preprocess import thresholds
from sysid.wnsf.incomplete import observed_moments
from sysid.wnsf.moments import moments_of, usable_rows

_MAX_REGRESSORS = 5000  # their covariance then takes 200 MB
_WIDTH = 12  # lags of each channel, which hold the dynamics of most plants
_ROWS_PER_REGRESSOR = 6  # with fewer, BIC keeps lags by chance
_WIDTHS_BACK = 4  # a gradual response may begin this many windows before its strongest one ends
_MOST_TESTED = 100  # lags after a chosen delay; a response that takes longer to show has no onset
_ONSET_LEVEL = 0.01  # at each lag, so that all of them together err in about one record in twenty
_RIDGE = 1e-10  # on signals of unit size; it keeps a noise-free regression solvable


class Onset(NamedTuple):
    """The first lag of an input that helps to predict the outputs."""

    lag: int
    found: bool  # clearly, and within the reach of the search


class LagRegression:
    """Regressions of the outputs on any few lags of the channels, from one covariance matrix."""

    def __init__(self, problem: Problem, reach: int) -> None:
        self.outputs, self.inputs = problem.layout.outputs, problem.layout.inputs
        self.channels, self.reach = self.outputs + self.inputs, reach
        unshifted = [1] * self.inputs
        if problem.predictor.has_gaps:
            moments = observed_moments(problem.experiments, 0, unshifted, reach, problem.initial)
        else:
            moments = moments_of(problem.experiments, unshifted, reach, problem.initial, True)
        self._moments, self.rows = moments.matrix, moments.rows

    def deviance(self, lags: Mapping[int, Sequence[int]], targets: range | None = None) -> float:
        """The deviance of the `targets`, by default the outputs, given these lags."""
        targets = targets or range(self.outputs)
        regressors = [k * self.channels + c for c, chosen in lags.items() for k in chosen]
        index = regressors + list(targets)
        block = self._moments[np.ix_(index, index)]
        block[np.diag_indices(len(index))] += _RIDGE
        left = np.linalg.cholesky(block)[-len(targets) :, -len(targets) :]
        return self.rows * len(targets) * math.log(loss_of(left @ left.T))

    def gains(self, lags: Mapping[int, Sequence[int]], channel: int, further: range) -> Array:
        """How far the one output's deviance falls with each `further` lag of a channel, in turn."""
        index = [k * self.channels + c for c, chosen in lags.items() for k in chosen]
        index += [*(k * self.channels + channel for k in further), 0]
        last = np.linalg.cholesky(self._moments[np.ix_(index, index)] + _RIDGE * np.eye(len(index)))
        left = np.cumsum(last[-1, ::-1] ** 2)[len(further) :: -1]
        return np.asarray(-(self.rows - len(index)) * np.diff(np.log(left)))

    def best_window(self, lags: Mapping[int, Sequence[int]], channel: int, width: int) -> range:
        """The run of so many lags of one channel that explains most, beside the others' `lags`."""
        others = [k * self.channels + c for c, own in lags.items() if c != channel for k in own]
        index = np.r_[np.arange(1, self.reach) * self.channels + channel, : self.outputs]
        known = self._moments[np.ix_(others, others)] + _RIDGE * np.eye(len(others))
        explained = np.linalg.solve(np.linalg.cholesky(known), self._moments[np.ix_(others, index)])
        left = self._moments[np.ix_(index, index)] - explained.T @ explained
        windows = sliding_window_view(np.arange(self.reach - 1), width)
        rows = np.c_[windows, np.tile(np.arange(-self.outputs, 0), (len(windows), 1))]
        blocks = left[rows[:, :, None], rows[:, None]] + _RIDGE * np.eye(rows.shape[1])
        sizes = np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2)[:, width:]
        first = int(sizes.prod(axis=1).argmin()) + 1
        return range(first, first + width)


def onsets(problem: Problem, earliest: Sequence[int], latest: int) -> list[Onset]:
    """The lag at which each input of a scaled problem first shows, within about these delays.

    A window of the input's lags slides along until it explains the outputs best. Its first lags
    are then dropped, or earlier ones added, for as long as BIC gains by it. The outputs' own past
    is always there, so feedback and coloured noise do no harm.
    """
    layout = problem.layout
    if layout.outputs > 1 and problem.predictor.has_gaps:  # each has its own instants
        parts = (problem.of_output(row)[0] for row in range(layout.outputs))
        by_output = [onsets(x, earliest, latest) for x in parts]
        return [min(x, key=lambda x: (not x.found, x.lag)) for x in zip(*by_output, strict=True)]
    channels = layout.outputs + layout.inputs
    share = 2 if problem.initial == "steady" else 1  # from rest, long lags cost no samples
    wanted = min(problem.longest * share // thresholds.PARTS, latest + 2 * _WIDTH)
    reach = max(min(wanted, _MAX_REGRESSORS // channels), 2)
    regression = LagRegression(problem, reach)
    width = max(min(_WIDTH, regression.rows // (_ROWS_PER_REGRESSOR * channels), reach // 2), 1)
    lags = {c: range(1, width + 1) for c in range(channels)}
    for _ in range(1 + (layout.inputs > 1)):
        for c in range(layout.outputs, channels):
            lags[c] = regression.best_window(lags, c, width)
    # The search's long reach cost samples, which a second look need not.
    within = {c: window.stop < reach for c, window in lags.items()}
    if (needed := max(window.stop for window in lags.values())) < reach:
        regression = LagRegression(problem, needed)
    inputs = zip(range(layout.outputs, channels), earliest, strict=True)
    found = {c: _onset(regression, lags, c) if least else Onset(0, True) for c, least in inputs}
    return [onset._replace(found=onset.found and within[c]) for c, onset in found.items()]


def latest_delays(problem: Problem, delays: Array) -> Array:
    """The lag by which each channel of a scaled problem has clearly responded, near its delay.

    The record cannot rule out any shorter delay. A channel without effect keeps its -1.
    """
    latest = delays.copy()
    share = problem.observations // (_ROWS_PER_REGRESSOR * problem.channels)
    width = max(min(_WIDTH, share // 2), 1)
    tested = max(min(_MOST_TESTED, share // 2, problem.longest // _ROWS_PER_REGRESSOR), 1)
    for row, own in enumerate(delays):
        reach = max(own.max(), 1) + tested + width
        rows = usable_rows(problem.experiments, [], reach, problem.initial)
        if sum(rows) <= 2 * (tested + width * problem.channels):
            latest[row] += tested * (own >= 0)
            continue
        regression = LagRegression(problem.of_output(row)[0], reach)
        lags = {c: range(max(x, 1), max(x, 1) + width) for c, x in enumerate([1, *own])}
        for j in np.flatnonzero(own > 0).tolist():
            end = own[j] + tested
            later = lags | {j + 1: range(end, end + width)}
            first = max(own[j] - tested // 2, 1)
            gains = regression.gains(later, j + 1, range(end - 1, first - 1, -1))[::-1]
            is_clear = [*map(_is_clear, np.split(gains, [own[j] - first])), np.ones(1, bool)]
            latest[row, j] = first + np.concatenate(is_clear).argmax()
    return latest


def _is_clear(gains: Array) -> Array:
    """Whether the lags up to each one have together gained more than chance would."""
    return np.asarray(gains.cumsum() > chdtri(np.arange(len(gains)) + 1, _ONSET_LEVEL))


def _onset(regression: LagRegression, lags: dict[int, range], c: int) -> Onset:
    stop = lags[c].stop
    width = len(lags[c])
    outputs = regression.outputs
    first = max(stop - _WIDTHS_BACK * width, 1)
    deviances = [regression.deviance(lags | {c: range(k, stop)}) for k in range(first, stop + 1)]
    penalty = outputs * (math.log(regression.rows) + 2)
    best = int(np.argmin(deviances - penalty * np.arange(len(deviances))))
    return Onset(first + best, True) if first + best < stop else Onset(1, False)
