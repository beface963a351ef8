"""Gauss-Newton descent on any objective.

Decreases of the loss are in chi-squared: a step's squared length in standard errors.
"""

from dataclasses import replace
from typing import Generic

import numpy as np

from sysid.algebra.least_squares import regress, row_norms
from sysid.arrays import Array
from sysid.pem.fit import AnyObjective, Fit, Stop
from sysid.pem.objective import EXACT, E, Objective
from sysid.progress import advance, is_overdue

MAX_STEPS = 200
"""Far more than an identifiable problem takes, so reaching it deserves a warning."""

TOLERANCE = 2e-3  # a step of a twentieth of a standard error changes no conclusion
_SLUGGISH = 0.25  # of the tolerance: a step that gains less is creeping along a flat valley
_LONG = 100_000  # errors; with fewer, another step costs too little to be worth saving
_CURVATURE_ERROR = 10  # bounds the share of a step that ψᵀψ misses, in parameters / errors
_STEPS_AHEAD = 3  # a rival that would need more steps at its present pace will not catch up
_SAME_WAY = 0.5  # of the distance to a known minimum; a step that ends so near will reach it
_CREEP = 5  # steps; if each gains less than the tolerance, so will the next, whatever is predicted
_GRACE = 0.2  # seconds past a deadline, in which the best model so far can still be polished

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
) -> Fit[AnyObjective, E]:
    """Minimise the loss from `errors`, but give up when it is not heading below `target`."""
    descent = Descent(objective, errors, max_iter, tol)
    descent.run(max_iter, target)
    return descent.fit


class Descent(Generic[AnyObjective, E]):
    """A minimisation that goes step by step, until a step is predicted to gain less than `tol`."""

    def __init__(self, objective: AnyObjective, errors: E, max_iter: int, tol: float) -> None:
        self.fit: Fit[AnyObjective, E] = Fit(objective, errors, 0, Stop.LIMIT.unless_exact(errors))
        self.is_over = max_iter < 1
        self._max_iter, self._tol = max_iter, tol
        self._length = 1.0  # of the last step, as a share of Gauss-Newton's
        self._damping = 0.0  # of the last step
        self._idle = 0  # the latest steps in a row that gained less than the tolerance

    def run(self, steps: int, target: float, known: Array | None = None) -> None:
        """Take so many steps, but give up on the way to a `known` minimum or one above `target`."""
        for _ in range(steps):
            if not self.is_over:
                self._step(target, known)

    def _step(self, target: float, known: Array | None) -> None:
        advance()
        objective, errors, tol = self.fit.objective, self.fit.errors, self._tol
        values = objective.values
        factor = objective.linearise(errors)
        basis = objective.directions(errors, factor)
        J, e = factor[:-1, :-1] @ basis, factor[:-1, -1]
        beta = regress(J.T, e)
        explained = J @ beta
        predicted = explained @ explained / errors.loss
        if errors.loss * max(1 - predicted / values, 0) ** _STEPS_AHEAD > target:
            return self._end(Stop.CONVERGED if predicted < tol else Stop.LIMIT, factor)
        if known is not None:
            way = factor[:-1, :-1] @ (known - errors.theta)
            if np.sum((way - explained) ** 2) < _SAME_WAY**2 * (way @ way):
                return self._end(Stop.LIMIT, factor)
        if predicted < tol:
            self._move(_if_lower(objective, errors, basis @ beta) or errors)
            return self._end(Stop.CONVERGED, factor)

        better = self._line_search(basis @ beta) or self._damped_search(J, e, basis)
        is_near = predicted < 1  # within a standard error of the minimum
        if better is None:
            return self._end(Stop.CONVERGED if is_near else Stop.STALLED, factor)

        self._move(better)
        achieved = values * (1 - better.loss / errors.loss)
        self._idle = self._idle + 1 if achieved < tol else 0
        remaining = _next_decrease(predicted, achieved, len(beta) / values)
        if better.loss < EXACT and achieved < values / 2:
            self._end(Stop.EXACT)
        elif is_near and remaining < tol * min(values / _LONG, 1):
            self._end(Stop.CONVERGED, factor)
        elif is_near and achieved < _SLUGGISH * tol:
            self._end(Stop.CONVERGED)
        elif self._idle >= _CREEP:
            self._end(Stop.CONVERGED if is_near else Stop.STALLED)
        elif self.fit.steps >= self._max_iter or is_overdue(_GRACE):
            self._end(Stop.LIMIT)
        return None

    def _move(self, errors: E) -> None:
        self.fit = Fit(self.fit.objective, errors, self.fit.steps + 1, Stop.LIMIT)

    def _end(self, stop: Stop, factor: Array | None = None) -> None:
        self.fit = replace(self.fit, stop=stop.unless_exact(self.fit.errors), factor=factor)
        self.is_over = True

    def _line_search(self, step: Array) -> E | None:
        objective: Objective[E] = self.fit.objective
        errors = self.fit.errors
        length = min(2 * self._length, 1)
        for _ in range(1 if self._damping else _TRIALS):
            if better := _if_lower(objective, errors, length * step):
                self._length, self._damping = length, 0
                return better
            length /= _BACKTRACK
        self._length = _RESTART_LENGTH
        return None

    def _damped_search(self, J: Array, e: Array, basis: Array) -> E | None:
        """Levenberg-Marquardt steps, for where the Gauss-Newton direction is useless."""
        objective: Objective[E] = self.fit.objective
        errors = self.fit.errors
        norms = row_norms(J.T)
        left, values, right = np.linalg.svd(J / norms, full_matrices=False)
        least = _FIRST_DAMPING * max(values[-1], _LEAST_SINGULAR) ** 2
        self._damping = max(self._damping / _DAMPING_GROWTH, least)
        while self._damping < _MOST_DAMPING:
            beta = (values / (values**2 + self._damping) * (e @ left)) @ right / norms
            if better := _if_lower(objective, errors, basis @ beta):
                return better
            self._damping *= _DAMPING_GROWTH
        return None


def _next_decrease(predicted: float, achieved: float, parameters_per_error: float) -> float:
    """What the next step should gain, which saves a long record the pass that would confirm it.

    Where the loss fell as predicted it is quadratic, and the step went nearly all the way.
    """
    return predicted * ((1 - achieved / predicted) ** 2 + _CURVATURE_ERROR * parameters_per_error)


def _if_lower(objective: Objective[E], errors: E, step: Array) -> E | None:
    trial = objective.evaluate(errors.theta + step, errors)
    return trial if trial and trial.loss < errors.loss else None
