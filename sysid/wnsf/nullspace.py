"""Steps 2 and 3 of weighted null-space fitting. They cost nothing in the record's length."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from sysid.algebra.feasible import FeasibleSet
from sysid.algebra.least_squares import regress
from sysid.arrays import Array
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Equations, Toeplitz, assemble_q, stacked


class NullSpaceSteps(ABC):
    """Equations that are linear in θ, and whose error is a filter of the high-order model's."""

    @abstractmethod
    def least_squares(self) -> Array:
        """Step 2, the estimate by least squares."""

    @abstractmethod
    def weighted_least_squares(self, theta: Array) -> Array:
        """Step 3, with the weight taken at `theta`."""

    def iterates(self, max_iter: int, tol: float, start: Array | None = None) -> list[Array]:
        """Step 2's estimate or `start`, then step 3's until they have settled to within `tol`."""
        thetas = [self.least_squares() if start is None else start]
        while len(thetas) <= max_iter and not has_settled(thetas, tol):
            theta = self.weighted_least_squares(thetas[-1])
            if not np.isfinite(theta).all():
                break
            thetas.append(theta)
        return thetas


class NullSpaceFit(NullSpaceSteps):
    """The equations ``η - Q_n(η) θ = 0`` of one high-order model, with ``θ = θ₀ + Z β``.

    `delays` are the input delays of the high-order model.
    """

    def __init__(
        self,
        equations: Equations,
        feasible: FeasibleSet,
        arx: HighOrderModel,
        delays: Sequence[int],
    ) -> None:
        self._equations, self._feasible, self._arx = equations, feasible, arx
        self._layout = feasible.layout.shifted(delays)
        Q = assemble_q(equations, self._layout, arx)
        eta = stacked(arx)
        if feasible.constrained:
            eta = eta - np.tensordot(feasible.origin, Q, 1)
            Q = np.tensordot(feasible.basis.T, Q, 1)
        self._system = np.concatenate([Q, eta[None]])

    def least_squares(self) -> Array:
        """Step 2: ``θ = (QᵀQ)⁻¹ Qᵀ η``."""
        return self._solve(self._system)

    def weighted_least_squares(self, theta: Array) -> Array:
        """Step 3: ``θ = (QᵀWQ)⁻¹ QᵀW η``, where ``W = T⁻ᵀ R T⁻¹`` at `theta` and ``R = UᵀU``."""
        return self._solve(self.weighted(theta))

    def weighted(self, theta: Array) -> Array:
        """The weighted equations ``U T⁻¹ [Q η]``, column by column."""
        T = Toeplitz(self._equations, self._layout.polynomials(theta))
        return self._times_u(T.solve(self._system))

    def _times_u(self, columns: Array) -> Array:
        """Multiply each output's equations by U, and weigh the outputs by their noise."""
        count = len(columns)
        outputs = self._layout.outputs
        n = self._arx.order
        by_lag = columns.reshape(count * outputs, -1, n).swapaxes(1, 2).reshape(count * outputs, -1)
        product = (by_lag @ self._arx.factor.T).reshape(count, outputs, -1)
        return np.asarray(self._arx.whitener @ product)

    def _solve(self, system: Array) -> Array:
        rows = system.reshape(len(system), -1)
        beta = regress(rows[:-1], rows[-1])
        return np.asarray(self._feasible.origin + self._feasible.basis @ beta)


def has_settled(thetas: Sequence[Array], tol: float) -> bool:
    """Whether the last step changed θ by less than the fraction `tol`."""
    if len(thetas) == 1:
        return False
    change = thetas[-1] - thetas[-2]
    return bool(change @ change <= tol**2 * (thetas[-1] @ thetas[-1]))
