"""Fit a structure to a measured frequency response, channel by channel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import convolve1d, median_filter

from sysid.algebra.bounds import Allowed
from sysid.algebra.feasible import Constraints
from sysid.arrays import TINY, Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.diagnostics.modes import LOOSE
from sysid.diagnostics.response import response_warnings
from sysid.errors import DataError, SysidWarning
from sysid.estimation.base import Solver, as_constrained
from sysid.estimation.pem import PEM, start_of
from sysid.estimation.response_search import ResponseFit, ResponseSearch
from sysid.estimation.wnsf import WNSF
from sysid.model.estimate import Estimate, Report
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.response import ResponseLayout, ResponseObjective, correlation_of
from sysid.structures.continuous.kinks import Sides
from sysid.structures.continuous.system import ContinuousLayout

_OUTLYING = 3.0  # times the errors around it; a point that is stated to be worse really is
_SMOOTHED = 5  # points; their median size owes little to any one's noise
_FLOORS, _HIGHEST_FLOOR = 30, 10.0  # that are tried, up to so many times the largest response
_FLOOR_LEAD = 60.0  # chi-squared; neighbouring differences share errors, so chance gives up to 20
_NOTCH = 1e-3  # of a point's neighbours; a response that is smaller is weighed as if it were not


def solve_for_response(
    layout: ResponseLayout, constraints: Constraints, data: FrequencyData, solver: Solver
) -> tuple[Estimate, list[SysidWarning]]:
    response, std_err = (x if x is None else np.moveaxis(x, -1, 0) for x in channels_of(data))
    assert response is not None
    is_known = ~np.isnan(response) & (data.omega > 0)[:, None, None]
    measured = np.where(is_known, response, 0)
    angles = data.omega * (data.dt or 1)
    weights = np.where(is_known, 1 / (_magnitudes(measured) if std_err is None else std_err), 0)
    whole = ResponseObjective(layout, angles, measured, weights, Allowed(constraints), std_err)
    start = start_of(solver, layout.names) if isinstance(solver, PEM) else None
    max_iter = solver.max_iter if isinstance(solver, PEM) else MAX_STEPS
    max_iter *= not isinstance(solver, WNSF) or solver.refine
    theta = np.zeros(layout.size)
    weights = 0 * weights
    warnings = []
    steps = 0
    starts = 0
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        for (i, j), mask, part in _channels(whole, constraints, data):
            fit, count = _fitted(part, None if start is None else start[mask], max_iter)
            if std_err is None and start is None and (floor := _noise_floor(fit)):
                smooth = median_filter(np.abs(part.measured), (_SMOOTHED, 1, 1), mode="nearest")
                part = replace(part, weights=(part.weights > 0) / np.hypot(smooth, floor))
                fit, count = _fitted(part, None, max_iter)
            fit = _reweighed(fit, _relative(fit) if std_err is None else _apart(fit), max_iter)
            named = f"from {data.input_names[j]!r} to {data.output_names[i]!r}"
            warnings += response_warnings(fit, named, has_errors=std_err is not None)
            # Each channel's errors are as large as its own residuals say.
            weights[:, i, j] = fit.objective.weights[:, 0, 0] / np.sqrt(fit.loss * fit.inflation)
            theta[mask], steps, starts = fit.theta, steps + fit.steps, starts + count
        joint = _joined(replace(whole, weights=weights), theta, max_iter)
        root = joint.root
    is_converged = fit.stop in (Stop.CONVERGED, Stop.EXACT)
    method = "PEM" if isinstance(solver, PEM) else "WNSF + PEM" if max_iter else "WNSF"
    is_correlated = joint.objective.sandwich(joint.errors) is not None
    report = Report(
        method,
        None,
        0,
        steps,
        starts,
        "zero",
        is_converged,
        fit.stop.value,
        len(data),
        is_correlated,
    )
    outputs = len(data.output_names)
    misfit = whole.at(joint.theta)
    estimate = Estimate(
        parametrisation=layout,
        theta=as_constrained(joint.theta, layout, constraints),
        root=root,
        free=whole.basis.shape[1],
        offset=np.zeros(outputs),
        drift=np.zeros((outputs, 0)),
        noise_covariance=np.eye(outputs),
        loss=2 * misfit.loss if misfit else joint.loss,
        report=replace(report, warnings=tuple(map(str, warnings))),
    )
    return estimate, warnings


def _magnitudes(response: Array) -> Array:
    size = np.abs(response)
    around = np.maximum(np.roll(size, 1, axis=0), np.roll(size, -1, axis=0))
    around[[0, -1]] = size[[min(1, len(size) - 1), max(len(size) - 2, 0)]]
    return np.asarray(np.maximum(size, _NOTCH * around) + np.sqrt(TINY))


def _channels(
    whole: ResponseObjective, constraints: Constraints, data: FrequencyData
) -> Iterator[tuple[tuple[int, int], Array, ResponseObjective]]:
    """Each that has parameters, with their mask and its own objective."""
    for i, j in np.ndindex(whole.measured.shape[1:]):
        layout, mask = whole.layout.of_channel(i, j)
        allowed = Allowed(constraints.within(mask))
        cell = np.s_[:, i : i + 1, j : j + 1]
        part = ResponseObjective(
            layout, whole.angles, whole.measured[cell], whole.weights[cell], allowed
        )
        if mask.any() and part.values <= layout.size:
            raise DataError(
                f"Too few frequencies from {data.input_names[j]!r} to {data.output_names[i]!r}: "
                f"{part.values // 2} above 0, for {layout.size} parameters. Lower the orders."
            )
        if mask.any():
            yield (i, j), mask, part


def _fitted(
    objective: ResponseObjective, start: Array | None, max_iter: int
) -> tuple[ResponseFit, int]:
    search = ResponseSearch(objective)
    if start is not None:
        if not (errors := objective.at(start)):
            raise DataError("The response of start is not finite at these frequencies.")
        return descend(objective, errors, max_iter), 1
    if not max_iter:
        return Fit(objective, search.unpolished()[0], 0, Stop.STEPS_DONE), 0
    fit = search.run()
    return Sides(fit, objective.layout).best if isinstance(
        objective.layout, ContinuousLayout
    ) else fit, search.starts


def _relative(fit: ResponseFit) -> Array:
    """To the model's response. The measured one would favour the points that noise made small."""
    if np.sqrt(2 * fit.loss) > LOOSE:  # the model is no better guide
        return fit.objective.weights
    sizes = np.hypot(_magnitudes(fit.errors.response), _noise_floor(fit))
    return np.asarray((fit.objective.weights > 0) / sizes)


def _noise_floor(fit: ResponseFit) -> float:
    """The magnitude below which the scatter of the points no longer shrinks with them; else 0."""
    known = fit.objective.weights > 0
    scatter = np.abs(np.diff((fit.objective.measured - fit.errors.response)[known])) ** 2
    sizes = median_filter(_magnitudes(fit.objective.measured)[known], _SMOOTHED, mode="nearest")
    floors = np.r_[0, np.geomspace(sizes.min(), _HIGHEST_FLOOR * sizes.max(), _FLOORS)]
    variances = sizes[1:] ** 2 + sizes[:-1] ** 2 + 2 * floors[:, None] ** 2
    deviances = 2 * (
        len(scatter) * np.log(np.mean(scatter / variances, axis=1)) + np.log(variances).sum(axis=1)
    )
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
    return replace(
        better,
        steps=fit.steps + better.steps,
        stop=fit.stop if fit.stop.is_solution else better.stop,
    )


def _joined(objective: ResponseObjective, theta: Array, max_iter: int) -> ResponseFit:
    """Only constraints can tie the channels together."""
    errors = objective.at(theta)
    if errors is None:
        raise DataError("The constraints leave no model with a finite response here.")
    is_tied = bool(max_iter) and not np.allclose(errors.theta, theta, atol=0)
    return descend(objective, errors, max_iter * is_tied)
