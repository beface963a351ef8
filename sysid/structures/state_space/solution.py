"""A solver's work on a state-space model, for a scaled problem whose initial state is decided."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from sysid.algebra.least_squares import whitener_of
from sysid.arrays import Array
from sysid.errors import DataError, DataWarning, StructureError, SysidWarning
from sysid.estimation import thresholds
from sysid.estimation.base import Solver
from sysid.estimation.feedback_gaps import unaffected_by_feedback
from sysid.estimation.pem import PEM, Fitted, start_of
from sysid.estimation.scaling import Scaling
from sysid.estimation.thresholds import Budget
from sysid.estimation.wnsf import WNSF, arx_orders
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.polynomial.refinement import Route
from sysid.structures.state_space.echelon import EchelonFit
from sysid.structures.state_space.gaps import GappyFit, ThroughArmax, with_predictions
from sysid.structures.state_space.predictor_form import Chart, PredictorForm
from sysid.structures.state_space.search import (
    OrderScore,
    StateFit,
    StateSearch,
    best_order,
    objective_of,
)
from sysid.structures.state_space.starts import StateStarts
from sysid.structures.state_space.system import StateSpaceLayout
from sysid.wnsf.nullspace import has_settled


@dataclass(frozen=True)
class StateAttempt:
    """`filled` is the fit with any gaps filled, and `exact` the one through them."""

    problem: Problem
    scaling: Scaling
    filled: StateFit
    route: Route
    exact: GappyFit | None = None
    scores: dict[int, float] = field(default_factory=dict)  # of the orders, if one was chosen
    warnings: tuple[SysidWarning, ...] = ()

    @property
    def final(self) -> StateFit | GappyFit:
        return self.exact or self.filled

    @property
    def chart(self) -> Chart:
        return self.final.errors.chart

    @cached_property
    def in_armax(self) -> GappyFit:
        """The final fit as its equivalent ARMAX model sees it."""
        if self.exact:
            return self.exact
        objective = ThroughArmax(self.problem, self.chart.form)
        errors = objective.errors(self.chart.form, self.chart.whitener)
        if errors is None:
            raise DataError(
                f"{objective.states} states are too many for this record. Use a longer one, a "
                "lower rate of sampling, or a lower nx."
            )
        return Fit(objective, errors, self.filled.steps, self.filled.stop)

    @property
    def fit(self) -> RecordFit:
        view = self.in_armax
        return Fit(view.objective.problem, view.errors.errors, view.steps, view.stop)


def fit_states(
    problem: Problem, scaling: Scaling, solver: Solver, states: int | None, most: int
) -> StateAttempt:
    """Without `states`, the order is chosen among those up to `most`."""
    if states:
        _check_length(problem, states)
    if isinstance(solver, PEM):
        return _through_gaps(_from_start(problem, scaling, solver, states), {}, solver.max_iter)
    if not isinstance(solver, WNSF):
        raise TypeError(f"SS is fitted by WNSF(...) or PEM(start=...); got {solver!r}.")
    given = arx_orders(solver, problem)
    if states and not solver.refine:
        return _null_space(problem, scaling, solver, states, given)
    search = StateSearch(problem, given[-1] if given else problem.first_arx_order(), most)
    scores = {} if states else search.chosen()
    if not solver.refine:
        return replace(
            _null_space(problem, scaling, solver, best_order(scores), given), scores=scores
        )
    fit = search.given(states) if states else search.finished(best_order(scores))
    route = Route(
        search.starts.arx,
        "WNSF + PEM",
        search.starts.order,
        search.starts.weighted_steps,
        search.polished,
    )
    attempt = StateAttempt(problem, scaling, fit, route, scores=scores)
    return _through_gaps(attempt, {} if states else search.fits, MAX_STEPS)


def _check_length(problem: Problem, states: int) -> None:
    objective = objective_of(problem, states)
    if problem.observations * objective.outputs <= len(objective.basis) + objective.nuisances:
        raise DataError(
            f"Too few samples: y has {problem.observations}, for {len(objective.basis)} parameters "
            f"and {objective.nuisances} initial states and offsets. Use a longer record or "
            "lower nx."
        )


def _null_space(
    problem: Problem, scaling: Scaling, solver: WNSF, states: int, orders: list[int] | None
) -> StateAttempt:
    """The method alone: of the weighted steps at each ARX order, the one with the lowest loss."""
    objective, found = objective_of(problem, states), []
    for order in orders or problem.arx_grid():
        starts = StateStarts(problem, order)
        equations = EchelonFit(starts.pulses(order), states)
        thetas = equations.iterates(solver.max_iter, solver.tol)
        stop = Stop.CONVERGED if has_settled(thetas, solver.tol) else Stop.STEPS_DONE
        for steps in range(len(thetas) - 1 if solver.max_iter == 1 else 0, len(thetas)):
            if errors := objective.errors(equations.form(thetas[steps]), starts.arx.whitener):
                fit = Fit(objective, errors, 0, stop.unless_exact(errors))
                found.append(
                    StateAttempt(problem, scaling, fit, Route(starts.arx, "WNSF", order, steps))
                )
                found = [min(found, key=lambda x: x.filled.loss)]
    if not found:
        raise StructureError(f"The null-space fit found no model with {states} states. Lower nx.")
    return replace(found[0], warnings=_on_filled_gaps(problem, "refine=False"))


def _from_start(
    problem: Problem, scaling: Scaling, solver: PEM, states: int | None
) -> StateAttempt:
    if not states and isinstance(solver.start, Fitted):
        states = sum(name.startswith("C1_") for name in solver.start.param_names)
    if not states:
        raise StructureError("PEM needs a state-space model as its start, or SS with nx given.")
    layout = StateSpaceLayout(states, problem.layout.outputs, problem.layout.input_delays)
    start = layout.system(start_of(solver, layout.names) / scaling.of_parameters(layout))
    objective = objective_of(problem, states)
    arx = problem.arx(problem.first_arx_order())
    errors = objective.errors(start.predictor(), arx.whitener)
    if errors is None:
        raise StructureError("The start is too far from these data. Is it in their units?")
    fit = descend(objective, errors, solver.max_iter)
    return StateAttempt(problem, scaling, fit, Route(arx, "PEM", iterations=fit.steps, starts=1))


def _through_gaps(
    attempt: StateAttempt, rivals: dict[int, StateFit], max_iter: int
) -> StateAttempt:
    """Finish on the exact likelihood, where filled gaps or many initial states would bias the fit.

    `rivals` are the fits of other orders, if the order is to be chosen.
    """
    problem = attempt.problem
    objective = ThroughArmax(attempt.problem, attempt.chart.form)
    predictor = objective.problem.predictor
    if not (predictor.has_gaps or predictor.burn_in):
        return attempt
    if not objective.is_affordable or (not predictor.burn_in and _has_few_gaps(problem)):
        return _refilled(attempt) if predictor.has_gaps else attempt
    if rivals:
        attempt = _order_through_gaps(attempt, rivals)
    whitener = attempt.chart.whitener
    budget = Budget(max_iter, TOLERANCE)
    attempt = replace(attempt, exact=_descent(problem, attempt.chart.form, whitener, budget))
    if not predictor.has_gaps or attempt.final.exact:
        return attempt
    unbiased, warnings = unaffected_by_feedback(attempt.fit)
    if unbiased:
        attempt = replace(attempt, exact=_descent(unbiased, attempt.chart.form, whitener, budget))
    return replace(attempt, warnings=tuple(warnings))


def _descent(
    problem: Problem, form: PredictorForm, whitener: Array, budget: Budget, target: float = math.inf
) -> GappyFit | None:
    objective = ThroughArmax(problem, form)
    errors = objective.errors(form, whitener)
    return descend(objective, errors, *budget, target) if errors else None


def _order_through_gaps(attempt: StateAttempt, rivals: dict[int, StateFit]) -> StateAttempt:
    """Filled gaps look like further dynamics, so the walk goes on by the exact likelihood."""
    problem = attempt.problem
    exact = dict[int, GappyFit | None]()
    search = StateSearch(problem, attempt.route.arx.order)
    search.fits.update(rivals)

    def polish(states: int, target: float) -> GappyFit | None:
        filled = search.fits.get(states) or search.rough(states)
        if not filled:
            return None
        form, whitener = filled.errors.chart.form, attempt.chart.whitener
        exact[states] = _descent(problem, form, whitener, thresholds.ORDER_TRIAL, target)
        return exact[states]

    first = attempt.filled.objective.states
    scores = OrderScore(problem).walk(first, search.orders, thresholds.ORDER_REACH, polish)
    best = best_order(scores)
    return replace(attempt, filled=search.fits[best], exact=exact[best], scores=scores)


def _refilled(attempt: StateAttempt) -> StateAttempt:
    """Close the gaps by the model's own predictions, where they are few or the model is large."""
    for _ in range(thresholds.REFILLS):
        closed = with_predictions(attempt.problem, attempt.fit.errors)
        objective = objective_of(closed, attempt.filled.objective.states)
        if errors := objective.errors(
            attempt.chart.form, whitener_of(attempt.fit.errors.covariance)
        ):
            attempt = replace(attempt, filled=descend(objective, errors))
    return replace(attempt, warnings=_on_filled_gaps(attempt.problem, "a model of this size"))


def _has_few_gaps(problem: Problem) -> bool:
    """Filling biases by about the share that is missing, and a standard error is about 1 / √N."""
    missing = problem.samples - problem.observations
    return missing < thresholds.TOLERABLE_BIAS * math.sqrt(problem.samples)


def _on_filled_gaps(problem: Problem, cause: str) -> tuple[SysidWarning, ...]:
    if _has_few_gaps(problem):
        return ()
    missing = problem.samples - problem.observations
    message = (
        f"{100 * missing / problem.samples:.2g} % of the outputs are missing, and with {cause} "
        "the gaps are filled and not allowed for exactly. The model may be biased, its order too "
        "high and its standard errors too small."
    )
    return (DataWarning(message),)
