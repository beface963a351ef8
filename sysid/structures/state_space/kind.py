"""How the pipeline fits a state-space model, on the exact likelihood where gaps call for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import whitener_of
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.data.frequency import FrequencyData
from sysid.errors import DataError, DataWarning, StructureError, SysidWarning
from sysid.estimation import thresholds
from sysid.estimation.feedback_gaps import unaffected_by_feedback
from sysid.estimation.kind import Kind
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.estimation.thresholds import Budget
from sysid.model.base import estimate_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.linear import Model
from sysid.model.source import Source
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.problem import Problem
from sysid.progress import is_overdue
from sysid.structures.state_space.continuous import ContinuousStates, ContinuousStatesLayout
from sysid.structures.state_space.dynamics import StateSpaceDynamics
from sysid.structures.state_space.echelon import EchelonFit
from sysid.structures.state_space.gaps import GappyFit, ThroughArmax, with_predictions
from sysid.structures.state_space.modal import ModalLayout, ModalResponse
from sysid.structures.state_space.modal_search import ModalSearch
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.search import (
    OrderScore,
    StateFit,
    StateSearch,
    best_errors,
    best_order,
    objective_of,
)
from sysid.structures.state_space.solution import StateSpaceSolution
from sysid.structures.state_space.starts import StateStarts
from sysid.structures.state_space.summary import state_space_summary
from sysid.structures.state_space.system import StateSpaceLayout, StateSpaceSystem
from sysid.wnsf.nullspace import has_settled

if TYPE_CHECKING:
    from sysid.structures.state_space.structure import SS


class StateSpaceKind(Kind):
    """The kind of `SS`. Its layout gives only the channels and their delays."""

    structure: SS
    summary = staticmethod(state_space_summary)

    most_states = thresholds.MOST_STATES
    """The highest order that is tried, where the data choose it."""

    is_continuous = False
    """The channels have no sample time, so neither have the matrices."""

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        """The weighted step with the lowest loss, among those at every ARX order."""
        _check_length(problem, self.structure.nx)
        scores = {} if self.structure.nx else self._search(problem).chosen()
        states = self.structure.nx or best_order(scores)
        by_order = (_three_steps(problem, scaling, solver, states, x) for x in problem.arx_grid())
        estimates = (x for found in by_order for x in found)
        best = min(estimates, key=lambda x: x.minimum.loss, default=None)
        if best is None:
            raise StructureError(
                f"The null-space fit found no model with {states} states. Lower nx."
            )
        return replace(best, scores=scores, warnings=on_filled_gaps(problem, "refine=False"))

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        states = self.structure.nx
        _check_length(problem, states)
        search = self._search(problem)
        scores = {} if states else search.chosen()
        fit = search.given(states) if states else search.finished(best_order(scores))
        solution = StateSpaceSolution.of(fit, problem, scaling, search.starts.arx)
        solution = replace(
            solution,
            scores=scores,
            starts=search.polished,
            arx_order=search.starts.order,
            iterations=search.starts.weighted_steps,
        )
        return on_exact_likelihood(solution, {} if states else search.fits, MAX_STEPS)

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        own = estimate_of(start.model).system if start.model else None
        drifting = own.drifting if isinstance(own, StateSpaceSystem) else 0
        if not (self.structure.nx or own):
            raise StructureError("PEM needs a model as its start, or SS with nx given.")
        states = self.structure.nx or max(len(start.system.poles()[0]) + drifting, 1)
        _check_length(problem, states)
        layout = self._layout_of(states)
        starts = StateStarts(problem, problem.first_arx_order())
        is_alike = not own or np.array_equal(own.delays, self.layout.channel_delays)
        values = start.values_of(layout.names) if is_alike else None
        if values is None:
            forms = list(starts.from_model(start, scaling, states))
        else:
            forms = [layout.system(values / scaling.of_parameters(layout)).predictor()]
        errors = best_errors(problem, states, forms, starts.arx.whitener)
        if errors is None:
            raise StructureError("The start is too far from these data. Is it in their units?")
        fit = descend(objective_of(problem, states), errors, max_iter)
        solution = StateSpaceSolution.of(fit, problem, scaling, starts.arx)
        solution = replace(solution, starts=1, expected_drift=drifting)
        return on_exact_likelihood(solution, {}, max_iter)

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        if not data.dt and max(self.layout.input_delays) > 1:
            raise StructureError(
                "A response in continuous time has no samples of delay. Give nk=1, or nk=0 for a "
                "direct term. For a dead time, fit Continuous."
            )
        layout = ModalLayout(0, 0, self.layout.outputs, tuple(self.layout.input_delays), data.dt)
        return ModalResponse.of(layout, Constraints.none(0), data, self.is_stable)

    def shared_poles(
        self, objective: ModalResponse, data: FrequencyData, start: Start | None, max_iter: int
    ) -> tuple[Fit[Any, Misfit], int]:
        search = ModalSearch(objective, max_iter)
        if start is None:
            return search.given(self.structure.nx) if self.structure.nx else search.chosen(), 1
        if not start.model:
            raise StructureError("On a frequency response, SS needs a model as the start of PEM.")
        poles = start.system.poles_in_s(data.dt)[0]
        return search.from_poles(poles * (data.dt or 1), self.structure.nx or len(poles)), 1

    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        if not self.structure.nx:
            raise KeyError("nx")
        layout = self._layout_of(self.structure.nx)
        return ContinuousStatesLayout(layout, 0) if self.is_continuous else layout

    def model(self, estimate: Estimate, source: Source) -> Model:
        assert isinstance(estimate.parametrisation, StateSpaceLayout | ContinuousStatesLayout)
        return Model(replace(self.structure, nx=estimate.parametrisation.states), estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        system = estimate.system
        if isinstance(system, ContinuousStates):
            estimate = replace(
                estimate, parametrisation=system.layout.matrices, theta=system.own.coefficients
            )
        return StateSpaceDynamics.of(estimate)

    def _layout_of(self, states: int) -> StateSpaceLayout:
        return StateSpaceLayout(states, self.layout.outputs, self.layout.input_delays)

    def _search(self, problem: Problem) -> StateSearch:
        return StateSearch(problem, problem.first_arx_order(), self.most_states)


def _check_length(problem: Problem, states: int | None) -> None:
    if not states:
        problem.check_length()
        return
    objective = objective_of(problem, states)
    if problem.observations * objective.outputs <= len(objective.basis) + objective.nuisances:
        raise DataError(
            f"Too few samples: y has {problem.observations}, for {len(objective.basis)} parameters "
            f"and {objective.nuisances} initial states and offsets. Use a longer record or "
            "lower nx."
        )
    size = len(objective.basis)
    is_slow = (
        states > thresholds.MANY_STATES and size**2 * objective.outputs > thresholds.LARGE_MODEL
    )
    if is_slow and problem.observations < thresholds.SAMPLES_FOR_LARGE * size:
        raise StructureError(
            f"{states} states on these channels are {size} parameters, which would take minutes to "
            f"fit and need {thresholds.SAMPLES_FOR_LARGE * size:,} samples. Give nx of at most "
            f"{thresholds.MANY_STATES}, or leave it to the data."
        )


def _three_steps(
    problem: Problem, scaling: Scaling, solver: WNSF, states: int, order: int
) -> Iterator[StateSpaceSolution]:
    """The null-space fit at one ARX order. Yields the iterates that are worth comparing."""
    objective = objective_of(problem, states)
    starts = StateStarts(problem, order)
    equations = EchelonFit(starts.pulses(order), states)
    thetas = equations.iterates(solver.max_iter, solver.tol)
    stop = Stop.CONVERGED if has_settled(thetas, solver.tol) else Stop.STEPS_DONE
    for steps in range(len(thetas) - 1 if solver.max_iter == 1 else 0, len(thetas)):
        if errors := objective.errors(equations.form(thetas[steps]), starts.arx.whitener):
            fit = Fit(objective, errors, 0, stop.unless_exact(errors))
            solution = StateSpaceSolution.of(fit, problem, scaling, starts.arx)
            yield replace(solution, arx_order=order, iterations=steps)


def on_exact_likelihood(
    solution: StateSpaceSolution, rivals: dict[int, StateFit], max_iter: int
) -> StateSpaceSolution:
    """The solution by way of its ARMAX form, if that is needed and affordable.

    `rivals` are the fits of other orders, if the order is to be chosen.
    """
    problem = solution.problem
    objective = ThroughArmax(problem, solution.coordinates.form)
    predictor = objective.problem.predictor
    if not (predictor.has_gaps or predictor.burn_in):
        return solution
    is_affordable = objective.is_affordable and not is_overdue()
    if not is_affordable or (not predictor.burn_in and _has_few_gaps(problem)):
        return _refilled(solution) if predictor.has_gaps else solution
    if rivals:
        solution = _with_exact_order(solution, rivals)
    budget = Budget(max_iter, TOLERANCE)
    solution = _polished(solution, problem, budget)
    if not predictor.has_gaps or solution.minimum.exact:
        return solution
    unbiased, warnings = unaffected_by_feedback(solution.fit)
    if unbiased:
        solution = _polished(solution, unbiased, budget)
    return replace(solution, warnings=tuple(warnings))


def _polished(solution: StateSpaceSolution, problem: Problem, budget: Budget) -> StateSpaceSolution:
    fit = _descent(problem, solution.coordinates.form, solution.coordinates.whitener, budget)
    return replace(solution, minimum=fit or solution.filled)


def _descent(
    problem: Problem, form: PredictorForm, whitener: Array, budget: Budget, target: float = math.inf
) -> GappyFit | None:
    objective = ThroughArmax(problem, form)
    errors = objective.errors(form, whitener)
    return descend(objective, errors, *budget, target) if errors else None


def _with_exact_order(
    solution: StateSpaceSolution, rivals: dict[int, StateFit]
) -> StateSpaceSolution:
    """The solution with its order chosen again, as filled gaps look like further dynamics."""
    problem = solution.problem
    exact = dict[int, GappyFit | None]()
    search = StateSearch(problem, solution.arx.order)
    search.fits.update(rivals)

    def polish(states: int, target: float) -> GappyFit | None:
        filled = search.fits.get(states) or search.rough(states)
        if not filled:
            return None
        form, whitener = filled.errors.coordinates.form, solution.coordinates.whitener
        exact[states] = _descent(problem, form, whitener, thresholds.ORDER_TRIAL, target)
        return exact[states]

    first = solution.filled.objective.states
    scores = OrderScore(problem).walk(first, search.orders, thresholds.ORDER_REACH, polish)
    best = best_order(scores)
    filled = search.fits[best]
    return replace(solution, filled=filled, minimum=exact[best] or filled, scores=scores)


def _refilled(solution: StateSpaceSolution) -> StateSpaceSolution:
    """Close the gaps by the model's own predictions, where they are few or the model is large."""
    for _ in range(thresholds.REFILLS):
        if is_overdue():
            break
        closed = with_predictions(solution.problem, solution.fit.errors)
        objective = objective_of(closed, solution.filled.objective.states)
        whitener = whitener_of(solution.fit.errors.covariance)
        if errors := objective.errors(solution.coordinates.form, whitener):
            fit = descend(objective, errors)
            solution = replace(solution, filled=fit, minimum=fit)
    return replace(
        solution,
        warnings=on_filled_gaps(
            solution.problem, "max_time" if is_overdue() else "a model of this size"
        ),
    )


def _has_few_gaps(problem: Problem) -> bool:
    """Filling biases by about the share that is missing, and a standard error is about 1 / √N."""
    missing = problem.samples - problem.observations
    return missing < thresholds.TOLERABLE_BIAS * math.sqrt(problem.samples)


def on_filled_gaps(problem: Problem, cause: str) -> tuple[SysidWarning, ...]:
    """A warning that `cause` made the fit fill its gaps, if they are many."""
    if _has_few_gaps(problem):
        return ()
    missing = problem.samples - problem.observations
    message = (
        f"{100 * missing / problem.samples:.2g} % of the outputs are missing, and with {cause} "
        "the gaps are filled and not allowed for exactly. The model may be biased, its order too "
        "high and its standard errors too small."
    )
    return (DataWarning(message),)
