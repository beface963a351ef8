"""The search for a state-space model on complete records, and for its order."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from sysid.algebra.recursion import spectral_radius
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess_of, loss_on_window
from sysid.errors import DataError
from sysid.estimation import thresholds
from sysid.estimation.criterion import Criterion
from sysid.estimation.multistart import Batch, Multistart
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.objective import EXACT
from sysid.pem.problem import Problem
from sysid.progress import is_overdue
from sysid.structures.state_space.objective import (
    Innovations,
    StateSpaceObjective,
    full_pole_penalty,
    pole_penalty,
)
from sysid.structures.state_space.predictor_form import (
    LocalCoordinates,
    PredictorForm,
    parameter_count,
)
from sysid.structures.state_space.starts import (
    StateStarts,
    from_armax,
    slow_responses,
    with_slow_mode,
)
from sysid.wnsf.arx import ArxStage

StateFit: TypeAlias = Fit[StateSpaceObjective, Innovations]


def objective_of(problem: Problem, states: int) -> StateSpaceObjective:
    delays, experiments = problem.layout.input_delays, problem.filled_experiments
    return StateSpaceObjective(states, experiments, delays, problem.initial, problem.offset)


def state_excess(fit: StateFit, arx: ArxStage) -> Excess:
    loss = loss_on_window(fit.errors.residuals(), arx)
    return excess_of(loss * fit.inflation / fit.objective.inflation(), arx)


def best_errors(
    problem: Problem, states: int, forms: Iterable[PredictorForm], whitener: Array
) -> Innovations | None:
    """The errors of the form with the lowest loss; None if none is usable."""
    objective = objective_of(problem, states)
    found = (objective.errors(form, whitener) for form in forms)
    return min(filter(None, found), key=lambda errors: errors.loss, default=None)


def _affordable(objective: StateSpaceObjective, steps: int) -> int:
    """So many steps of a descent, or fewer for a model so large that they would take minutes."""
    return int(np.clip(thresholds.STATE_WORK / objective.states**2, thresholds.HEAT, steps))


class _OneOrder(Multistart[StateFit]):
    """The search at one order, whose starts are close to their minima."""

    budget = thresholds.ORDER_TRIAL
    lead = 0


class OrderScore:
    """The criterion of a state-space model, in which poles that hardly decay cost in full."""

    def __init__(self, problem: Problem) -> None:
        self._criterion = Criterion.of(problem)
        self._samples = problem.samples
        self._per_state = 2 * problem.layout.outputs + problem.layout.inputs
        self._further_experiments = len(problem.experiments) - 1

    def __call__(self, coordinates: LocalCoordinates, loss: float) -> float:
        in_loss = pole_penalty(coordinates, self._samples)
        of_slow_poles = full_pole_penalty(coordinates, self._samples) - in_loss
        penalty = self._penalty(len(coordinates.form.A))
        return self._criterion.deviance(loss) + penalty + of_slow_poles

    def loss_at(self, states: int, score: float) -> float:
        """The loss that a model must be below to have this score."""
        return self._criterion.loss_at(score - self._penalty(states))

    def _penalty(self, states: int) -> float:
        of_parameters = self._criterion.penalty(states * self._per_state)
        return of_parameters + states * self._further_experiments

    def walk(
        self,
        first: int,
        orders: range,
        reach: int,
        polish: Callable[[int, float], Fit[Any, Any] | None],
    ) -> dict[int, float]:
        """Polish the best order's neighbours until it stays the best. Returns their scores.

        `polish` takes an order, and the loss above which its fit is of no interest.
        """
        scores: dict[int, float] = {}
        pending = [first]
        while pending and not (scores and is_overdue()):
            rival = min(scores.values(), default=math.inf) + thresholds.CLOSE_CALL
            fit = polish(pending[0], self.loss_at(pending[0], rival))
            scores[pending[0]] = self(fit.errors.coordinates, fit.loss) if fit else math.inf
            best = best_order(scores)
            near = [n for n in orders if abs(n - best) <= reach and n not in scores]
            pending = sorted(near, key=lambda n: abs(n - best))
        return scores


def best_order(scores: Mapping[int, float]) -> int:
    return min(scores, key=scores.__getitem__)


class StateSearch:
    """Keeps the best fit so far of each order. Gaps are taken as filled."""

    def __init__(
        self, problem: Problem, arx_order: int, most: int = thresholds.MOST_STATES
    ) -> None:
        self._most = most
        self.problem = problem
        self.starts = StateStarts(problem, arx_order)
        self.fits: dict[int, StateFit] = {}
        self.polished = 0
        self._excerpt = problem.excerpt(arx_order)
        self._scanned: dict[int, Innovations | None] = {}

    @cached_property
    def orders(self) -> range:
        """The orders that the record can support."""
        layout = self.problem.layout
        of_state = parameter_count(1, layout.outputs, np.zeros(layout.inputs, bool))
        of_state += len(self.problem.experiments)
        values = self.problem.observations * layout.outputs
        supported = values // (thresholds.VALUES_PER_COORDINATE * of_state)
        highest = min(self._most, supported, self.starts.order * layout.outputs)
        return range(1, max(highest, 1) + 1)

    def given(self, states: int) -> StateFit:
        """The best model of this order."""
        if not self.rough(states):
            raise DataError(
                f"Too few samples for {states} states. Use a longer record, or lower nx."
            )
        if states > thresholds.MANY_STATES:
            return self.finished(states)
        if not self._is_adequate(self.fits[states]):
            self._look_further(states)
        if states > 1 and (slow := slow_responses(self.fits[states].errors)):
            self._polish(states - 1, self._reductions(states - 1))
            self._add_slow_mode(states - 1, slow)
        return self.finished(states)

    def rough(self, states: int) -> StateFit | None:
        """A fit from the better of the null-space estimate and the subspace start."""
        self._polish(states, [*self.starts.echelon(states), *self._from_scan(states)])
        return self.fits.get(states)

    def chosen(self) -> dict[int, float]:
        """The scores of the best order and of its neighbours."""
        scores = self._walk(self._scan())
        is_cramped = best_order(scores) > self._most - thresholds.ORDER_REACH
        if not (is_cramped or self._is_adequate(self.fits[best_order(scores)])):
            self._look_further(best_order(scores))
            scores = self._walk(best_order(self._scores()))
        best = best_order(scores)
        if best + 1 in self.orders and (slow := slow_responses(self.fits[best].errors)):
            self._add_slow_mode(best, slow)
            scores = self._scores()
            if best_order(scores) != best:
                scores = self._walk(best + 1)
        return scores

    def _scores(self) -> dict[int, float]:
        score = OrderScore(self.problem)
        return {n: score(fit.errors.coordinates, fit.loss) for n, fit in self.fits.items()}

    def _add_slow_mode(self, states: int, slow: list[tuple[float, Array]]) -> None:
        if fit := self.fits.get(states):
            larger = objective_of(self.problem, states + 1)
            self._polish(states + 1, with_slow_mode(fit.errors, slow, larger))

    def finished(self, states: int) -> StateFit:
        rough = self.fits[states]
        fit = descend(
            rough.objective, rough.errors, _affordable(rough.objective, thresholds.LAST_STEPS)
        )
        return Fit(fit.objective, fit.errors, rough.steps + fit.steps, fit.stop, fit.factor)

    def _scan(self) -> int:
        """The order whose subspace start scores best."""
        score, scores = OrderScore(self._excerpt), {}
        nearly_right = thresholds.NEARLY_RIGHT_RATIO * max(self.starts.arx.losses.min(), EXACT)
        for states in self.orders:
            self._from_scan(states)
            errors = self._scanned[states]
            scores[states] = score(errors.coordinates, errors.loss) if errors else math.inf
            best = best_order(scores)
            # Far below the plant's order, a further state may gain nothing for many orders.
            is_near = (leader := self._scanned[best]) and leader.loss < nearly_right
            if (is_near and states >= best + thresholds.ORDERS_AHEAD) or is_overdue():
                break
        return best_order(scores)

    def _walk(self, first: int) -> dict[int, float]:
        def polish(states: int, target: float) -> StateFit | None:
            if not self.fits:
                return self.rough(states)
            self._polish(states, [*self._from_scan(states), *self._reductions(states)], target)
            return self.fits.get(states)

        return OrderScore(self.problem).walk(first, self.orders, thresholds.ORDER_REACH, polish)

    def _from_scan(self, states: int) -> list[PredictorForm]:
        if states not in self._scanned:
            forms = self.starts.subspace(states)
            best = best_errors(self._excerpt, states, forms, self.starts.arx.whitener)
            self._scanned[states] = best and replace(best, trajectories=[])  # these are large
        errors = self._scanned[states]
        return [errors.coordinates.form] if errors else []

    def _reductions(self, states: int) -> list[PredictorForm]:
        above = min((n for n in self.fits if n > states), default=None)
        return [self.fits[above].errors.reduced(states)] if above else []

    def _polish(
        self, states: int, forms: Iterable[PredictorForm], target: float = math.inf
    ) -> None:
        """Descend from the best of these starts."""
        if self.fits and is_overdue():
            return
        errors = best_errors(self.problem, states, forms, self.starts.arx.whitener)
        search, objective = _OneOrder(), objective_of(self.problem, states)
        search.budget = search.budget._replace(
            max_iter=_affordable(objective, search.budget.max_iter)
        )
        search.found = self.fits.get(states)
        if search.polish([Batch(objective, [errors])], target):
            self.fits[states] = search.best
        self.polished += search.starts

    def _is_adequate(self, fit: StateFit) -> bool:
        """Whether the fit is as good as a high-order model that outlasts its memory."""
        deviations = state_excess(fit, self.starts.arx).deviations
        slowest = spectral_radius(fit.errors.coordinates.form.A)
        has_faded = slowest**self.starts.order < thresholds.FADED
        return fit.exact or (has_faded and deviations < thresholds.ADEQUATE_DEVIATIONS)

    def _look_further(self, states: int) -> None:
        """Polish each start of a longer high-order model, and a larger model's reduction."""
        if is_overdue():
            return
        longest = max(self.problem.arx_grid()[-1], self.starts.order)
        self.starts = StateStarts(self.problem, longest, whole_past=True)
        self._scanned.clear()
        larger = states + thresholds.ORDER_REACH
        for order in [states, larger] if larger in self.orders else [states]:
            for form in chain(self.starts.subspace(order), from_armax(self._excerpt, order)):
                self._polish(order, [form])
        self._polish(states, self._reductions(states))
