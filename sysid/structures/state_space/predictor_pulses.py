"""The high-order model as a state-space start sees it: the predictor's impulse response."""

from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import solve_upper
from sysid.arrays import Array
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import Moments


class PredictorPulses(NamedTuple):
    """The predictor ``ŷ(t) = Σ g_k z(t-k) + D u(t)``, where z is the outputs and the inputs."""

    g: Array  # (outputs, channels, lag from 1)
    D: Array
    factor: Array  # U, where UᵀU is the covariance of z(t-1), z(t-2), ...
    whitener: Array
    moments: Array  # the same from z(t) on

    @property
    def lags(self) -> int:
        return int(self.g.shape[-1])

    def weighted(self, g: Array) -> Array:
        """Responses ``(..., outputs, channels, lag)`` in standard errors, flat for each output."""
        by_lag = g.swapaxes(-1, -2).reshape(*g.shape[:-2], -1)
        return np.asarray(self.whitener @ (by_lag @ self.factor.T))

    def future(self, steps: int) -> Array:
        """The Hankel matrix, weighted: what the past says of the next outputs, step by step."""
        ahead = np.pad(self.g, [(0, 0), (0, 0), (0, steps)])
        return self.weighted(np.array([ahead[..., k : k + self.lags] for k in range(steps)]))


def predictor_pulses(moments: Moments, feeds_through: Array, lags: int) -> PredictorPulses:
    """The ARX predictor of so many lags. `moments` must have every input's delay at 1 or more."""
    p, size = moments.outputs, moments.channels * (lags + 1)
    matrix = moments.matrix[:size, :size]
    D = np.zeros((p, moments.inputs))
    without_direct = np.eye(size)
    if feeds_through.any():
        chosen = np.r_[p + np.flatnonzero(feeds_through), moments.channels : size]
        weights = np.linalg.lstsq(matrix[np.ix_(chosen, chosen)], matrix[chosen, :p], rcond=None)[0]
        D[:, feeds_through] = weights[: feeds_through.sum()].T
        without_direct[:p, p : moments.channels] = -D
        matrix = without_direct @ matrix @ without_direct.T
    model = ArxStage(moments._replace(matrix=matrix)).model(lags)
    # The ARX model regresses on -y.
    signs = np.tile(np.r_[-np.ones(p), np.ones(moments.inputs)], lags)
    g = np.concatenate([-model.A, model.B], axis=1)[..., 1:]
    factor = signs[:, None] * model.factor * signs
    return PredictorPulses(g, D, factor, model.whitener, moments.matrix[:size, :size])


def state_map(pulses: PredictorPulses, directions: Array) -> Array:
    """The rows that give these weighted directions in the past from ``z(t-1), ...``."""
    return solve_upper(pulses.factor, directions.T).T
