"""How the pipeline fits a nonlinear grey box."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.arrays import Array
from sysid.data.frequency import FrequencyData
from sysid.errors import StructureError
from sysid.estimation.response_objective import ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Channels, Source
from sysid.pem.fit import Stop
from sysid.pem.problem import Problem
from sysid.structures.grey_box.dynamics import GreyDynamics
from sysid.structures.grey_box.kind import Absent, GreyKind, chosen_for, is_closed
from sysid.structures.grey_box.matching import high_order_target
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.nonlinear import NonlinearEquations
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood
from sysid.structures.grey_box.nonlinear_search import (
    NonlinearSearch,
    noise_of,
    on_records,
    with_accurate_steps,
)
from sysid.structures.grey_box.objective import GreyFit
from sysid.structures.grey_box.parameters import Parameters
from sysid.structures.grey_box.search import begun, finished, no_prediction, polished
from sysid.structures.grey_box.system import GreyLayout, Tangent, Trajectories

if TYPE_CHECKING:
    from sysid.structures.grey_box.structure import GreyBox

_MEMORY = 250  # samples; it makes the search's excerpt of a long record 5,000 or more


class NonlinearGreyKind(GreyKind):
    """The kind of a `GreyBox` whose system is a ``control.nlsys``."""

    is_linear = False

    def __init__(self, whole: GreyBox, parameters: Parameters, channels: Channels) -> None:
        super().__init__(whole, parameters, channels, [False] * len(channels.input_names))
        self._found: GreyFit | None = None  # which serves every attempt on the same records

    def equations(self) -> NonlinearEquations:
        if isinstance(self.whole.system, Absent):
            raise self.whole.system.error()
        return self._equations

    @cached_property
    def _equations(self) -> NonlinearEquations:
        system: Any = self.whole.system
        x0, inputs = self.whole.x0, self.layout.inputs
        states = system.nstates if x0 is None else len(x0)
        if not states:
            raise StructureError(
                "Give x0, or the system's number of states. It needs at least one."
            )
        if system.nstates not in (None, states):
            raise StructureError(
                f"x0 has {states} value(s), and the system {system.nstates} states."
            )
        if system.ninputs not in (None, inputs):
            raise StructureError(
                f"The system has {system.ninputs} input(s), and the data {inputs}."
            )
        return NonlinearEquations(system, self.parameters.names, states, self.layout.outputs)

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        records = self._records(problem, scaling)
        fit = self._search(records, problem, scaling).first(self.parameters.scattered(1)[0])
        return self._solution(problem, scaling, replace(fit, stop=Stop.STEPS_DONE), 0)

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        records = self._records(problem, scaling)
        if self._found is None:
            excerpt = problem.excerpt(_MEMORY)
            lengths = [x.y.shape[1] for x in excerpt.experiments]
            heads = [
                x.part(samples=slice(n)) for x, n in zip(records.experiments, lengths, strict=False)
            ]
            search = self._search(
                replace(records, experiments=heads, initial="estimate"), excerpt, scaling
            )
            target = partial(high_order_target, excerpt, scaling, self.dt, records.hold)
            self._found, self._starts = search.run(target), search.starts
        fit = on_records(self._found, records)
        if fit is None:
            raise no_prediction()
        return self._solution(
            problem, scaling, finished(with_accurate_steps(polished(fit))), self._starts
        )

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        values = start.values_of(list(self.parameters.names))
        if values is None:  # another model says nothing of these parameters
            return self.search(problem, scaling, WNSF())
        records, z = self._records(problem, scaling), self.parameters.coordinates(values)
        if chosen := chosen_for(start):
            records = replace(records, hold=self.whole.hold or chosen.hold)
        search = self._search(records, problem, scaling)
        fit = search.first(z, is_held=True)
        if chosen:
            is_simulator = chosen.trajectories and chosen.trajectories.is_simulator
            disturbances = Disturbances.NONE if is_simulator else chosen.noise.disturbances
            fit = begun(*fit.objective.started(disturbances, z, fit))
        fit = polished(fit, max_iter)
        if fit.stop.is_solution:
            fit = finished(
                with_accurate_steps(
                    polished(fit if chosen else search.chosen(fit, search.simulator(fit)))
                )
            )
        return self._solution(problem, scaling, fit, 1)

    def agrees_with(self, layout: GreyLayout, values: Array) -> bool:
        seen, equations = layout.trajectories, self.equations()
        assert seen
        if equations.states != len(seen.centre):
            return False
        own = dict(zip(self.parameters.names, values.tolist(), strict=True))
        u = seen.probe[: self.layout.inputs]
        equations.check(own, seen.centre, u, self.layout.outputs)
        return np.allclose(equations.probe(seen.centre, u, values), seen.probe, atol=0)

    def model(self, estimate: Estimate, source: Source) -> NonlinearModel:
        return NonlinearModel(self.whole, estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        return GreyDynamics(estimate, self.whole, self.equations)

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        raise StructureError(
            "A frequency response is linear. Give GreyBox a function that returns the linearised "
            "system."
        )

    def _records(self, problem: Problem, scaling: Scaling) -> NonlinearLikelihood:
        equations = self.equations()
        n, (first, *_) = equations.states, scaling.originals
        x0 = np.array(self.whole.x0 or np.zeros(n))
        guesses = dict(zip(self.parameters.names, self.parameters.guess.tolist(), strict=True))
        equations.check(guesses, x0, first.u[:, 0], self.layout.outputs)
        return NonlinearLikelihood(
            **self.settings(problem, scaling, n),
            equations=equations,
            x_sizes=np.where(x0, np.abs(x0), 1),
            u_sizes=scaling.u_size,
            substeps=1,
            typical=np.zeros((n + self.layout.outputs, n + self.layout.inputs)),
            near=x0,
        )

    def _search(
        self, records: NonlinearLikelihood, problem: Problem, scaling: Scaling
    ) -> NonlinearSearch:
        def is_poor(fit: GreyFit) -> bool:
            solution = self._solution(problem, scaling, fit, 1)
            return solution.excess(solution.arx).is_large

        closed = is_closed(problem)
        return NonlinearSearch(records, self.holds(closed), closed, is_poor)

    def _solution(self, problem: Problem, scaling: Scaling, fit: GreyFit, starts: int) -> Solution:
        own: NonlinearLikelihood = fit.objective
        predictor = None if own.noise.disturbances else noise_of(fit)
        states = [x[: own.noise.states] for x in fit.errors.states]
        centre, values = np.median(np.hstack(states), axis=1), fit.errors.plant.values
        trajectories = Trajectories(
            np.array([x[:, 0] for x in states]),
            centre,
            own.x_sizes,
            own.u_sizes,
            own.y_sizes,
            own.substeps,
            is_simulator=predictor is not None,
            probe=own.equations.probe(centre, own.experiments[0].u.max(axis=1), values),
        )
        typical = (predictor or fit).objective.typical
        constant = Tangent(values, typical, np.zeros((len(values), *typical.shape)))
        return self.solution(
            problem, scaling, fit, starts, constant, predictor=predictor, trajectories=trajectories
        )
