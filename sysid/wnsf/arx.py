"""High-order ARX models by least squares, in O(N n) time and without a regressor matrix."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import cholesky, solve_upper, whitener_of
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.predictor import Initial

_BLOCK_SAMPLES = 2048  # two such blocks fit the first-level cache
_ROWS_PER_REGRESSOR = 4
_NOISE_SAMPLES = 10**6  # these fix a spectrum to a fraction of a percent
_DELTA = 1e-12  # R counts as singular below this, on signals of unit size
_VARIANCE_FLOOR = 1e-13  # what normal equations can resolve


class HighOrderModel(NamedTuple):
    """``A y = B u + e`` of order n, with every input's delay shifted to 1.

    Attributes
    ----------
    A, B
        Polynomial matrices ``(outputs, channels, n + 1)`` in ascending powers of q⁻¹.
    factor
        The upper triangular U of the regressor covariance ``R = UᵀU``. The regressors are
        ordered by lag, and within a lag as ``-y1, -y2, ..., u1, u2, ...``.
    whitener
        Whitens the errors across outputs.
    """

    A: Array
    B: Array
    factor: Array
    whitener: Array

    @property
    def order(self) -> int:
        """The order n."""
        return int(self.A.shape[-1] - 1)


def usable_rows(
    experiments: Sequence[Experiment], delays: Sequence[int], order: int, initial: Initial
) -> list[int]:
    """The samples of each experiment whose regressors are all known."""
    lost = order + max([1, *delays]) - 1
    return [
        max(y.shape[1] - lost * (resumed or initial == "estimate"), 0)
        for y, _, resumed in experiments
    ]


def usual_order(samples: int, least: int) -> int:
    """An order that is enough for most plants, and grows slowly with the record."""
    order = min(round(10 * math.log10(samples)), 50)
    return max(order, order // 2 + least)


def affordable_order(
    experiments: Sequence[Experiment],
    delays: Sequence[int],
    initial: Initial,
    wanted: int,
    least: int,
) -> int:
    """The highest order up to `wanted` that the record supports, but `least` if at all possible."""
    needed = _ROWS_PER_REGRESSOR * (len(experiments[0].y) + len(delays))
    order = wanted
    while order > 1:
        rows = sum(usable_rows(experiments, delays, order, initial))
        if rows >= (needed * order if order > least else 1):
            break
        order -= 1
    return order


class ArxStage:
    """The ARX models of every order up to `order` on one window, from one factorisation.

    Input j enters with the lags ``delays[j], ..., delays[j] + n - 1``.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        delays: Sequence[int],
        order: int,
        initial: Initial,
        offset: bool,
    ) -> None:
        self.order, self.outputs = order, len(experiments[0].y)
        self.channels = self.outputs + len(delays)
        self.windows = usable_rows(experiments, delays, order, initial)
        self.rows = sum(self.windows)
        moments = aligned_moments(experiments, delays, order, initial, offset)
        ny, nz = self.outputs, self.channels
        signs = np.array(([-1.0] * ny + [1.0] * len(delays)) * order)
        self.R = moments[nz:, nz:] * signs * signs[:, None]
        self._factor = _regularised_cholesky(self.R)
        self._explained = solve_upper(
            self._factor, signs[:, None] * moments[nz:, :ny], transposed=True
        )
        self._total = moments[:ny, :ny]

    def model(self, order: int) -> HighOrderModel:
        ny, size = self.outputs, order * self.channels
        factor = self._factor[:size, :size]
        eta = solve_upper(factor, self._explained[:size])
        both = np.zeros((ny, self.channels, order + 1))
        both[..., 0] = np.eye(ny, self.channels)
        both[..., 1:] = eta.reshape(order, self.channels, ny).T
        whitener = whitener_of(self.covariances[order])
        return HighOrderModel(both[:, :ny], both[:, ny:], factor, whitener)

    @cached_property
    def whitener(self) -> Array:
        return whitener_of(self.covariances[-1])

    @cached_property
    def covariances(self) -> Array:
        """The covariance of the errors at each order from 0."""
        by_lag = self._explained.reshape(self.order, self.channels, self.outputs)
        gains = np.zeros((self.order + 1, self.outputs, self.outputs))
        gains[1:] = by_lag.transpose(0, 2, 1) @ by_lag
        left = self._total - gains.cumsum(axis=0)
        if self.outputs == 1:
            return np.asarray(np.maximum(left, _VARIANCE_FLOOR))
        values, vectors = np.linalg.eigh(left)
        values = np.maximum(values, _VARIANCE_FLOOR * np.maximum(values[:, -1:], 1))
        return np.asarray(vectors * values[:, None] @ vectors.swapaxes(1, 2))

    @cached_property
    def losses(self) -> Array:
        """The loss at each order from 0, corrected for the parameters that it has used."""
        covariances = self.covariances
        if self.outputs == 1:
            raw = covariances[:, 0, 0]
        else:
            raw = np.exp(np.linalg.slogdet(covariances)[1] / self.outputs)
        freedom = np.maximum(self.rows - self.channels * np.arange(self.order + 1), 0.5)
        return np.asarray(raw * self.rows / freedom)

    def whitening_order(self) -> int:
        """AIC's order, or 0 if by BIC there is nothing to predict."""
        return self.best_order() if self.best_order(math.log(self.rows)) else 0

    def best_order(self, penalty: float = 2.0) -> int:
        """The order by an information criterion with this penalty for each parameter."""
        # The correction in `losses` has charged 1 already.
        charge = (penalty - 1) * self.channels * np.arange(self.order + 1)
        return int(np.argmin(self.rows * np.log(self.losses) + charge))


def noise_stage(residuals: Sequence[Array], variance: float) -> ArxStage:
    """Autoregressive models of residuals ``(outputs, time)``, scaled to unit variance."""
    residuals = [e[:, :_NOISE_SAMPLES] / math.sqrt(variance) for e in residuals]
    samples, outputs = sum(e.shape[1] for e in residuals), len(residuals[0])
    order = max(min(round(8 * math.log10(samples)), 32, samples // (6 * outputs)), 1)
    return ArxStage([Experiment(e, e[:0]) for e in residuals], [], order, "zero", offset=False)


def aligned_moments(
    experiments: Sequence[Experiment],
    delays: Sequence[int],
    order: int,
    initial: Initial,
    offset: bool,
) -> Array:
    """The covariance of outputs and shifted inputs at lags 0 to `order`, ordered by lag."""
    windows = usable_rows(experiments, delays, order, initial)
    records = [
        _aligned(experiment, delays, rows + order, initial, offset)
        for experiment, rows in zip(experiments, windows, strict=True)
        if rows
    ]
    return _lagged_covariance(records, order, centre=offset)


def _aligned(
    experiment: Experiment, delays: Sequence[int], length: int, initial: Initial, offset: bool
) -> list[Array]:
    """The last `length` samples of each channel, shifted so that regressors begin at lag 1."""
    y, u, _ = experiment
    steady = initial == "steady"
    channels = [(signal, 0, steady or offset) for signal in y]
    channels += [(signal, delay - 1, steady) for signal, delay in zip(u, delays, strict=True)]
    aligned = []
    for signal, shift, hold in channels:
        stop = len(signal) - shift
        if shift < 0 or stop < length:
            before = np.full(max(length - stop, 0), signal[0] * hold)
            # The sample after the end is never a regressor, so its value does not matter.
            signal, stop = np.concatenate([before, signal, [0.0]]), stop + len(before)
        aligned.append(signal[stop - length : stop])
    return aligned


def _lagged_covariance(records: list[list[Array]], order: int, centre: bool) -> Array:
    """The covariance of ``[z(t), z(t-1), ..., z(t-order)]`` over ``t >= order`` in all records.

    Only the first block row needs the data. Moving one lag along both axes moves the window by
    one sample, which adds a product at the head of each record and removes one at its tail.
    """
    nz, lags = len(records[0]), order + 1
    first, sums = np.zeros((nz, nz, lags)), np.zeros((lags, nz))
    heads, tails = np.empty((2, len(records), order, nz))
    for record, head, tail in zip(records, heads, tails, strict=True):
        for i, signal in enumerate(record):
            head[:, i], tail[:, i] = signal[:order][::-1], signal[::-1][:order]
            sums[0, i] += signal[order:].sum()
        for start in range(0, len(record[0]) - order, _BLOCK_SAMPLES):
            blocks = [signal[start : start + _BLOCK_SAMPLES + order] for signal in record]
            for i, now in enumerate(blocks):
                for j, past in enumerate(blocks):
                    first[i, j] += np.correlate(past, now[order:], "valid")
    sums[1:] = sums[0] + (heads - tails).sum(axis=0).cumsum(axis=0)
    ends = np.concatenate([heads, tails]).reshape(2 * len(records), -1)
    moments = np.empty((lags * nz, lags * nz))
    moments[nz:, nz:] = (ends.T * np.repeat([1.0, -1.0], len(records))) @ ends
    moments[:nz] = first[..., ::-1].transpose(0, 2, 1).reshape(nz, -1)
    moments[nz:, :nz] = moments[:nz, nz:].T
    for row in range(nz, lags * nz, nz):
        moments[row : row + nz, nz:] += moments[row - nz : row, :-nz]
    rows = sum(len(record[0]) - order for record in records)
    moments /= rows
    if centre:
        means = sums.ravel() / rows
        moments -= means[:, None] * means
    return moments


def _regularised_cholesky(R: Array) -> Array:
    """The Cholesky factor of R, or of ``R + δI`` where R is singular, as the paper has it."""
    factor, delta = cholesky(R), _DELTA
    if factor is not None and factor.diagonal().min() ** 2 > _DELTA:
        return factor
    while (factor := cholesky(R + delta * np.eye(len(R)))) is None:
        delta *= 10
    return factor
