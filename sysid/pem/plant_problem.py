"""A `Problem` whose plant is not a ratio of polynomials in q⁻¹, and whose layout is its noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.feasible import Allowed, Constraints, in_natural_units
from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.pem.active_set import bound_normals, unblocked
from sysid.pem.plant import Plant
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.problem import Problem

P = TypeVar("P", bound=Plant)


@dataclass(frozen=True, kw_only=True)
class PlantProblem(Problem, Generic[P]):
    """A problem whose θ is the coefficients of C and D, and then a plant's parameters."""

    plant: P
    allowed: Allowed  # of the plant's parameters
    delays: Sequence[int]  # the shortest of each input, for high-order models

    @staticmethod
    def of(problem: Problem, plant: P, allowed: Allowed, delays: Sequence[int]) -> PlantProblem[P]:
        """The problem of this plant on the records of another, with white noise."""
        own = {x.name: getattr(problem, x.name) for x in fields(Problem)}
        white = Layout.of_noise(problem.layout.outputs, problem.layout.inputs)
        return PlantProblem(**own, plant=plant, allowed=allowed, delays=delays).with_noise(white)

    def with_noise(self, layout: Layout) -> Self:
        return replace(self, layout=layout, constraints=Constraints.none(layout.size))

    def holding(self, values: dict[int, float]) -> Self:
        """The problem with these entries of θ held too."""
        own = {k - self.layout.size: x for k, x in values.items()}
        return replace(self, allowed=self.allowed.holding(own))

    def of_plant(self, theta: Array) -> Array:
        return theta[self.layout.size :]

    @cached_property
    def predictor(self) -> Predictor:
        settings = self.initial, self.offset, self.start, self.burn_in
        return Predictor(self.layout, self.experiments, *settings, self.plant)

    @property
    def input_delays(self) -> list[int]:
        return list(self.delays)

    def plant_radius(self, errors: PredictionErrors) -> float:
        return self.plant.radius(self.of_plant(errors.theta))

    @cached_property
    def basis(self) -> Array:
        return np.asarray(block_diag(np.eye(self.layout.size), self.allowed.basis))

    def sizes(self, errors: PredictionErrors) -> Array:
        return np.append(np.ones(self.layout.size), self.plant.sizes(self.of_plant(errors.theta)))

    def stabilised(self, theta: Array, clip: bool) -> tuple[Array, float]:
        noise, slowest = self.feasible.stabilised(theta[: self.layout.size], clip)
        plant = self.allowed.within(self.of_plant(theta), self.plant.admissible, self.plant.sizes)
        return (theta, math.inf) if plant is None else (np.concatenate([noise, plant]), slowest)

    def directions(self, errors: PredictionErrors, factor: Array) -> Array:
        own = self.plant.normals(self.of_plant(errors.theta))
        normals = [np.pad(x, (self.layout.size, 0)) for x in own]
        if self.feasible.is_at_bound(errors.slowest):
            of_noise = bound_normals(self.feasible, errors.polynomials)
            normals += [np.pad(x, (0, self.plant.size)) for x in of_noise]
        if not normals:
            return self.basis
        sizes = self.sizes(errors)
        return sizes[:, None] * unblocked(*in_natural_units(self.basis, normals, factor, sizes))

    def first_errors(self, thetas: Sequence[Array], whitener: Array) -> PredictionErrors:
        found = [errors for theta in thetas if (errors := self.errors(theta, whitener))]
        if not found:
            raise self.no_stable_predictor()
        return min(found, key=lambda errors: errors.loss)

    def no_stable_predictor(self) -> StructureError:
        return StructureError(
            "The constraints leave no plant that this record could show: it must be stable, with "
            "dead times from 0 to a third of the record (two thirds of a step test), and no time "
            "constant far below the sample time."
        )
