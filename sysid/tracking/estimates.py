"""A tracker's estimate from those of its outputs, or from a batch fit to its latest samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import loss_of
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    StructureError,
    SysidWarning,
)
from sysid.estimation.pipeline import fit_records
from sysid.estimation.solvers import WNSF
from sysid.model.base import estimate_of, kind_of
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.pem.covariance import UNDETERMINED
from sysid.structures.base import ModelStructure
from sysid.tracking.estimator import of_output

_ROUGH = 0.1  # of a gain; a standard error so large may only be the high-order model's short sight
_UNDETERMINED = 0.3  # of a gain, which may then as well be half or twice as large
_DIFFERENT = 4.0  # standard errors, beyond which two estimates cannot both be right


class Tracked(NamedTuple):
    estimate: Estimate
    warnings: list[SysidWarning]


def side_by_side(layout: Layout, parts: Sequence[Tracked | str]) -> Tracked:
    """The estimate of several outputs from their own, or from the reason why one has none."""
    known = [x.estimate for x in parts if isinstance(x, Tracked)]
    if not known:
        raise DataError(str(parts[0]))
    rows = [
        x.estimate if isinstance(x, Tracked) else _unknown(layout, row, known[0])
        for row, x in enumerate(parts)
    ]
    noise_orders = [x.system.in_polynomials().layout.orders["D"].item() for x in rows]
    layout = layout.changed(D=np.diag(noise_orders))
    places = np.concatenate([np.flatnonzero(of_output(layout, row)) for row in range(len(rows))])
    order = np.argsort(places)
    noise = block_diag(*(x.noise_covariance for x in rows))
    has_drift = any(x.drift.size for x in rows)
    estimate = Estimate(
        parametrisation=layout,
        theta=np.concatenate([x.theta for x in rows])[order],
        root=block_diag(*(x.root for x in rows))[order],
        free=sum(x.free for x in known),
        offset=np.concatenate([x.offset for x in rows]),
        drift=np.array([[x.drift.sum()][:has_drift] for x in rows]),
        noise_covariance=noise,
        loss=loss_of(noise),
        report=max((x.report for x in known), key=lambda x: (x.starts, x.samples)),
    )
    said = (
        x.warnings if isinstance(x, Tracked) else [DataWarning(f"{x} Its plant is given as 0.")]
        for x in parts
    )
    return Tracked(estimate, [*{str(x): x for own in said for x in own}.values()])


def _unknown(layout: Layout, row: int, other: Estimate) -> Estimate:
    own = layout.of_output(row)
    nothing = {"theta": np.zeros(own.size), "offset": np.zeros(1), "drift": np.zeros((1, 0))}
    root = UNDETERMINED * np.eye(own.size)
    return replace(other, parametrisation=own, root=root, **nothing)  # type: ignore[arg-type]


def is_rough(gain: Array, error: Array, longest_lag: float, order: int) -> bool:
    """Whether a plant may be too slow for a high-order model of this order to show its gain."""
    return bool(np.size(gain) and (_relative(gain, error) > _ROUGH or longest_lag > order))


def _relative(gain: Array, error: Array) -> float:
    """The error of the gains beside their size, on the output where that is largest."""
    is_finite = np.isfinite(gain)
    own, size = (
        np.linalg.norm(np.atleast_2d(np.where(is_finite, x, 0)), axis=1) for x in (error, gain)
    )
    return float(np.max(own / (size + TINY)))


def by_batch_fit(
    structure: ModelStructure, source: Source, stretches: list[Array]
) -> Tracked | None:
    """The fit to these stretches ``(channel, time)``; None if they allow none."""
    outputs = len(source.output_names)
    names: dict[str, Any] = {"output_names": source.output_names, "input_names": source.input_names}
    try:
        records = [
            Data(y=x[:outputs], u=x[outputs:], dt=source.dt, **names)
            for x in stretches
            if x.shape[1] > len(x)
        ]
        if not records:
            return None
        model, warnings = fit_records(kind_of(structure, source), records, WNSF())
    except (DataError, StructureError):
        return None
    note = "The plant is slow, so this is a batch fit to the latest samples."
    # The tracker counts its own bad samples, and these are numbered within the stretches.
    of_model = [x for x in warnings if not isinstance(x, DataWarning)]
    return Tracked(estimate_of(model).with_report(notes=(note,), set_aside={}), of_model)


def better_of(recursive: Tracked, batch: Tracked) -> Tracked:
    """The batch fit if it knows the gain better, or contradicts the recursive estimate."""
    (gain, error), (other, of_other) = (
        x.system.static_gain(x.system_root) for x, _ in (recursive, batch)
    )
    with np.errstate(invalid="ignore"):  # an integrator's gain is infinite in both
        is_apart = (np.abs(gain - other) > _DIFFERENT * np.hypot(error, of_other)).any()
    return batch if is_apart or _relative(other, of_other) < _relative(gain, error) else recursive


def with_doubt_of_gain(tracked: Tracked, is_sure: bool = False) -> Tracked:
    """The estimate, with a warning if its static gain is not determined and none says so."""
    estimate, warnings = tracked
    is_said = any(isinstance(x, IdentifiabilityWarning) for x in warnings)
    error = _relative(*estimate.system.static_gain(estimate.system_root))
    if is_said or (error < _UNDETERMINED and not is_sure):
        return tracked
    message = (
        "The static gain is undetermined by the samples in memory, whatever its standard error. "
        "Move every input, and hold it for longer between moves. Or forget more slowly, or sample "
        "a slow plant less often."
    )
    return Tracked(estimate, [*warnings, IdentifiabilityWarning(message)])
