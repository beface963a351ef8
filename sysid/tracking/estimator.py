"""Steps 2 and 3 on a stream's high-order model."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.filters import impulse
from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import plant_radius, radius
from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, SysidWarning
from sysid.estimation.thresholds import FADED
from sysid.pem.covariance import inverse_root, with_undetermined
from sysid.structures.base import ModelStructure
from sysid.structures.polynomial.structures import OutputErrorStructure
from sysid.tracking.snapshot import Snapshot
from sysid.wnsf.blocks import Equations
from sysid.wnsf.nullspace import NullSpaceFit, has_settled

_TOLERANCE = 1e-3  # of the weighted steps; far less than the error of a stream's estimate
_CYCLING = 0.1  # of the estimate; a last step that large is part of a cycle
_MOSTLY_SEEN = 0.1  # of a mode; with a longer tail, a narrow band allows false solutions
_OUT_OF_BAND = 1.5  # the size of a pulse response, which is at most 1 under a white input
_TRUNCATED = 0.02  # of the noise; a plant's response beyond the high-order model then biases it
_DIFFERENT = 2.0  # standard errors of the estimate that assumes less, and so is then preferred
_POOR, _POOR_DEVIATIONS = 0.25, 6.0  # of the high-order loss, and by chance


class Specification(NamedTuple):
    """A structure, with its orders and constraints spread over the channels of a stream."""

    structure: ModelStructure
    layout: Layout
    constraints: Constraints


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
        self._fit = NullSpaceFit(equations, feasible, snapshot.arx, layout.input_delays)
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

    @property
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
