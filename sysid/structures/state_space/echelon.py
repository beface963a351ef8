"""Steps 2 and 3 for a state-space model, in echelon form.

The predictor's impulse response G(q) satisfies ``P(q) G(q) - M(q) = 0``, which is linear in the
polynomial matrices P and M. The error of that equation is ``P(q) ΔG(q)``. Where the outputs divide
the order, this is the null-space fit of an ARMAX model. Otherwise P has unknowns at lag 0 too.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from sysid.algebra.filters import delayed, divide
from sysid.algebra.least_squares import regress, solve_upper
from sysid.arrays import Array
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import Moments
from sysid.wnsf.nullspace import NullSpaceSteps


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


class EchelonFit(NullSpaceSteps):
    """The null-space equations, whose θ holds the unknowns of P and then those of M."""

    def __init__(self, pulses: PredictorPulses, states: int) -> None:
        self._pulses = pulses
        self._degrees = _row_degrees(pulses, states)
        degrees, (outputs, channels, _) = self._degrees, pulses.g.shape
        self._of_p = [
            (i, j, lag)
            for i, j in np.ndindex(outputs, outputs)
            for lag in range(degrees[i] - degrees[j] + 1, degrees[i] + 1)
        ]
        cells = np.ndindex(outputs, channels)
        self._of_m = [(i, j, k) for i, j in cells for k in range(degrees[i])]
        self._system = np.zeros((len(self._of_p) + len(self._of_m) + 1, *pulses.g.shape))
        for column, (i, j, lag) in zip(self._system, self._of_p, strict=False):
            column[i] = -delayed(pulses.g[j], lag)
        for column, place in zip(self._system[len(self._of_p) :], self._of_m, strict=False):
            column[place] = 1
        self._system[-1] = pulses.g

    def least_squares(self) -> Array:
        return _solved(self._system)

    def weighted_least_squares(self, theta: Array) -> Array:
        return _solved(self._pulses.weighted(_divided(self._p(theta), self._system)))

    def form(self, theta: Array) -> PredictorForm:
        """The predictor whose states predict each output, for as many steps as its degree."""
        degrees, P = self._degrees, self._p(theta)
        M = np.zeros((*self._pulses.g.shape[:2], max(degrees)))
        M[tuple(np.transpose(self._of_m))] = theta[len(self._of_p) :]
        firsts, g = np.cumsum([0, *degrees]), _divided(P, M)
        # The prediction that follows each output's last is a combination of the states.
        following = np.zeros((len(degrees), firsts[-1]))
        for i, j, lag in self._of_p:
            following[i, firsts[j] + degrees[i] - lag] = -P[i, j, lag]
        identity = np.eye(firsts[-1])
        spans = zip(firsts, firsts[1:], following, strict=False)
        chains = [np.vstack([identity[a:b], x]) for a, b, x in spans]
        A = np.vstack([x[1:] for x in chains])
        C = np.array([x[0] for x in chains])
        B = np.vstack([row.T[:degree] for row, degree in zip(g, degrees, strict=True)])
        return PredictorForm(A, B, C, self._pulses.D)

    def _p(self, theta: Array) -> Array:
        outputs = len(self._degrees)
        P = np.zeros((outputs, outputs, max(self._degrees) + 1))
        P[..., 0] = np.eye(outputs)
        P[tuple(np.transpose(self._of_p))] = theta[: len(self._of_p)]
        return P


def _row_degrees(pulses: PredictorPulses, states: int) -> list[int]:
    """The states of each output. A further one goes to those that add most to the others."""
    outputs = len(pulses.g)
    degree, further = divmod(states, outputs)
    degrees = np.full(outputs, degree)
    if further:
        future = np.linalg.solve(pulses.whitener, pulses.future(degree + 1))
        earlier = np.linalg.qr(future[:-1].reshape(-1, future.shape[-1]).T)[0]
        new = future[-1] - future[-1] @ earlier @ earlier.T
        degrees[qr(new.T, mode="r", pivoting=True)[1][:further]] += 1
    return [int(degree) for degree in degrees]


def _divided(P: Array, responses: Array) -> Array:
    """The responses ``(..., outputs, channels, lag)``, filtered by ``P⁻¹``."""
    inverse = np.linalg.inv(P[..., 0])
    monic = np.tensordot(inverse, P, 1)
    by_channel = np.einsum("ij,...jck->...cik", inverse, responses)
    return np.asarray(np.einsum("...cik->...ick", divide(monic, by_channel)))


def _solved(system: Array) -> Array:
    rows = system.reshape(len(system), -1)
    return regress(rows[:-1], rows[-1])
