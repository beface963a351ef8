"""Steps 2 and 3 of the method, on the moments of a stream."""

import math
from typing import NamedTuple

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.filters import filtered, impulse
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import loss_of
from sysid.algebra.polynomials import ROOT_ROUNDING, Polynomials, integrates
from sysid.arrays import Array
from sysid.errors import SysidWarning
from sysid.pem.covariance import inverse_root, with_undetermined
from sysid.solvers.fitting import Specification
from sysid.tracking.guard import Forecaster
from sysid.tracking.stream import Stream
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.nullspace import NullSpaceFit

_ROWS_PER_REGRESSOR = 4  # with fewer, the covariance of the regressors is too noisy to weigh by
_STEPS, _TOLERANCE = 8, 1e-3  # weighted ones, from the least-squares estimate
_LEAST_NOISE = 1e-6  # of an output's size; smaller errors are rounding, and no sign of a spike


class Snapshot:
    """The high-order model of a stream as it is now. `origin` is what was taken off its signals."""

    def __init__(self, specification: Specification, stream: Stream, origin: Array) -> None:
        self._specification, self._stream, self._origin = specification, stream, origin
        self.order = min(stream.order, supported_order(stream))
        self._centres = (
            stream.means if specification.structure.offset else -origin + 0 * stream.means
        )
        moments, self._sizes = stream.moments(
            self.order, None if specification.structure.offset else -origin
        )
        self.stage = ArxStage(moments)
        self.arx = self.stage.model(self.order)

    def forecaster(self) -> Forecaster:
        outputs, sizes = self._stream.outputs, self._sizes
        by_lag = (
            np.concatenate([self.arx.A, -self.arx.B], axis=1)
            * (sizes[:outputs, None] / sizes)[..., None]
        )
        weights = np.zeros((self._centres.size + 1, outputs))
        weights[: by_lag[0].size] = by_lag.T.reshape(-1, outputs)
        weights[-1] = -self._centres.ravel() @ weights[:-1]
        noise = np.sqrt(self.noise().diagonal()) + _LEAST_NOISE * sizes[:outputs]
        return Forecaster(weights, noise, self._centres[0], sizes)

    def noise(self) -> Array:
        """The covariance of the errors, in the user's units."""
        covariance, sizes = self.stage.covariances[self.order], self._sizes[: self._stream.outputs]
        unbiased = covariance * self.stage.losses[self.order] / loss_of(covariance)
        return np.asarray(unbiased * np.outer(sizes, sizes))

    def solution(self, steps: int = _STEPS) -> "Solution":
        structure, layout, (matrix, values), *_ = self._specification
        if layout.free_noise:
            own = layout.changed(D=self.order * np.eye(layout.outputs, dtype=int))
            padded = np.zeros((len(values), own.size))
            padded[:, own.reported] = matrix
            layout, matrix = own, padded
        scales = layout.scales(*np.split(self._sizes, [layout.outputs]))
        feasible = FeasibleSet(layout, Constraints(matrix * scales, values), 1)
        equations = NullSpaceFit(structure, feasible, self.arx, layout.input_delays)
        thetas = equations.iterates(steps, _TOLERANCE)
        theta = feasible.stabilised(thetas[-1])[0]
        return Solution(layout, theta, scales, equations, feasible.basis, len(thetas) - 1)

    def warnings(self, solution: "Solution", root: Array) -> list[SysidWarning]:
        return []

    def root(self, solution: "Solution") -> Array:
        """Of ``σ² (QᵀWQ)⁻¹ / N``, in the user's units."""
        rows = solution.equations.weighted(solution.theta).reshape(solution.basis.shape[1] + 1, -1)
        factor = np.asarray(np.linalg.qr(rows.T, mode="r"))
        root, unknown = inverse_root(factor, np.eye(len(rows) - 1))
        noise = math.sqrt(self.stage.losses[self.order] / self._stream.effective)
        return solution.scales[:, None] * with_undetermined(
            solution.basis @ root * noise, solution.basis @ unknown
        )

    def levels(self, polynomials: Polynomials) -> tuple[Array, Array]:
        """The offset and the drift, from the means of the lagged signals."""
        outputs, (A, B, _, _, F) = self._stream.outputs, polynomials
        offset, drift, means = (
            np.zeros(outputs),
            np.zeros((outputs, 0)),
            self._stream.means + self._origin,
        )
        if not self._specification.structure.offset:
            return offset, drift
        has_integrator = integrates(F).any(axis=1)
        left = np.einsum("ijk,kj->i", A, means[: A.shape[-1], :outputs])
        left[has_integrator] = -np.diff(means[:2, :outputs], axis=0)[0, has_integrator]
        for i, j in np.ndindex(B.shape[:2]):
            num, den = B[i, j, self._specification.layout.input_delays[j] :], F[i, j]
            if integrates(den):
                den = np.cumsum(den)[:-1]
            elif has_integrator[i]:
                num = np.convolve(num, [1, -1])
            if not num.size or integrates(den):
                continue
            pulses, own = filtered(num, den, impulse(len(means) - 1)), means[1:, outputs + j]
            left[i] -= pulses @ own + (num.sum() / den.sum() - pulses.sum()) * own[-1]
        if has_integrator.any():
            return np.where(has_integrator, 0, left), np.where(has_integrator, left, 0)[:, None]
        if outputs == 1 and integrates(A[0, 0]):
            return offset, left[:, None] / (np.cumsum(A[0, 0]).sum() + ROOT_ROUNDING)
        return np.linalg.lstsq(A.sum(axis=-1), left, rcond=ROOT_ROUNDING)[0], drift


class Solution(NamedTuple):
    layout: Layout
    theta: Array  # on signals of unit size
    scales: Array
    equations: NullSpaceFit
    basis: Array
    steps: int

    @property
    def params(self) -> Array:
        return np.asarray((self.theta * self.scales)[self.layout.reported])


def supported_order(stream: Stream) -> int:
    return int(stream.effective) // (_ROWS_PER_REGRESSOR * stream.channels)
