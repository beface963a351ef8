"""The default solver's second half: from WNSF's estimate to the prediction-error estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import whitener_of
from sysid.arrays import Array
from sysid.pem.descent import MAX_STEPS, Descent, descend
from sysid.pem.fit import Fit
from sysid.problem import Problem
from sysid.search.multistart import Search
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.nullspace import rough_estimate


class Refined(NamedTuple):
    fit: Fit
    arx: ArxStage  # the longest high-order model that was needed
    starts: int


def refine(
    problem: Problem, arx: ArxStage, start: Array, orders: list[int] | None, rounds: int = 3
) -> Refined:
    """Search from `start`. The rest is as for `Search.run`."""
    if problem.layout.outputs > 1 and not problem.layout.couples_outputs:
        return _output_by_output(problem, arx, start, orders, rounds)
    search = Search(problem, arx, [start])
    return Refined(search.run(orders, rounds), search.arx, search.starts)


def _output_by_output(
    problem: Problem, arx: ArxStage, start: Array, orders: list[int] | None, rounds: int
) -> Refined:
    """Outputs that share only their noise are searched apart, and then polished together."""
    theta, fits, starts = np.zeros(problem.layout.size), [], 0
    for row in range(problem.layout.outputs):
        part, mask = problem.of_output(row)
        if mask.any():
            own = part.arx(orders[-1] if orders else part.first_arx_order())
            search = Search(
                part, own, [rough_estimate(part, own.model(own.order)).theta, start[mask]]
            )
            fits.append(search.run(orders, rounds))
            theta[mask], starts = fits[-1].theta, starts + search.starts
    held = min(fit.problem.radius for fit in fits)
    if max(fit.errors.slowest for fit in fits) <= held:
        problem = replace(problem, radius=held)
    apart = sum(len(fit.problem.constraints.values) for fit in fits) == len(
        problem.constraints.values
    )
    if apart and any(fit.is_coloured for fit in fits):
        return Refined(_side_by_side(problem, theta, fits), arx, starts)
    errors = problem.first_errors([problem.feasible.nearest(theta)], arx.whitener)
    return Refined(Fit(problem, descend(problem, errors, MAX_STEPS)), arx, starts)


def _side_by_side(problem: Problem, theta: Array, fits: list[Fit]) -> Fit:
    """Each output's own best fit, as one model.

    Weighing by the covariance of coloured errors would trade one output's fit for a closer
    likeness between the errors.
    """
    covariance = problem.first_errors([theta], np.eye(problem.layout.outputs)).covariance
    errors = problem.first_errors([theta], whitener_of(np.diag(covariance.diagonal())))
    worst = min((fit.descent for fit in fits), key=lambda descent: descent.stop.is_solution)
    return Fit(problem, Descent(errors, worst.steps, worst.stop))
