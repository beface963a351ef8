"""An objective whose parameters are logarithms between limits."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from sysid.arrays import TINY, Array
from sysid.pem.active_set import unblocked
from sysid.pem.objective import E, Objective

_RADIUS = 1.5  # of a step in any logarithm; beyond a factor of five, a linearisation says little
_DAMPINGS = np.geomspace(1e-14, 1e2, 49)  # of the largest curvature, tried in turn


class Boxed(Objective[E]):
    """Steps stay within the limits, and within a trust region."""

    singular = 1e-6  # the derivatives are differences
    is_damped = True  # which it must not be for a covariance

    @property
    @abstractmethod
    def box(self) -> tuple[Array, Array]:
        """The lower and the upper limit of each entry of θ. Equal ones fix it."""

    @abstractmethod
    def regression(self, errors: E) -> Array:
        """What `linearise` gives without damping."""

    def least_damping(self, errors: E) -> Array | float:
        """The weight with which each entry of θ is held back in every step."""
        return 0.0

    @cached_property
    def basis(self) -> Array:
        low, high = self.box
        return np.eye(len(low))[:, low < high]

    def linearise(self, errors: E) -> Array:
        factor = np.nan_to_num(self.regression(errors), posinf=0, neginf=0)
        if not (self.is_damped and self.basis.size):
            return factor
        factor = _with_rows(factor, self.least_damping(errors))
        J = factor[:-1, :-1] @ self.directions(errors, factor)
        if not J.any():
            return factor
        left, sizes, right = np.linalg.svd(J, full_matrices=False)
        dampings = _DAMPINGS[:, None] * sizes[0] ** 2
        steps = (factor[:-1, -1] @ left * sizes / (sizes**2 + dampings + TINY)) @ right
        is_trusted = np.append(np.abs(steps[:-1]).max(axis=1) <= _RADIUS, True)
        return _with_rows(factor, np.sqrt(dampings[is_trusted.argmax()]))

    def directions(self, errors: E, factor: Array) -> Array:
        low, high = self.box
        outward = ((errors.theta >= high) * 1.0 - (errors.theta <= low)) * np.eye(len(low))
        return unblocked(self.basis, list(outward[outward.any(axis=1)]), factor)


def _with_rows(factor: Array, weights: Array | float) -> Array:
    """The factor of the regression with further rows that pull each step towards zero."""
    rows = np.eye(len(factor) - 1, len(factor)) * np.reshape(weights, (-1, 1))
    return np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
