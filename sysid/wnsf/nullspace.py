"""Steps 2 and 3 of weighted null-space fitting. They cost nothing in the record's length."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.arrays import Array
from sysid.problem import Problem
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Toeplitz, assemble_q, stacked

_ROUGH_STEPS, _ROUGH_TOL = 6, 1e-2  # enough for a start that will be polished


class Iterate(NamedTuple):
    theta: Array
    steps: int  # weighted steps so far; 0 is the least-squares estimate
    settled: bool


class NullSpaceFit:
    """The equations ``η - Q_n(η) θ = 0`` of one high-order model, with ``θ = θ₀ + Z β``.

    `delays` are the input delays of the high-order model, by default the problem's own.
    """

    def __init__(self, problem: Problem, arx: HighOrderModel, delays: list[int] | None = None):
        self._equations, self._feasible, self._arx = problem.equations, problem.feasible, arx
        self._layout = problem.layout.shifted(delays or problem.layout.input_delays)
        Q, eta = assemble_q(self._equations, self._layout, arx), stacked(arx)
        if self._feasible.constrained:
            eta = eta - np.tensordot(self._feasible.origin, Q, 1)
            Q = np.tensordot(self._feasible.basis.T, Q, 1)
        self._system = np.concatenate([Q, eta[None]])

    def least_squares(self) -> Array:
        """Step 2: ``θ = (QᵀQ)⁻¹ Qᵀ η``."""
        return self._solve(self._system)

    def weighted_least_squares(self, theta: Array) -> Array:
        """Step 3: ``θ = (QᵀWQ)⁻¹ QᵀW η``, where ``W = T⁻ᵀ R T⁻¹`` at `theta` and ``R = UᵀU``."""
        stable, _ = self._feasible.stabilised(theta)
        T = Toeplitz(self._equations, self._layout.polynomials(stable))
        return self._solve(self._times_u(T.solve(self._system)))

    def iterates(self, max_iter: int, tol: float) -> Iterator[Iterate]:
        """Step 2, then step 3 until the relative change in θ is below `tol`."""
        theta = self.least_squares()
        yield Iterate(theta, 0, settled=False)
        for step in range(1, max_iter + 1):
            previous, theta = theta, self.weighted_least_squares(theta)
            if not np.isfinite(theta).all():
                return
            change = theta - previous
            settled = bool(change @ change <= tol**2 * (theta @ theta))
            yield Iterate(theta, step, settled)
            if settled:
                return

    def _times_u(self, columns: Array) -> Array:
        """Multiply each output's equations by U, and weigh the outputs by their noise."""
        count, outputs, n = len(columns), self._layout.outputs, self._arx.order
        by_lag = columns.reshape(count * outputs, -1, n).swapaxes(1, 2).reshape(count * outputs, -1)
        product = (by_lag @ self._arx.factor.T).reshape(count, outputs, -1)
        return np.asarray(self._arx.whitener @ product)

    def _solve(self, system: Array) -> Array:
        rows = system.reshape(len(system), -1)
        return np.asarray(
            self._feasible.origin + self._feasible.basis @ regress(rows[:-1], rows[-1])
        )


def rough_estimate(
    problem: Problem,
    arx: HighOrderModel,
    max_iter: int = _ROUGH_STEPS,
    tol: float = 0,
    delays: list[int] | None = None,
) -> Iterate:
    """The last of a few iterates, found without a pass over the data."""
    *_, last = NullSpaceFit(problem, arx, delays).iterates(
        min(max_iter, _ROUGH_STEPS), max(tol, _ROUGH_TOL)
    )
    return last
