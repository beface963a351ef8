"""How the pipeline fits static maps around a linear block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from sysid.arrays import Array
from sysid.data import Data
from sysid.data.frequency import FrequencyData
from sysid.diagnostics.residuals import curvature
from sysid.errors import DataError, PoorFitWarning, StructureError, SysidWarning
from sysid.estimation.response_objective import ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.maps import Map, PiecewiseLinear, Polynomial, curve_of
from sysid.model.base import FittedModel, estimate_of, kind_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Channels, Source
from sysid.pem.problem import Problem
from sysid.structures.base import constrained_layout
from sysid.structures.hammerstein.curves import IDENTITY
from sysid.structures.hammerstein.dynamics import MapDynamics
from sysid.structures.hammerstein.layout import MapLayout, map_summary
from sysid.structures.hammerstein.plant import Blocks
from sysid.structures.hammerstein.search import BlockSearch
from sysid.structures.hammerstein.solution import MapSolution, units_of
from sysid.structures.polynomial.kind import PolynomialKind, starting_point

if TYPE_CHECKING:
    from sysid.structures.hammerstein.structure import HammersteinWiener

_ONE_LEVEL = 0.04  # of an input's range; the noise of a measured input stays within that


class MapKind(PolynomialKind):
    """The kind of `HammersteinWiener`. Its `maps` are the inputs', and then the output's."""

    is_linear = False
    summary = staticmethod(map_summary)

    def __init__(
        self, whole: HammersteinWiener, channels: Channels, maps: Sequence[Map | None]
    ) -> None:
        super().__init__(whole.linear, *constrained_layout(whole.linear, channels))
        self._whole = whole
        self._input_names = channels.input_names
        self.maps = maps

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        fit = self._search(problem, scaling).unpolished()
        arx = problem.arx()
        return MapSolution(
            minimum=fit, linear=problem, scaling=scaling, arx=arx, arx_order=arx.order
        )

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        search = self._search(problem, scaling)
        fit = search.run()
        arx = problem.arx()
        return MapSolution(
            minimum=fit, linear=problem, scaling=scaling, arx=arx, starts=search.starts
        )

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        search = self._search(problem, scaling)
        arx = problem.arx()
        if start.model:
            theta = starting_point(problem, scaling, start, arx)[1]
            blocks = self._from_model(search, scaling, start.model, theta)
        else:
            theta, blocks = self._from_values(search, scaling, start)
        fit = search.from_start(blocks, theta, max_iter)
        return MapSolution(minimum=fit, linear=problem, scaling=scaling, arx=arx, starts=1)

    def model(self, estimate: Estimate, source: Source) -> NonlinearModel:
        return NonlinearModel(self._whole, estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        return MapDynamics(estimate, self.structure, self._input_names)

    def doubts(self, model: FittedModel, records: list[Data]) -> Iterator[SysidWarning]:
        if curved := curvature(model, records):
            yield PoorFitWarning(
                f"The maps leave some of the nonlinearity: {curved}. Try a more flexible map, "
                "another kind, or one on the other side of the linear block."
            )

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        raise StructureError("A frequency response is linear, and cannot show a static map.")

    def _search(self, problem: Problem, scaling: Scaling) -> BlockSearch:
        _check_levels(self.maps, problem)
        _check_constraints(self.maps, problem)
        problem.check_length()
        return BlockSearch(problem, self.maps, -scaling.u_origin)

    def _from_model(
        self, search: BlockSearch, scaling: Scaling, model: FittedModel, theta: Array
    ) -> Blocks:
        """The model's own maps if they are of the right kinds, and else a guess at them."""
        kind, estimate = kind_of(model.structure, model), estimate_of(model)
        if not (isinstance(kind, MapKind) and kind.maps == self.maps):
            return search.guessed(search.straight(), theta)
        own = cast(MapLayout, estimate.parametrisation).blocks(estimate.theta)
        pairs = list(zip(own.curves, units_of(scaling), strict=True))
        *inputs, output = (x.in_units(1 / size, -centre / size) for x, (size, centre) in pairs)
        blocks = search.blocks(theta, inputs, output)
        gain = blocks.layout.system(blocks.coefficients).plant_response(np.zeros(1))[0][0].real
        offset = (own.offset - scaling.offset_of(np.zeros(1), gain)) / scaling.y_size
        return replace(blocks, offset=offset.item() * self.structure.offset)

    def _from_values(
        self, search: BlockSearch, scaling: Scaling, start: Start
    ) -> tuple[Array, Blocks]:
        """The knots of each map are those that a fit to this record would have."""
        output = curve_of(self.maps[-1], np.arange(2.0), None) if self.maps[-1] else IDENTITY
        curves = [*search.straight(), output]
        layout = MapLayout(self.layout, curves, np.empty(0))
        values = start.values_of([layout.names[k] for k in layout.reported])
        assert values is not None
        stops = np.cumsum([self.layout.size, *(len(x.names) for x in curves)])
        linear, *of_maps, _ = np.split(values, stops)
        scaled = [(x - c) / size for x, (size, c) in zip(of_maps, units_of(scaling), strict=True)]
        theta = linear / scaling.of_parameters(self.layout)
        return theta, search.with_values(theta, scaled)


def _check_levels(maps: Sequence[Map | None], problem: Problem) -> None:
    inputs = np.hstack([x.u for x in problem.experiments])
    for given, name, u in zip(maps, problem.input_names, inputs, strict=False):
        values = np.unique(u)
        width = _ONE_LEVEL * np.ptp(values)
        groups = np.split(values, np.flatnonzero(np.diff(values) > width / 2) + 1)
        levels = sum(len(x) if np.ptp(x) > 2 * width else 1 for x in groups)
        if given and levels < given.levels:
            raise DataError(
                f"The input {name!r} takes {levels} levels, and {given!r} needs at least "
                f"{given.levels}: any curve through so few fits equally well. Test with more "
                "levels, such as steps of random height, or use a simpler map."
            )


def _check_constraints(maps: Sequence[Map | None], problem: Problem) -> None:
    layout, (matrix, values) = problem.layout, problem.constraints
    if matrix[:, layout.mask("CD")].any():
        raise StructureError("HammersteinWiener takes no constraints on the noise model.")
    sets_gain = matrix[:, layout.mask("B")].any(axis=1) & (
        matrix[:, layout.mask("F")].any(axis=1) | (values != 0)
    )
    if sets_gain.any() and any(isinstance(x, Polynomial | PiecewiseLinear) for x in maps):
        raise StructureError(
            "A constraint on the gain or on B has no meaning beside a Polynomial or "
            "PiecewiseLinear map, which could take on any gain. Constrain F alone."
        )
