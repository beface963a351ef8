"""Rank state-space and continuous models, of which there are so few that each gets a full fit."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import loss_of, row_norms
from sysid.data import Data
from sysid.errors import DataError, StructureError, SysidWarning
from sysid.estimation.pipeline import fit_quietly
from sysid.estimation.wnsf import WNSF
from sysid.model import Model
from sysid.model.linear import estimate_of
from sysid.preprocess.faults.screen import Screened
from sysid.structures.base import ModelStructure, specify


class Scored(NamedTuple):
    model: Model
    warnings: list[SysidWarning]
    score: float

    @property
    def parameters(self) -> int:
        offsets = self.model.structure.offset * len(self.model.output_names)
        return estimate_of(self.model).free - offsets


def scored_fits(
    screened: Screened,
    structures: Sequence[ModelStructure],
    criterion: str | Data,
    note: str,
    executor: Executor | None,
) -> list[Scored | str]:
    """For each structure its fit, or why it failed."""
    work = partial(_scored, screened, criterion, note)
    return list(executor.map(work, structures) if executor else map(work, structures))


def _scored(
    screened: Screened, criterion: str | Data, note: str, structure: ModelStructure
) -> Scored | str:
    try:
        model, warnings = fit_quietly(
            specify(structure, screened.records[0]), screened, WNSF(), [note]
        )
    except (DataError, StructureError) as error:
        return str(error)
    score = (
        _deviance(model, criterion) if isinstance(criterion, Data) else getattr(model, criterion)
    )
    return Scored(model, warnings, score)


def _deviance(model: Model, validation: Data) -> float:
    """``-2 log L`` of the one-step errors, on the samples that the delays leave to predict."""
    errors = np.atleast_2d(model.residuals(validation))
    values = np.count_nonzero(~np.isnan(errors))
    errors = np.nan_to_num(errors)
    norms = row_norms(errors)
    counts = np.maximum(np.count_nonzero(errors, axis=1), 1)
    correlation = (errors / norms[:, None]) @ (errors / norms[:, None]).T
    loss = loss_of(correlation) * np.exp(np.log(norms**2 / counts).mean())
    return float(values * (math.log(2 * math.pi * loss) + 1))
