"""Steps 2 and 3 for a state-space model, in echelon form.

The predictor's impulse response G(q) satisfies ``P(q) G(q) - M(q) = 0``, which is linear in the
polynomial matrices P and M. The error of that equation is ``P(q) ΔG(q)``. Where the outputs divide
the order, this is the null-space fit of an ARMAX model. Otherwise P has unknowns at lag 0 too.
"""

import numpy as np
from scipy.linalg import qr

from sysid.algebra.filters import delayed, divide
from sysid.algebra.least_squares import regress
from sysid.arrays import Array
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.predictor_pulses import PredictorPulses
from sysid.wnsf.nullspace import NullSpaceSteps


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
        self._of_m = [
            (i, j, k) for i, j in np.ndindex(outputs, channels) for k in range(degrees[i])
        ]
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
        chains = [
            np.vstack([identity[a:b], x])
            for a, b, x in zip(firsts, firsts[1:], following, strict=False)
        ]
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
