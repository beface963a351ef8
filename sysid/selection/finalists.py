"""The few models that get a full fit, one from each kind of search."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.data.experiments import Initial
from sysid.data.moves import may_be_step_test
from sysid.errors import DataError, StructureError, SysidWarning
from sysid.estimation.criterion import Criterion
from sysid.estimation.initial_state import best_initial_state
from sysid.estimation.kind import Kind
from sysid.estimation.pipeline import fit_screened
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import PEM, WNSF, InitialOption
from sysid.estimation.thresholds import ADEQUATE_DEVIATIONS, MOST_STATES
from sysid.model import Model
from sysid.model.base import estimate_of, kind_of
from sysid.model.estimate import Estimate
from sysid.pem.objective import unbiasing
from sysid.pem.problem import Problem, RecordFit
from sysid.preprocess.onset import onsets
from sysid.progress import is_overdue
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from sysid.selection.stepwise.search import StepwiseSearch
from sysid.selection.stepwise.space import Scope, SearchSpace
from sysid.selection.stepwise.stages import SearchResult, search_output
from sysid.selection.workers import Tick, Workers
from sysid.structures.polynomial.structures import ARX
from sysid.structures.state_space.kind import StateSpaceKind
from sysid.structures.state_space.structure import SS


class Finalist(NamedTuple):
    model: Model
    warnings: list[SysidWarning]
    score: float
    results: tuple[SearchResult, ...] = ()  # of a polynomial model, for each output or for all


class Refit(NamedTuple):
    """A candidate's fit from one kind of initial state."""

    fit: RecordFit


def _refit(space: SearchSpace, model: PolynomialModel, initial: Initial) -> Refit:
    cache = space.cache(model, initial)
    return Refit(cache.fit_at(cache.scaled(model), np.eye(space.problem.layout.outputs)))


class Finalists:
    """Runs the searches. Each output has its own, unless constraints or shared poles tie them."""

    def __init__(self, space: SearchSpace, workers: Workers) -> None:
        self._space, self._workers, family = space, workers, space.family
        outputs = space.problem.layout.outputs
        has_channels = family.separate().classes
        is_split = outputs > 1 and has_channels and not family.constraints
        self._rows: list[int | None] = [*range(outputs)] if is_split else [None]
        self._may_share = family.has_state_space and (outputs > 1 or not family.classes)
        self.initial: Initial = "estimate"  # until a search has found a better
        coordinates = thresholds.COORDINATES * math.sqrt(space.problem.observations * outputs)
        supported = int(coordinates) // (outputs + space.problem.channels)
        self._most_states = min(max(supported, 1), MOST_STATES)

    def by_prediction(self) -> list[Finalist]:
        """The finalists, with the best predictor first."""
        space = self._space
        if not space.family.classes:
            return self._in_state_space(None, self._most_states)
        if not self._may_share:
            finalists = [self._by_channel(Scope.PREDICTION)]
            if self._rows != [None] and space.family.shared().classes:
                finalists += self._workers.map(with_shared_poles, [(self.initial,)])
        elif self._lags_suffice():
            finalists = self._from_channels()
        else:
            finalists = self._from_shared_poles()
        return sorted(finalists, key=lambda x: x.score)

    def by_simulation(self, finalists: Sequence[Finalist]) -> Iterator[Finalist]:
        """The plant that simulates best, if it is allowed and not yet among the finalists."""
        known = next((x.results for x in finalists if x.results), ())
        is_new = not known or any(x.best.letters - set("BF") for x in known)
        if is_new and self._space.family.without_noise().classes and not is_overdue():
            results = self._results(self.initial, Scope.SIMULATION, known)
            yield fitted(self._space, self.initial, results)

    def plain(self, finalists: Sequence[Finalist]) -> Iterator[Finalist]:
        """A high-order ARX model, and a state-space one if there is none yet, where allowed."""
        space = self._space
        delays = np.array([estimate_of(x.model).system.delays for x in finalists])
        shortest = np.where(delays < 0, np.inf, delays).min(axis=(0, 1))
        # A finalist in doubt may have its delays wrong too.
        shortest = np.minimum(shortest, [x or 0 for x in self._delays(())])
        nk = np.maximum(shortest - thresholds.EARLIER_LAGS, space.earliest).astype(int).tolist()
        with suppress(DataError, StructureError):
            if ARX in space.family.classes and not (space.family.constraints or is_overdue()):
                problem = Scaling(space.problem, "estimate").apply(space.problem)
                order = max(problem.arx(delays=nk).best_order(), 1)
                yield _finalist(
                    space, kind_of(ARX(order, order, nk), space.screened.records[0]), WNSF()
                )
            is_missing = not any(isinstance(x.model.structure, SS) for x in finalists)
            if space.family.has_state_space and is_missing and not is_overdue():
                yield from self._workers.map(in_state_space, [("auto", nk, self._most_states)])

    def _lags_suffice(self) -> bool:
        """Whether one lag in each channel explains most of every output."""
        estimates = self._space.first_order("estimate", False)
        return all(x.rest.var() < thresholds.LAGS_SUFFICE for x in estimates)

    def _from_channels(self) -> list[Finalist]:
        """Low orders by channel first, then shared poles, then higher orders if they could win."""
        channels = self._by_channel(Scope.LOW_ORDERS)
        states = 0 if is_overdue() else self._useful_states(channels.results)
        shared = self._in_state_space(channels.results, states)
        bound = channels.score - sum(x.excess for x in channels.results)
        may_grow = bound < channels.score and not is_overdue()
        if may_grow and all(bound < x.score for x in shared):
            results = self._results(self.initial, Scope.PREDICTION, channels.results)
            channels = fitted(self._space, self.initial, results)
        return [channels, *shared]

    def _from_shared_poles(self) -> list[Finalist]:
        """A state-space model, and separate channels too if those could beat it."""
        shared = self._in_state_space(None, self._most_states, is_optional=True)
        if shared and (is_overdue() or shared[0].score < self._lower_bound(shared[0])):
            return shared
        is_coupled = not self._space.earliest
        scope = Scope.PREDICTION if is_coupled or not shared else Scope.LOW_ORDERS
        return [self._by_channel(scope), *shared]

    def _lower_bound(self, shared: Finalist) -> float:
        """A score that no model of each output on its own could reach."""
        scaling = Scaling(self._space.problem, self.initial)
        layout = self._space.problem.layout
        delays = np.tile(estimate_of(shared.model).system.delays.max(axis=0), (layout.outputs, 1))
        problem = scaling.apply(self._space.problem.with_layout(layout.changed(delays=delays)))
        parts = [problem.of_output(row)[0] for row in range(layout.outputs)]
        losses = np.array([x.arx().losses.min() for x in parts])
        noise = np.atleast_2d(shared.model.noise_variance)
        together = loss_of(noise / np.sqrt(np.outer(noise.diagonal(), noise.diagonal())))
        loss = together * np.exp(np.log(losses).mean())
        criterion = Criterion.of(problem)
        return criterion.deviance(loss) + criterion.penalty(estimate_of(shared.model).free / 2)

    def _by_channel(self, scope: Scope) -> Finalist:
        results = self._from_best_initial(scope)
        return fitted(self._space, self.initial, results)

    def _from_best_initial(self, scope: Scope) -> list[SearchResult]:
        """The results from the initial state that suits best, which becomes `initial`."""
        found: dict[Initial, list[SearchResult]] = {}

        def attempt(initial: Initial) -> Refit:
            known = next(iter(found.values()), [])
            results = self._results(initial, scope, known)
            if initial == "zero":  # from a wrong state, the first search may have gone astray
                pairs = zip(results, self._results(initial, scope, []), strict=True)
                results = [min(pair, key=lambda x: x.score) for pair in pairs]
            found[initial] = results
            return _refit(self._space, joined(results), initial)

        problem = self._space.problem
        may_be_cold = not is_overdue() and self._may_be_cold()
        if not (may_be_cold or may_be_step_test(problem.experiments)):
            return self._results(self.initial, scope, [])
        with np.errstate(all="ignore"):
            self.initial = best_initial_state(problem, attempt, may_be_cold).fit.objective.initial
        return found[self.initial]

    def _may_be_cold(self) -> bool:
        """Whether the record is so short that a known initial state would add much to it."""
        lags = (x for estimate in self._space.first_order("estimate") for x in estimate.lags if x)
        decay = 1 - max((x.pole for x in lags), default=0)
        is_short = decay * self._space.problem.longest < thresholds.SHORT_RECORD
        return is_short and bool(self._space.earliest)

    def _results(
        self, initial: Initial, scope: Scope, known: Sequence[SearchResult]
    ) -> list[SearchResult]:
        is_known = len(known) == len(self._rows)
        starts = [x.best for x in known] if is_known else [None] * len(self._rows)
        tasks = [(row, initial, scope, x) for row, x in zip(self._rows, starts, strict=True)]
        return self._workers.map(search_output, tasks)

    def _useful_states(self, results: Sequence[SearchResult]) -> int:
        """The most states with which shared poles could beat these separate channels."""
        polynomial = joined(results)
        cache = self._space.cache(polynomial, self.initial)
        with np.errstate(all="ignore"):
            candidate = cache.fit([cache.scaled(polynomial)])
            search = StepwiseSearch(cache)
            is_complete = candidate and search.excess(candidate).deviations < ADEQUATE_DEVIATIONS
        outputs, inputs = polynomial.delays.shape
        states = (polynomial.layout.size + len(polynomial.channels)) // (2 * outputs + inputs)
        states = min(states, self._most_states) if is_complete else self._most_states
        layout = polynomial.layout
        later = np.where(layout.orders["B"], polynomial.delays - layout.input_delays, 0)
        return states if later.max(initial=0) <= states else 0

    def delays(self) -> list[int | None]:
        """The shortest from each input to any output; None if it seems to have no effect."""
        if len(self._rows) > 1 and not self._lags_suffice():
            return self._delays(())
        scope = Scope.LOW_ORDERS if len(self._rows) > 1 else Scope.PREDICTION
        return self._delays(self._from_best_initial(scope))

    def _delays(self, results: Sequence[SearchResult]) -> list[int | None]:
        """Each input's delay: that of a complete model, or else the first that shows."""
        if not self._space.earliest:
            return []
        by_output = [[x and x.delay for x in s.lags] for s in self._space.first_order(self.initial)]
        if results and (
            any(map(any, by_output))
            or 0 in self._space.earliest
            or len(joined(results).channels) > len(results)
        ):
            delays = joined(results).layout.channel_delays.tolist()
            by_output = [[x if x >= 0 else None for x in row] for row in delays]
        by_input = zip(*by_output, strict=True)
        seen = [min((x for x in own if x is not None), default=None) for own in by_input]
        if results and not any(x.excess for x in results):
            return seen
        problem = Scaling(self._space.problem, self.initial).apply(self._space.problem)
        found = onsets(problem, self._space.earliest, max(x or 1 for x in seen))
        pairs = zip(found, seen, strict=True)
        return [min(x.lag, x.lag if lag is None else lag) if x.found else lag for x, lag in pairs]

    def _in_state_space(
        self, results: Sequence[SearchResult] | None, most: int, is_optional: bool = False
    ) -> list[Finalist]:
        if not most or (results and is_overdue()):
            return []
        delays = [1 if x is None else x for x in self._delays(results or ())]
        if not results or any(x.excess for x in results):  # a state can stand for a sample of delay
            delays = [min(x, 1) if x <= thresholds.LOW_ORDER else x for x in delays]
        nk = delays if len(set(delays)) > 1 else max(delays, default=1)
        try:
            is_complete = results and not any(x.excess for x in results)
            initial = self.initial if is_complete else "auto"  # a poor model is no witness
            return self._workers.map(in_state_space, [(initial, nk, most)])
        except (DataError, StructureError):
            if results or is_optional:
                return []
            raise


def with_shared_poles(space: SearchSpace, tick: Tick, initial: Initial) -> Finalist:
    space = space._replace(family=space.family.shared())
    result = search_output(space, tick, None, initial, Scope.PREDICTION, None)
    return fitted(space, initial, [result])


def joined(results: Sequence[SearchResult]) -> PolynomialModel:
    models = [x.best for x in results]
    return PolynomialModel.stacked(models) if len(models) > 1 else models[0]


def fitted(space: SearchSpace, initial: Initial, results: Sequence[SearchResult]) -> Finalist:
    polynomial = joined(results)
    kind = kind_of(space.family.structure(polynomial), space.screened.records[0])
    start = kind.layout.parameters(polynomial.layout.polynomials(polynomial.theta))
    return _finalist(space, kind, PEM(start=start, initial=initial), results)


def in_state_space(
    space: SearchSpace, tick: Tick, initial: InitialOption, nk: int | list[int], most: int
) -> Finalist:
    kind = cast(StateSpaceKind, kind_of(SS(nk=nk), space.screened.records[0]))
    kind.most_states = most
    finalist = _finalist(space, kind, WNSF(initial=initial))
    tick()
    return finalist


def _finalist(
    space: SearchSpace, kind: Kind, solver: WNSF | PEM, results: Sequence[SearchResult] = ()
) -> Finalist:
    model, warnings = fit_screened(kind, space.screened, solver, space.chosen)
    return Finalist(model, warnings, _score(space.problem, estimate_of(model)), tuple(results))


def _score(problem: Problem, estimate: Estimate) -> float:
    """The criterion of a fitted model, with its loss corrected for its initial states."""
    criterion = Criterion.of(problem)
    states = len(estimate.system.poles()[0]) * (estimate.report.initial == "estimate")
    inflation = unbiasing(criterion.values, states + estimate.further_states)
    loss = estimate.loss / Scaling(problem, "estimate").of_loss
    return criterion.deviance(loss * inflation) + criterion.penalty(estimate.free)
