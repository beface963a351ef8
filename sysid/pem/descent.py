"""Gauss-Newton descent on any objective.

Decreases of the loss are in chi-squared: a step's squared length in standard errors.
"""

import numpy as np

from sysid.algebra.least_squares import regress, row_norms
from sysid.arrays import Array
from sysid.pem.fit import AnyObjective, Fit, Stop
from sysid.pem.objective import EXACT, E, Objective

MAX_STEPS = 200
"""Far more than an identifiable problem takes, so reaching it deserves a warning."""

TOLERANCE = 2e-3  # a step of a twentieth of a standard error changes no conclusion
_SLUGGISH = 0.25  # of the tolerance: a step that gains less is creeping along a flat valley
_LONG = 100_000  # errors; with fewer, another step costs too little to be worth saving
_CURVATURE_ERROR = 10  # bounds the share of a step that ψᵀψ misses, in parameters / errors
STEPS_ON_TRUST = 3  # the first steps from a poor start say little about where it is heading
_STEPS_AHEAD = 8  # a rival that would need more steps at its present pace will not catch up

_TRIALS, _BACKTRACK = 4, 3  # the line search goes down to 1/27 of the step, and then gives up
_RESTART_LENGTH = 0.1  # of the step, after a line search has failed

_DAMPING_GROWTH = 30  # coarse, so that a dozen trials span all the singular values
_FIRST_DAMPING = 10  # times the least squared singular value; less would repeat the failed step
_LEAST_SINGULAR = 1e-10  # of ψ with unit columns; anything less is rounding
_MOST_DAMPING = 1e3  # here the step is a thousandth of the gradient's, and gains nothing


def descend(
    objective: AnyObjective,
    errors: E,
    max_iter: int = MAX_STEPS,
    tol: float = TOLERANCE,
    target: float = np.inf,
    patience: int = STEPS_ON_TRUST,
) -> Fit[AnyObjective, E]:
    """Minimise the loss from `errors`.

    Stops when the next step is predicted to gain less than `tol`. Gives up when the loss is not
    heading below `target`, but not within the first `patience` steps.
    """
    values, length = objective.values, 1.0
    for steps in range(1, max_iter + 1):
        factor = objective.linearise(errors)
        basis = objective.directions(errors, factor)
        J, e = factor[:-1, :-1] @ basis, factor[:-1, -1]
        beta = regress(J.T, e)
        explained = J @ beta
        predicted = explained @ explained / errors.loss
        if predicted < tol:
            errors = _if_lower(objective, errors, basis @ beta) or errors
            return Fit(objective, errors, steps, Stop.CONVERGED.unless_exact(errors), factor)

        better, length = _line_search(objective, errors, basis @ beta, min(2 * length, 1))
        better = better or _damped_search(objective, errors, J, e, basis)
        is_near = predicted < 1  # within a standard error of the minimum
        if better is None:
            stop = Stop.CONVERGED if is_near else Stop.STALLED
            return Fit(objective, errors, steps - 1, stop.unless_exact(errors), factor)

        achieved, errors = values * (1 - better.loss / errors.loss), better
        if errors.loss < EXACT and achieved < values / 2:
            return Fit(objective, errors, steps, Stop.EXACT)
        remaining = _next_decrease(predicted, achieved, len(beta) / values)
        if is_near and remaining < tol * min(values / _LONG, 1):
            return Fit(objective, errors, steps, Stop.CONVERGED, factor)
        if is_near and achieved < _SLUGGISH * tol:
            return Fit(objective, errors, steps, Stop.CONVERGED)
        pace = 1 - max(achieved, predicted) / values
        if steps > patience and errors.loss * pace**_STEPS_AHEAD > target:
            return Fit(objective, errors, steps, Stop.LIMIT)
    return Fit(objective, errors, max_iter, Stop.LIMIT.unless_exact(errors))


def _next_decrease(predicted: float, achieved: float, parameters_per_error: float) -> float:
    """What the next step should gain, which saves a long record the pass that would confirm it.

    Where the loss fell as predicted it is quadratic, and the step went nearly all the way.
    """
    return predicted * ((1 - achieved / predicted) ** 2 + _CURVATURE_ERROR * parameters_per_error)


def _if_lower(objective: Objective[E], errors: E, step: Array) -> E | None:
    trial = objective.evaluate(errors.theta + step, errors)
    return trial if trial and trial.loss < errors.loss else None


def _line_search(
    objective: Objective[E], errors: E, step: Array, length: float
) -> tuple[E | None, float]:
    for _ in range(_TRIALS):
        if better := _if_lower(objective, errors, length * step):
            return better, length
        length /= _BACKTRACK
    return None, _RESTART_LENGTH


def _damped_search(
    objective: Objective[E], errors: E, J: Array, e: Array, basis: Array
) -> E | None:
    """Levenberg-Marquardt steps, for where the Gauss-Newton direction is useless."""
    norms = row_norms(J.T)
    left, values, right = np.linalg.svd(J / norms, full_matrices=False)
    damping = _FIRST_DAMPING * max(values[-1], _LEAST_SINGULAR) ** 2
    while damping < _MOST_DAMPING:
        beta = (values / (values**2 + damping) * (e @ left)) @ right / norms
        if better := _if_lower(objective, errors, basis @ beta):
            return better
        damping *= _DAMPING_GROWTH
    return None
