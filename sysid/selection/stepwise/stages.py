"""The search for one output's model, in stages: low orders, resonances, shared poles, seasons."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.errors import DataError
from sysid.pem.objective import EXACT
from sysid.preprocess.first_order import FirstOrderEstimate, Lag, first_order_estimates
from sysid.preprocess.onset import onsets
from sysid.progress import is_overdue
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.cache import CandidateCache, FittedCandidate
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.polynomial_model import Channel, PolynomialModel
from sysid.selection.stepwise.search import StepwiseSearch
from sysid.selection.stepwise.space import Scope, SearchSpace
from sysid.selection.workers import Tick
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of


class SearchResult(NamedTuple):
    """The outcome of a task. The models are in the user's units."""

    best: PolynomialModel
    score: float
    rivals: list[tuple[PolynomialModel, float]]  # the next best, and how far each lies behind
    excess: float  # how much lower a high-order model's deviance is, if that is beyond chance


def search_output(
    space: SearchSpace,
    tick: Tick,
    row: int | None,
    initial: Initial,
    scope: Scope,
    known: PolynomialModel | None,
) -> SearchResult:
    """The best model of one output, or of all. `known` is an earlier result to start from."""
    space = space.of_output(row)
    if scope is Scope.SIMULATION:
        space = space._replace(family=space.family.without_noise())
    starts = _starts(space, initial, known)
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        search, best = Stages(space, initial, scope, tick).run(starts[0])
        if len(starts) > 1 and not is_overdue():
            later, rival = Stages(space, initial, scope, tick).run(starts[1])
            same_samples = later.cache.fit([best.model])
            if same_samples and _is_clearly_better(rival, same_samples):
                search, best = later, rival
        cache = search.cache
        above = search.excess(best)
    others = sorted((x for x in cache.fitted.values() if x is not best), key=lambda x: x.rank)
    rivals = [
        (cache.in_users_units(x.model), x.score - best.score)
        for k, x in enumerate(others[: thresholds.RIVALS])
        if not x.follows_drift and (k == 0 or x.score < best.score + thresholds.CLOSE)
    ]
    is_beyond_chance = above.deviations > thresholds.ADEQUATE_DEVIATIONS
    excess = cache.values * math.log(above.ratio) if is_beyond_chance else 0
    return SearchResult(cache.in_users_units(best.model), best.score, rivals, excess)


def _is_clearly_better(later: FittedCandidate, earlier: FittedCandidate) -> bool:
    is_lower = later.loss < thresholds.LATER_DELAY_RATIO * earlier.loss
    return is_lower and later.score < earlier.score - thresholds.CLOSE


def first_order_model(family: Family, by_output: Sequence[FirstOrderEstimate]) -> PolynomialModel:
    """The estimates of all outputs as one model."""
    return PolynomialModel.stacked([_model_of(family, x, x.lags) for x in by_output])


def _starts(
    space: SearchSpace, initial: Initial, known: PolynomialModel | None
) -> list[list[PolynomialModel]]:
    """The models that a search starts from: the first-order estimates, and any known one."""
    if not space.earliest:
        return [[PolynomialModel.empty(space.problem.layout.outputs, 0)]]
    family = space.family
    # Whitening hides a slow response, and leaving it out hides one under feedback or drift.
    whitenings = dict.fromkeys([family.has_noise and not is_overdue(), False])
    kinds = [space.first_order(initial, whiten) for whiten in whitenings]
    shortest = [first_order_model(family, x) for x in kinds]
    strongest = PolynomialModel.stacked([_model_of(family, x, x.strongest) for x in kinds[0]])
    if known and "A" not in known.letters:
        cache = space.cache(known, initial)
        scaled = cache.scaled(known)
        if family.has_noise:
            return [[scaled, scaled.plant, *shortest]]
        return [[scaled.plant, *(x for x in shortest if x.delays.max() <= cache.latest)]]
    return [shortest, [strongest]] if strongest.key != shortest[0].key else [shortest]


def _model_of(
    family: Family, estimate: FirstOrderEstimate, lags: Sequence[Lag | None]
) -> PolynomialModel:
    letters = family.letters(shared_poles=False) or {"F"}
    model = PolynomialModel.empty(1, len(lags))
    for j, lag in enumerate(lags):
        # A constraint may be about any channel, and a model needs at least one.
        if lag or family.constraints or not any(lags):
            model = moves.with_lag(model, (0, j), lag or Lag(*thresholds.NO_EFFECT), "F" in letters)
    is_coloured = np.abs(estimate.whitening[1:]).sum() > thresholds.STARTING_COLOUR
    return model.with_polynomials(
        {("D", 0, 0): estimate.whitening if is_coloured and "D" in letters else ONE}
    )


class Stages:
    """The search from one start, at one kind of initial state."""

    def __init__(self, space: SearchSpace, initial: Initial, scope: Scope, tick: Tick) -> None:
        self._space, self._initial, self._scope, self._tick = space, initial, scope, tick
        self._added: set[Channel] = set()

    def run(self, starts: list[PolynomialModel]) -> tuple[StepwiseSearch, FittedCandidate]:
        """Grow again while a delay reaches its bound, or a further input turns out to act."""
        starts = [self._space.family.widened(x) for x in starts]
        for _ in range(thresholds.REGROWTHS + len(self._space.earliest)):
            model = self._best_start(starts)
            search = StepwiseSearch(self._cache(model))
            best = self._grown(search, model)
            if search.cache.is_overdue:
                break
            starts = [model := self._with_missed_inputs(search.cache, best)]
            is_cramped = any(model.delays[x] == search.cache.latest for x in model.channels)
            if model is best.model and not is_cramped:
                break
        return search, best

    def _cache(self, model: PolynomialModel) -> CandidateCache:
        return self._space.cache(model, self._initial, self._tick)

    def _best_start(self, starts: list[PolynomialModel]) -> PolynomialModel:
        """The start that fits best, on the samples that all of them leave."""
        if len(starts) == 1 or not self._space.family.letters(shared_poles=False):
            return starts[0]
        search = StepwiseSearch(self._cache(max(starts, key=lambda x: x.delays.max())))
        best = None
        for model in starts:
            candidate = search.cache.fit([model], best, again=True)
            best = candidate if candidate and (not best or search.beats(candidate, best)) else best
        return best.model if best else starts[0]

    def _grown(self, search: StepwiseSearch, model: PolynomialModel) -> FittedCandidate:
        cache, separate = search.cache, None
        if model.channels and self._space.family.letters(shared_poles=False):
            separate = cache.fit([model])
        if separate and self._scope is Scope.SIMULATION:
            return search.climb(separate, is_low=len(model.channels) > 1)
        if separate:
            separate = search.climb(separate, is_low=True)
            if self._scope is Scope.LOW_ORDERS:
                return separate
            separate = self._with_higher_orders(search, separate)
        shared = self._with_shared_poles(search, model, separate)
        is_shared = shared and (not separate or search.beats(shared, separate))
        best = shared if is_shared else separate
        if best is None:
            raise cache.refusal or DataError("No candidate could be fitted to these data.")
        return self._with_season(search, best)

    def _with_higher_orders(self, search: StepwiseSearch, best: FittedCandidate) -> FittedCandidate:
        while True:
            best = search.climb(best)
            better = search.with_modes(best)
            if not search.beats(better, best):
                break
            best = better
        return search.afresh(best)

    def _with_shared_poles(
        self, search: StepwiseSearch, model: PolynomialModel, rival: FittedCandidate | None
    ) -> FittedCandidate | None:
        letters = search.cache.family.letters(shared_poles=True)
        if not letters:
            return None
        if rival and search.is_adequate(rival):
            if "D" not in rival.model.letters and not rival.follows_drift:
                return None  # the noise has no poles to share
            layout = rival.model.layout
            delays = np.where(layout.orders["B"], layout.delays, -1)
            poles = max(layout.degree["F"], layout.degree["D"])
            orders = tuple(range(max(poles - 1, 1), poles + 2))
        else:
            delays, orders = self._first_lags(search, model), thresholds.LADDER
        best = None
        for own in dict.fromkeys(["".join(sorted(letters - {"C"})), "".join(sorted(letters))]):
            rung = search.ladder(delays, own, orders, rival)
            best = rung if rung and (not best or search.beats(rung, best)) else best
        if best and (not rival or best.score < rival.score + search.spare_penalty(best)):
            best = search.climb(best)
        return best

    def _first_lags(self, search: StepwiseSearch, model: PolynomialModel) -> Array:
        """The delays at which a regression sees each response begin; -1 where it sees none."""
        cache = search.cache
        found = onsets(cache.problem, cache.earliest, cache.latest) if model.delays.size else []
        acts = {j for _, j in model.channels}
        lags = [x.lag if x.found or j in acts else -1 for j, x in enumerate(found)]
        return np.tile(np.minimum(lags, cache.latest).astype(int), (len(model.delays), 1))

    def _with_season(self, search: StepwiseSearch, best: FittedCandidate) -> FittedCandidate:
        """An autoregression that is long enough to span a period of the disturbance."""
        fit = search.cache.fit_of(best)
        letter = "D" if "F" in best.model.letters else "A"
        if len(best.model.delays) > 1 or fit.exact or (letter == "A" and best.model.channels):
            return best
        A = fit.errors.polynomials.A
        series = (x.disturbance(A) if letter == "D" else x.y for x in fit.errors.runs)
        parts = [Experiment(y, y[:0]) for y in series]
        samples = max(x.y.shape[1] for x in parts)
        longest = min(samples // thresholds.SEASONS, thresholds.LONGEST_SEASON)
        if longest <= thresholds.LOW_ORDER:
            return best
        arx = ArxStage(moments_of(parts, [], longest, "estimate", offset=True))
        order = arx.best_order(thresholds.SEASON_PENALTY)
        is_slight = arx.losses[order] > thresholds.SEASON_GAIN * fit.loss and best.model.channels
        if is_slight or order <= best.model.order((letter, 0, 0)):
            return best
        autoregression = arx.model(order).A[0, 0]
        long = best.model.with_polynomials({(letter, 0, 0): autoregression, ("C", 0, 0): ONE})
        better = search.best_of(best, [[long]])
        return best if better is best else search.climb(better)

    def _with_missed_inputs(self, cache: CandidateCache, best: FittedCandidate) -> PolynomialModel:
        """The model with one more input, if its weak effect shows now that the others are in."""
        model = best.model
        if "A" in model.letters or best.loss <= EXACT:
            return model
        for channel in np.ndindex(model.delays.shape):
            if channel in model.channels or channel in self._added:
                continue
            starts = [*moves.like_its_neighbours(model, channel, cache.earliest[channel[1]])]
            lag = _in_residuals(cache, best, channel)
            if lag and (self._scope is not Scope.SIMULATION or lag.delay <= cache.latest):
                starts.append(moves.with_lag(model, channel, lag, "F" in model.letters))
            if not starts:
                continue
            starts += [x.plant for x in starts if x.letters > x.plant.letters]  # noise may hide it
            search = StepwiseSearch(self._cache(max(starts, key=lambda x: x.delays.max())))
            if without := search.cache.fit([model]):
                better = search.best_of(without, ([x] for x in starts), patient=True)
                if better is not without:
                    self._added.add(channel)
                    return better.model
        return model


def _in_residuals(
    cache: CandidateCache, candidate: FittedCandidate, channel: Channel
) -> Lag | None:
    fit = cache.fit_of(candidate)
    (i, j) = channel
    parts = []
    for run, part in zip(fit.errors.runs, fit.objective.experiments, strict=True):
        part = part.part(slice(i, i + 1), slice(-run.y.shape[1], None))
        parts.append(part._replace(y=run.disturbance(fit.errors.polynomials.A)[[i]], u=part.u[[j]]))
    initial, whiten = cache.problem.initial, cache.family.has_noise
    return first_order_estimates(parts, [cache.earliest[j]], initial, whiten)[0].lags[0]
