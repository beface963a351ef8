"""What the data leave undetermined in a state-space model."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.objective import EXACT
from sysid.pem.problem import Problem
from sysid.structures.state_space.search import StateFit, objective_of
from sysid.structures.state_space.system import StateSpaceSystem

_ANGLES = np.geomspace(0.01, 3, 8)  # rad/sample, at which the response's errors are looked at
_BY_CHANCE = 2.5  # chi-squared for each parameter, which a state that fits noise seldom exceeds


def undetermined_inputs(
    problem: Problem, system: StateSpaceSystem, root: Array
) -> Iterator[IdentifiabilityWarning]:
    """A warning of inputs whose effect is mostly less certain than the outputs are large."""
    G, derivative = system.plant_response(_ANGLES)
    errors = np.linalg.norm(np.tensordot(root.T, derivative, 1), axis=0)
    worst = np.median(errors / np.maximum(np.abs(G), 1), axis=0).max(axis=0)
    if names := [repr(problem.input_names[j]) for j in np.flatnonzero(worst > 1).tolist()]:
        yield IdentifiabilityWarning(
            f"The data do not determine the effect of {', '.join(names)}: the order is not "
            "identifiable, or the input excites too little (in closed loop, the setpoint must "
            "move). Lower nx, or record a richer experiment."
        )


def spare_state(problem: Problem, fit: StateFit) -> Iterator[IdentifiabilityWarning]:
    """A warning if one state fewer fits as well, but for chance."""
    states, layout = fit.objective.states, problem.layout
    if states == 1:
        return
    by_chance = _BY_CHANCE * (2 * layout.outputs + layout.inputs) + len(problem.experiments)
    target = fit.loss * math.exp(by_chance / (problem.observations * layout.outputs))
    objective = objective_of(problem, states - 1)
    errors = objective.errors(fit.errors.reduced(states - 1), fit.errors.coordinates.whitener)
    if not errors or errors.loss >= thresholds.NEARLY_RIGHT_RATIO * max(target, EXACT):
        return
    smaller = descend(objective, errors, *thresholds.ROUGH, target)
    if smaller.loss < target or smaller.exact:
        yield IdentifiabilityWarning(
            f"The data do not support {states} states: {states - 1} fit them as well, so a mode of "
            "this model is only noise. Lower nx, or leave it out."
        )
