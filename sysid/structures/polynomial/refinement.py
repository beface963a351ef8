"""The default solver's second half: from WNSF's estimate to the prediction-error estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import whitener_of
from sysid.arrays import Array
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.polynomial.search import Search
from sysid.structures.polynomial.starts import rough_estimate
from sysid.wnsf.arx import ArxStage


class Route(NamedTuple):
    """How a fit was reached. The last four fields are as in `Report`."""

    arx: ArxStage  # the longest high-order model on the way, by which the fit is judged
    method: str = "WNSF"
    arx_order: int | None = None
    iterations: int = 0
    starts: int = 0


def refine(
    problem: Problem,
    start: PredictionErrors,
    route: Route,
    orders: list[int] | None = None,
    rounds: int = thresholds.LAST_ROUNDS,
) -> tuple[RecordFit, Route]:
    """Search from `start`. The last two arguments are as for `Search.run`."""
    route = route._replace(method="WNSF + PEM")
    if problem.layout.outputs == 1 or problem.layout.couples_outputs:
        search = Search(problem, route.arx, start)
        fit = search.run(orders, rounds)
        return fit, route._replace(arx=search.arx, starts=search.starts)

    # Outputs that share only their noise are searched apart, and then polished together.
    theta = np.zeros(problem.layout.size)
    fits = []
    starts = 0
    for row in range(problem.layout.outputs):
        part, mask = problem.of_output(row)
        if mask.any():
            arx = part.arx(orders[-1] if orders else part.first_arx_order())
            thetas = [rough_estimate(part, arx.model(arx.order)), start.theta[mask]]
            search = Search(part, arx, part.first_errors(thetas, arx.whitener))
            fits.append(search.run(orders, rounds))
            theta[mask] = fits[-1].theta
            starts += search.starts
    return _joined(problem, theta, fits, route.arx.whitener), route._replace(starts=starts)


def polish(problem: Problem, start: PredictionErrors) -> RecordFit:
    """As `refine`, from a start that needs no search."""
    if problem.layout.outputs == 1 or problem.layout.couples_outputs:
        return descend(problem, start)
    theta, fits = start.theta.copy(), []
    for part, mask in map(problem.of_output, range(problem.layout.outputs)):
        if mask.any():
            fits.append(descend(part, part.first_errors([theta[mask]], np.eye(1))))
            theta[mask] = fits[-1].theta
    return _joined(problem, theta, fits, start.whitener)


def _joined(problem: Problem, theta: Array, fits: list[RecordFit], whitener: Array) -> RecordFit:
    held = min(fit.objective.radius for fit in fits)
    if max(fit.errors.slowest for fit in fits) <= held:
        problem = replace(problem, radius=held)
    own_constraints = sum(len(fit.objective.constraints.values) for fit in fits)
    are_tied = own_constraints < len(problem.constraints.values)
    if not are_tied and any(fit.errors.colour.is_strong for fit in fits):
        return _side_by_side(problem, theta, fits)
    return descend(problem, problem.first_errors([problem.feasible.nearest(theta)], whitener))


def _side_by_side(problem: Problem, theta: Array, fits: list[RecordFit]) -> RecordFit:
    """Each output's own best fit, as one model.

    Weighing by the covariance of coloured errors would trade one output's fit for a closer
    likeness between the errors.
    """
    covariance = problem.first_errors([theta], np.eye(problem.layout.outputs)).covariance
    errors = problem.first_errors([theta], whitener_of(np.diag(covariance.diagonal())))
    worst = min(fits, key=lambda fit: fit.stop.is_solution)
    return Fit(problem, errors, worst.steps, worst.stop)
