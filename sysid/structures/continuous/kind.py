"""How the pipeline fits a continuous plant: each output on its own, and then all together.

A structure may be too simple, as a lag and a dead time often are. Its best predictor then follows
only the first samples of a response, so it is fitted to follow the whole response instead.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import whitener_of
from sysid.algebra.parametrisation import Parametrisation
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.frequency import FrequencyData
from sysid.diagnostics.feedback import feedback_evidence
from sysid.errors import DataError
from sysid.estimation import thresholds
from sysid.estimation.kind import Kind
from sysid.estimation.response import matched
from sysid.estimation.response_objective import ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.model.base import estimate_of, source_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import loops
from sysid.structures.continuous.plant import ContinuousDynamics
from sysid.structures.continuous.response import ContinuousResponse
from sysid.structures.continuous.search import (
    ContinuousFit,
    ContinuousSearch,
    plant_for,
    posed,
)
from sysid.structures.continuous.solution import ContinuousSolution
from sysid.structures.continuous.summary import continuous_summary
from sysid.structures.continuous.system import ContinuousLayout, ContinuousSystem
from sysid.structures.continuous.unstable import unstable_estimate

if TYPE_CHECKING:
    from sysid.structures.base import ModelStructure

_MATCHED_POINTS = 200  # at which another model's response is matched; they resolve a sharp mode
_ONE = np.ones((1, 1))


class ContinuousKind(Kind):
    """The kind of `Continuous`. Its `plant` has white noise, and the constraints are on that."""

    summary = staticmethod(continuous_summary)

    is_quick = False

    def __init__(
        self,
        structure: ModelStructure,
        least: Layout,
        plant: ContinuousLayout,
        constraints: Constraints,
    ) -> None:
        poles, zeros, integrators, dead_time = plant.orders
        delays = (zeros < poles + integrators).astype(int)
        super().__init__(structure, least.changed(delays=delays), constraints)
        self.seeks_delays = bool(dead_time.any())
        self._plant = plant

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        fits = [x.unpolished() for x in self._searches(problem, scaling)]
        solution = self._solution(problem, scaling, fits, 0)
        return replace(solution, arx_order=solution.arx.order)

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        searches = self._searches(problem, scaling)
        fits = [x.run() for x in searches]
        return self._checked(problem, scaling, fits, sum(x.starts for x in searches))

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        own = start.values_of(self._plant.names)
        values = self._matched(start, problem.samples) if own is None else own
        values = values / scaling.of_parameters(self._plant)
        fits = []
        for row, search in enumerate(self._searches(problem, scaling)):
            noise = None if own is None else _chosen_noise(start, row)
            fits.append(search.from_start(values[self._mask(row)], noise, max_iter))
        finish = self._checked if own is None else self._solution
        return finish(problem, scaling, fits, len(fits))

    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        return replace(self._plant, noise=noise, highest=highest)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        is_shared = isinstance(estimate.system, ContinuousSystem) and estimate.system.shares_poles
        return (Dynamics if is_shared else ContinuousDynamics).of(estimate)

    def unstable(self, records: list[Data], stable: Estimate) -> Estimate | None:
        return None if self.is_stable else unstable_estimate(self, records, stable)

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        layout = self._plant.for_band(*data.omega[data.omega > 0][[0, -1]].tolist())
        return ContinuousResponse.of(layout, self.constraints, data, self.is_stable)

    def _matched(self, start: Start, samples: int) -> Array:
        """The parameters that follow another model over the frequencies that the record holds."""
        angles = np.geomspace(1 / samples, np.pi, _MATCHED_POINTS)
        response = start.response(angles / self._plant.dt)
        # A floor under the sizes keeps the fast end, where little is left, from ruling the match.
        floor = np.median(np.abs(response), axis=0) + np.sqrt(TINY)
        weights = 1 / (np.abs(response) + floor)
        allowed = Allowed(self.constraints)
        return matched(ContinuousResponse(self._plant, angles, response, weights, allowed))

    def _mask(self, row: int) -> Array:
        """Which parameters belong to this output."""
        mask = np.zeros(self._plant.size, bool)
        for (i, _), place in self._plant.places.items():
            mask[place] = i == row
        return mask

    def _scaled_constraints(self, scaling: Scaling) -> Constraints:
        matrix, values = self.constraints
        return Constraints(matrix * scaling.of_parameters(self._plant), values)

    def _searches(self, problem: Problem, scaling: Scaling) -> list[ContinuousSearch]:
        constraints = self._scaled_constraints(scaling)
        searches = []
        for row in range(problem.layout.outputs):
            part = problem.of_output(row)[0]
            plant = plant_for(part, self._plant.of_output(row).orders, self._plant.dt)
            allowed = Allowed(constraints.within(self._mask(row)))
            searches.append(ContinuousSearch(part, plant, allowed))
        return searches

    def _checked(
        self, problem: Problem, scaling: Scaling, fits: list[ContinuousFit], starts: int
    ) -> ContinuousSolution:
        """The solution, in which a plant that is too simple follows the whole response."""
        approximations = {}
        for row, name in enumerate(problem.output_names):
            if found := approximation(problem.of_output(row)[0], fits[row]):
                fits[row], approximations[name] = found
        solution = self._solution(problem, scaling, fits, starts)
        return replace(solution, approximations=approximations)

    def _solution(
        self, problem: Problem, scaling: Scaling, fits: list[ContinuousFit], starts: int
    ) -> ContinuousSolution:
        fit = fits[0] if len(fits) == 1 else self._joined(problem, scaling, fits, bool(starts))
        arx = fit.objective.arx()
        return ContinuousSolution(minimum=fit, scaling=scaling, arx=arx, starts=starts)

    def _joined(
        self, records: Problem, scaling: Scaling, fits: list[ContinuousFit], may_polish: bool
    ) -> ContinuousFit:
        """The outputs' fits as one, polished together under the covariance of their errors."""
        constraints = self._scaled_constraints(scaling)
        plant = plant_for(records, self._plant.orders, self._plant.dt)
        parameters = np.concatenate([x.objective.of_plant(x.theta) for x in fits])
        orders = ([x.objective.layout.degree[letter] for x in fits] for letter in "CD")
        noise = Layout.of_noise(len(fits), records.layout.inputs, *orders)
        problem = posed(records, plant, Allowed(constraints), [parameters]).with_noise(noise)
        of_noise = [x.theta[x.objective.predictor.mask(letter)] for letter in "CD" for x in fits]
        theta = np.concatenate([*of_noise, parameters])
        errors = problem.first_errors([theta], whitener_of(np.diag([x.loss for x in fits])))
        own_constraints = sum(len(x.objective.allowed.constraints.values) for x in fits)
        are_tied = own_constraints < len(constraints.values)
        # Weighing coloured errors by their covariance would trade one output's fit for another's.
        if are_tied or (may_polish and not any(x.errors.colour.is_strong for x in fits)):
            return descend(problem, problem.first_errors([theta], whitener_of(errors.covariance)))
        worst = min(fits, key=lambda x: x.stop.is_solution)
        return Fit(problem, errors, worst.steps, worst.stop)


def _chosen_noise(start: Start, row: int) -> PolynomialSystem | None:
    """An output's noise model, if the start is a continuous model for which a record chose one."""
    if not start.model or source_of(start.model).band:
        return None
    system = estimate_of(start.model).system
    if not isinstance(system, ContinuousSystem):
        return None
    layout = system.noise.layout
    own = [system.noise.coefficients[x.place] for x in layout.terms_of("CD") if x.row == row]
    return layout.of_output(row).system(np.concatenate([np.empty(0), *own]))


class Approximation(NamedTuple):
    fit: ContinuousFit
    is_simulator: bool  # else feedback would have biased that, and it is still the predictor


def approximation(records: Problem, predictor: ContinuousFit) -> Approximation | None:
    """The better fit of one output if the structure is too simple and that matters; else None."""
    problem = predictor.objective
    if predictor.exact or not problem.layout.has_noise_model:
        return None
    white = problem.with_noise(Layout.of_noise(1, problem.layout.inputs))
    start = white.first_errors([problem.of_plant(predictor.theta)], _ONE)
    wanted = thresholds.BETTER_SIMULATION * start.loss
    simulator = descend(white, start, *thresholds.TRIAL, wanted)
    if simulator.loss > wanted or not (richer := _richer(records, predictor)):
        return None  # the simulation gains little, or only by following the noise
    if any(x.is_closed for x in loops(records)) or feedback_evidence(richer):
        return Approximation(predictor, is_simulator=False)
    # Some of its dead time stands for lags, which begin to respond earlier.
    begins = richer.objective.plant.layout.system(richer.objective.of_plant(richer.theta)).delays[0]
    white = replace(white, delays=np.minimum(white.delays, begins).tolist())
    return Approximation(descend(white, simulator.errors), is_simulator=True)


def _richer(records: Problem, fit: ContinuousFit) -> ContinuousFit | None:
    """A clearly better fit with a pole, a zero and a dead time more in each channel, if any."""
    orders = fit.objective.plant.orders
    more = {"poles": orders.poles + 1, "zeros": orders.zeros + 1}
    orders = orders._replace(**more, dead_time=np.ones_like(orders.dead_time))
    plant = replace(fit.objective.plant, orders=orders)
    search = ContinuousSearch(records, plant, Allowed(Constraints.none(plant.size)))
    try:
        return search.beyond(fit, thresholds.RICHER_LEAD * records.layout.inputs)
    except DataError:  # too few samples
        return None
