"""Fit a continuous plant to records: each output on its own, and then all together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.bounds import Allowed
from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, whitener_of
from sysid.arrays import Array
from sysid.data.experiments import Initial
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.checks import short_experiments
from sysid.diagnostics.levels import differing_levels
from sysid.diagnostics.rest import doubts_about_rest
from sysid.errors import SysidWarning
from sysid.estimation.base import Solver, as_constrained, from_best_start, report_of, without_bias
from sysid.estimation.drift import allowing_for_drift
from sysid.estimation.pem import PEM, start_of
from sysid.estimation.scaling import Scaling
from sysid.estimation.wnsf import WNSF
from sysid.model.estimate import Estimate
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import loops, unexcited_loops
from sysid.structures.continuous.approximation import approximation
from sysid.structures.continuous.checks import ContinuousChecks
from sysid.structures.continuous.kinks import Sides
from sysid.structures.continuous.search import (
    ContinuousFit,
    ContinuousSearch,
    plant_for,
    posed,
    yardstick,
)
from sysid.structures.continuous.system import ContinuousLayout
from sysid.structures.polynomial.refinement import Route
from sysid.wnsf.arx import ArxStage

_DEPENDENT = 0.05  # what is left of a regressor of unit size; a setpoint that moves leaves more


class _Attempt(NamedTuple):
    fit: ContinuousFit
    starts: int
    approximations: dict[str, bool]  # by output, whether it is fitted to its simulation
    scaling: Scaling


def solve_in_continuous_time(
    layout: ContinuousLayout,
    constraints: Constraints,
    problem: Problem,
    solver: Solver,
    is_guess: bool,
) -> tuple[Estimate, list[SysidWarning]]:
    """`layout` has white noise, and `constraints` are on it. All is in the user's units."""

    def attempt(initial: Initial) -> _Attempt:
        scaling = Scaling(problem, initial)
        scales = scaling.of_parameters(layout)
        scaled = Constraints(constraints.matrix * scales, constraints.values)
        start = start_of(solver, layout.names) / scales if isinstance(solver, PEM) else None
        return _Attempt(*_fitted(scaling.apply(problem), layout, scaled, solver, start), scaling)

    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        (fit, starts, approximations, scaling), is_guess, warnings = from_best_start(
            problem, solver, attempt, is_guess
        )
        fit, root, on_bias = _finished(fit) if starts else (fit, fit.root, [])
        arx = yardstick(fit.objective)
        checks = ContinuousChecks(fit, root, arx, approximations)
        warnings += (
            [*differing_levels(fit.objective)] or [*_unexcited(fit, arx)] or checks.warnings()
        )
        warnings += [*on_bias, *short_experiments(fit)]
        warnings += doubts_about_rest(fit) if is_guess else []
    method = "PEM" if isinstance(solver, PEM) else "WNSF + PEM" if starts else "WNSF"
    report = report_of(fit, Route(arx, method, None if starts else arx.order, 0, starts))
    layout = replace(layout, noise=fit.objective.layout)
    scales = scaling.of_parameters(layout)
    size = scaling.y_size
    theta = as_constrained(fit.theta * scales, layout, constraints)
    noise = fit.errors.covariance * fit.inflation + NEGLIGIBLE_VARIANCE * np.eye(len(size))
    offset, drift = _offset_and_drift(fit, scaling)
    estimate = Estimate(
        parametrisation=layout,
        theta=theta,
        root=checks.root * scales[:, None],
        free=fit.objective.basis.shape[1] + problem.offset * len(size),
        offset=offset,
        drift=drift,
        noise_covariance=noise * np.outer(size, size),
        loss=fit.loss * scaling.of_loss,
        report=replace(report, notes=tuple(checks.notes())),
        further_states=fit.objective.predictor.further_states,
    )
    return estimate, warnings


def _finished(fit: ContinuousFit) -> tuple[ContinuousFit, Array, list[SysidWarning]]:
    """Without its biases, and with a root of a covariance that allows for other explanations."""
    problem = fit.objective
    sides = Sides(fit, replace(problem.plant.layout, noise=problem.layout))
    fit, warnings = without_bias(sides.best)
    is_same = fit.objective is problem  # else feedback has cost it some samples
    root = sides.root if sides.rivals and is_same else fit.root
    is_step_test = problem.initial != "estimate" and may_be_step_test(problem.experiments)
    is_simulator = fit.errors.colour.is_strong
    if is_step_test and problem.layout.outputs == 1 and not (fit.exact or is_simulator):
        root = allowing_for_drift(fit, root)
    return fit, root, warnings


def _unexcited(fit: ContinuousFit, arx: ArxStage) -> Iterator[SysidWarning]:
    """An input that a controller alone has set makes the regressors dependent."""
    if arx.model(arx.order).factor.diagonal().min() < _DEPENDENT:
        yield from unexcited_loops(fit.objective.input_names, loops(fit.objective))


def _fitted(
    records: Problem,
    layout: ContinuousLayout,
    constraints: Constraints,
    solver: Solver,
    start: Array | None,
) -> tuple[ContinuousFit, int, dict[str, bool]]:
    fits, starts, approximations = [], 0, {}
    for row, mask in enumerate(_masks(layout)):
        part = records.of_output(row)[0]
        plant = plant_for(part, layout.of_output(row).orders, layout.dt)
        search = ContinuousSearch(part, plant, Allowed(constraints.within(mask)))
        if start is not None and isinstance(solver, PEM):
            fits.append(search.from_start(start[mask], solver.max_iter))
        elif isinstance(solver, WNSF) and not solver.refine:
            fits.append(replace(search.unpolished(), stop=Stop.STEPS_DONE))
        else:
            fits.append(search.run())
            if found := approximation(part, fits[-1]):
                fits[-1], approximations[records.output_names[row]] = found
        starts += search.starts
    if len(fits) == 1:
        return fits[0], starts, approximations
    # Weighing coloured errors by their covariance would trade one output's fit for another's.
    is_joint = bool(starts) and not any(approximations.values())
    return _joined(records, layout, constraints, fits, is_joint), starts, approximations


def _masks(layout: ContinuousLayout) -> Iterator[Array]:
    """Which parameters belong to each output."""
    for row in range(layout.noise.outputs):
        mask = np.zeros(layout.size, bool)
        for (i, _), place in layout.places.items():
            mask[place] = i == row
        yield mask


def _joined(
    records: Problem,
    layout: ContinuousLayout,
    constraints: Constraints,
    fits: list[ContinuousFit],
    is_joint: bool,
) -> ContinuousFit:
    """If `is_joint`, they are polished together, weighed by the covariance of their errors."""
    plant = plant_for(records, layout.orders, layout.dt)
    parameters = np.concatenate([x.objective.of_plant(x.theta) for x in fits])
    orders = ([x.objective.layout.degree[letter] for x in fits] for letter in "CD")
    noise = Layout.of_noise(len(fits), records.layout.inputs, *orders)
    problem = posed(records, plant, Allowed(constraints), [parameters]).with_noise(noise)
    of_noise = [x.theta[x.objective.predictor.mask(letter)] for letter in "CD" for x in fits]
    theta = np.concatenate([*of_noise, parameters])
    apart = whitener_of(np.diag([x.loss for x in fits]))
    errors = problem.first_errors([theta], apart)
    if not is_joint and len(constraints.values) == sum(map(_constrained, fits)):
        worst = min(fits, key=lambda x: x.stop.is_solution)
        return Fit(problem, errors, worst.steps, worst.stop)
    return descend(problem, problem.first_errors([theta], whitener_of(errors.covariance)))


def _constrained(fit: ContinuousFit) -> int:
    return len(fit.theta) - int(fit.objective.basis.shape[1])


def _offset_and_drift(fit: ContinuousFit, scaling: Scaling) -> tuple[Array, Array]:
    problem = fit.objective
    if not problem.offset:
        return scaling.offset_and_drift(problem.predictor, fit.errors)
    system = problem.plant.layout.system(problem.of_plant(fit.theta))
    trend = -system.resting(scaling.u_origin)
    for i, point in enumerate(problem.predictor.entry_points(fit.errors.polynomials)):
        if point == "ramp":
            trend[i, problem.plant.integrators[i]] += fit.errors.constants[i]
    trend *= scaling.y_size[:, None]
    return scaling.offset_and_drift(problem.predictor, fit.errors)[0] + trend[:, 0], trend[:, 1:]
