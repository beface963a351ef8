"""A continuous fit to records, as the later stages of the pipeline see it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.arrays import Array
from sysid.diagnostics.excitation import Finding
from sysid.errors import SysidWarning
from sysid.estimation.solution import Solution
from sysid.structures.continuous.checks import ChannelChecks, biased_approximations
from sysid.structures.continuous.kinks import Sides
from sysid.structures.continuous.search import ContinuousFit
from sysid.structures.continuous.system import ContinuousLayout


@dataclass(frozen=True, kw_only=True)
class ContinuousSolution(Solution):
    """A continuous fit. `approximations` tells if each too simple output is a simulator."""

    minimum: ContinuousFit
    approximations: dict[str, bool] = field(default_factory=dict)
    across_kinks: Array | None = None  # a root of the covariance that allows for rival dead times

    def corrected(self) -> Self:
        """The corrected solution, on the better side of each kink in the loss."""
        sides = Sides(self.minimum, self.parametrisation)
        best = Solution.corrected(replace(self, minimum=sides.best))
        is_same = best.problem is self.problem  # else feedback has cost it some samples
        return replace(best, across_kinks=sides.root) if sides.rivals and is_same else best

    @property
    def parametrisation(self) -> ContinuousLayout:
        problem = self.minimum.objective
        return replace(problem.plant.layout, noise=problem.layout)

    @property
    def root(self) -> Array:
        return self.minimum.root if self.across_kinks is None else self.across_kinks

    def offset_and_drift(self) -> tuple[Array, Array]:
        problem, errors = self.minimum.objective, self.minimum.errors
        offset, drift = super().offset_and_drift()
        if not problem.offset:
            return offset, drift
        trend = -self.parametrisation.system(self.theta).resting(self.scaling.u_origin)
        for i, point in enumerate(problem.predictor.entry_points(errors.polynomials)):
            if point == "ramp":
                trend[i, problem.plant.integrators[i]] += errors.constants[i]
        trend *= self.scaling.y_size[:, None]
        return offset + trend[:, 0], trend[:, 1:]

    def notes(self) -> Iterator[str]:
        for name in (x for x, is_simulator in self.approximations.items() if is_simulator):
            yield (
                f"A plant with more poles and zeros fits {name!r} clearly better, so this one is "
                "an approximation. It was fitted to follow the whole response, with no noise model."
            )
        yield from ChannelChecks(self.minimum, self.root).notes()

    def of_input(self, j: int) -> tuple[Array, int]:
        layout = self.parametrisation
        mask = np.zeros(layout.size, bool)
        for (_, column), place in layout.places.items():
            mask[place] = column == j
        return mask, max(x.size for (_, column), x in layout.blanks.items() if column == j)

    def undetermined(self) -> list[Finding]:
        return [Finding(x) for x in ChannelChecks(self.minimum, self.root).warnings()]

    def causes_of_misfit(self, is_poor: bool) -> Iterable[SysidWarning]:
        return biased_approximations(self.approximations)

    def remedy(self) -> str:
        return (
            "So this model is only an approximation, and its standard errors are too small. Check "
            "the poles, zeros, integrators and dead time against the summary of identify."
        )

    @property
    def is_unfinished(self) -> bool:
        """A noise model that is still creeping towards the unit circle does not count."""
        problem, fit = self.minimum.objective, self.minimum
        if fit.stop.is_solution:
            return False
        factor = problem.linearise(fit.errors)
        moves = problem.directions(fit.errors, factor)
        J = factor[:, problem.layout.size : -1] @ problem.of_plant(moves)
        return bool(np.sum((J @ regress(J.T, factor[:, -1])) ** 2) > fit.loss)
