"""The last check of a linear model: its response beside what the record shows of any plant's."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from sysid.algebra.least_squares import deviation
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.record import signals_of
from sysid.diagnostics.checks import is_within_resolution
from sysid.display import percent
from sysid.errors import (
    DataError,
    FeedbackWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    SysidWarning,
)
from sysid.estimation.kind import pose
from sysid.estimation.reduction import reduced
from sysid.estimation.scaling import Scaling
from sysid.model.base import estimate_of, kind_of
from sysid.model.estimate import TWO_STAGE, Estimate
from sysid.model.linear import Model
from sysid.model.uncertainty import quantile
from sysid.preprocess.feedback import loops
from sysid.progress import is_overdue
from sysid.wnsf.record_arx import RecordArx
from sysid.wnsf.relation import Misfit, Relation

_LEVEL = 0.95  # of the high-order model's region
# Samples. The fewer show a large error, and the more show one of a slow plant's static gain too.
_QUICK_EXCERPT, _EXCERPT = 5000, 20_000
_CLEAR = 0.1  # of a response; where its uncertainty is larger, the region's own bias may be too
_AUDIBLE = 0.01  # of the largest gain; no loop crosses over where the plant has less
_WRONG = 0.25  # of the response, beyond its uncertainty; it is worth 15 degrees of phase margin
_BIASED = 0.1  # of the response where it is known best, which is worth 6 degrees
# A standard error: too wide to invert for orders that the user gave, and to design on for ours.
_UNKNOWN = {False: 0.25, True: 0.1}
_ILL_CONDITIONED = 3.0  # times the error of the gains; a well-conditioned plant has up to twice
_POINTS = 20  # frequencies, at which the directions are looked at


def last_check(
    model: Model, records: list[Data], warnings: Sequence[SysidWarning], is_chosen: bool
) -> Iterator[SysidWarning]:
    """The warnings that those given so far leave to be said.

    After a quick fit with given orders, a high-order model is fitted only for coloured errors.
    """
    if not model.input_names or is_overdue():
        return
    if not any(isinstance(x, IdentifiabilityWarning | PoorFitWarning) for x in warnings):
        yield from _weak_direction(estimate_of(model), records, _UNKNOWN[is_chosen])
    is_known = any(isinstance(x, PoorFitWarning | FeedbackWarning) for x in warnings)
    is_quick = kind_of(model.structure, model).is_quick and not is_chosen
    if is_known or model.report.method == TWO_STAGE or (is_quick and not model.report.sandwich):
        return
    excerpt = excerpt_of(records, _QUICK_EXCERPT if is_quick else _EXCERPT)
    with suppress(DataError):  # the record is too short for a high-order model
        yield from _against_high_order(model, excerpt, is_chosen)


def _weak_direction(
    estimate: Estimate, records: list[Data], limit: float
) -> Iterator[SysidWarning]:
    """A warning if the gains nearly cancel, so that the weakest is unknown at every frequency."""
    if min(estimate.system.shape) == 1:
        return
    y, u = (np.nanstd(np.hstack(x), axis=1) for x in zip(*map(signals_of, records), strict=True))
    angles = np.geomspace(1 / estimate.report.samples, 1, _POINTS)
    response, derivative = (x * u / y[:, None] for x in estimate.system.plant_response(angles))
    rows, columns = np.ix_(response.any(axis=(0, 2)), response.any(axis=(0, 1)))
    response, derivative = response[:, rows, columns], derivative[..., rows, columns]
    if min(response.shape[1:]) <= 1:
        return
    if response.shape[1] < response.shape[2]:
        response, derivative = response.swapaxes(1, 2), derivative.swapaxes(-1, -2)
    _, gains, axes = np.linalg.svd(response, full_matrices=False)
    spread = deviation(estimate.system_root, derivative @ axes.conj().swapaxes(1, 2))
    by_direction = np.linalg.norm(spread, axis=1) / (gains + np.sqrt(TINY))
    worst, of_strongest = by_direction.max(axis=1).min(), by_direction[:, 0].min()
    if worst > max(limit, _ILL_CONDITIONED * of_strongest):
        amount = f"known only to {percent(worst)}" if worst < 1 else "not known even in its sign"
        yield IdentifiabilityWarning(
            f"The gains nearly cancel for one combination of the inputs, and the gain there is "
            f"{amount}; see model.directions(). Do not invert or decouple this model. Move the "
            "inputs much further in that combination."
        )


def _against_high_order(
    model: Model, records: list[Data], is_chosen: bool
) -> Iterator[SysidWarning]:
    """A warning of bias or of error. A model that `is_chosen` has beaten richer noise models."""
    estimate = estimate_of(model)
    problem, _ = pose(kind_of(model.structure, model), records)
    if is_within_resolution(problem, estimate.noise_covariance):
        return  # a high-order model would follow the sensor's steps
    found = loops(Scaling(problem, "estimate").apply(problem))
    delays = estimate.system.delays
    direct = [
        x.may_feed_through(own) for x, own in zip(found, (delays == 0).any(axis=0), strict=True)
    ]
    arx = RecordArx(problem.experiments, delays, direct, model.report.initial == "steady")
    if model.report.sandwich and not is_chosen and any(x.is_closed for x in found):
        reduction = reduced(estimate, Misfit(arx, partial(Relation.direct, arx)))
        if reduction.differs and reduction.change > _BIASED:
            yield PoorFitWarning(
                "The loop was closed, and the record rejects this noise model. With one of high "
                f"order the plant's response changes by {percent(reduction.change)}, so this fit "
                "is biased and its standard errors are too small. Raise the orders of the noise "
                "model, or give the setpoint to the Data as reference=."
            )
            return
    errors = _certain_errors(estimate, arx)
    if errors.max() > _WRONG:
        yield PoorFitWarning(
            f"The record shows this model's response to be off by at least {percent(errors.max())} "
            f"at {arx.angles[errors.argmax()] / model.dt:.3g} rad per unit of time, which its "
            "standard errors do not include. model_error(model, data).plot() shows where it holds."
        )


def _certain_errors(estimate: Estimate, arx: RecordArx) -> Array:
    """How far the model lies outside the high-order region, where that is small and matters."""
    region = arx.region(arx.angles, quantile(_LEVEL))
    response = estimate.system.frequency_response(arx.angles)
    response = response * arx.input_sizes / arx.output_sizes[:, None]
    gains, distances = (
        np.linalg.norm(x, axis=(1, 2)) for x in (region.centre, region.centre - response)
    )
    is_clear = region.size < _CLEAR * gains
    is_clear &= gains > _AUDIBLE * gains.max(initial=0, where=is_clear)
    return np.where(is_clear, (distances - region.size) / (gains + TINY), 0)
