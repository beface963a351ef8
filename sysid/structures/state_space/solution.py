"""A state-space fit and its own checks, as the later stages of the pipeline see them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.algebra.roots import eigenvalue_derivatives
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess
from sysid.diagnostics.excitation import Finding
from sysid.errors import DataError, IdentifiabilityWarning
from sysid.estimation import thresholds
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution, Statistics
from sysid.pem.colour import Colour
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.objective import EXACT
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.state_space.drift import SlowModes, drift_radii, radius_below
from sysid.structures.state_space.gaps import GappyFit, ThroughArmax
from sysid.structures.state_space.predictor_form import LocalCoordinates
from sysid.structures.state_space.search import StateFit, objective_of, state_excess
from sysid.structures.state_space.summary import on_drift, on_order, on_predictor
from sysid.structures.state_space.system import StateSpaceLayout, StateSpaceSystem
from sysid.wnsf.arx import ArxStage

_NUDGE = 1e-7  # of a coordinate, over which A changes in a straight line
_DRIFT_COST = 40.0  # chi-squared; a larger loss shows that the test's linearisation did not hold
_ANGLES = np.geomspace(0.01, 3, 8)  # rad/sample, at which the response's errors are looked at
_BY_CHANCE = 2.5  # chi-squared for each parameter, which a state that fits noise seldom exceeds


@dataclass(frozen=True, kw_only=True)
class StateSpaceSolution(Solution):
    """A state-space fit, on filled records or on the exact likelihood that those led to."""

    minimum: StateFit | GappyFit
    filled: StateFit  # on the records with their gaps filled
    records: Problem
    scores: dict[int, float] = field(default_factory=dict)  # of the orders, if one was chosen
    expected_drift: int = 0  # the states that the start left to the noise
    drift_radius: float | None = None  # the modes beyond it belong to the noise alone

    @staticmethod
    def of(fit: StateFit, records: Problem, scaling: Scaling, arx: ArxStage) -> StateSpaceSolution:
        """The solution of a fit to the records with their gaps filled."""
        return StateSpaceSolution(
            minimum=fit, filled=fit, records=records, scaling=scaling, arx=arx
        )

    @property
    def problem(self) -> Problem:
        return self.records

    @property
    def coordinates(self) -> LocalCoordinates:
        return self.minimum.errors.coordinates

    @cached_property
    def fit(self) -> RecordFit:
        view = self._in_armax
        return Fit(view.objective.problem, view.errors.errors, view.steps, view.stop)

    def corrected(self) -> Self:
        """The solution with its slow modes left to the noise, if no input is seen to move them."""
        fit: Any = self.minimum
        samples = self.problem.samples
        radii = [] if fit.exact else drift_radii(self._system, samples, self.expected_drift)
        for radius in radii:
            slow = SlowModes(self._system, self._plain_root, radius, samples)
            if slow.are_driven:
                continue
            errors = fit.objective.errors(slow.undriven.predictor(), self.coordinates.whitener)
            if errors and fit.objective.values * math.log(errors.loss / fit.loss) < _DRIFT_COST:
                fit = replace(fit, errors=errors, factor=None)
                apart = replace(self, minimum=fit, filled=self.filled if self._is_exact else fit)
                radius_of_drift = radius_below(apart._system, slow.count)
                return replace(
                    apart, drift_radius=radius_of_drift, warnings=(*self.warnings, *slow.doubts())
                )
        return self

    def stabilised(self) -> Self:
        stable = super().stabilised()
        if stable is self:
            return self
        filled: Any = self.filled if self._is_exact else stable.minimum
        return replace(stable, filled=filled, drift_radius=None)

    def free_poles(self, errors: Any) -> tuple[Array, Array]:
        coordinates = errors.coordinates
        A = coordinates.form.innovation_form()[0]
        steps = _NUDGE * np.eye(len(errors.theta))
        changes = np.array([coordinates.moved(x).innovation_form()[0] - A for x in steps]) / _NUDGE
        poles, by_entry = eigenvalue_derivatives(A)
        return poles, np.tensordot(changes, by_entry, 2)

    # The estimate

    @cached_property
    def parametrisation(self) -> StateSpaceLayout:
        layout = self.problem.layout
        return StateSpaceLayout(self.minimum.objective.states, layout.outputs, layout.input_delays)

    @property
    def theta(self) -> Array:
        return self._estimate[0].coefficients

    @property
    def root(self) -> Array:
        return self._estimate[1]

    @cached_property
    def statistics(self) -> Statistics:
        layout, offsets = self.parametrisation, self.problem.offset * self.problem.layout.outputs
        judged = self._in_armax if self._has_gaps else self.minimum
        uses_armax = self._has_gaps or self._is_exact
        covariance = (self.fit if uses_armax else self.filled).errors.covariance
        undriven = self._estimate[0].drifting * layout.inputs
        return Statistics(
            covariance=covariance,
            inflation=judged.inflation,
            loss=self.fit.loss if uses_armax else loss_of(covariance),
            free=len(self.minimum.objective.basis) + offsets - undriven,
            further_states=max(judged.objective.nuisances - offsets - layout.states, 0),
            samples=judged.objective.values // layout.outputs,
            are_coloured=self._is_coloured,
        )

    def offset_and_drift(self) -> tuple[Array, Array]:
        outputs, inputs = self._system.shape
        if self._is_exact or self._system.resting(np.zeros(inputs)) is None:
            return super().offset_and_drift()
        gain = self._system.plant_response(np.zeros(1))[0][0].real
        offset = self.scaling.offset_of(self.filled.errors.offset, gain)
        return offset * self.problem.offset, np.zeros((outputs, 0))

    def notes(self) -> Iterator[str]:
        yield from on_order(self.scores)
        yield from on_drift(self._estimate[0].drifting)
        yield from on_predictor(self.coordinates.form, self.problem.samples)

    # What the checks ask

    def of_input(self, j: int) -> tuple[Array, int]:
        layout = self.parametrisation
        per_output = layout.states / layout.outputs
        return layout.of_input(j), math.floor(per_output) + math.ceil(per_output)

    @property
    def of_noise(self) -> Array:
        return np.char.startswith(self.parametrisation.names, "K")

    def undetermined(self) -> list[Finding]:
        found = [*undetermined_inputs(self.problem, *self._estimate)]
        if not (found or self.scores):
            found += spare_state(self.problem, self.filled)
        return [Finding(warning) for warning in found]

    def remedy(self) -> str:
        further = "" if self.scores else ", and raise nx or leave it out"
        return f"Check the delays with estimate_delay{further}."

    def unknown(self, mask: Array) -> Array:
        return np.asarray(UNDETERMINED * np.eye(len(mask))[:, mask])

    def residuals(self) -> list[Array]:
        return self.filled.errors.residuals()

    def excess(self, arx: ArxStage) -> Excess:
        return excess(self.fit, arx, False) if self._has_gaps else state_excess(self.filled, arx)

    @property
    def burn_in(self) -> int:
        return super().burn_in if self._is_exact else 0

    @property
    def _is_exact(self) -> bool:
        return isinstance(self.minimum.objective, ThroughArmax)

    @property
    def _has_gaps(self) -> bool:
        return self.problem.observations < self.problem.samples

    @cached_property
    def _in_armax(self) -> GappyFit:
        """The minimum as its equivalent ARMAX model sees it."""
        if self._is_exact:
            return cast(GappyFit, self.minimum)
        objective = ThroughArmax(self.problem, self.coordinates.form)
        errors = objective.errors(self.coordinates.form, self.coordinates.whitener)
        if errors is None:
            raise DataError(
                f"{objective.states} states are too many for this record. Use a longer one, a "
                "lower rate of sampling, or a lower nx."
            )
        return Fit(objective, errors, self.minimum.steps, self.minimum.stop)

    @cached_property
    def _system(self) -> StateSpaceSystem:
        """The system in the basis of the descent."""
        return self.parametrisation.of_predictor(self.coordinates.form)

    @cached_property
    def _estimate(self) -> tuple[StateSpaceSystem, Array]:
        """The system and the root of its covariance, with any drift in the last states."""
        root = self._root_from(self._in_armax) if self._is_coloured else self._plain_root
        if not self.drift_radius:
            return self._system, root
        slow = SlowModes(self._system, root, self.drift_radius, self.problem.samples)
        return slow.undriven, slow.undriven_root

    @cached_property
    def _is_coloured(self) -> bool:
        """Whether the covariance takes the sandwich form."""
        if not self._is_exact:
            errors = self.filled.errors
            whitened = [x.errors for x in errors.trajectories]
            colour = Colour(whitened, errors.loss, has_noise_model=True)
            if not (colour.order and self._in_armax.objective.is_affordable):
                return False
        return self.fit.errors.colour.order > 0

    @cached_property
    def _plain_root(self) -> Array:
        return self._root_from(self.minimum)

    def _root_from(self, fit: StateFit | GappyFit) -> Array:
        """A root of the matrices' covariance, which holds no change of the state's basis."""
        fit = replace(fit, factor=None)  # the last step's was in other coordinates
        steps = map(self.coordinates.tangent, fit.objective.basis)
        tangents = [self.parametrisation.parameters(x) for x in steps]
        return self._system.without_change_of_basis(np.transpose(tangents) @ fit.root)


def undetermined_inputs(
    problem: Problem, system: StateSpaceSystem, root: Array
) -> Iterator[IdentifiabilityWarning]:
    """A warning of inputs whose effect is mostly less certain than the outputs are large."""
    G, derivative = system.plant_response(_ANGLES)
    errors = np.linalg.norm(np.tensordot(root.T, derivative, 1), axis=0)
    worst = np.median(errors / np.maximum(np.abs(G), 1), axis=0).max(axis=0)
    if names := [repr(problem.input_names[j]) for j in np.flatnonzero(worst > 1).tolist()]:
        yield IdentifiabilityWarning(
            f"The data do not determine the effect of {', '.join(names)}: the order is not "
            "identifiable, or the input excites too little (in closed loop, the setpoint must "
            "move). Lower nx, or record a richer experiment."
        )


def spare_state(problem: Problem, fit: StateFit) -> Iterator[IdentifiabilityWarning]:
    """A warning if one state fewer fits as well, but for chance."""
    states, layout = fit.objective.states, problem.layout
    if states == 1:
        return
    by_chance = _BY_CHANCE * (2 * layout.outputs + layout.inputs) + len(problem.experiments)
    target = fit.loss * math.exp(by_chance / (problem.observations * layout.outputs))
    objective = objective_of(problem, states - 1)
    errors = objective.errors(fit.errors.reduced(states - 1), fit.errors.coordinates.whitener)
    if not errors or errors.loss >= thresholds.NEARLY_RIGHT_RATIO * max(target, EXACT):
        return
    smaller = descend(objective, errors, *thresholds.ROUGH, target)
    if smaller.loss < target or smaller.exact:
        yield IdentifiabilityWarning(
            f"The data do not support {states} states: {states - 1} fit them as well, so a mode of "
            "this model is only noise. Lower nx, or leave it out."
        )
