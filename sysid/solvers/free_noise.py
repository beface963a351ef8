"""The high-order noise model of a layout that leaves the noise to the solver.

With a D as long as the ARX model, the equations ``Â - D = 0`` hold whatever Â is. Solving for D
then leaves exactly the weighting ``(T R⁻¹ Tᵀ)⁻¹`` of the plant's equations alone, so the plant
without a noise model needs no method of its own.
"""

import numpy as np

from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.problem import Problem
from sysid.wnsf.arx import ArxStage


def with_noise_order(problem: Problem, arx: ArxStage, order: int | None = None) -> Problem:
    """Give each output a D of this order; by default half again of what AIC asks for."""
    if not problem.layout.free_noise:
        return problem
    if order is None:
        shortest = min(experiment.y.shape[1] for experiment in problem.experiments)
        typical = max(shortest, problem.samples // len(problem.experiments))
        order = max(min(max(3 * arx.best_order() // 2, 10), arx.order, typical // 4), 1)
    problem = problem.with_noise_model(order * np.eye(problem.layout.outputs, dtype=int))
    problem.check_length()
    return problem


def couple_noise(fit: Fit, max_iter: int) -> Fit:
    """Let each output's noise depend on the others', which feedback would turn into a bias."""
    layout = fit.problem.layout
    if not layout.free_noise or layout.outputs == 1:
        return fit
    problem = fit.problem.with_noise_model(np.full_like(layout.orders["D"], layout.degree["D"]))
    problem.check_length()
    theta = problem.layout.parameters(fit.errors.polynomials)
    errors = problem.first_errors([theta], fit.errors.whitener)
    return Fit(problem, descend(problem, errors, max_iter))
