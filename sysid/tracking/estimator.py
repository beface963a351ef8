"""Steps 2 and 3 on a stream's high-order model."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import plant_radius, radius
from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, SysidWarning
from sysid.pem.covariance import inverse_root, with_undetermined
from sysid.search.thresholds import FADED
from sysid.solvers.fitting import Specification
from sysid.structures.output_error import OutputErrorStructure
from sysid.tracking.snapshot import Snapshot
from sysid.wnsf.blocks import Equations
from sysid.wnsf.nullspace import NullSpaceFit

_TOLERANCE = 1e-3  # of the weighted steps; far less than the error of a stream's estimate
_TRUNCATED = 0.02  # of the noise; a plant's response beyond the high-order model then biases it
_POOR, _POOR_DEVIATIONS = 0.25, 6.0  # of the high-order loss, and by chance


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
        self.layout, self._snapshot, feasible = (
            layout,
            snapshot,
            FeasibleSet(layout, constraints, 1),
        )
        self._fit, self.basis = (
            NullSpaceFit(equations, feasible, snapshot.arx, layout.input_delays),
            feasible.basis,
        )
        thetas = self._fit.iterates(steps, _TOLERANCE)
        self.theta, self.steps = feasible.stabilised(thetas[-1])[0], len(thetas) - 1

    @cached_property
    def _factor(self) -> Array:
        rows = self._fit.weighted(self.theta).reshape(self.basis.shape[1] + 1, -1)
        return np.pad(
            np.linalg.qr(rows.T, mode="r"), [(0, max(len(rows) - len(rows.T), 0)), (0, 0)]
        )

    @property
    def root(self) -> Array:
        """Of ``σ² (QᵀWQ)⁻¹ / N``."""
        if not self.basis.size:
            return self.basis
        root, unknown = inverse_root(self._factor, np.eye(self.basis.shape[1]))
        # Q and W are estimates themselves, from as many fewer samples as there are regressors.
        samples, regressors = self._snapshot.samples, len(self._snapshot.arx.factor)
        noise = math.sqrt(self._snapshot.loss * samples) / (samples - regressors)
        return with_undetermined(self.basis @ root * noise, self.basis @ unknown)

    @property
    def excess(self) -> float:
        """By what share its loss is above the high-order model's, if that is beyond chance."""
        snapshot, outputs = self._snapshot, self.layout.outputs
        share = len(snapshot.arx.factor) / snapshot.samples
        excess = self._factor[-1, -1] ** 2 / snapshot.loss / outputs - share
        return float(excess * (excess > _POOR_DEVIATIONS * math.sqrt(2 * share / snapshot.samples)))


class Solution:
    """A structure's estimate.

    A plant that outlasts the high-order model breaks the noise's equations, but not its own. It is
    then fitted with a free noise model, and the structure's noise model afterwards.
    """

    def __init__(self, specification: Specification, snapshot: Snapshot, steps: int) -> None:
        structure, layout, (matrix, values), *_ = specification
        self._snapshot, self._sizes = snapshot, np.split(snapshot.sizes, [layout.outputs])
        constraints = Constraints(matrix * layout.scales(*self._sizes), values)
        self._plant: _Steps | None = None

        def with_free_noise() -> _Steps:
            long = snapshot.order * np.eye(layout.outputs, dtype=int)
            free, own = layout.changed(C=0 * long, D=long), constraints.within(layout.mask("BF"))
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
        tail = plant_radius(self.layout.polynomials(self._whole.theta)) ** snapshot.order
        is_truncated = tail > _TRUNCATED * math.sqrt(snapshot.loss)
        if is_truncated and isinstance(structure, OutputErrorStructure) and not layout.free_noise:
            self._plant = plant = with_free_noise()
            noise = constraints.within(layout.mask("CD"))
            rows = np.zeros((len(noise.values), layout.size))
            rows[:, layout.mask("CD")] = noise.matrix
            held = np.vstack([np.eye(layout.size)[layout.mask("BF")], rows])
            known = np.append(plant.theta[plant.layout.mask("BF")], noise.values)
            self._whole = _Steps(structure, layout, Constraints(held, known), snapshot, steps)

    @property
    def theta(self) -> Array:
        """In the user's units, as is `root`."""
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
            yield "The plant outlasts the high-order model, so its noise model is only rough."

    def warnings(self) -> Iterator[SysidWarning]:
        theta, errors = self._whole.theta, np.linalg.norm(self._scaled_root, axis=1)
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
            and radius(self.layout.polynomials(theta).C) ** self._snapshot.order > FADED
        ):
            yield IdentifiabilityWarning(
                f"The roots of C outlast the high-order model, of order {self._snapshot.order}, "
                "which biases the estimate. Raise arx_order, sample more slowly, or use OE."
            )
        elif (excess := (self._plant or self._whole).excess) > _POOR:
            yield PoorFitWarning(
                f"The loss is {1 + excess:.3g} times that of a high-order ARX model. Check the "
                "delay and the orders, with identify on a stretch of the stream."
            )
