"""Step 1: high-order ARX models by least squares, and how long they should be."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import cholesky, solve_upper, whitener_of
from sysid.algebra.polynomials import roots
from sysid.arrays import Array
from sysid.wnsf.moments import Moments

_OUTSIDE = 10  # over the samples: an integrator's estimate scatters less far from 1
_DELTA = 1e-12  # R counts as singular below this, on signals of unit size
_DELTA_GROWTH = 10  # until the factorisation succeeds; so δ is at most this much too large
_VARIANCE_FLOOR = 1e-13  # what normal equations can resolve
_LEAST_FREEDOM = 0.5  # degrees of freedom left to a model that has used up all its rows
_LAGS_PER_DECADE = 10  # of samples; the paper's theory wants an order that grows slowly with N
_USUAL_LIMIT = 50  # the paper's own choice, which outlasts poles up to about 0.9
_ROWS_PER_REGRESSOR = 4  # with fewer, R is too noisy to weigh by
_GRID_REGRESSORS = 600  # beyond this, factoring R costs more than polishing a start
_GRID_SAMPLES_PER_LAG = 10  # each lag costs a row at the head of the record
_GRID_LOWEST = 8  # a shorter model is biased for nearly any plant
_GRID_RATIO = 1.5  # orders closer than this give the same start

Rows = Callable[[int], int]
"""The samples that an ARX model of a given order can be fitted to."""


class HighOrderModel(NamedTuple):
    """The model ``A y = B u + e`` of order n, with every input's delay shifted to 1.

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


class ArxStage:
    """The ARX models of every order up to that of the moments, from one factorisation."""

    def __init__(self, given: Moments) -> None:
        self.order, self.outputs, self.channels = given.order, given.outputs, given.channels
        self.windows, self.rows = given.windows, given.rows
        moments, ny, nz = given.matrix, self.outputs, self.channels
        signs = np.array(([-1.0] * ny + [1.0] * given.inputs) * self.order)
        self.R = moments[nz:, nz:] * signs * signs[:, None]
        self._factor = _regularised_cholesky(self.R)
        cross = signs[:, None] * moments[nz:, :ny]
        self._explained = solve_upper(self._factor, cross, transposed=True)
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
        freedom = np.maximum(self.rows - self.channels * np.arange(self.order + 1), _LEAST_FREEDOM)
        return np.asarray(raw * self.rows / freedom)

    def whitening_order(self) -> int:
        """AIC's order, or 0 if by BIC there is nothing to predict."""
        return self.best_order() if self.best_order(math.log(self.rows)) else 0

    @cached_property
    def unstable_poles(self) -> Array:
        """The poles that are clearly outside the unit circle, at the order that BIC chooses."""
        poles = roots(self.model(max(self.best_order(math.log(self.rows)), 1)).A)
        return np.asarray(poles[np.abs(poles) > 1 + _OUTSIDE / self.rows])

    def best_order(self, penalty: float = 2.0) -> int:
        """The order by an information criterion with this penalty for each parameter."""
        # The correction in `losses` holds a penalty of 1 already.
        further = (penalty - 1) * self.channels * np.arange(self.order + 1)
        return int(np.argmin(self.rows * np.log(self.losses) + further))


def _regularised_cholesky(R: Array) -> Array:
    """The Cholesky factor of R, or of ``R + δI`` where R is singular, as the paper has it."""
    factor, delta = cholesky(R), _DELTA
    if factor is not None and factor.diagonal().min() ** 2 > _DELTA:
        return factor
    while (factor := cholesky(R + delta * np.eye(len(R)))) is None:
        delta *= _DELTA_GROWTH
    return factor


def least_order(layout: Layout) -> int:
    """The order that gives at least as many equations as there are unknowns."""
    degree, first = layout.degree, layout.input_delays
    span_of_b = max([0] + [term.lags.stop - first[term.column] for term in layout.terms_of("B")])
    return max(max(span_of_b + degree["F"], degree["A"] + degree["D"]) + degree["C"], 1)


def usual_order(samples: int, least: int) -> int:
    """An order that is enough for most plants, and grows slowly with the record."""
    order = min(round(_LAGS_PER_DECADE * math.log10(samples)), _USUAL_LIMIT)
    return max(order, order // 2 + least)


def affordable_order(rows: Rows, channels: int, wanted: int, least: int) -> int:
    """The highest order up to `wanted` that the record supports, but `least` if at all possible."""
    for order in range(wanted, 1, -1):
        needed = _ROWS_PER_REGRESSOR * channels * order if order > least else 1
        if rows(order) >= needed:
            return order
    return 1


def order_grid(rows: Rows, samples: int, channels: int, least: int) -> list[int]:
    """Orders from the lowest that is useful to the highest that the record supports."""
    wanted = min(_GRID_REGRESSORS // channels, samples // _GRID_SAMPLES_PER_LAG)
    highest = affordable_order(rows, channels, max(wanted, usual_order(samples, least)), least)
    lowest = min(max(2 * least, _GRID_LOWEST), highest)
    count = 1 + round(math.log(highest / lowest, _GRID_RATIO))
    return sorted({round(order) for order in np.geomspace(highest, lowest, count)})
