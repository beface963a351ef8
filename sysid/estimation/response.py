"""Fit a structure to a measured frequency response, and check each channel's fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import convolve1d, median_filter
from scipy.special import chdtri

from sysid.algebra.feasible import as_constrained
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import TINY, Array
from sysid.data.frequency import FrequencyData
from sysid.diagnostics.checks import convergence
from sysid.diagnostics.excitation import LOOSE, doubtful_modes
from sysid.errors import (
    DataError,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.estimation.kind import Kind
from sysid.estimation.pipeline import Outcome
from sysid.estimation.response_objective import (
    Misfit,
    ResponseObjective,
    correlation_of,
    magnitudes,
)
from sysid.estimation.response_search import ResponseFit, ResponseSearch
from sysid.estimation.solvers import PEM, Solver, Start, method_of
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.fit import Fit, Stop

_OUTLYING = 3.0  # times the errors around it; a point that is stated to be worse really is
_SMOOTHED = 5  # points; their median size owes little to any one's noise
_FLOORS, _HIGHEST_FLOOR = 30, 10.0  # that are tried, up to so many times the largest response
_FLOOR_LEAD = 60.0  # chi-squared; neighbouring differences share errors, so chance gives up to 20
_POOR_RATIO = 2.0  # of the squared errors to what noise explains; stated errors are seldom that low
_LEVEL = 1e-4  # of that test
_APART = 8, 40  # points, beyond which windows share little; but at most one such part of them all
_VISIBLE = 0.02  # a smaller relative error does not show in a Bode plot


def fit_response(kind: Kind, data: FrequencyData, solver: Solver) -> Outcome:
    """Fit each channel on its own, and then take the covariance of all together."""
    whole = kind.response_objective(data)
    max_iter = solver.max_iter if isinstance(solver, PEM) else MAX_STEPS if solver.refine else 0
    theta = np.zeros(whole.layout.size)
    weights = np.zeros(whole.weights.shape)
    fits = []
    warnings = []
    starts = 0
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        start = _start_of(solver, whole, data)
        for (i, j), mask, part in _channels(whole, data):
            fit, count = _fitted(part, None if start is None else start[mask], max_iter)
            if whole.std_err is None and start is None and (floor := _noise_floor(fit)):
                smooth = median_filter(np.abs(part.measured), (_SMOOTHED, 1, 1), mode="nearest")
                part = replace(part, weights=(part.weights > 0) / np.hypot(smooth, floor))
                fit, count = _fitted(part, None, max_iter)
            better = _relative(fit) if whole.std_err is None else _apart(fit)
            fit = _reweighed(fit, better, max_iter)
            named = f"from {data.input_names[j]!r} to {data.output_names[i]!r}"
            warnings += response_warnings(fit, named, has_errors=whole.std_err is not None)
            # Each channel's errors are as large as its own residuals say.
            weights[:, i, j] = fit.objective.weights[:, 0, 0] / np.sqrt(fit.loss * fit.inflation)
            theta[mask] = fit.theta
            fits.append(fit)
            starts += count
        joint = _joined(replace(whole, weights=weights), theta, max_iter)
        root = joint.root
    stop = min((x.stop for x in fits), key=lambda x: (x.is_solution, x is Stop.EXACT))
    report = Report(
        method=method_of(solver),
        arx_order=None,
        iterations=0,
        refinements=sum(x.steps for x in fits),
        starts=starts,
        initial="zero",
        converged=stop.has_converged,
        stop_reason=stop.value,
        samples=len(data),
        sandwich=joint.objective.sandwich(joint.errors) is not None,
    )
    outputs = len(data.output_names)
    misfit = whole.at(joint.theta)
    estimate = Estimate(
        parametrisation=whole.layout,
        theta=as_constrained(joint.theta, whole.layout, kind.constraints),
        root=root,
        free=whole.basis.shape[1],
        offset=np.zeros(outputs),
        drift=np.zeros((outputs, 0)),
        noise_covariance=np.eye(outputs),
        loss=2 * misfit.loss if misfit else joint.loss,
        report=report,
    )
    return Outcome(kind.model(estimate, Source.of_response(data)), []).with_warnings(warnings)


def matched(objective: ResponseObjective) -> Array:
    """The parameters that come closest to a response without noise, such as another model's."""
    theta = np.zeros(objective.layout.size)
    for i, j in np.ndindex(objective.measured.shape[1:]):
        part, mask = objective.of_channel(i, j)
        if mask.any():
            theta[mask] = ResponseSearch(part).run().theta
    return theta


def _start_of(solver: Solver, whole: ResponseObjective, data: FrequencyData) -> Array | None:
    if not isinstance(solver, PEM):
        return None
    start = Start(solver.start, data)
    values = start.values_of(whole.layout.names)
    if values is not None:
        return values
    return matched(replace(whole, measured=start.response(data.omega)))


def _channels(
    whole: ResponseObjective, data: FrequencyData
) -> Iterator[tuple[tuple[int, int], Array, ResponseObjective]]:
    """Each channel that has parameters, with their mask and its own objective."""
    for i, j in np.ndindex(whole.measured.shape[1:]):
        part, mask = whole.of_channel(i, j)
        if mask.any() and part.values <= part.layout.size:
            raise DataError(
                f"Too few frequencies from {data.input_names[j]!r} to {data.output_names[i]!r}: "
                f"{part.values // 2} above 0, for {part.layout.size} parameters. Lower the orders."
            )
        if mask.any():
            yield (i, j), mask, part


def _fitted(
    objective: ResponseObjective, start: Array | None, max_iter: int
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


def _relative(fit: ResponseFit) -> Array:
    """Weights relative to the model's response. The measured one would favour small points."""
    if np.sqrt(2 * fit.loss) > LOOSE:  # the model is no better guide
        return fit.objective.weights
    sizes = np.hypot(magnitudes(fit.errors.response), _noise_floor(fit))
    return np.asarray((fit.objective.weights > 0) / sizes)


def _noise_floor(fit: ResponseFit) -> float:
    """The magnitude below which the scatter of the points no longer shrinks with them; else 0."""
    known = fit.objective.weights > 0
    scatter = np.abs(np.diff((fit.objective.measured - fit.errors.response)[known])) ** 2
    sizes = median_filter(magnitudes(fit.objective.measured)[known], _SMOOTHED, mode="nearest")
    floors = np.r_[0, np.geomspace(sizes.min(), _HIGHEST_FLOOR * sizes.max(), _FLOORS)]
    variances = sizes[1:] ** 2 + sizes[:-1] ** 2 + 2 * floors[:, None] ** 2
    log_scatter = np.log(np.mean(scatter / variances, axis=1))
    deviances = 2 * (len(scatter) * log_scatter + np.log(variances).sum(axis=1))
    is_clear = not fit.exact and deviances[0] - deviances.min() > _FLOOR_LEAD
    return float(floors[deviances.argmin()]) if is_clear else 0.0


def _apart(fit: ResponseFit) -> Array:
    """Weights that owe nothing to a point's own error, if the points come from windows.

    In closed loop, an error towards the controller's inverse also makes a point look precise.
    """
    weights = fit.objective.weights.copy()
    known = weights > 0
    own = weights[known]
    reach = len(correlation_of(fit.errors.errors[known])) // 2
    if reach:
        ring = np.r_[np.ones(reach // 2 + 1), np.zeros(2 * reach - 1), np.ones(reach // 2 + 1)]
        around = np.exp(convolve1d(np.log(own), ring / ring.sum(), mode="reflect"))
        weights[known] = np.minimum(around, _OUTLYING * own)
    return weights


def _reweighed(fit: ResponseFit, weights: Array, max_iter: int) -> ResponseFit:
    objective = replace(fit.objective, weights=weights)
    if not (max_iter and fit.errors.response.any() and (errors := objective.at(fit.theta))):
        return fit
    better = descend(objective, errors, max_iter)
    stop = fit.stop if fit.stop.is_solution else better.stop
    return replace(better, steps=fit.steps + better.steps, stop=stop)


def _joined(objective: ResponseObjective, theta: Array, max_iter: int) -> ResponseFit:
    """The fit of all channels together, which differs only if constraints tie them."""
    errors = objective.at(theta)
    if errors is None:
        raise DataError("The constraints leave no model with a finite response here.")
    is_tied = bool(max_iter) and not np.allclose(errors.theta, theta, atol=0)
    return descend(objective, errors, max_iter * is_tied)


def response_warnings(
    fit: Fit[ResponseObjective, Misfit], named: str, has_errors: bool
) -> list[SysidWarning]:
    poles, derivative = fit.objective.layout.system(fit.theta).poles_in_s()
    is_unstable = poles.real > ROOT_ROUNDING * np.abs(poles)
    found: list[SysidWarning] = [*_poor_fit(fit, named, has_errors)] or [*_no_response(fit, named)]
    found = found or [*doubtful_modes(poles, fit.root.T @ derivative, named)]
    found = found or [*convergence(fit.stop)]
    if is_unstable.any():
        message = (
            f"The response {named} has {np.count_nonzero(is_unstable)} unstable pole(s). If the "
            "plant is stable, the cause may be too many poles, a missing dead time, or a phase of "
            "the wrong sign."
        )
        found.append(StabilityWarning(message))
    return found


def _no_response(fit: Fit[ResponseObjective, Misfit], named: str) -> Iterator[SysidWarning]:
    error = np.linalg.norm(np.tensordot(fit.root.T, fit.errors.derivative, 1))
    if error > LOOSE * np.linalg.norm(fit.objective.weights * fit.errors.response):
        yield IdentifiabilityWarning(
            f"The data do not determine the response {named}, or show none."
        )


def _poor_fit(
    fit: Fit[ResponseObjective, Misfit], named: str, has_errors: bool
) -> Iterator[SysidWarning]:
    """A warning if the errors exceed the stated ones, or else the scatter of nearby points."""
    known = fit.objective.weights > 0
    errors = fit.errors.errors[known]
    response = (fit.objective.weights * fit.objective.measured)[known]
    squares, count = np.abs(errors) ** 2, len(errors)
    apart = min(count // _APART[1] + 1, _APART[0])
    changes = np.abs(errors[apart:] - errors[:-apart])
    noise = 1 if has_errors else np.sum(changes**2) / 2 / (count - apart)
    ratio = squares.mean() / (noise + TINY)
    freedom = 2 * count / correlation_of(errors).sum()
    is_visible = np.mean(squares / (np.abs(response) ** 2 + squares + TINY)) > _VISIBLE**2
    if is_visible and ratio > max(_POOR_RATIO, chdtri(freedom, _LEVEL) / freedom):
        basis = "their standard errors" if has_errors else "the scatter between nearby points"
        yield PoorFitWarning(
            f"The errors {named} are {np.sqrt(ratio):.3g} times {basis}, so the model misses "
            "something; bode_plot(model, data) shows where. Check the poles, zeros and dead time, "
            "or fit a narrower band."
        )
