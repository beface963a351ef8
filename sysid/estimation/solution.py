"""A minimum, as the later stages of the pipeline see it whatever the kind of model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess
from sysid.diagnostics.excitation import Finding
from sysid.errors import StabilityWarning, SysidWarning
from sysid.estimation.feedback_gaps import without_feedback_bias
from sysid.estimation.scaling import Scaling
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.fit import Fit
from sysid.pem.problem import Problem, RecordFit
from sysid.pem.restricted import restricted_step
from sysid.pem.stability import stabilised
from sysid.wnsf.arx import ArxStage

_TRUSTED_STEP = 4.0  # chi-squared; a correction that costs more has left the quadratic region


@dataclass(frozen=True, kw_only=True)
class Solution(ABC):
    """A fit to signals of unit size, and how it was reached.

    The defaults hold for a kind whose objective is a `Problem`.
    """

    minimum: Fit[Any, Any]
    scaling: Scaling
    arx: ArxStage  # the longest high-order model on the way, by which the fit is judged
    starts: int = 0  # these three are as in `Report`
    arx_order: int | None = None
    iterations: int = 0
    warnings: tuple[SysidWarning, ...] = ()  # that arose while it was fitted

    @property
    def fit(self) -> RecordFit:
        """The minimum, with the prediction errors of the general predictor."""
        return self.minimum

    @property
    def problem(self) -> Problem:
        """The records and the delays."""
        return self.fit.objective

    def corrected(self) -> Self:
        """The solution without the biases of gaps under feedback, and of drifting noise."""
        fit, warnings = without_feedback_bias(self.fit)
        return replace(self, minimum=_restricted(fit), warnings=(*self.warnings, *warnings))

    def stabilised(self) -> Self:
        """The solution with a stable plant, and with a warning if that had to be imposed."""
        fit = stabilised(self.minimum, self.free_poles, self.problem.samples)
        if fit is self.minimum:
            return self
        message = (
            "The best fit is unstable, so Stable() holds a pole at a time constant about as long "
            "as the record. The static gain then means little. If the plant integrates, use "
            "Integrator()."
        )
        return replace(self, minimum=fit, warnings=(*self.warnings, StabilityWarning(message)))

    def free_poles(self, errors: Any) -> tuple[Array, Array]:
        """The poles that a stable predictor leaves free to grow, and their derivatives by θ."""
        return np.empty(0), np.empty((len(errors.theta), 0))

    # The estimate

    @property
    @abstractmethod
    def parametrisation(self) -> Parametrisation:
        """What the entries of `theta` mean."""

    @property
    def theta(self) -> Array:
        return self.minimum.theta

    @property
    def root(self) -> Array:
        """A square root of the covariance of `theta`."""
        return self.minimum.root

    @property
    def statistics(self) -> Statistics:
        fit, predictor = self.fit, self.fit.objective.predictor
        return Statistics(
            covariance=fit.errors.covariance,
            inflation=fit.inflation,
            loss=fit.loss,
            free=fit.objective.basis.shape[1] + self.problem.offset * self.problem.layout.outputs,
            samples=predictor.samples,
            further_states=predictor.further_states,
            are_coloured=fit.errors.colour.order > 0,
        )

    def in_users_units(self, root: Array) -> tuple[Parametrisation, Array, Array]:
        """The parametrisation, θ and this root of its covariance, for the signals as given."""
        scales = self.scaling.of_parameters(self.parametrisation)
        return self.parametrisation, self.theta * scales, root * scales[:, None]

    def offset_and_drift(self) -> tuple[Array, Array]:
        """The outputs at zero input, in the user's units and as an `Estimate` holds them."""
        return self.scaling.offset_and_drift(self.fit.objective.predictor, self.fit.errors)

    def notes(self) -> Iterable[str]:
        """What the summary should point out."""
        return ()

    # What the checks ask

    @abstractmethod
    def of_input(self, j: int) -> tuple[Array, int]:
        """A mask of the parameters that input j determines, and how many one channel has."""

    @property
    def of_noise(self) -> Array:
        """A mask of the parameters that belong to the noise model alone."""
        return self.fit.objective.predictor.mask("CD")

    @abstractmethod
    def undetermined(self) -> list[Finding]:
        """What the record leaves open, although its inputs are rich enough."""

    @abstractmethod
    def remedy(self) -> str:
        """What to try if a high-order model predicts much better."""

    def causes_of_misfit(self, is_poor: bool) -> Iterable[SysidWarning]:
        """Signs that the structure cannot hold the plant, such as an unstable pole."""
        return ()

    def unknown(self, mask: Array) -> Array:
        """Further columns of the root, which mark these parameters as undetermined."""
        basis = self.minimum.objective.basis
        free = basis[:, basis[mask].any(axis=0)]
        sizes = self.minimum.objective.sizes(self.minimum.errors)[:, None]
        return np.asarray(UNDETERMINED * free / np.abs(free / sizes).max(axis=0))

    def residuals(self) -> list[Array]:
        """The prediction errors of each experiment."""
        return self.fit.errors.residuals()

    def excess(self, arx: ArxStage) -> Excess:
        """How far the loss lies above this high-order model's, not counting unmodelled colour."""
        layout = self.fit.objective.layout
        orders = sum(layout.orders[letter].diagonal() for letter in "ACD")
        return excess(self.fit, arx, whitened=not np.all(orders))

    @property
    def fits_levels(self) -> bool:
        """Whether the outputs' levels at rest are fitted."""
        return self.problem.offset

    @property
    def may_lack_offset(self) -> bool:
        """Whether a missing offset could be the cause of what is wrong with the fit."""
        return True

    @property
    def is_unfinished(self) -> bool:
        """Whether the descent stopped before the parameters that users see had settled."""
        return not self.minimum.stop.is_solution

    @property
    def burn_in(self) -> int:
        """The samples of each experiment that served only to find its initial state."""
        return self.fit.objective.predictor.burn_in


class Statistics(NamedTuple):
    """The size of a solution's prediction errors, and what they were computed from."""

    covariance: Array
    inflation: float  # what makes that covariance unbiased
    loss: float
    free: int  # these two are as in `Estimate`
    further_states: int
    samples: int
    are_coloured: bool


def _restricted(fit: RecordFit) -> RecordFit:
    """The fit after a step on the restricted likelihood, if its noise model drifts."""
    problem = fit.objective
    if fit.exact or not fit.stop.is_solution or not problem.layout.degree["D"]:
        return fit
    step = restricted_step(problem.predictor, fit.errors, fit.root)
    errors = None if step is None else problem.evaluate(fit.theta + step, fit.errors)
    if errors and problem.values * math.log(errors.loss / fit.loss) < _TRUSTED_STEP:
        return Fit(problem, errors, fit.steps + 1, fit.stop)
    return fit
