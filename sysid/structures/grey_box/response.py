"""A linear grey box on a measured frequency response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import TINY, Array
from sysid.errors import SysidWarning
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.structures.grey_box.box import Boxed
from sysid.structures.grey_box.identifiability import open_ends
from sysid.structures.grey_box.linear import Hold, LinearEquations
from sysid.structures.grey_box.matching import LogMatch, Target
from sysid.structures.grey_box.noise import Disturbances, Noise
from sysid.structures.grey_box.parameters import Parameters, differences
from sysid.structures.grey_box.search import no_prediction
from sysid.structures.grey_box.system import GreyLayout, GreySystem

_POINTS = 120  # of a match; a measurement resolves sharper modes than a high-order model does
_MATCHES = 3  # that are polished


@dataclass(frozen=True, eq=False)
class ResponseLayout:
    """A grey box without noise, by the coordinates of its parameters."""

    parameters: Parameters
    equations: LinearEquations
    dt: float
    hold: Hold

    @cached_property
    def published(self) -> GreyLayout:
        noise = Noise(Disturbances.NONE, self.equations.states, self.equations.outputs)
        return GreyLayout(self.parameters, self.equations, noise, self.dt, self.hold)

    def system(self, z: Array) -> GreySystem:
        of_sensors = np.zeros(self.equations.outputs)
        return self.published.system(np.append(self.parameters.values(z), of_sensors))


@dataclass(frozen=True, eq=False)
class GreyResponse(Boxed[Misfit], ResponseObjective):
    """The weighted distance to the response, in the coordinates of the parameters."""

    is_damped: bool = False

    singular = Boxed.singular

    @property
    def box(self) -> tuple[Array, Array]:
        low, high = self.layout.parameters.box
        return low, high

    def at(self, theta: Array) -> Misfit | None:
        def response_at(z: Array) -> Array:
            system: GreySystem = self.layout.system(z)
            return (
                system.frequency_response(self.angles)
                if system.is_admissible
                else np.nan * self.measured
            )

        z = theta.clip(*self.box)
        response = response_at(z)
        return self.misfit(
            z, response, self.weighted_slopes(response, differences(response_at, z, *self.box))
        )

    def regression(self, errors: Misfit) -> Array:
        return ResponseObjective.linearise(self, errors)

    def sizes_at(self, theta: Array) -> Array:
        return np.asarray(self.layout.parameters.sizes(theta))

    def poles_in_s(self, theta: Array) -> tuple[Array, Array]:
        """None to check, since the user's equations say which modes there are."""
        return np.empty(0, complex), np.empty((len(theta), 0), complex)

    def published(self, theta: Array, root: Array) -> tuple[Parametrisation, Array, Array]:
        system = self.layout.system(theta)
        root = root * self.layout.parameters.slopes(theta)[:, None]
        return system.layout, system.coefficients, np.pad(root, [(0, system.shape[0]), (0, 0)])

    def open_ends(self, fit: Fit[Any, Misfit]) -> Iterator[SysidWarning]:
        return open_ends(self.layout.parameters, fit.theta, fit.root)


def response_fit(
    objective: GreyResponse, start: Array | None, max_iter: int
) -> tuple[Fit[Any, Misfit], int]:
    """The best fit from the start or from matches of the logarithm, and its count of starts."""
    layout: ResponseLayout = objective.layout
    starts = (
        [start]
        if start is not None
        else LogMatch(layout.parameters, layout.equations, _target(objective)).matches()
    )
    damped = replace(objective, is_damped=True)
    guess = layout.parameters.coordinates(layout.parameters.guess)
    begun = [*filter(None, map(damped.at, starts[:_MATCHES] or [guess]))]
    if not begun:
        raise no_prediction()
    best = min((descend(damped, x, max_iter) for x in begun), key=lambda x: x.loss)
    stop = best.stop if max_iter else Stop.STEPS_DONE
    return Fit(objective, best.errors, best.steps, stop), len(begun) * bool(max_iter)


def _target(objective: GreyResponse) -> Target:
    """Points that are even on a logarithmic axis, with the errors that the weights imply."""
    angles, dt = objective.angles, objective.layout.dt
    wanted = np.geomspace(angles[angles > 0][0], angles[-1], _POINTS)
    k = np.unique(np.searchsorted(angles, wanted).clip(max=len(angles) - 1))
    errors = 1 / (objective.weights * np.abs(objective.measured) + TINY)
    return Target.of(
        angles[k] / (dt or 1), objective.measured[k], errors[k], dt, objective.layout.hold
    )
