"""Keep a drifting disturbance out of a state-space model's plant.

Plant and noise share their poles, so drift gives the plant a slow mode too. By chance the inputs
seem to move it a little, and since it is slow, that little can be most of the static gain.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import schur
from scipy.special import chdtri

from sysid.algebra.state_space import StateSpaceSystem
from sysid.arrays import Array

_SLOW = 50  # time constants in the record; the chance gain of a faster mode is harmless
_LEVEL = 1e-3  # of the test, so that drift is nearly always recognised
_STEP = 1e-5  # standard errors, over which the modes move in a straight line
_NEWTON_STEPS = 4  # onto the constraint, which then holds to rounding


class SlowModes:
    """The constraint that the inputs do not move the modes whose poles lie beyond `radius`."""

    def __init__(self, system: StateSpaceSystem, root: Array, radius: float) -> None:
        self._system, self._root, self.radius = system, root, radius
        self._basis = self._left_subspace(system)
        self.count = self._basis.shape[1]

    def _left_subspace(self, system: StateSpaceSystem) -> Array:
        A = system.layout.matrices(system.coefficients)[0]
        _, vectors, count = schur(A.T, sort=lambda x, y: np.hypot(x, y) > self.radius)
        return np.asarray(vectors[:, :count])

    def _gains(self, system: StateSpaceSystem) -> Array:
        B = system.layout.matrices(system.coefficients)[1]
        own = self._left_subspace(system)
        return np.asarray(self._basis.T @ own @ own.T @ B).ravel()

    def _slopes(self, system: StateSpaceSystem) -> Array:
        """Of the gains, by each column of the root."""
        moved = [self._gains(system.moved(_STEP * column)) for column in self._root.T]
        return np.asarray((np.array(moved) - self._gains(system)).T / _STEP)

    def nearest(self) -> StateSpaceSystem | None:
        """The likeliest system that meets the constraint, unless the data speak against it."""
        system, gains = self._system, self._gains(self._system)
        inverse = np.linalg.pinv(self._slopes(system))
        if np.sum((inverse @ gains) ** 2) > chdtri(len(gains), _LEVEL):
            return None
        for _ in range(_NEWTON_STEPS):
            system = system.moved(-self._root @ inverse @ self._gains(system))
            inverse = np.linalg.pinv(self._slopes(system))
        return system if system.radius() < 1 else None

    def conditioned_root(self) -> Array:
        """The covariance that is left if the constraint is known to hold."""
        slopes = self._slopes(self._system)
        return np.asarray(self._root - self._root @ np.linalg.pinv(slopes) @ slopes)


def drift_radii(system: StateSpaceSystem, samples: int) -> list[float]:
    """Radii that set slow modes apart from the rest, beginning with the most modes."""
    outputs, inputs = system.shape
    moduli = np.sort(np.abs(np.linalg.eigvals(system.layout.matrices(system.coefficients)[0])))
    pairs = [*pairwise(moduli)][-outputs:] if inputs else []
    return [(x + slow) / 2 for x, slow in pairs if x < slow and (1 - slow) * samples < _SLOW]
