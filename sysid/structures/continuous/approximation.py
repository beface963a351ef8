"""A continuous structure that is too simple for its plant, as a lag and a dead time often are.

Its best predictor then follows the first samples of a response, and leaves the rest to the noise
model. What an engineer wants of such a model is that it follows the whole response.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.layout import Layout
from sysid.diagnostics.feedback import feedback_evidence
from sysid.errors import DataError
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.problem import Problem
from sysid.structures.continuous.search import ContinuousFit, ContinuousSearch

_ONE = np.ones((1, 1))


class Approximation(NamedTuple):
    fit: ContinuousFit
    is_simulator: bool  # else feedback would have biased that, and it is still the predictor


def approximation(records: Problem, predictor: ContinuousFit) -> Approximation | None:
    """The better fit of one output if the structure is too simple and that matters; else None."""
    problem = predictor.objective
    if predictor.exact or not problem.layout.has_noise_model:
        return None
    white = problem.with_noise(Layout.of_noise(1, problem.layout.inputs))
    start = white.first_errors([problem.of_plant(predictor.theta)], _ONE)
    wanted = thresholds.BETTER_SIMULATION * start.loss
    simulator = descend(white, start, *thresholds.TRIAL, wanted, patience=0)
    if simulator.loss > wanted or not (richer := _richer(records, predictor)):
        return None
    own, other = (x.loss * x.inflation for x in (predictor, richer))
    gain = problem.values * math.log(own / other)
    if gain < thresholds.RICHER_LEAD * problem.layout.inputs:
        return None  # the simulation gains only by following the noise
    if feedback_evidence(richer):
        return Approximation(predictor, is_simulator=False)
    return Approximation(descend(white, simulator.errors), is_simulator=True)


def _richer(records: Problem, fit: ContinuousFit) -> ContinuousFit | None:
    """The fit with a pole, a zero and a dead time more in each channel, and no constraints."""
    orders = fit.objective.plant.orders
    more = {"poles": orders.poles + 1, "zeros": orders.zeros + 1}
    orders = orders._replace(**more, dead_time=np.ones_like(orders.dead_time))
    plant = replace(fit.objective.plant, orders=orders)
    try:
        return ContinuousSearch(records, plant, Allowed(Constraints.none(plant.size))).run()
    except DataError:  # too few samples
        return None
