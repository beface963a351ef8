"""Rank structures of which there are so few that each gets a full fit."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import loss_of, row_norms
from sysid.data import Data
from sysid.errors import DataError, StructureError
from sysid.estimation.pipeline import Outcome, fit_screened
from sysid.estimation.solvers import WNSF
from sysid.model.base import FittedModel, Structure, estimate_of, kind_of
from sysid.preprocess.faults.screen import Screened
from sysid.selection.workers import Tick, Workers


class Scored(NamedTuple):
    """A full fit, and its value of the criterion."""

    outcome: Outcome
    score: float

    @property
    def parameters(self) -> int:
        """How many are free, apart from the offsets."""
        model = self.outcome.model
        offsets = kind_of(model.structure, model).structure.offset * len(model.output_names)
        return estimate_of(model).free - offsets


def scored_fits(
    screened: Screened,
    structures: Sequence[Structure],
    criterion: str | Data,
    executor: Executor | None,
) -> list[Scored | str]:
    """The full fit of each structure, or the reason why it failed."""
    with Workers((screened, criterion), executor) as workers:
        return workers.map(_scored, [(x,) for x in structures])


def _scored(shared: tuple[Screened, str | Data], tick: Tick, structure: Structure) -> Scored | str:
    screened, criterion = shared
    try:
        outcome = fit_screened(kind_of(structure, screened.records[0]), screened, WNSF())
    except (DataError, StructureError) as error:
        return str(error)
    tick()
    if isinstance(criterion, Data):
        return Scored(outcome, _deviance(outcome.model, criterion))
    return Scored(outcome, getattr(outcome.model, criterion))


def _deviance(model: FittedModel, validation: Data) -> float:
    """The ``-2 log L`` of the one-step errors, on the samples that the delays leave to predict."""
    errors = np.atleast_2d(model.residuals(validation))
    values = np.count_nonzero(~np.isnan(errors))
    errors = np.nan_to_num(errors)
    norms = row_norms(errors)
    counts = np.maximum(np.count_nonzero(errors, axis=1), 1)
    correlation = (errors / norms[:, None]) @ (errors / norms[:, None]).T
    loss = loss_of(correlation) * np.exp(np.log(norms**2 / counts).mean())
    return float(values * (math.log(2 * math.pi * loss) + 1))
