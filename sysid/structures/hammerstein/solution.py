"""A fit of static maps and its own checks, as the later stages of the pipeline see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.diagnostics.excitation import LOOSE, Finding
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution, Statistics
from sysid.pem.problem import Problem
from sysid.structures.hammerstein.curves import Clipped, Curve
from sysid.structures.hammerstein.layout import MapLayout
from sysid.structures.hammerstein.plant import Blocks
from sysid.structures.hammerstein.search import BlockFit, blocks_of, drives_of

_AT_BOUND = 1.1  # times the distance of the bound on the poles from the unit circle
_EXPLAINED = 0.1  # of the output's variance; a model that simulates less has found no plant

_REMEDY = (
    "Check the delay and the orders of the linear block against those of identify. The output's "
    "map must mostly rise or fall."
)
_DEVIATIONS = 3.0  # of a limit, within which a level may lie on either side of it


@dataclass(frozen=True, kw_only=True)
class MapSolution(Solution):
    """A fit of static maps. Its last parameters are initial states, which are not reported."""

    minimum: BlockFit
    linear: Problem

    @property
    def problem(self) -> Problem:
        return self.linear

    @cached_property
    def parametrisation(self) -> MapLayout:
        ranges = np.array([[x.min(), x.max()] for x in self._signals])
        return MapLayout(self.linear.layout, self._blocks.curves, ranges)

    @property
    def theta(self) -> Array:
        return self.minimum.theta[: self._size]

    @property
    def root(self) -> Array:
        return self.minimum.root[: self._size]

    @property
    def statistics(self) -> Statistics:
        problem = self.minimum.objective
        return super().statistics._replace(
            free=problem.basis.shape[1] - problem.free_states,
            further_states=max(problem.free_states - self._blocks.states.shape[1], 0),
        )

    def in_users_units(self, root: Array) -> tuple[Parametrisation, Array, Array]:
        """The estimate in the user's units, where the maps and the offset are shifted too."""
        layout, theta, root = self.parametrisation, self.theta.copy(), root.copy()
        units = units_of(self.scaling)
        curves = [x.in_units(*unit) for x, unit in zip(layout.curves, units, strict=True)]
        sizes, centres = np.transpose(units)[..., None]
        by_coefficient = layout.system(theta).plant_response(np.zeros(1))[1].real[:, 0, 0]
        offset = layout.linear.size
        root[offset] -= by_coefficient @ self.scaling.u_origin @ root[layout.of_linear]
        scales = self.scaling.of_parameters(layout)
        theta *= scales
        of_maps = (x.parameters for x in curves)
        theta[offset:] = np.concatenate([self.offset_and_drift()[0], *of_maps])
        own = MapLayout(layout.linear, curves, centres + sizes * layout.ranges)
        return own, theta, root * scales[:, None]

    def offset_and_drift(self) -> tuple[Array, Array]:
        gain = self.parametrisation.system(self.theta).plant_response(np.zeros(1))[0][0].real
        return self.scaling.offset_of(np.array([self._blocks.offset]), gain), np.zeros((1, 0))

    def notes(self) -> Iterator[str]:
        return unreached_limits(self._blocks, self._signals, self._names)

    def of_input(self, j: int) -> tuple[Array, int]:
        of_linear, count = self.linear.layout.of_input(j)
        mask = np.zeros(self._size, bool)
        mask[self.parametrisation.of_linear] = of_linear
        return mask, count

    def undetermined(self) -> list[Finding]:
        root = self.minimum.objective.of_plant(self.root)
        return [Finding(x) for x in loose_maps(self._blocks, root, self._signals, self._names)]

    def remedy(self) -> str:
        return _REMEDY

    def causes_of_misfit(self, is_poor: bool) -> Iterator[SysidWarning]:
        problem, blocks = self.minimum.objective, self._blocks
        if 1 - problem.plant_radius(self.minimum.errors) < _AT_BOUND * (1 - blocks.radius):
            message = "The linear block does not settle within the record, and it must be stable."
            yield StabilityWarning(message)
        is_flat = blocks.output(self._signals[-1]).var() < _EXPLAINED
        if is_flat and not problem.layout.has_noise_model:
            yield PoorFitWarning(f"This model leaves much unexplained. {_REMEDY}")

    def unknown(self, mask: Array) -> Array:
        whole = np.pad(mask, (0, len(self.minimum.theta) - len(mask)))
        return super().unknown(whole)[: self._size]

    @cached_property
    def _blocks(self) -> Blocks:
        return blocks_of(self.minimum)

    @property
    def _size(self) -> int:
        return len(self.minimum.theta) - self._blocks.states.size

    @cached_property
    def _signals(self) -> list[Array]:
        """What goes into the map of each input, and into that of the output."""
        drives = drives_of(self.minimum.objective)
        inner = np.concatenate([self._blocks.inner(x) for x in drives])
        return [*np.hstack([x.u for x in drives]), inner]

    @property
    def _names(self) -> list[str]:
        return [*self.linear.input_names, *self.linear.output_names]


def units_of(scaling: Scaling) -> list[tuple[float, float]]:
    """The size and the centre of each input, and of the output."""
    of_output = scaling.offset_of(np.zeros(1), np.zeros((1, len(scaling.u_size))))
    centres = [*scaling.u_origin * scaling.u_size, *of_output]
    return list(zip([*scaling.u_size, *scaling.y_size], centres, strict=True))


def unreached_limits(
    blocks: Blocks, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[str]:
    """A note on each limit that its signal never reaches. `signals` go into each map."""
    for curve, signal, name in zip(blocks.curves, signals, names, strict=True):
        for limit, effect in zip(curve.names, curve.derivative(signal), strict=True):
            if not (curve.is_flexible or np.ptp(effect)):
                yield f"The record shows no {limit} limit of {name!r}, so its value means nothing."


def loose_maps(
    blocks: Blocks, root: Array, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[SysidWarning]:
    """A warning of each map that the record does not determine."""
    by_map = zip(blocks.curves, blocks.places, signals, names, strict=False)
    for curve, place, signal, name in by_map:
        error = np.linalg.norm(root[place].T @ curve.derivative(signal)) / np.sqrt(len(signal))
        if error > LOOSE * curve(signal).std() or _lacks_slope(curve, root[place], signal):
            yield IdentifiabilityWarning(
                f"The record does not determine the map of {name!r}. Use a simpler map, or a test "
                "with more levels and larger moves."
            )


def _lacks_slope(curve: Curve, root: Array, signal: Array) -> bool:
    """Fewer than two levels lie clearly between a saturation's limits."""
    if not isinstance(curve, Clipped):
        return False
    margin = _DEVIATIONS * np.minimum(np.linalg.norm(root, axis=1), 1) * [1, -1]
    lower, upper = curve.parameters + margin
    return len(np.unique(signal[(lower < signal) & (signal < upper)])) < 2
