"""What a solver is asked to solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.errors import DataError, StructureError
from sysid.pem.predictor import Initial, PredictionErrors, Predictor
from sysid.pem.transients import most_states
from sysid.wnsf.arx import ArxStage, affordable_order, usable_rows, usual_order
from sysid.wnsf.blocks import Equations

_GRID_REGRESSORS = 600


@dataclass(frozen=True)
class Problem:
    """Equations, orders and constraints, with the experiments to fit them to."""

    equations: Equations
    layout: Layout
    constraints: Constraints
    experiments: Sequence[Experiment]
    offset: bool
    input_names: Sequence[str]
    initial: Initial = "estimate"
    start: int = 0  # these two are the predictor's, set so that several problems' losses compare
    burn_in: int | None = None
    radius: float = 1.0  # bounds the poles of the predictor

    @cached_property
    def feasible(self) -> FeasibleSet:
        return FeasibleSet(self.layout, self.constraints, self.radius)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(
            self.layout, self.experiments, self.initial, self.offset, self.start, self.burn_in
        )

    @cached_property
    def samples(self) -> int:
        return sum(experiment.y.shape[1] for experiment in self.experiments)

    def check_length(self) -> None:
        predictor, free = self.predictor, self.feasible.basis.shape[1]
        if self.burn_in and most_states(predictor.states) >= self.burn_in:
            raise DataError("Too few samples in each experiment or stretch for these orders.")
        if predictor.samples * self.layout.outputs <= free + predictor.nuisances:
            raise DataError(
                f"Too few samples: y has {self.samples}, for {free} parameters and "
                f"{predictor.nuisances} initial states and offsets. Use a longer record or "
                "lower orders."
            )

    def errors(self, theta: Array, whitener: Array, clip: bool = False) -> PredictionErrors | None:
        """The prediction errors of `theta` made stable, or None if that cannot be done."""
        theta, slowest = self.feasible.stabilised(theta, clip)
        if slowest > self.feasible.limit:
            return None
        errors = self.predictor.errors(theta, whitener, slowest)
        return errors if math.isfinite(errors.loss) else None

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
        raise self.no_stable_predictor()

    def no_stable_predictor(self) -> StructureError:
        return StructureError(
            "The constraints leave no stable C and F, and the predictor needs both. Loosen them, "
            "or use ARMAX for an unstable plant."
        )

    def arx(self, order: int) -> ArxStage:
        return ArxStage(
            self.experiments, self.layout.input_delays, order, self.initial, self.offset
        )

    def arx_rows(self, order: int) -> int:
        return sum(usable_rows(self.experiments, self.layout.input_delays, order, self.initial))

    @cached_property
    def delay_span(self) -> int:
        """The lags of the high-order model that B reaches over."""
        first = self.layout.input_delays
        return max([0] + [t.lags.stop - first[t.column] for t in self.layout.terms_of("B")])

    @cached_property
    def least_arx_order(self) -> int:
        """The order that gives at least as many equations as there are unknowns."""
        degree = self.layout.degree
        plant = self.delay_span + degree["F"]
        return max(max(plant, degree["A"] + degree["D"]) + degree["C"], 1)

    def _affordable(self, wanted: int) -> int:
        delays = self.layout.input_delays
        return affordable_order(
            self.experiments, delays, self.initial, wanted, self.least_arx_order
        )

    def first_arx_order(self) -> int:
        return self._affordable(usual_order(self.samples, self.least_arx_order))

    def arx_grid(self) -> list[int]:
        """ARX orders from the lowest that is useful to the highest that the record supports."""
        channels = self.layout.outputs + self.layout.inputs
        wanted = min(_GRID_REGRESSORS // channels, self.samples // 10)
        highest = self._affordable(max(wanted, self.first_arx_order()))
        lowest = min(max(2 * self.least_arx_order, 8), highest)
        count = 1 + round(math.log(highest / lowest, 1.5))
        return sorted({round(order) for order in np.geomspace(highest, lowest, count)})

    def with_layout(self, layout: Layout) -> Problem:
        """Other orders or delays, which the constraints no longer apply to."""
        return replace(self, layout=layout, constraints=Constraints.none(layout.size))

    def with_noise_model(self, orders: Array) -> Problem:
        """The problem with D of these orders, for a layout that leaves D to the solver."""
        layout = self.layout.changed(D=orders)
        matrix = np.zeros((len(self.constraints.values), layout.size))
        matrix[:, ~layout.mask("D")] = self.constraints.matrix[:, ~self.layout.mask("D")]
        return replace(
            self, layout=layout, constraints=Constraints(matrix, self.constraints.values)
        )

    def of_output(self, row: int) -> tuple[Problem, Array]:
        """The problem of one output alone, and which of the parameters are its."""
        mask = np.zeros(self.layout.size, bool)
        for term in self.layout.terms.values():
            mask[term.place] = term.row == row
        problem = replace(
            self,
            layout=self.layout.of_output(row),
            constraints=self.constraints.within(mask),
            experiments=[part._replace(y=part.y[row : row + 1]) for part in self.experiments],
        )
        return problem, mask
