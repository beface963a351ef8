"""A fit of a grey box, as the later stages of the pipeline see it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.recursion import spectral_radius
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess
from sysid.diagnostics.excitation import Finding
from sysid.errors import DataWarning, SysidWarning
from sysid.estimation.feedback_gaps import unaffected_by_feedback
from sysid.estimation.solution import Solution, Statistics
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.given_errors import as_record_fit
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.grey_box.identifiability import open_ends
from sysid.structures.grey_box.objective import GreyFit
from sysid.structures.grey_box.system import GreyLayout
from sysid.wnsf.arx import ArxStage

_STEADY = 2.0  # times its own variation; the mean of the slowest noise that is allowed stays below
_VISIBLE = 0.2  # of the output's variation
_OF_SIMULATOR = (
    "The equations hold only roughly, so the parameters are those that simulate the record best."
)


@dataclass(frozen=True, kw_only=True)
class GreySolution(Solution):
    """The parameters of `minimum`, with the noise model of `predictor`. They may be one fit.

    Unlike other solutions it is in the user's units throughout, as the equations are.
    """

    minimum: GreyFit
    predictor: GreyFit
    records: Problem
    layout: GreyLayout
    hidden: Array  # moves of the coordinates that change nothing of the plant, as columns

    @property
    def problem(self) -> Problem:
        return self.records

    @cached_property
    def fit(self) -> RecordFit:
        objective, errors = self.predictor.objective, self.predictor.errors
        unmixing, deviations = (x[0] for x in errors.filter.steady[1:])
        colouring = np.linalg.inv(unmixing) * deviations / self.scaling.y_size[:, None]
        own = self.minimum.objective.parameters.is_free.sum() + objective.noise.size - 1
        return as_record_fit(
            self.records,
            [colouring @ x.whitened for x in errors.runs],
            parameters=int(own),
            states=objective.free_states,
            radius=spectral_radius(objective.linear(errors.plant).A),
        )

    def corrected(self) -> Self:
        """The solution with a warning if feedback has acted on most of what its gaps hide."""
        if not self.fit.objective.predictor.has_gaps:
            return self
        return replace(self, warnings=(*self.warnings, *unaffected_by_feedback(self.fit)[1]))

    # The estimate

    @property
    def parametrisation(self) -> GreyLayout:
        return self.layout

    @property
    def _z(self) -> Array:
        return self.minimum.theta[: len(self.minimum.objective.parameters)]

    @cached_property
    def _root(self) -> Array:
        """A root of the covariance of the parameters' coordinates, and of the noise parameters."""
        own, predictor = self.minimum.root, self.predictor
        if predictor is self.minimum:
            root = own[: predictor.objective.size]
        else:
            of_noise = predictor.root[len(self._z) : predictor.objective.size]
            root = np.asarray(block_diag(own[: len(self._z)], of_noise))
        hidden = np.pad(UNDETERMINED * self.hidden, [(0, len(root) - len(self._z)), (0, 0)])
        return np.hstack([root, hidden])

    @property
    def theta(self) -> Array:
        values = self.minimum.objective.parameters.values(self._z)[self.layout.reported]
        return np.append(values, self.predictor.objective.split(self.predictor.theta)[1])

    @property
    def root(self) -> Array:
        slopes = self.minimum.objective.parameters.slopes(self._z)[:, None]
        own, of_noise = np.split(self._root, [len(self._z)])
        root = np.vstack([(slopes * own)[self.layout.reported], of_noise])
        return np.asarray(np.linalg.qr(root.T, mode="r")).T

    @property
    def statistics(self) -> Statistics:
        objective = self.minimum.objective
        each = objective.free_states // max(objective.unknown_states, 1)
        problem = self.fit.objective
        return super().statistics._replace(
            free=problem.basis.shape[1] - problem.free_states,
            further_states=max(objective.free_states - each, 0),
            are_coloured=objective.colour(self.minimum.errors).order > 0,
        )

    def offset_and_drift(self) -> tuple[Array, Array]:
        offset = self.minimum.objective.linear(self.minimum.errors.plant).offset
        return offset, np.zeros((len(offset), 0))

    def notes(self) -> Iterator[str]:
        if self.predictor is not self.minimum:
            yield _OF_SIMULATOR

    # What the checks ask

    def of_input(self, j: int) -> tuple[Array, int]:
        """No input need determine anything, as `undetermined` judges the parameters themselves."""
        return np.zeros(len(self.theta), bool), 0

    @property
    def of_noise(self) -> Array:
        return np.arange(len(self.theta)) >= len(self.layout.reported)

    def undetermined(self) -> list[Finding]:
        return [*map(Finding, open_ends(self.minimum.objective.parameters, self._z, self._root))]

    def remedy(self) -> str:
        return (
            "The equations may lack a mode, a dead time or a nonlinearity, so the parameters may "
            "be further off than their standard errors say. Check them and the units, or try "
            "other guesses."
        )

    def causes_of_misfit(self, is_poor: bool) -> Iterator[SysidWarning]:
        """A warning if coloured noise stands in for a constant, which a simulation would lack."""
        objective, errors = self.predictor.objective, self.predictor.errors
        (A, C, *_), n = errors.filter.form, objective.noise.states
        if spectral_radius(A[:n, :n]) > 1 - 1 / objective.samples:
            return
        gains = C[:, n:] + C[:, :n] @ np.linalg.solve(np.eye(n) - A[:n, :n], A[:n, n:])
        shifts = gains @ np.hstack(errors.states)[n:]
        limits = np.maximum(_STEADY * shifts.std(axis=1), _VISIBLE * objective.y_sizes)
        for k in np.flatnonzero(np.abs(shifts.mean(axis=1)) > limits).tolist():
            yield DataWarning(
                f"The output {self.records.output_names[k]!r} lies about {shifts[k].mean():.2g} "
                "from where the equations put it, so their simulation is off by that much. Add a "
                "constant to them as a parameter, or give a linear system offset=True."
            )

    def unknown(self, mask: Array) -> Array:
        return np.eye(len(mask))[:, mask]

    def excess(self, arx: ArxStage) -> Excess:
        return excess(self.fit, arx, whitened=False)

    @property
    def fits_levels(self) -> bool:
        return True

    @property
    def may_lack_offset(self) -> bool:
        return self.layout.trajectories is None and self.excess(self.arx).is_large

    @property
    def burn_in(self) -> int:
        return 0
