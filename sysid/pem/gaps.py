"""The exact likelihood of an experiment with missing outputs, and its derivatives.

With n observed samples, innovations ν and their variances σ² s²::

    -2 log L = n log Σ (ν / s)² + Σ log s²

The second sum is the log-determinant of the observed samples' covariance. Without it, a noise
model could lower the loss by calling the samples after each gap uncertain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sysid.algebra.filters import multiply, product
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import mixed
from sysid.arrays import TINY, Array
from sysid.pem.kalman import KalmanFilter

_STEP = 1e-5  # of a difference: far above the filter's rounding, and far below a pole's margin
_SETTLING = 800  # observations; gaps change the filter's poles, and this outlasts those up to 0.95


class Gaps:
    """Turns the errors of an experiment whose gaps were filled into its true innovations.

    What the gaps were filled with does not matter. `scored` marks the observed samples that count.
    """

    def __init__(
        self, layout: Layout, theta: Array, whitener: Array, observed: Array, scored: Array
    ) -> None:
        self._layout, self._theta, self.observed, self.scored = layout, theta, observed, scored
        self._colouring = np.linalg.inv(whitener)
        self._C = layout.polynomials(theta).C
        self.filter = self._filter_at(theta)
        self.innovations = np.zeros(0)  # ν, once the state and the offset are known

    def _filter_at(self, theta: Array) -> KalmanFilter:
        A, _, C, D, _ = self._layout.polynomials(theta)
        return KalmanFilter(product(D, A), C, self._colouring, self.observed)

    @cached_property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.filter.deviations[self.scored]).sum())

    def whiten(self, errors: Array) -> Array:
        """ν / s at the scored samples, and zero elsewhere. `errors` are whitened across outputs."""
        return self._where_scored(self.filter.whiten(self._moving_average(errors)))

    def settle(self, errors: Array) -> Array:
        """Keep the innovations of the final `errors`. Returns how far off each gap's filling is."""
        innovations = self.filter.whiten(self._moving_average(errors)) * self.filter.deviations
        self.innovations = innovations * self.observed
        return np.asarray(innovations - self.innovations)

    def linearise(self, rows: Array, parameters: Sequence[int | None]) -> tuple[Array, Array]:
        """The derivatives ``-∂ν / s`` and ``∂ log s``, from the errors' at a constant filter.

        `parameters` gives each row's place in θ if it changes the filter. Only the derivative of
        the filter itself is by differences. The second result has the scored samples in a line.
        """
        w = self._moving_average(rows)
        deviations = self.filter.deviations
        own = self.filter.moving_average(self.innovations)
        spreads = np.zeros((len(rows), np.count_nonzero(self.scored)))
        for row, k in enumerate(parameters):
            if k is not None:
                moved = self._filter_at(self._theta + _STEP * (np.arange(len(self._theta)) == k))
                if not np.isfinite(moved.deviations).all():  # rounding, at a wild trial model
                    continue
                w[row] += (moved.moving_average(self.innovations) - own) / _STEP
                spreads[row] = np.log((moved.deviations / deviations)[self.scored]) / _STEP
        return self._where_scored(self.filter.whiten(w)), spreads

    @cached_property
    def instants(self) -> Array:
        """The samples at which some output is scored."""
        return np.flatnonzero(self.scored.any(axis=0))

    def closed_up(self, whitened: Array) -> Array:
        """The signals without instants that have no output, and as loud as without gaps."""
        shares = self.scored[:, self.instants].sum(axis=1) / max(len(self.instants), 1)
        return np.asarray(whitened[:, self.instants] / np.sqrt(shares[:, None] + TINY))

    def time_to_observe(self, samples: float) -> int:
        """How long it takes to observe every output so often, and for the filter to settle."""
        needed = max(samples, _SETTLING)
        if needed >= self.observed.shape[1]:
            return int(self.observed.shape[1])
        has_enough = self.observed.cumsum(axis=1).min(axis=0) >= needed
        return int(has_enough.argmax() + 1 if has_enough[-1] else len(has_enough))

    def _moving_average(self, errors: Array) -> Array:
        return multiply(self._C, mixed(self._colouring, errors))

    def _where_scored(self, signals: Array) -> Array:
        return np.asarray(np.multiply(signals, self.scored[:, : signals.shape[-1]], order="C"))


def variance_rows(spreads: Array, whitened: Array, outputs: Array, variance: float) -> Array:
    """Further rows of the regression, for what the size of each innovation says about θ.

    With them a Gauss-Newton step is one of Fisher scoring. The arguments have one column for each
    scored sample: ``∂ log s``, ν / s, and the output that it belongs to.
    """
    rows = np.vstack([spreads * 2, whitened**2 / variance - 1])
    for output in np.unique(outputs):  # its own noise variance takes up the mean
        own = outputs == output
        rows -= np.outer(rows @ own / own.sum(), own)
    return np.asarray(rows * math.sqrt(variance / 2))
