"""The default solver's second half: from WNSF's estimate to the prediction-error estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.arx import ArxStage
from sysid.algebra.linear import whitener_of
from sysid.arrays import Array
from sysid.solvers.descent import MAX_STEPS, Descent, descend
from sysid.solvers.fit import Fit
from sysid.solvers.nullspace import rough_estimate
from sysid.solvers.problem import Problem
from sysid.solvers.search import Search


class Refined(NamedTuple):
    fit: Fit
    arx: ArxStage  # the longest high-order model that was needed
    starts: int


def refine(
    problem: Problem,
    arx: ArxStage,
    thetas: Sequence[Array],
    orders: list[int] | None,
    rounds: int = 3,
) -> Refined:
    """Search from the best of `thetas`. The rest is as for `Search.run`."""
    if problem.layout.outputs > 1 and not problem.layout.couples_outputs:
        return _output_by_output(problem, arx, thetas, orders, rounds)
    search = Search(problem, arx, thetas)
    return Refined(search.run(orders, rounds), search.arx, search.starts)


def _output_by_output(
    problem: Problem, arx: ArxStage, thetas: Sequence[Array], orders: list[int] | None, rounds: int
) -> Refined:
    """Outputs that share only their noise are searched apart, and then polished together."""
    theta, parts, constraints = np.zeros(problem.layout.size), [], 0
    for row in range(problem.layout.outputs):
        part, mask = problem.of_output(row)
        if mask.any():
            own = part.arx(orders[-1] if orders else part.first_arx_order())
            starts = [rough_estimate(part, own.model(own.order)).theta, *(x[mask] for x in thetas)]
            parts.append(refine(part, own, starts, orders, rounds))
            theta[mask] = parts[-1].fit.theta
            constraints += len(part.constraints.values)
    count = sum(part.starts for part in parts)
    held = min(part.fit.problem.radius for part in parts)
    if max(part.fit.errors.slowest for part in parts) <= held:
        problem = replace(problem, radius=held)
    if constraints == len(problem.constraints.values) and any(x.fit.is_coloured for x in parts):
        # Weighing by the covariance of coloured errors would trade one output's fit for a
        # closer likeness between the errors, so each output keeps its own best fit.
        variances = problem.first_errors(
            [theta], np.eye(problem.layout.outputs)
        ).covariance.diagonal()
        errors = problem.first_errors([theta], whitener_of(np.diag(variances)))
        worst = max((part.fit.descent for part in parts), key=lambda x: not x.stop.is_solution)
        return Refined(Fit(problem, Descent(errors, worst.steps, worst.stop)), arx, count)
    errors = problem.first_errors([problem.space.nearest(theta)], arx.whitener)
    return Refined(Fit(problem, descend(problem, errors, MAX_STEPS)), arx, count)
