"""A fitted polynomial, as the later stages of the pipeline see it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.data.moves import is_lone_step
from sysid.diagnostics.excess import Excess, excess
from sysid.diagnostics.excitation import Finding
from sysid.errors import IdentifiabilityWarning
from sysid.estimation.solution import Solution, Statistics
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.given_errors import as_record_fit
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.narx.layout import NarxLayout
from sysid.wnsf.arx import ArxStage


@dataclass(frozen=True, kw_only=True)
class NarxSolution(Solution):
    """The coefficients, with the one-step `errors` of each experiment in the user's units."""

    records: Problem
    layout: NarxLayout
    errors: list[Array]
    remarks: tuple[str, ...]

    @property
    def problem(self) -> Problem:
        return self.records

    @cached_property
    def fit(self) -> RecordFit:
        """It has no errors at the head of an experiment, which is the initial state."""
        errors = [x / self.scaling.y_size[:, None] for x in self.errors]
        whitening = self.layout.whitening
        parameters = len(self.theta) + (0 if whitening is None else whitening[..., 1:].size)
        return as_record_fit(self.records, errors, parameters, 0, 0, self.layout.terms.reach)

    def corrected(self) -> Self:
        return self

    @property
    def parametrisation(self) -> NarxLayout:
        return self.layout

    @property
    def statistics(self) -> Statistics:
        is_coloured = self.minimum.objective.colour(self.minimum.errors).order > 0
        return super().statistics._replace(
            free=self.fit.objective.basis.shape[1], are_coloured=is_coloured
        )

    def in_users_units(self, root: Array) -> tuple[Parametrisation, Array, Array]:
        return self.layout, self.theta * self.layout.units, root * self.layout.units[:, None]

    def offset_and_drift(self) -> tuple[Array, Array]:
        return np.zeros(self.layout.outputs), np.zeros((self.layout.outputs, 0))

    def notes(self) -> Iterable[str]:
        inputs = enumerate(self.records.input_names, self.layout.outputs)
        absent = ", ".join(repr(name) for k, name in inputs if k not in self.layout.terms.channels)
        return *self.remarks, *[f"No effect was found of {absent}."] * bool(absent)

    def of_input(self, j: int) -> tuple[Array, int]:
        """One coefficient is needed, since the terms that are chosen are independent."""
        return np.asarray((self.layout.terms.channels == self.layout.outputs + j).any(axis=1)), 1

    @property
    def of_noise(self) -> Array:
        return np.zeros(len(self.theta), bool)

    def undetermined(self) -> list[Finding]:
        if not (self.records.layout.inputs and is_lone_step(self.records.experiments)):
            return []
        message = (
            "An input makes only one large move, which neither shows a nonlinearity nor leaves a "
            "stretch to test the model on. Use identify, or record many moves to many levels."
        )
        return [Finding(IdentifiabilityWarning(message))]

    def remedy(self) -> str:
        return (
            "Raise lags or terms, or leave them out. If the data chose them, the model lacks a "
            "noise model, which matters more to its predictions than to its simulations."
        )

    def unknown(self, mask: Array) -> Array:
        return np.asarray(UNDETERMINED * np.eye(len(mask))[:, mask])

    def excess(self, arx: ArxStage) -> Excess:
        return excess(self.fit, arx, whitened=True)

    @property
    def burn_in(self) -> int:
        return 0
