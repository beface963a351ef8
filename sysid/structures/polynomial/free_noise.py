"""The high-order noise model of a layout that leaves the noise to the solver.

With a D as long as the ARX model, the equations ``Â - D = 0`` hold whatever Â is. Solving for D
then leaves exactly the weighting ``(T R⁻¹ Tᵀ)⁻¹`` of the plant's equations alone, so the plant
without a noise model needs no method of its own.
"""

import numpy as np

from sysid.pem.descent import descend
from sysid.pem.problem import Problem, RecordFit
from sysid.wnsf.arx import ArxStage

_MARGIN = 1.5  # on AIC's order, which leaves a bias that feedback passes on to the plant
_LEAST_ORDER = 10  # few coefficients cost little, and catch colour that AIC cannot yet see
_SAMPLES_PER_LAG = 4  # each lag is also a state, which every experiment must pay for


def with_noise_order(problem: Problem, arx: ArxStage, order: int | None = None) -> Problem:
    """Give each output a D of this order, by default somewhat more than AIC asks for."""
    if not problem.layout.free_noise:
        return problem
    if order is None:
        shortest = min(experiment.y.shape[1] for experiment in problem.experiments)
        typical = max(shortest, problem.samples // len(problem.experiments))
        # Filled gaps look like colour, and lags between a slow sensor's readings show nothing.
        share = problem.observations / problem.samples
        wanted = max(round(share * max(int(_MARGIN * arx.best_order()), _LEAST_ORDER)), 2)
        order = max(min(wanted, arx.order, typical // _SAMPLES_PER_LAG), 1)
    problem = problem.with_noise_model(order * np.eye(problem.layout.outputs, dtype=int))
    problem.check_length()
    return problem


def couple_noise(fit: RecordFit, max_iter: int) -> RecordFit:
    """Let each output's noise depend on the others', which feedback would turn into a bias."""
    layout = fit.objective.layout
    if not layout.free_noise or layout.outputs == 1:
        return fit
    problem = fit.objective.with_noise_model(np.full_like(layout.orders["D"], layout.degree["D"]))
    problem.check_length()
    theta = problem.layout.parameters(fit.errors.polynomials)
    errors = problem.first_errors([theta], fit.errors.whitener)
    return descend(problem, errors, max_iter)
