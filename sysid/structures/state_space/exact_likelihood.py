"""Finish a state-space fit exactly, where filled gaps or many initial states would bias it."""

import math
from dataclasses import replace

from sysid.algebra.least_squares import whitener_of
from sysid.arrays import Array
from sysid.errors import DataWarning, SysidWarning
from sysid.estimation import thresholds
from sysid.estimation.feedback_gaps import unaffected_by_feedback
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import TOLERANCE, descend
from sysid.pem.problem import Problem
from sysid.structures.state_space.gaps import GappyFit, ThroughArmax, with_predictions
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.search import (
    OrderScore,
    StateFit,
    StateSearch,
    best_order,
    objective_of,
)
from sysid.structures.state_space.solution import StateSpaceSolution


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
    if not objective.is_affordable or (not predictor.burn_in and _has_few_gaps(problem)):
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
        closed = with_predictions(solution.problem, solution.fit.errors)
        objective = objective_of(closed, solution.filled.objective.states)
        whitener = whitener_of(solution.fit.errors.covariance)
        if errors := objective.errors(solution.coordinates.form, whitener):
            fit = descend(objective, errors)
            solution = replace(solution, filled=fit, minimum=fit)
    return replace(solution, warnings=on_filled_gaps(solution.problem, "a model of this size"))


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
