"""The default solver's second half: from WNSF's estimate to the prediction-error estimate."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.polynomial.search import PolynomialSearch
from sysid.wnsf.arx import ArxStage


class Refined(NamedTuple):
    """The best fit, the longest high-order model on the way, and the starts that were polished."""

    fit: RecordFit
    arx: ArxStage
    starts: int


def refine(
    problem: Problem, start: PredictionErrors | None = None, arx: ArxStage | None = None
) -> Refined:
    """Search from `start`, which by default is WNSF's estimate from the high-order model."""
    arx = arx or problem.arx()
    start = start or problem.first_estimate(arx)
    if problem.layout.outputs == 1 or problem.layout.couples_outputs:
        search = PolynomialSearch(problem, arx, start)
        return Refined(search.run(), search.arx, search.starts)

    # Outputs that share only their noise are searched apart, and then polished together.
    theta = np.zeros(problem.layout.size)
    fits = []
    starts = 0
    for part, mask in _by_output(problem):
        own = part.arx()
        search = PolynomialSearch(part, own, part.first_estimate(own, start.theta[mask]))
        fits.append(search.run())
        theta[mask] = fits[-1].theta
        starts += search.starts
    return Refined(_joined(problem, theta, fits, arx.whitener, MAX_STEPS), arx, starts)


def polish(problem: Problem, start: PredictionErrors, max_iter: int) -> RecordFit:
    """The minimum that is nearest to a start, with the outputs weighed as `refine` weighs them."""
    layout = problem.layout
    if layout.outputs == 1 or layout.couples_outputs:
        return descend(problem, start, max_iter)
    theta = start.theta.copy()
    fits = []
    for part, mask in _by_output(problem):
        fits.append(descend(part, part.first_errors([theta[mask]], np.eye(1)), max_iter))
        theta[mask] = fits[-1].theta
    return _joined(problem, theta, fits, start.whitener, max_iter)


def _by_output(problem: Problem) -> Iterator[tuple[Problem, Array]]:
    """The problem of each output that has parameters, and a mask of those."""
    parts = map(problem.of_output, range(problem.layout.outputs))
    return ((part, mask) for part, mask in parts if mask.any())


def _joined(
    problem: Problem, theta: Array, fits: list[RecordFit], whitener: Array, max_iter: int
) -> RecordFit:
    """The outputs' fits polished together, within the bound that any of them was held to."""
    held = min(fit.objective.radius for fit in fits)
    if max(fit.errors.slowest for fit in fits) <= held:
        problem = replace(problem, radius=held)
    start = problem.first_errors([problem.feasible.nearest(theta)], whitener)
    return descend(problem, start, max_iter)
