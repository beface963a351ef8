"""What the data leave undetermined in a state-space model."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.algebra.state_space import StateSpaceSystem
from sysid.arrays import Array
from sysid.diagnostics.excitation import poor_inputs
from sysid.errors import IdentifiabilityWarning
from sysid.pem.covariance import UNDETERMINED
from sysid.problem import Problem
from sysid.wnsf.arx import ArxStage

_ANGLES = np.geomspace(0.01, 3, 8)  # rad/sample, at which the response's errors are looked at
_BY_CHANCE = 2.5  # chi-squared for each parameter, which a state that fits noise seldom exceeds


def examine_states(
    problem: Problem, arx: ArxStage, system: StateSpaceSystem, root: Array
) -> tuple[Array, list[IdentifiabilityWarning]]:
    """The root of the covariance, widened where nothing is determined, and the causes."""
    layout = system.layout
    needed = layout.states // layout.outputs + -(-layout.states // layout.outputs)
    poor = poor_inputs(problem, arx, [needed] * layout.inputs)
    unknown = layout.of_inputs([j for x in poor for j in x.inputs])
    warnings = [x.warning for x in poor] or [*_undetermined(problem, system, root)]
    return np.hstack([root, UNDETERMINED * np.eye(layout.size)[:, unknown]]), warnings


def _undetermined(
    problem: Problem, system: StateSpaceSystem, root: Array
) -> Iterator[IdentifiabilityWarning]:
    """Inputs whose effect is mostly less certain than the outputs are large."""
    G, derivative = system.plant_response(_ANGLES)
    errors = np.linalg.norm(np.tensordot(root.T, derivative, 1), axis=0)
    worst = np.median(errors / np.maximum(np.abs(G), 1), axis=0).max(axis=0)
    if names := [repr(problem.input_names[j]) for j in np.flatnonzero(worst > 1).tolist()]:
        yield IdentifiabilityWarning(
            f"The data do not determine the effect of {', '.join(names)}: the order is not "
            "identifiable, or the input excites too little (in closed loop, the setpoint must "
            "move). Lower nx, or record a richer experiment."
        )


def spurious_loss(problem: Problem, loss: float) -> float:
    """If one state fewer reaches this, the last state of a fit with this `loss` is only noise."""
    outputs, inputs = problem.layout.outputs, problem.layout.inputs
    by_chance = _BY_CHANCE * (2 * outputs + inputs) + len(problem.experiments)
    return loss * math.exp(by_chance / (problem.observations * outputs))


def too_many_states(states: int) -> IdentifiabilityWarning:
    return IdentifiabilityWarning(
        f"The data do not support {states} states: {states - 1} fit them as well, so a mode of "
        "this model is only noise. Lower nx, or leave it out."
    )
