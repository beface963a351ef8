"""A structure and the records to fit it to, as both halves of the method see them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress, whitener_of
from sysid.algebra.polynomials import plant_radius
from sysid.algebra.states import most_states
from sysid.arrays import Array
from sysid.data.excerpts import excites_as_much
from sysid.data.experiments import Experiment, Initial
from sysid.data.signals import Declared
from sysid.errors import DataError, StructureError
from sysid.pem.active_set import along_bounds
from sysid.pem.fit import Fit
from sysid.pem.objective import Objective, Sandwich
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sandwich import ColouredSandwich
from sysid.pem.sensitivity import Regression
from sysid.wnsf.arx import (
    ArxStage,
    HighOrderModel,
    affordable_order,
    least_order,
    order_grid,
    usual_order,
)
from sysid.wnsf.blocks import Equations
from sysid.wnsf.incomplete import refilled
from sysid.wnsf.moments import moments_of, usable_rows
from sysid.wnsf.nullspace import NullSpaceFit

_EXCERPT = 2500, 20_000  # samples; the first rank starts, and the second tell any minima apart
_MEMORIES = 20  # in an excerpt, so that its initial state takes little of what it shows
_PIECES = 10  # a further experiment that can give no more than this part is not worth its state
_REWEIGHINGS = 8  # each leaves a small part of the error, unless outputs are seldom seen together
_WEIGHED = 0.1  # chi-squared that a better covariance could still gain
_ROUGH_STEPS, _ROUGH_CHANGE = 6, 1e-2  # of the weighted steps, for a start that will be polished


@dataclass(frozen=True)
class Problem(Objective[PredictionErrors]):
    """Equations, orders and constraints, with the experiments to fit them to.

    It gives WNSF its high-order model and equations, and is the objective that PEM minimises.
    """

    equations: Equations
    layout: Layout
    constraints: Constraints
    experiments: Sequence[Experiment]
    offset: bool
    output_names: Sequence[str]
    input_names: Sequence[str]
    initial: Initial = "estimate"
    start: int = 0  # these two are the predictor's, set so that several problems' losses compare
    burn_in: int | None = None
    radius: float = 1.0  # bounds the poles of the predictor
    arx_orders: Sequence[int] = ()  # those that the user gave, in rising order
    weighted_steps: int = _ROUGH_STEPS  # the most that the user allows
    free_states: int = 0  # how many of the free parameters are initial states
    declared: Sequence[Declared] = ()  # what the user has said of each input's loop

    @cached_property
    def feasible(self) -> FeasibleSet:
        return FeasibleSet(self.layout, self.constraints, self.radius)

    @cached_property
    def predictor(self) -> Predictor:
        settings = self.initial, self.offset, self.start, self.burn_in
        return Predictor(self.layout, self.experiments, *settings)

    @cached_property
    def samples(self) -> int:
        return sum(experiment.y.shape[1] for experiment in self.experiments)

    @cached_property
    def longest(self) -> int:
        """The number of samples in the longest experiment."""
        return max(len(experiment.y.T) for experiment in self.experiments)

    @cached_property
    def observations(self) -> int:
        """The number of samples less the gaps, on average over the outputs."""
        counts = (x.y.size if x.observed is None else x.observed.sum() for x in self.experiments)
        return int(sum(counts)) // self.layout.outputs

    @property
    def channels(self) -> int:
        return self.layout.outputs + self.layout.inputs

    @property
    def input_delays(self) -> list[int]:
        return self.layout.input_delays

    def plant_radius(self, errors: PredictionErrors) -> float:
        return plant_radius(errors.polynomials)

    def check_length(self) -> None:
        predictor, free = self.predictor, self.basis.shape[1]
        if self.burn_in and most_states(predictor.states) >= self.burn_in:
            raise DataError("Too few samples in each experiment or stretch for these orders.")
        if self.values <= free + predictor.nuisances:
            raise DataError(
                f"Too few samples: y has {self.observations}, for {free} parameters and "
                f"{predictor.nuisances} initial states and offsets. Use a longer record or "
                "lower orders."
            )

    # The objective

    @property
    def values(self) -> int:
        return self.predictor.values

    @property
    def nuisances(self) -> int:
        return self.predictor.nuisances

    @property
    def basis(self) -> Array:
        return self.feasible.basis

    def evaluate(self, theta: Array, previous: PredictionErrors) -> PredictionErrors | None:
        has_gaps = self.predictor.has_gaps  # then `errors` keeps the whitener up to date
        whitener = previous.whitener if has_gaps else whitener_of(previous.covariance)
        return self.errors(theta, whitener, clip=True)

    def linearise(self, errors: PredictionErrors) -> Array:
        return Regression(self.predictor, errors).factor()

    def directions(self, errors: PredictionErrors, factor: Array) -> Array:
        if not self.feasible.is_at_bound(errors.slowest):
            return self.basis
        return along_bounds(self.feasible, errors.polynomials, factor)

    def sandwich(self, errors: PredictionErrors) -> Sandwich | None:
        return ColouredSandwich(self.predictor, errors) if errors.colour.order else None

    # Starting points

    def errors(self, theta: Array, whitener: Array, clip: bool = False) -> PredictionErrors | None:
        """The prediction errors of `theta` made stable, or None if that cannot be done."""
        theta, slowest = self.stabilised(theta, clip)
        if slowest > self.feasible.limit:
            return None
        errors = self.predictor.errors(theta, whitener, slowest)
        if not math.isfinite(errors.loss):
            return None
        has_weights = self.predictor.has_gaps and self.layout.outputs > 1
        return self._reweighed(errors) if has_weights else errors

    def stabilised(self, theta: Array, clip: bool) -> tuple[Array, float]:
        return self.feasible.stabilised(theta, clip)

    def _reweighed(self, errors: PredictionErrors) -> PredictionErrors:
        """The errors under the noise covariance that they imply, which gaps make iterative."""
        for _ in range(_REWEIGHINGS):
            whitened = errors.whitener @ errors.covariance @ errors.whitener.T / errors.variance
            misfit = np.sum((whitened - np.eye(len(whitened))) ** 2) * self.predictor.samples / 2
            if misfit < _WEIGHED:
                break
            whitener = whitener_of(errors.covariance)
            trial = self.predictor.errors(errors.theta, whitener, errors.slowest)
            if not trial.loss < errors.loss:
                break
            errors = trial
        return errors

    def loss(self, theta: Array, whitener: Array) -> float:
        errors = self.errors(theta, whitener)
        return errors.loss if errors else math.inf

    def first_errors(self, thetas: Sequence[Array], whitener: Array) -> PredictionErrors:
        """The errors of the best of these starts or, if none is usable, of a start from zero."""
        found = [errors for theta in thetas if (errors := self.errors(theta, whitener))]
        if found:
            return min(found, key=lambda errors: errors.loss)
        if errors := self.errors(self.feasible.nearest(np.zeros(self.layout.size)), whitener):
            return errors
        if errors := self.errors(self.feasible.most_stable(), whitener):
            return errors
        raise self.no_stable_predictor()

    def no_stable_predictor(self) -> StructureError:
        return StructureError(
            "The constraints leave no stable C and F, and the predictor needs both. Loosen them, "
            "or use ARMAX for an unstable plant."
        )

    def refit(self, errors: PredictionErrors, letters: str) -> tuple[Array, float]:
        """Solve for polynomials that the errors are linear in. Returns θ and its squared error."""
        theta = errors.theta.copy()
        mask = self.layout.mask(letters)
        factor = Regression(self.predictor, errors, letters).factor()
        basis = self.feasible.directions(letters)
        step = basis @ regress((factor[:, :-1] @ basis).T, factor[:, -1])
        theta[mask] += step
        left = factor[:, -1] - factor[:, :-1] @ step
        return theta, float(left @ left)

    def completed(self, theta: Array, whitener: Array, letters: str) -> PredictionErrors | None:
        """The errors of `theta` once it has its best polynomials of these linear `letters`."""
        errors = self.errors(self.feasible.nearest(theta), whitener)
        if errors and self.layout.terms_of(letters):
            return self.errors(self.refit(errors, letters)[0], whitener)
        return errors

    # The paper's steps

    @cached_property
    def filled_experiments(self) -> Sequence[Experiment]:
        return refilled(self.experiments, self.input_delays)

    def arx(self, order: int | None = None, delays: Sequence[int] | None = None) -> ArxStage:
        """Step 1, by default at the usual order and with the problem's own delays."""
        order = order or self.first_arx_order()
        delays = delays or self.input_delays
        moments = moments_of(self.filled_experiments, delays, order, self.initial, self.offset)
        return ArxStage(moments)

    def null_space(self, arx: HighOrderModel, delays: Sequence[int] | None = None) -> NullSpaceFit:
        """Steps 2 and 3 on a high-order model with these `delays`, by default the layout's."""
        return NullSpaceFit(self.equations, self.feasible, arx, delays or self.input_delays)

    def rough_estimate(self, arx: HighOrderModel, delays: Sequence[int] | None = None) -> Array:
        """Steps 2 and 3, taken only as far as a start needs that will be polished."""
        steps = min(self.weighted_steps, _ROUGH_STEPS)
        return self.null_space(arx, delays).iterates(steps, _ROUGH_CHANGE)[-1]

    def first_estimate(self, arx: ArxStage, *others: Array) -> PredictionErrors:
        """The errors of the rough estimate from the longest of these models, or of a better θ."""
        return self.first_errors([self.rough_estimate(arx.model(arx.order)), *others], arx.whitener)

    def arx_rows(self, order: int) -> int:
        return sum(usable_rows(self.experiments, self.input_delays, order, self.initial))

    @cached_property
    def least_arx_order(self) -> int:
        return least_order(self.layout)

    def first_arx_order(self) -> int:
        least = self.least_arx_order
        if self.arx_orders:
            return max(self.arx_orders[-1], least)
        wanted = usual_order(self.samples, least)
        return affordable_order(self.arx_rows, self.channels, wanted, least)

    def arx_grid(self) -> list[int]:
        if self.arx_orders:
            return [max(order, self.least_arx_order) for order in self.arx_orders]
        return order_grid(self.arx_rows, self.samples, self.channels, self.least_arx_order)

    # Related problems

    def excerpt(self, memory: float = math.inf) -> Problem:
        """The problem on the head of a long record, as short as can stand for it.

        The inputs must move enough there, and it must far outlast a `memory` of so many samples.
        """
        length = int(np.clip(_MEMORIES * memory, *_EXCERPT))
        while 2 * length <= self.samples:
            experiments, remaining = [], length + self.predictor.start
            for part in self.experiments:
                if remaining > length // _PIECES + self.predictor.start:
                    experiments.append(part.part(samples=slice(remaining)))
                    remaining -= part.y.shape[1]
            if excites_as_much(
                *(np.hstack([x.u for x in own]) for own in (experiments, self.experiments))
            ):
                return replace(self, experiments=experiments)
            length *= 2
        return self

    def with_layout(self, layout: Layout) -> Problem:
        """Other orders or delays, which the constraints no longer apply to."""
        return replace(self, layout=layout, constraints=Constraints.none(layout.size))

    def with_noise_model(self, orders: Array) -> Problem:
        """The problem with D of these orders, for a layout that leaves D to the solver."""
        layout = self.layout.changed(D=orders)
        matrix = np.zeros((len(self.constraints.values), layout.size))
        matrix[:, ~layout.mask("D")] = self.constraints.matrix[:, ~self.layout.mask("D")]
        constraints = Constraints(matrix, self.constraints.values)
        return replace(self, layout=layout, constraints=constraints)

    def of_output(self, row: int) -> tuple[Problem, Array]:
        """The problem of one output alone, and which of the parameters are its."""
        mask = np.zeros(self.layout.size, bool)
        for term in self.layout.terms.values():
            mask[term.place] = term.row == row
        problem = replace(
            self,
            layout=self.layout.of_output(row),
            constraints=self.constraints.within(mask),
            experiments=[x.part(outputs=slice(row, row + 1)) for x in self.experiments],
        )
        return problem, mask


RecordFit: TypeAlias = Fit[Problem, PredictionErrors]
P = TypeVar("P", bound=Problem)
