"""Guard a fit against the bias of feedback, of noisy inputs and of shared disturbances.

The direct fit is the more accurate if its noise model is right and its inputs are exact. The
two-stage fit uses only what the references explain of both, and needs neither.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.record import signals_of
from sysid.display import percent
from sysid.errors import PoorFitWarning, SysidWarning
from sysid.estimation.reduction import reduced
from sysid.model.base import M, estimate_of, with_estimate, with_report
from sysid.model.estimate import TWO_STAGE, Estimate
from sysid.model.linear import Model
from sysid.wnsf.indirect import IndirectArx
from sysid.wnsf.relation import Misfit

_MISLEADING = 0.03  # of the response; a search adds no term for a smaller change


class Checked(NamedTuple):
    """A model that was checked against the references, with its warnings and its score."""

    model: Model
    warnings: list[SysidWarning]
    score: float
    may_mislead: bool = False  # the bias was large enough to have chosen a wrong structure


class TwoStage:
    """The first stage on some records, against which direct fits to them are checked."""

    def __init__(self, records: list[Data], direct: Estimate) -> None:
        self._records = records
        first = IndirectArx(records, direct.system.delays, _is_at_rest(direct))
        self._misfit = Misfit(first.arx, first.relation)

    def chosen(
        self, model: Model, warnings: list[SysidWarning], is_biased: bool = False
    ) -> Checked:
        """The direct fit or, if the two differ beyond chance, the two-stage one with a note.

        With `is_biased`, another fit has already shown that they do.
        """
        reduction = reduced(estimate_of(model), self._misfit)
        if not (is_biased or reduction.differs):
            note = (
                "This is the direct fit. The two-stage fit on the references agrees with it, and "
                f"would show a bias in its gain of {percent(reduction.resolution)}."
            )
            return Checked(with_note(model, note), warnings, reduction.score)
        note = (
            "This is the two-stage fit on the references. The direct fit differs from it by "
            f"{percent(reduction.change)}, which is beyond chance, so feedback or noise on the "
            "inputs has biased that. Only the plant was fitted again, so trust the simulations of "
            "this model more than its forecasts."
        )
        kept = [x for x in warnings if reduction.is_poor or not isinstance(x, PoorFitWarning)]
        note += " A warning of poles or of uncertainty is about the direct fit." * bool(kept)
        model = _completed(model, reduction.estimate, self._records)
        return Checked(
            with_note(model, note), kept, reduction.score, reduction.change > _MISLEADING
        )


def with_note(model: M, note: str) -> M:
    return with_report(model, notes=(*model.report.notes, note))


def _is_at_rest(estimate: Estimate) -> bool:
    return estimate.report.initial == "steady"


def _completed(model: Model, found: Estimate, records: list[Data]) -> Model:
    """The model with another plant, through the same operating point and with its own errors."""
    direct = estimate_of(model)
    if model.structure.offset:
        rest = np.nanmean(np.hstack([signals_of(x)[1] for x in records]), axis=1)
        before, after = (x.system.in_polynomials().resting(rest) for x in (direct, found))
        powers = max(before.shape[1], after.shape[1], 1 + direct.drift.shape[1])
        trends = (np.c_[direct.offset, direct.drift], before, -after)
        trend = sum(np.pad(x, [(0, 0), (0, powers - x.shape[1])]) for x in trends)
        found = replace(found, offset=np.asarray(trend)[:, 0], drift=np.asarray(trend)[:, 1:])
    moved = with_estimate(model, found)
    own, old = (_covariance(x, records) for x in (moved, model))
    growth = np.sqrt(own.diagonal() / old.diagonal())
    noise = direct.noise_covariance * np.outer(growth, growth)
    loss = direct.loss * loss_of(noise) / loss_of(direct.noise_covariance)
    found = replace(found, noise_covariance=noise, loss=loss).with_report(method=TWO_STAGE)
    return with_estimate(model, found)


def _covariance(model: Model, records: list[Data]) -> Array:
    errors = np.nan_to_num(np.hstack([np.atleast_2d(model.residuals(x)) for x in records]))
    return np.asarray(errors @ errors.T)
