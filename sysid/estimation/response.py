"""Fit a structure to a measured frequency response, and check each channel's fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.feasible import as_constrained
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.diagnostics.checks import convergence
from sysid.diagnostics.excitation import LOOSE, doubtful_modes
from sysid.display import percent
from sysid.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.estimation import thresholds
from sysid.estimation.kind import Kind
from sysid.estimation.pipeline import Outcome
from sysid.estimation.response_objective import (
    Cell,
    ChannelObjective,
    ResponseFit,
    ResponseObjective,
)
from sysid.estimation.response_search import ResponseSearch
from sysid.estimation.response_stepwise import under
from sysid.estimation.response_weights import VISIBLE, Points, lone_points
from sysid.estimation.solvers import PEM, Solver, Start, method_of
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.pem.fit import Fit, Stop
from sysid.preprocess.faults.screen import Outliers, check_outliers

_MOSTLY_NOISE = 1 / 3  # of the decades; a sound measurement with a noisy tail is clear in more
_LEAST_SIZE = 1e-10  # of weighted errors; a channel without noise must not outweigh rounding


class Found(NamedTuple):
    """A fit to some channels, and their points beside its response."""

    fit: ResponseFit
    points: Mapping[Cell, Points]
    starts: int


def fit_response(kind: Kind, data: FrequencyData, solver: Solver) -> Outcome:
    """Fit the channels that share poles together, and then take the covariance of all."""
    data, on_points = screened_response(data, solver.outliers)
    whole = kind.response_objective(data)
    max_iter = solver.max_iter if isinstance(solver, PEM) else MAX_STEPS if solver.refine else 0
    start = Start(solver.start, data) if isinstance(solver, PEM) else None
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        if isinstance(whole, ChannelObjective):
            parts, theta = _by_channel(whole, data, start, max_iter)
        else:
            fit, starts = kind.shared_poles(whole.weighted(whole.points()), data, start, max_iter)
            parts, theta = {(0, 0): _reweighed(fit, starts, max_iter)}, None
        outcome = _outcome(kind, data, solver, whole, parts, theta, max_iter)
    return outcome.with_warnings([*on_points, *outcome.warnings])


def screened_response(
    data: FrequencyData, outliers: Outliers
) -> tuple[FrequencyData, list[SysidWarning]]:
    """The response without its lone false points, and a warning if it had any."""
    check_outliers(outliers)
    response, std_err = channels_of(data)
    response, is_false = response.copy(), np.zeros(len(data), bool)
    if not np.nan_to_num(response[..., data.omega > 0]).any():
        raise DataError(
            "The response is 0 or missing at every frequency above 0; check its columns."
        )
    for channel in (
        response.reshape(-1, len(data)) if outliers != "keep" and std_err is None else ()
    ):
        known = np.flatnonzero(~np.isnan(channel) & (data.omega > 0))
        lone = known[lone_points(data.omega[known], channel[known])] if known.size else known
        channel[lone], is_false[lone] = np.nan, True
    if not is_false.any():
        return data, []
    message = (
        f"{is_false.sum()} lone point(s) lie far from their neighbours and were set aside, the "
        f"first at the frequency {data.omega[is_false][0]:.4g}. Mains hum does that. If they are "
        'real, give outliers="keep".'
    )
    names = {"output_names": data.output_names, "input_names": data.input_names}
    return FrequencyData(response=response, omega=data.omega, dt=data.dt, **names), [
        DataWarning(message)
    ]


def _by_channel(
    whole: ChannelObjective, data: FrequencyData, start: Start | None, max_iter: int
) -> tuple[dict[Cell, Found], Array]:
    """The fit of each channel that has parameters, and the parameters of all."""
    theta = np.zeros(whole.layout.size) if start is None else _start_of(start, whole, data)
    parts = {}
    for i, j in np.ndindex(whole.measured.shape[1:]):
        part, mask = whole.of_channel(i, j)
        if not mask.any():
            continue
        if part.values <= part.layout.size:
            raise DataError(
                f"Too few frequencies {_named(data, i, j)}: {part.values // 2} above 0, for "
                f"{part.layout.size} parameters. Lower the orders."
            )
        parts[i, j] = _of_channel(part, None if start is None else theta[mask], max_iter)
        theta[mask] = parts[i, j].fit.theta
    return parts, theta


def _start_of(start: Start, whole: ChannelObjective, data: FrequencyData) -> Array:
    values = start.values_of(whole.layout.names)
    if values is not None:
        return np.array(values, float)
    own = replace(whole, measured=start.response(data.omega), std_err=None)
    return matched(own.weighted(own.points()))


def matched(objective: ChannelObjective) -> Array:
    """The parameters that come closest to a response without noise, such as another model's."""
    theta = np.zeros(objective.layout.size)
    for i, j in np.ndindex(objective.measured.shape[1:]):
        part, mask = replace(objective, is_clear=None, shared=None).of_channel(i, j)
        if mask.any():
            theta[mask] = ResponseSearch(part).run().theta
    return theta


def _of_channel(objective: ChannelObjective, start: Array | None, max_iter: int) -> Found:
    """One channel's fit. If it is poor anyway, a dead time may not cost its largest values."""

    def found(own: ChannelObjective) -> Found:
        fit, starts = _fitted(own.weighted(points), start, max_iter)
        return _reweighed(fit, starts, max_iter)

    points = objective.points()
    best = found(objective)
    is_poor = start is None and best.points[0, 0].misfit > LOOSE
    if not (is_poor and (held := objective.without_dead_time())):
        return best
    other = found(held)
    freed = replace(other.fit.objective, allowed=objective.allowed)
    other = other._replace(fit=replace(other.fit, objective=freed, factor=None))
    errors = (
        objective.weights * (objective.measured - x.fit.errors.response) for x in (best, other)
    )
    return (best, other)[np.argmin([np.linalg.norm(x) for x in errors])]


def _fitted(
    objective: ChannelObjective, start: Array | None, max_iter: int
) -> tuple[ResponseFit, int]:
    """One channel's fit, and how many starts it took."""
    search = ResponseSearch(objective)
    if start is not None:
        if not (errors := objective.at(start)):
            raise DataError("The response of start is not finite at these frequencies.")
        return descend(objective, errors, max_iter), 1
    if not max_iter:
        return Fit(objective, search.unpolished()[0], 0, Stop.STEPS_DONE), 0
    return search.run(), search.starts


def _reweighed(fit: ResponseFit, starts: int, max_iter: int) -> Found:
    """The fit again, under the weights that its own errors call for."""
    start = under(fit, fit)
    is_rough = start.objective.shared.any()  # a model that is not the plant has no exact minimum
    tolerance = thresholds.ROUGH_GAIN * start.objective.values if is_rough else TOLERANCE
    if not is_rough and (std_err := fit.objective.std_err) is not None:
        # The first fit's own error would look like noise that the points share.
        stated = replace(start.objective, weights=np.where(start.objective.weights, 1 / std_err, 0))
        plain = descend(stated, stated.at(fit.theta) or start.errors, max_iter)
        start = under(plain, plain)
    better = descend(start.objective, start.errors, max_iter, tolerance)
    stop = fit.stop if fit.stop.is_solution or not max_iter else better.stop
    stop = Stop.EXACT if better.objective.is_exact(better.errors) else stop
    fit = replace(better, steps=fit.steps + better.steps, stop=stop)
    return Found(fit, fit.objective.beside(fit.errors), starts)


def _outcome(
    kind: Kind,
    data: FrequencyData,
    solver: Solver,
    whole: ResponseObjective,
    parts: Mapping[Cell, Found],
    theta: Array | None,
    max_iter: int,
) -> Outcome:
    """The model of these `parts`. Without a `theta`, there is one for all the channels."""
    fits = [x.fit for x in parts.values()]
    if theta is None:
        whole, theta = fits[0].objective, fits[0].theta
    weights, shared = np.zeros((2, *whole.weights.shape))
    warnings = []
    std_err = None if whole.std_err is None else whole.std_err.copy()
    for (row, column), (fit, points, _) in parts.items():
        names = {(i, j): _named(data, row + i, column + j) for i, j in points}
        warnings += _warnings(fit, points, names, data.dt or 1)
        for (i, j), known in fit.objective.known.items():
            # Each channel's errors are as large as its own residuals say.
            size = np.sqrt(np.mean(np.abs(fit.errors.errors[known, i, j]) ** 2) / 2 * fit.inflation)
            cell = known, row + i, column + j
            weights[cell] = fit.objective.weights[known, i, j] / max(size, _LEAST_SIZE)
            shared[cell] = fit.objective.shared[known, i, j]
            if std_err is not None and points[i, j].misfit:
                std_err[cell] = 1 / weights[cell]
    joint = _joined(
        replace(whole, weights=weights, std_err=std_err, shared=shared), theta, max_iter
    )
    stop = min((x.stop for x in fits), key=lambda x: (x.is_solution, x is Stop.EXACT))
    report = Report(
        method=method_of(solver),
        arx_order=None,
        iterations=0,
        refinements=sum(x.steps for x in fits),
        starts=sum(x.starts for x in parts.values()),
        initial="zero",
        converged=stop.has_converged,
        stop_reason=stop.value,
        samples=len(data),
        sandwich=joint.objective.sandwich(joint.errors) is not None,
    )
    layout, theta, root = whole.published(joint.theta, joint.root)
    outputs = len(data.output_names)
    estimate = Estimate(
        parametrisation=layout,
        theta=as_constrained(theta, layout, kind.constraints),
        root=root,
        free=whole.basis.shape[1],
        offset=np.zeros(outputs),
        drift=np.zeros((outputs, 0)),
        noise_covariance=np.eye(outputs),
        loss=_loss(whole, joint.errors.response),
        report=report,
    )
    return Outcome(kind.model(estimate, Source.of_response(data)), []).with_warnings(warnings)


def _loss(whole: ResponseObjective, response: Array) -> float:
    """The mean squared error under weights that the data alone set, so that models compare.

    Without stated errors, it is relative to the response at a point of usual noise.
    """
    weights = {
        cell: (1 if x.std_err is not None else np.median(x.noise / x.size)) / x.noise
        for cell, x in whole.points().items()
    }
    errors = whole.spread(weights) * np.abs(whole.measured - response)
    return 2 * (float(np.sum(errors**2)) / whole.values + NEGLIGIBLE_VARIANCE)


def _joined(objective: ResponseObjective, theta: Array, max_iter: int) -> ResponseFit:
    """The fit of all channels together, which differs only if constraints tie them."""
    errors = objective.at(theta)
    if errors is None:
        raise DataError("The constraints leave no model with a finite response here.")
    is_tied = bool(max_iter) and not np.allclose(errors.theta, theta, atol=0)
    return descend(objective, errors, max_iter * is_tied)


def _named(data: FrequencyData, i: int, j: int) -> str:
    return f"from {data.input_names[j]!r} to {data.output_names[i]!r}"


def _warnings(
    fit: ResponseFit, points: Mapping[Cell, Points], names: Mapping[Cell, str], dt: float
) -> list[SysidWarning]:
    worst = max(points, key=lambda x: (points[x].missed is not None, points[x].misfit))
    named = names[worst] if len(names) == 1 else "of the plant"
    poles, derivative = fit.objective.poles_in_s(fit.theta)
    found: list[SysidWarning] = [*_poor_fit(points[worst], names[worst], dt)]
    found = found or [*_no_response(fit, named)]
    is_guessed = fit.objective.std_err is None  # and so is how the noise varies
    if is_guessed and not found and max(x.clear_share for x in points.values()) < _MOSTLY_NOISE:
        message = (
            f"The response {named} is mostly noise, so this model is only rough. Measure with a "
            "larger signal or more averages."
        )
        found.append(IdentifiabilityWarning(message))
    found += fit.objective.open_ends(fit)
    found = found or [*doubtful_modes(poles, fit.root.T @ derivative, named)]
    is_held = fit.objective.is_stable and fit.stop is Stop.STALLED
    found = found or ([] if is_held else [*convergence(fit.stop)])
    if unstable := np.count_nonzero(poles.real > ROOT_ROUNDING * np.abs(poles)):
        message = (
            f"The response {named} has {unstable} unstable pole(s). If the plant is stable, give "
            "constraints=[Stable()]. The cause may be too many poles, a missing integrator or dead "
            "time, or a phase of the wrong sign."
        )
        found.append(StabilityWarning(message))
    return found


def _no_response(fit: ResponseFit, named: str) -> Iterator[SysidWarning]:
    slopes = (fit.objective.slopes(fit.errors, *cell) for cell in fit.objective.known)
    errors = [np.linalg.norm(np.linalg.qr(fit.root[k].T, mode="r") @ x) for k, x in slopes]
    if np.linalg.norm(errors) > LOOSE * np.linalg.norm(fit.objective.weights * fit.errors.response):
        yield IdentifiabilityWarning(
            f"The data do not determine the response {named}, or show none."
        )


def _poor_fit(points: Points, named: str, dt: float) -> Iterator[SysidWarning]:
    """A warning if the errors are visible, and exceed the noise."""
    if points.missed is None and points.misfit <= VISIBLE:
        return
    basis = "the scatter of the points" if points.std_err is None else "their standard errors"
    amount = f"about {percent(points.misfit)}" if points.misfit > VISIBLE else "a feature"
    where = "" if points.missed is None else f", most near the frequency {points.missed / dt:.3g}"
    yield PoorFitWarning(
        f"The model misses {amount} of the response {named}{where}. Its errors are "
        f"{np.sqrt(points.ratio):.3g} times {basis}; bode_plot(model, data) shows where. Check the "
        "poles, zeros and dead time, or fit a narrower band."
    )
