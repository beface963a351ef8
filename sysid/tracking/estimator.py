"""The paper's three steps on the moments of a stream."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.filters import filtered, impulse
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import cholesky, loss_of
from sysid.algebra.polynomials import ROOT_ROUNDING, Polynomials, integrates, plant_radius, radius
from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, SysidWarning
from sysid.estimation.thresholds import FADED
from sysid.pem.covariance import inverse_root, with_undetermined
from sysid.structures.base import ModelStructure
from sysid.structures.polynomial.structures import OutputErrorStructure
from sysid.tracking.guard import Forecaster
from sysid.tracking.stream import Stream
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.blocks import Equations
from sysid.wnsf.moments import Moments
from sysid.wnsf.nullspace import NullSpaceFit, has_settled

_ROWS_PER_REGRESSOR = 4  # with fewer, the covariance of the regressors is too noisy to weigh by
_NO_POWER = 0.05  # of the floor; a broad-band input stays above that even in a short stream
_LEAST_NOISE = 1e-6  # of an output's size; smaller errors are rounding, and no sign of a spike
_TOLERANCE = 1e-3  # of the weighted steps; far less than the error of a stream's estimate
_CYCLING = 0.1  # of the estimate; a last step that large is part of a cycle
_MOSTLY_SEEN = 0.1  # of a mode; with a longer tail, a narrow band allows false solutions
_OUT_OF_BAND = 1.5  # the size of a pulse response, which is at most 1 under a white input
_TRUNCATED = 0.02  # of the noise; a plant's response beyond the high-order model then biases it
_DIFFERENT = 2.0  # standard errors of the estimate that assumes less, and so is then preferred
_REMEMBERED = 0.5  # of a mode; the high-order model's own roots leave less than half of that
_POOR, _POOR_DEVIATIONS = 0.25, 6.0  # of the high-order loss, and by chance


def supported_order(stream: Stream) -> int:
    return min(int(stream.effective) // (_ROWS_PER_REGRESSOR * stream.channels), stream.order)


def _floored(moments: Moments, loss: float) -> Moments:
    """The moments with each input's covariance kept above a floor in every direction.

    Where a narrow-band input has no power, least squares gives huge coefficients, and Q_n is built
    from them. At the floor, noise gives them a sum of squares of at most about 1.
    """
    floor = loss * moments.order / moments.rows
    matrix = moments.matrix.copy()
    for k in range(moments.outputs, moments.channels):
        lags = slice(moments.channels + k, None, moments.channels)
        own = matrix[lags, lags]
        if cholesky(own - _NO_POWER * floor * np.eye(len(own))) is None:
            values, vectors = np.linalg.eigh(own)
            own += vectors * np.maximum(floor - values, 0) @ vectors.T
    return moments._replace(matrix=matrix)


class Snapshot:
    """A stream's high-order model on signals of unit size, from which `origin` was taken off."""

    def __init__(self, stream: Stream, origin: Array, has_offset: bool) -> None:
        self._stream, self._origin, self._has_offset = stream, origin, has_offset
        self.order = supported_order(stream)
        self.samples, self.delays = stream.effective, stream.delays
        moments, self.sizes = stream.moments(self.order, None if has_offset else -origin)
        self._stage = ArxStage(moments)
        floored = _floored(moments, float(self._stage.losses[-1]))
        self.is_narrow_band = not np.array_equal(floored.matrix, moments.matrix)
        self.arx = self._stage.model(self.order)
        self.loss = float(self._stage.losses[self.order])
        if self.is_narrow_band:  # the floor is no information, so the weight stays as it was
            self.arx = ArxStage(floored).model(self.order)._replace(factor=self.arx.factor)

    @property
    def is_slow(self) -> bool:
        """Whether the outputs remember further back than the high-order model sees the inputs."""
        return bool(min(radius(self.arx.A), 1) ** self.order > _REMEMBERED)

    def forecaster(self) -> Forecaster:
        outputs, sizes, means = self._stream.outputs, self.sizes, self._stream.means
        centres = means if self._has_offset else np.broadcast_to(-self._origin, means.shape)
        units = sizes[:outputs, None] / sizes
        by_lag = np.concatenate([self.arx.A, -self.arx.B], axis=1) * units[..., None]
        weights = np.zeros((means.size + 1, outputs))
        weights[: by_lag[0].size] = by_lag.T.reshape(-1, outputs)
        weights[-1] = -centres.ravel() @ weights[:-1]
        noise = np.sqrt(self.noise().diagonal()) + _LEAST_NOISE * sizes[:outputs]
        return Forecaster(weights, noise, centres[0], sizes)

    def noise(self) -> Array:
        """The covariance of the errors, in the user's units."""
        covariance, sizes = self._stage.covariances[self.order], self.sizes[: self._stream.outputs]
        return np.asarray(covariance * self.loss / loss_of(covariance) * np.outer(sizes, sizes))

    def levels(self, polynomials: Polynomials) -> tuple[Array, Array]:
        """A model's offset and drift, from the means of the lagged signals."""
        outputs, (A, B, _, _, F) = self._stream.outputs, polynomials
        offset = np.zeros(outputs)
        drift = np.zeros((outputs, 0))
        if not self._has_offset:
            return offset, drift
        means = self._stream.means + self._origin
        grows = np.any(integrates(F), axis=1).reshape(-1)
        left = np.einsum("ijk,kj->i", A, means[: A.shape[-1], :outputs])
        left[grows] = (means[0] - means[1])[:outputs][grows]  # then it is the changes that balance
        for i, j in np.ndindex(B.shape[:2]):
            num = np.append(B[i, j, self.delays[j] :], 0)
            den = F[i, j]
            if grows[i]:
                num, den = (
                    (num, np.cumsum(den)[:-1])
                    if integrates(den)
                    else (np.convolve(num, [1, -1]), den)
                )
            pulses = filtered(num, den, impulse(len(means) - 1))
            own = means[1:, outputs + j]
            tail = 0 if integrates(den) else num.sum() / den.sum() - pulses.sum()
            left[i] -= pulses @ own + tail * own[-1]
        if grows.any():
            return np.where(grows, 0, left), np.where(grows, left, 0)[:, None]
        if outputs == 1 and integrates(A[0, 0]):
            return offset, left[:, None] / (np.cumsum(A[0, 0]).sum() + ROOT_ROUNDING)
        return np.linalg.lstsq(A.sum(axis=-1), left, rcond=ROOT_ROUNDING)[0], drift


class Specification(NamedTuple):
    """A structure, with its orders and constraints spread over the channels of a stream."""

    structure: ModelStructure
    layout: Layout
    constraints: Constraints

    @property
    def is_separable(self) -> bool:
        """Whether there are several outputs, each of which can be fitted on its own."""
        if self.layout.outputs == 1 or self.layout.couples_outputs:
            return False
        own = (self.of_output(row).constraints.values for row in range(self.layout.outputs))
        return sum(map(len, own)) == len(self.constraints.values)

    def of_output(self, row: int) -> "Specification":
        constraints = self.constraints.within(of_output(self.layout, row))
        return Specification(self.structure, self.layout.of_output(row), constraints)


def of_output(layout: Layout, row: int) -> Array:
    """A mask of the parameters of one output."""
    mask = np.zeros(layout.size, bool)
    for term in layout.terms.values():
        mask[term.place] = term.row == row
    return mask


class _Steps:
    """One null-space fit, on signals of unit size."""

    def __init__(
        self,
        equations: Equations,
        layout: Layout,
        constraints: Constraints,
        snapshot: Snapshot,
        steps: int,
    ) -> None:
        feasible = FeasibleSet(layout, constraints, 1)
        self.layout, self.basis, self._snapshot = layout, feasible.basis, snapshot
        self._fit = NullSpaceFit(equations, feasible, snapshot.arx, snapshot.delays)
        thetas = self._fit.iterates(steps, _TOLERANCE)
        if snapshot.is_narrow_band and not self._is_sound(thetas):
            again = self._fit.iterates(steps, _TOLERANCE, start=feasible.origin)
            thetas = again if self._is_sound(again) else thetas
        self.theta = feasible.stabilised(thetas[-1])[0]
        self.steps = len(thetas) - 1
        self._ended_soundly = not snapshot.is_narrow_band or self._is_sound(thetas)

    @property
    def is_doubtful(self) -> bool:
        """Whether the pulse response is so large that it must lie outside the signals' band."""
        if not self._snapshot.is_narrow_band:
            return False
        system, pulse = self.layout.system(self.theta), impulse(self._snapshot.order)
        pulses = [system.simulated(np.outer(x, pulse)) for x in np.eye(self.layout.inputs)]
        return not self._ended_soundly or np.linalg.norm(pulses, axis=-1).max() > _OUT_OF_BAND

    def _is_sound(self, thetas: list[Array]) -> bool:
        """Whether the steps have settled, on a plant whose response the ARX model outlasts."""
        return has_settled(thetas, _CYCLING) and self.tail(thetas[-1]) < _MOSTLY_SEEN

    def tail(self, theta: Array) -> float:
        """What is left of the plant's slowest mode where the high-order model ends."""
        return float(min(plant_radius(self.layout.polynomials(theta)), 1) ** self._snapshot.order)

    @cached_property
    def _factor(self) -> Array:
        rows = self._fit.weighted(self.theta).reshape(self.basis.shape[1] + 1, -1)
        factor = np.linalg.qr(rows.T, mode="r")
        return np.pad(factor, [(0, max(len(rows) - len(rows.T), 0)), (0, 0)])

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance ``σ² (QᵀWQ)⁻¹ / N``."""
        if not self.basis.size:
            return self.basis
        root, unknown = inverse_root(self._factor, np.eye(self.basis.shape[1]))
        # Q and W are estimates themselves, from as many fewer samples as there are regressors.
        samples = self._snapshot.samples
        regressors = len(self._snapshot.arx.factor)
        noise = math.sqrt(self._snapshot.loss * samples) / (samples - regressors)
        return with_undetermined(self.basis @ root * noise, self.basis @ unknown)

    @property
    def excess(self) -> float:
        """By what share its loss is above the high-order model's, if that is beyond chance."""
        snapshot, outputs = self._snapshot, self.layout.outputs
        share = len(snapshot.arx.factor) / snapshot.samples
        excess = self._factor[-1, -1] ** 2 / snapshot.loss / outputs - share
        return float(excess * (excess > _POOR_DEVIATIONS * math.sqrt(2 * share / snapshot.samples)))


class StreamFit:
    """A structure's estimate.

    A slow or changing plant, or too simple a noise model, breaks the noise's equations but not the
    plant's. The plant is then fitted with a free noise model, and the structure's own afterwards.
    """

    def __init__(self, specification: Specification, snapshot: Snapshot, steps: int) -> None:
        structure, layout, (matrix, values) = specification
        self._snapshot = snapshot
        self._sizes = np.split(snapshot.sizes, [layout.outputs])
        constraints = Constraints(matrix * layout.scales(*self._sizes), values)
        self._plant: _Steps | None = None

        def with_free_noise() -> _Steps:
            long = snapshot.order * np.eye(layout.outputs, dtype=int)
            free = layout.changed(C=0 * long, D=long)
            own = constraints.within(layout.mask("BF"))
            rows = np.zeros((len(own.values), free.size))
            rows[:, free.mask("BF")] = own.matrix
            return _Steps(structure, free, Constraints(rows, own.values), snapshot, steps)

        self._whole = (
            with_free_noise()
            if layout.free_noise
            else _Steps(structure, layout, constraints, snapshot, steps)
        )
        self.layout, self.steps = self._whole.layout, self._whole.steps
        self.free = int(self._whole.basis.shape[1])
        is_separate = isinstance(structure, OutputErrorStructure) and not layout.free_noise
        if is_separate and (self._is_flawed or not layout.has_noise_model):
            free = with_free_noise()
            self._plant = free if self._is_flawed or self._differs_from(free) else None
        if plant := self._plant:
            noise = constraints.within(layout.mask("CD"))
            rows = np.zeros((len(noise.values), layout.size))
            rows[:, layout.mask("CD")] = noise.matrix
            held = np.vstack([np.eye(layout.size)[layout.mask("BF")], rows])
            known = np.append(plant.theta[plant.layout.mask("BF")], noise.values)
            self._whole = _Steps(structure, layout, Constraints(held, known), snapshot, steps)

    @cached_property
    def _is_flawed(self) -> bool:
        """Whether the noise's equations fail, or the plant outlasts the high-order model."""
        tail = self._whole.tail(self._whole.theta)
        return tail > _TRUNCATED * math.sqrt(self._snapshot.loss) or self._whole.excess > 0

    def _differs_from(self, free: _Steps) -> bool:
        own = self.layout.mask("BF")
        other = free.layout.mask("BF")
        gaps = np.abs(self._whole.theta[own] - free.theta[other])
        return bool((gaps > _DIFFERENT * np.linalg.norm(free.root[other], axis=1)).any())

    @property
    def theta(self) -> Array:
        """The parameters in the user's units."""
        return np.asarray(self._whole.theta * self.layout.scales(*self._sizes))

    @cached_property
    def root(self) -> Array:
        return np.asarray(self._scaled_root * self.layout.scales(*self._sizes)[:, None])

    @property
    def plant_root(self) -> Array:
        """The root for the parameters that users see, which is cheaper without those of C and D."""
        if not self._plant:
            return self.root[self.layout.reported]
        root = np.zeros((self.layout.size, self._plant.root.shape[1]))
        root[self.layout.mask("BF")] = self._plant.root[self._plant.layout.mask("BF")]
        return np.asarray(root * self.layout.scales(*self._sizes)[:, None])

    @cached_property
    def _scaled_root(self) -> Array:
        if not self._plant:
            return self._whole.root
        own = np.linalg.qr(self._plant.root[self._plant.layout.mask("BF")].T, mode="r")
        of_plant = np.zeros((self.layout.size, len(own)))
        of_plant[self.layout.mask("BF")] = np.transpose(own)
        return np.hstack([of_plant, self._whole.root])

    def notes(self) -> Iterator[str]:
        if self._plant and self.layout.has_noise_model:
            yield "The plant was fitted with a free noise model, and C and D are only rough."

    def warnings(self) -> Iterator[SysidWarning]:
        theta = self._whole.theta
        errors = np.linalg.norm(self._scaled_root, axis=1)
        largest = np.abs(theta[self.layout.reported]).max()
        if names := [
            self.layout.names[k] for k in self.layout.reported if errors[k] > max(largest, 1)
        ]:
            yield IdentifiabilityWarning(
                f"The samples in memory do not determine {', '.join(names)}. Move the inputs more, "
                "forget more slowly, or lower the orders."
            )
        elif (
            not self._plant
            and min(radius(self.layout.polynomials(theta).C), 1) ** self._snapshot.order > FADED
        ):
            yield IdentifiabilityWarning(
                f"The roots of C outlast the high-order model, of order {self._snapshot.order}, "
                "which biases the estimate. Raise arx_order, sample more slowly, or use OE."
            )
        elif (excess := (self._plant or self._whole).excess) > _POOR:
            yield PoorFitWarning(
                f"The loss is {1 + excess:.3g} times that of a high-order ARX model. If the plant "
                "has not just changed, check the delay and the orders with identify, and look for "
                "frozen or false values."
            )
        elif (self._plant or self._whole).is_doubtful:
            yield IdentifiabilityWarning(
                "An input has too narrow a band for this plant, so the estimate may be far off "
                "outside that band. Use an input with more frequencies, such as prbs."
            )
