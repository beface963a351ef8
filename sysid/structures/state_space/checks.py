"""What the data leave undetermined in a state-space model."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from sysid.algebra.least_squares import row_norms
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.diagnostics.excitation import poor_inputs
from sysid.errors import IdentifiabilityWarning, PoorFitWarning
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.problem import Problem
from sysid.structures.state_space.system import StateSpaceSystem
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of

_ANGLES = np.geomspace(0.01, 3, 8)  # rad/sample, at which the response's errors are looked at
_LAGS, _ROWS_PER_REGRESSOR = 6, 5  # a controller's memory is short; fewer rows would not test it
_FEEDBACK_LEVEL, _FEEDTHROUGH_LEVEL = 1e-3, 1e-8  # so that a right model hardly ever warns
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


def missed_feedthrough(problem: Problem, residuals: Sequence[Array]) -> Iterator[PoorFitWarning]:
    """The errors tell what the inputs do at the same instant.

    Feedback gives that too, but then the earlier errors tell something as well.
    """
    prompt = [j for j, delay in enumerate(problem.layout.input_delays) if delay == 1]
    pairs = zip(problem.experiments, residuals, strict=True)
    parts = [
        Experiment(x.u[prompt, -e.shape[1] :], e / row_norms(e)[:, None] * math.sqrt(e.shape[1]))
        for x, e in pairs
    ]
    typical = sum(e.shape[1] for e in residuals) / len(residuals)
    if not prompt or typical < _ROWS_PER_REGRESSOR * _LAGS * problem.channels:
        return
    alone, with_past, with_present = (
        ArxStage(moments_of(x, [delay] * len(x[0].u), _LAGS, "estimate", offset=True))
        for x, delay in (([x._replace(u=x.u[:0]) for x in parts], 1), (parts, 1), (parts, 0))
    )
    values = alone.rows * len(prompt)
    tested = len(prompt) * problem.layout.outputs
    from_past = values * math.log(alone.losses[-1] / with_past.losses[-1])
    from_present = values * math.log(with_past.losses[-1] / with_present.losses[-1])
    is_open_loop = from_past + _LAGS * tested < chdtri(_LAGS * tested, _FEEDBACK_LEVEL)
    if is_open_loop and from_present > chdtri(tested, _FEEDTHROUGH_LEVEL):
        yield PoorFitWarning(
            "The errors move with the inputs at the same instant, so the model lacks direct "
            "feedthrough. Fit with nk=0, unless a controller made the inputs follow the outputs."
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
