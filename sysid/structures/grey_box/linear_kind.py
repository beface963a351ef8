"""How the pipeline fits a linear grey box: match a high-order model's response, then polish."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.arrays import Array
from sysid.data.frequency import FrequencyData
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.linear import Model
from sysid.model.source import Channels, Source
from sysid.pem.fit import Fit, Stop
from sysid.pem.problem import Problem
from sysid.structures.grey_box.identifiability import hidden_directions
from sysid.structures.grey_box.kind import Absent, GreyKind, chosen_for, is_closed
from sysid.structures.grey_box.linear import LinearEquations
from sysid.structures.grey_box.linear_objective import LinearLikelihood
from sysid.structures.grey_box.matching import POINTS, LogMatch, Target, high_order_target
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.objective import GreyFit
from sysid.structures.grey_box.parameters import Parameters
from sysid.structures.grey_box.response import GreyResponse, ResponseLayout, response_fit
from sysid.structures.grey_box.search import begun, best_of, finished, polished, with_best_noise
from sysid.structures.grey_box.solution import GreySolution
from sysid.structures.grey_box.system import GreyLayout
from sysid.structures.state_space.dynamics import StateSpaceDynamics

if TYPE_CHECKING:
    from sysid.structures.grey_box.structure import GreyBox

_MATCHES = 2  # that are polished; the second guards against an error of the high-order model
_SCATTERED, _DESCENTS = 60, 6  # further starts, where no match leads to a good fit


class LinearGreyKind(GreyKind):
    """The kind of a `GreyBox` whose system is a function of its parameters."""

    def __init__(self, whole: GreyBox, parameters: Parameters, channels: Channels) -> None:
        shape = len(channels.output_names), len(channels.input_names)
        self._equations, direct = None, [False] * shape[1]
        if not isinstance(whole.system, Absent):
            guesses = dict(zip(parameters.names, parameters.guess.tolist(), strict=True))
            own = self._equations = LinearEquations.checked(whole.system, guesses, *shape)
            direct = [x.any() for x in own(parameters.guess)[own.states :, own.states :].T]
        super().__init__(whole, parameters, channels, direct)
        self._matches: list[Array] | None = None  # which serve every attempt on the same records

    @property
    def equations(self) -> LinearEquations:
        if self._equations is None:
            raise cast(Absent, self.whole.system).error()
        return self._equations

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        objective = self._objective(problem, scaling)
        starts = self._matched(objective, problem, scaling) or self._scattered(objective)
        fit = begun(*objective.started(Disturbances.WHITE, starts[0]))
        return self._solution(problem, scaling, replace(fit, stop=Stop.STEPS_DONE), 0)

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        objective, closed = self._objective(problem, scaling), is_closed(problem)

        def from_starts(starts: list[Array], rival: GreyFit | None = None) -> GreyFit:
            white = best_of((objective.started(Disturbances.WHITE, z) for z in starts), rival)
            return white if white is rival else with_best_noise(white, self.holds(closed), closed)

        matches = self._matched(objective, problem, scaling)[:_MATCHES]
        starts = matches or self._scattered(objective)
        solution = self._solution(problem, scaling, finished(from_starts(starts)), len(starts))
        if matches and solution.excess(solution.arx).is_large:
            best = from_starts(self._scattered(objective), solution.minimum)
            fit = best if best is solution.minimum else finished(best)
            solution = self._solution(problem, scaling, fit, len(starts) + _DESCENTS)
        return solution

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        objective, closed = self._objective(problem, scaling), is_closed(problem)
        z = objective.with_best_offsets(self._of_start(start, self._band(problem)))
        if chosen := chosen_for(start):
            objective = replace(objective, hold=self.whole.hold or chosen.hold)
        disturbances = chosen.noise.disturbances if chosen else Disturbances.WHITE
        fit = polished(begun(*objective.started(disturbances, z)), max_iter)
        if fit.stop.is_solution:
            fit = finished(fit if chosen else with_best_noise(fit, self.holds(closed), closed))
        return self._solution(problem, scaling, fit, 1)

    def agrees_with(self, layout: GreyLayout, values: Array) -> bool:
        own, stored = self.equations(values), layout.matrix_of(values)
        return own.shape == stored.shape and np.allclose(own, stored, atol=0)

    def model(self, estimate: Estimate, source: Source) -> Model:
        return Model(cast(Any, self.whole), estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        return StateSpaceDynamics.of(estimate)

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        layout = ResponseLayout(self.parameters, self.equations, data.dt, self.whole.hold or "zero")
        return GreyResponse.of(layout, Constraints.none(len(self.parameters)), data, False)

    def shared_poles(
        self, objective: GreyResponse, data: FrequencyData, start: Start | None, max_iter: int
    ) -> tuple[Fit[Any, Misfit], int]:
        omega = np.geomspace(data.omega[data.omega > 0][0], data.omega[-1], POINTS)
        z = self._of_start(start, omega) if start else None
        return response_fit(objective, z, max_iter)

    def _objective(self, problem: Problem, scaling: Scaling) -> LinearLikelihood:
        settings = self.settings(problem, scaling, self.equations.states)
        return LinearLikelihood(**settings, equations=self.equations)

    def _band(self, problem: Problem) -> Array:
        """Frequencies that cover what the record can show."""
        return np.geomspace(1 / problem.longest, 1, POINTS) / self.dt

    def _matched(
        self, objective: LinearLikelihood, problem: Problem, scaling: Scaling
    ) -> list[Array]:
        if self._matches is None:
            target = high_order_target(problem, scaling, self.dt, self.whole.hold or "zero")
            match = target and LogMatch(self.parameters, self.equations, target)
            self._matches = match.matches() if match else []
        return [objective.with_best_offsets(z) for z in self._matches]

    def _scattered(self, objective: LinearLikelihood) -> list[Array]:
        """The guess, and the points around it that predict best."""

        def loss(z: Array) -> float:
            errors = objective.started(Disturbances.WHITE, z)[1]
            return errors.loss if errors else np.inf

        guess, *others = map(objective.with_best_offsets, self.parameters.scattered(_SCATTERED))
        return [guess, *sorted(others, key=loss)[: _DESCENTS - 1]]

    def _of_start(self, start: Start, omega: Array) -> Array:
        """The coordinates of the start's values, or of those that come closest to its response."""
        values = start.values_of(list(self.parameters.names))
        z = self.parameters.coordinates(self.parameters.guess if values is None else values)
        if values is None and self.layout.inputs:
            assert start.model
            response = start.response(omega)
            target = Target.of(
                omega, response, 0 * response.real, start.model.dt or self.dt, "zero"
            )
            z = next(iter(LogMatch(self.parameters, self.equations, target).matches()), z)
        return z

    def _solution(
        self, problem: Problem, scaling: Scaling, fit: GreyFit, starts: int
    ) -> GreySolution:
        parameters = fit.objective.parameters
        z, hidden = fit.theta[: len(parameters)], np.empty((len(parameters), 0))
        if self.layout.inputs and np.hstack([x.u for x in scaling.originals]).std(axis=1).all():
            hidden = hidden_directions(parameters, self.equations, z, self._band(problem))
        return self.solution(problem, scaling, fit, starts, self.equations, hidden=hidden)
