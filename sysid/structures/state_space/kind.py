"""From a problem in the user's units to a state-space estimate, with its warnings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, loss_of
from sysid.arrays import Array
from sysid.data.experiments import Initial
from sysid.diagnostics.checks import (
    clean_outputs,
    convergence,
    is_poor_fit,
    level_without_offset,
    short_experiments,
)
from sysid.diagnostics.excess import excess
from sysid.diagnostics.rest import doubts_about_rest
from sysid.errors import PoorFitWarning, SysidWarning
from sysid.estimation import thresholds
from sysid.estimation.base import Solver, from_best_start
from sysid.estimation.scaling import Scaling
from sysid.model.estimate import Estimate, Report
from sysid.pem.colour import Colour
from sysid.pem.descent import descend
from sysid.pem.fit import Stop
from sysid.pem.objective import EXACT
from sysid.pem.problem import Problem
from sysid.structures.state_space.checks import (
    examine_states,
    missed_feedthrough,
    spurious_loss,
    too_many_states,
)
from sysid.structures.state_space.drift import SlowModes, drift_radii, radius_below
from sysid.structures.state_space.notes import notes_on
from sysid.structures.state_space.search import objective_of, state_excess
from sysid.structures.state_space.solution import StateAttempt, fit_states
from sysid.structures.state_space.system import StateSpaceLayout, StateSpaceSystem
from sysid.wnsf.arx import ArxStage

_DRIFT_COST = 40.0  # chi-squared; a larger loss shows that the test's linearisation did not hold


def solve_in_state_space(
    states: int | None,
    problem: Problem,
    solver: Solver,
    is_guess: bool = False,
    most: int = thresholds.MOST_STATES,
) -> tuple[Estimate, list[SysidWarning]]:
    """As `solve`. The problem's layout gives only the channels and their delays."""

    def attempt(initial: Initial) -> StateAttempt:
        scaling = Scaling(problem, initial)
        scaled = scaling.apply(problem)
        if not states:
            scaled.check_length()
        return fit_states(scaled, scaling, solver, states, most)

    with np.errstate(over="ignore", invalid="ignore"):
        chosen, is_guess, on_start = from_best_start(problem, solver, attempt, is_guess)
        estimate, warnings = _in_users_units(*_with_drift_apart(chosen))
        warnings += doubts_about_rest(chosen.fit) if is_guess else []
    return estimate, [*warnings, *on_start]


def _system_of(attempt: StateAttempt) -> StateSpaceSystem:
    channels = attempt.problem.layout
    states = attempt.final.objective.states
    layout = StateSpaceLayout(states, channels.outputs, channels.input_delays)
    return layout.of_predictor(attempt.chart.form)


def _with_drift_apart(attempt: StateAttempt) -> tuple[StateAttempt, float | None]:
    """Where the data chose the order. Also the radius beyond which the modes are the noise's."""
    system = _system_of(attempt)
    final: Any = attempt.final
    is_free = attempt.scores and attempt.route.method != "WNSF" and not final.exact
    samples = attempt.problem.samples
    radii = drift_radii(system, samples) if is_free else []
    root = _root(attempt, system, is_coloured=False) if radii else np.empty(0)
    for radius in radii:
        slow = SlowModes(system, root, radius, samples)
        if slow.are_driven:
            continue
        errors = final.objective.errors(slow.undriven.predictor(), attempt.chart.whitener)
        if errors and final.objective.values * math.log(errors.loss / final.loss) < _DRIFT_COST:
            fit = replace(final, errors=errors, factor=None)
            attempt = replace(attempt, exact=fit) if attempt.exact else replace(attempt, filled=fit)
            attempt = replace(attempt, warnings=(*attempt.warnings, *slow.doubts()))
            return attempt, radius_below(_system_of(attempt), slow.count)
    return attempt, None


def _in_users_units(
    attempt: StateAttempt, drift_radius: float | None
) -> tuple[Estimate, list[SysidWarning]]:
    problem, scaling, final = attempt.problem, attempt.scaling, attempt.final
    outputs = problem.layout.outputs
    system = _system_of(attempt)
    layout = system.layout
    scales = scaling.of_parameters(layout)
    is_coloured = _is_coloured(attempt)
    offset, drift = _offset_and_drift(attempt, system)
    root = _root(attempt, system, is_coloured)
    if drift_radius:
        slow = SlowModes(system, root, drift_radius, problem.samples)
        system, root = slow.undriven, slow.undriven_root
    drifting = system.drifting
    root, undetermined = examine_states(problem, attempt.route.arx, system, root)
    has_gaps = problem.observations < problem.samples
    judged = attempt.in_armax if has_gaps else final
    covariance = (
        attempt.fit.errors.covariance
        if has_gaps or attempt.exact
        else attempt.filled.errors.covariance
    )
    noise = covariance * judged.inflation + NEGLIGIBLE_VARIANCE * np.eye(outputs)
    estimate = Estimate(
        parametrisation=layout,
        theta=system.coefficients * scales,
        root=root * scales[:, None],
        free=len(final.objective.basis) + problem.offset * outputs - drifting * layout.inputs,
        offset=offset,
        drift=drift,
        noise_covariance=noise * np.outer(scaling.y_size, scaling.y_size),
        loss=(attempt.fit.loss if has_gaps or attempt.exact else loss_of(covariance))
        * scaling.of_loss,
        report=_report(attempt, judged.objective.values // outputs, is_coloured, drifting),
        further_states=max(
            judged.objective.nuisances - problem.offset * outputs - layout.states, 0
        ),
    )
    # No descent converges along a direction that the data leave open.
    warnings: list[SysidWarning] = [*(undetermined or _spare_state(attempt))]
    warnings = warnings or [*convergence(_stop(attempt))]
    warnings += _poor_fit(attempt, covariance)
    warnings += clean_outputs(problem, covariance)
    warnings += (
        []
        if final.exact or undetermined
        else missed_feedthrough(problem, attempt.filled.errors.residuals())
    )
    warnings += level_without_offset(problem) if warnings else []
    warnings += short_experiments(attempt.fit) if attempt.exact else []
    return estimate, [*warnings, *attempt.warnings]


def _is_coloured(attempt: StateAttempt) -> bool:
    """Whether the covariance takes the sandwich form."""
    if attempt.exact:
        return attempt.exact.errors.errors.colour.order > 0
    errors = attempt.filled.errors
    colour = Colour([x.errors for x in errors.trajectories], errors.loss, has_noise_model=True)
    if not (colour.order and attempt.in_armax.objective.is_affordable):
        return False
    return attempt.fit.errors.colour.order > 0


def _root(attempt: StateAttempt, system: StateSpaceSystem, is_coloured: bool) -> Array:
    """Of the matrices' covariance. It holds no change of the state's basis."""
    fit = attempt.in_armax if is_coloured else attempt.final
    fit = replace(fit, factor=None)  # the last step's was in another chart
    tangents = [
        system.layout.parameters(attempt.chart.tangent(step)) for step in fit.objective.basis
    ]
    return system.without_change_of_basis(np.transpose(tangents) @ fit.root)


def _offset_and_drift(attempt: StateAttempt, system: StateSpaceSystem) -> tuple[Array, Array]:
    outputs, inputs = system.shape
    if attempt.exact or system.resting(np.zeros(inputs)) is None:
        return attempt.scaling.offset_and_drift(attempt.fit.objective.predictor, attempt.fit.errors)
    gain = system.plant_response(np.zeros(1))[0][0].real
    offset = attempt.scaling.offset_of(attempt.filled.errors.offset, gain)
    return offset * attempt.problem.offset, np.zeros((outputs, 0))


def _spare_state(attempt: StateAttempt) -> Iterator[SysidWarning]:
    """Whether an order that the user gave is too high."""
    fit, states = attempt.filled, attempt.filled.objective.states
    if attempt.scores or states == 1:
        return
    objective = objective_of(attempt.problem, states - 1)
    target = spurious_loss(attempt.problem, fit.loss)
    errors = objective.errors(fit.errors.reduced(states - 1), attempt.chart.whitener)
    if errors and errors.loss < thresholds.NEARLY_RIGHT_RATIO * max(target, EXACT):
        smaller = descend(objective, errors, *thresholds.ROUGH, target)
        if smaller.loss < target or smaller.exact:
            yield too_many_states(states)


def _poor_fit(attempt: StateAttempt, covariance: Array) -> Iterator[SysidWarning]:
    arx, has_gaps = attempt.route.arx, attempt.problem.observations < attempt.problem.samples
    above = excess(attempt.fit, arx, False) if has_gaps else state_excess(attempt.filled, arx)
    if not has_gaps and max(attempt.problem.layout.input_delays, default=1) > 1:
        above = max(above, state_excess(attempt.filled, _with_earlier_inputs(attempt.problem, arx)))
    if is_poor_fit(attempt.problem, covariance, above):
        remedy = "" if attempt.scores else ", and raise nx or leave it out"
        yield PoorFitWarning(
            f"The loss is {above.ratio:.3g} times that of a high-order ARX model. Check the "
            f"delays with estimate_delay{remedy}."
        )


def _with_earlier_inputs(problem: Problem, arx: ArxStage) -> ArxStage:
    """A high-order model that can show a delay to be too long."""
    leads = [min(max(x - 1, 0), arx.order // 2) for x in problem.layout.input_delays]
    return problem.with_layout(problem.layout.shifted([x + 1 for x in leads])).arx(arx.order)


def _stop(attempt: StateAttempt) -> Stop:
    is_own_limit = attempt.final.stop is Stop.LIMIT and attempt.route.method != "PEM"
    return Stop.POLISH_LIMIT if is_own_limit else attempt.final.stop


def _report(attempt: StateAttempt, samples: int, is_coloured: bool, drifting: int) -> Report:
    route, stop = attempt.route, _stop(attempt)
    return Report(
        method=route.method,
        arx_order=route.arx_order,
        iterations=route.iterations,
        refinements=attempt.final.steps,
        starts=route.starts,
        initial=attempt.problem.initial,
        converged=stop in (Stop.CONVERGED, Stop.EXACT),
        stop_reason=stop.value,
        samples=samples,
        sandwich=is_coloured,
        notes=notes_on(attempt, drifting),
    )
