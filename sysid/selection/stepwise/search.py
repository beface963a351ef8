"""The stepwise search, which raises an order only where the residuals ask for it."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sysid.algebra.filters import filtered
from sysid.algebra.polynomials import roots
from sysid.arrays import Array
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.excess import Excess, excess
from sysid.estimation.poles import likely_resonances
from sysid.pem.objective import EXACT
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.bartlett import redundancy
from sysid.selection.stepwise.cache import CandidateCache, FittedCandidate
from sysid.selection.stepwise.moves import Move
from sysid.selection.stepwise.polynomial_model import Channel, PolynomialModel
from sysid.structures.polynomial.search import refine


class StepwiseSearch:
    """The steps of the search. Each takes a candidate, and returns the best that it leads to."""

    def __init__(self, cache: CandidateCache) -> None:
        self.cache = cache
        self._samples = cache.problem.longest
        self._left: set[Hashable] = set()

    @cached_property
    def _correlations(self) -> Array:
        """The correlation matrix of the inputs."""
        return np.atleast_2d(np.corrcoef(np.hstack([x.u for x in self.cache.problem.experiments])))

    @cached_property
    def _is_step_test(self) -> bool:
        return may_be_step_test(self.cache.problem.experiments)

    def climb(self, best: FittedCandidate, is_low: bool = False) -> FittedCandidate:
        """Take the best move of each part in turn, until none helps. `is_low` keeps orders low."""
        shared = self._shares_poles(best.model)
        letters = self.cache.family.letters(shared)
        outputs = range(len(best.model.delays))
        if best.model.layout.couples_outputs:
            return best
        settled: dict[Channel, float] = {}  # the loss at which its moves last gained nothing

        def best_allowed(best: FittedCandidate, options: Iterable[Move]) -> FittedCandidate:
            allowed = (x for x in options if not (is_low and _leaves_low_orders(x[0], best.model)))
            return self.best_of(best, allowed)

        while True:
            before = best
            for i in outputs:
                best = best_allowed(best, moves.of_noise(best.model, i, "CA" if shared else "CD"))
                if shared and best.model.channels:
                    integrating = moves.of_integrator(best.model, ("A", i, i), self._samples)
                    best = self.best_of(best, integrating)
            for channel in best.model.channels:
                if best.loss > thresholds.UNSETTLING * settled.get(channel, np.inf):
                    continue
                best = self._walk(best, channel)
                options = [*moves.of_numerator(best.model, channel)]
                options += moves.to_other_inputs(best.model, channel, self._correlations)
                if "F" in letters:
                    options += moves.of_poles(best.model, channel, self._samples)
                if "F" in letters and not self._is_step_test:  # there, any drift would pass
                    options += moves.from_drift(best.model, channel, self._samples)
                better = best_allowed(best, options)
                best, settled[channel] = better, best.loss if better is best else np.inf
            if not self._has_moved(best, before):
                return best

    def _has_moved(self, best: FittedCandidate, before: FittedCandidate) -> bool:
        """Whether a round of moves changed enough for another to be worth its time."""
        if best is before or best.follows_drift != before.follows_drift:
            return best is not before
        gain = (before.score - best.score) / self.cache.values
        is_small = best.model.layout.size <= thresholds.SMALL_MODEL
        return is_small or gain > thresholds.WORTH_A_ROUND or not self._answer_alike(best, before)

    def _shares_poles(self, model: PolynomialModel) -> bool:
        return "A" in model.letters or not self.cache.family.letters(shared_poles=False)

    def best_of(
        self,
        best: FittedCandidate,
        options: Iterable[Move],
        again: bool = False,
        patient: bool = False,
    ) -> FittedCandidate:
        """The best of these moves, if it beats `best`. If `patient`, no descent is given up."""
        winner = best
        for move in options:
            found = self.cache.fit(move, None if patient else winner, again)
            if found and found.model.key not in self._left and self.beats(found, best):
                winner = found if winner is best or found.rank < winner.rank else winner
        if winner.score > best.score:
            self._left.add(best.model.key)  # a way back could close a circle
        return winner

    def beats(self, candidate: FittedCandidate, rival: FittedCandidate) -> bool:
        """Whether a candidate scores better and, if it is larger, responds differently too."""
        if candidate.follows_drift != rival.follows_drift:
            return rival.follows_drift
        added = candidate.model.plant_size - rival.model.plant_size
        lead = rival.score - candidate.score
        if not self.cache.family.has_noise and (lead > 0 or added < 0):
            gain = self.cache.deviance(rival) - self.cache.deviance(candidate)
            lead -= gain * (1 - 1 / self._redundancy(rival, candidate))
        return lead > thresholds.SAME_SCORE and (added <= 0 or not self.is_alike(candidate, rival))

    def _redundancy(self, *cache: FittedCandidate) -> float:
        worse, better = (np.hstack(self.cache.fit_of(x).errors.residuals()) for x in cache)
        return float(np.mean([redundancy(*x) for x in zip(worse, better, strict=True)]))

    def is_alike(self, candidate: FittedCandidate, simpler: FittedCandidate) -> bool:
        """Whether the two plants answer the record's inputs alike.

        One of low order is simple enough as it is, and one that is exact has no like.
        """
        highest = max(candidate.model.layout.orders[x].max(initial=0) for x in "ABF")
        is_plain = highest <= thresholds.LOW_ORDER
        have_plants = candidate.model.channels and simpler.model.channels
        if is_plain or candidate.loss <= EXACT or not have_plants:
            return False
        gains_much = candidate.loss < thresholds.BETTER_NOISE * simpler.loss
        if "A" in candidate.model.letters and gains_much:
            return False  # its further poles are for the noise
        return self._answer_alike(candidate, simpler)

    def _answer_alike(self, candidate: FittedCandidate, simpler: FittedCandidate) -> bool:
        if not candidate.model.delays.size:
            return True
        systems = [x.model.layout.system(x.model.theta) for x in (candidate, simpler)]
        differences = []
        for part in self.cache.problem.experiments:
            u = part.u if self.cache.problem.initial == "zero" else part.u - part.u[:, :1]
            differences.append(systems[0].simulated(u) - systems[1].simulated(u))
        return bool((np.hstack(differences).std(axis=1) < self.cache.family.alike).all())

    def _walk(self, best: FittedCandidate, channel: Channel) -> FittedCandidate:
        """The best candidate along the delay, in steps that double for as long as they gain."""
        for direction in (-1, 1):
            step, first = 1, best
            while step:
                delay = best.model.delays[channel] + direction * step
                moved = best.model.with_delay(channel, delay)
                better = self.best_of(best, [[moved]])
                best, step = better, step // 2 if better is best else 2 * step
            if best is not first:
                break
        return best

    def with_modes(self, best: FittedCandidate) -> FittedCandidate:
        """Add each sharp resonance that still shows in the residuals."""
        for channel in best.model.channels if "F" in best.model.letters else ():
            errors = self.cache.fit_of(best).errors
            i = channel[0]
            run = max(errors.runs, key=lambda x: x.y.shape[1])
            (_, _, C, D, _) = errors.polynomials
            source = filtered(D[i, i], C[i, i], run.window.drives[channel])
            modes = likely_resonances(run.whitened[0, i], source, thresholds.LIKELY_MODE)
            best = self.best_of(best, moves.with_modes(best.model, channel, modes), again=True)
        return best

    def ladder(
        self, delays: Array, letters: str, orders: Sequence[int], rival: FittedCandidate | None
    ) -> FittedCandidate | None:
        """The best of WNSF's estimates with these polynomials. A delay of -1 drops a channel."""
        best, misses = None, 0
        for order in orders:
            model = self.cache.family.widened(_uniform(delays, letters, order))
            candidate = self.cache.fit(self._null_space(model), best or rival, again=True)
            if candidate and (best is None or self.beats(candidate, best)):
                best, misses = candidate, 0
            elif (
                (misses := misses + 1) >= thresholds.RUNGS_AHEAD and best and self.is_adequate(best)
            ):
                break
        return best

    def _null_space(self, model: PolynomialModel) -> Iterator[PolynomialModel]:
        if problem := self.cache.posed(model):
            arx = self.cache.arx(problem)
            if arx.order >= problem.least_arx_order:
                yield model.with_theta(problem.rough_estimate(arx.model(arx.order)))

    def afresh(self, best: FittedCandidate) -> FittedCandidate:
        """Search the regular shapes next to a plant of high order as the default solver would.

        Small moves can end in an odd shape that imitates a mode, or the start of a response.
        """
        if not self._may_be_trapped(best):
            return best
        (channel,), model = best.model.channels, best.model
        order = model.order(("F", *channel))
        delay = int(model.delays[channel])
        delay = 1 if 1 < delay <= order + thresholds.LOW_ORDER else delay
        order += order % 2
        for poles in range(order, min(order + 2, thresholds.MOST_AFRESH) + 1, 2):
            plant = {("B", *channel): np.zeros(poles), ("F", *channel): np.eye(poles + 1)[0]}
            regular = model.with_polynomials(plant).with_delay(channel, delay)
            regular = self.cache.family.widened(replace(regular, integrators=frozenset()))
            if candidate := self.cache.fit(self._null_space(regular), again=True):
                fit = self.cache.fit_of(candidate)
                refined = refine(fit.objective, fit.errors, self.cache.arx(fit.objective))
                candidate = self.cache.enter(candidate.model, refined.fit)
                if candidate.score < best.score + self.spare_penalty(candidate):
                    candidate = self.climb(candidate)
                    best = candidate if self.beats(candidate, best) else best
        return best

    def _may_be_trapped(self, best: FittedCandidate) -> bool:
        """Whether a start from the high-order model could lead to a better plant of one channel."""
        if best.model.delays.size > 1 or best.model.layout.degree["F"] <= thresholds.LOW_ORDER:
            return False
        has_modes = roots(best.model.polynomial(("F", 0, 0))).imag.any()
        enough = thresholds.BEYOND_ARX if has_modes else thresholds.ADEQUATE_DEVIATIONS
        arx = self.cache.arx(self.cache.fit_of(best).objective)
        runs_away = np.isreal(arx.unstable_poles).any()  # which no F can follow
        return self.excess(best).deviations > enough and not runs_away

    def is_adequate(self, candidate: FittedCandidate) -> bool:
        return self.excess(candidate).deviations < thresholds.ADEQUATE_DEVIATIONS

    def spare_penalty(self, candidate: FittedCandidate) -> float:
        """What a rung of the ladder might still gain by shedding parameters and moving delays."""
        return self.cache.criterion.of_parameter * (candidate.model.layout.size / 2 + 2)

    def excess(self, candidate: FittedCandidate) -> Excess:
        """The excess of the candidate's loss over high-order models that see earlier inputs."""
        fit = self.cache.fit_of(candidate)
        layout = candidate.model.layout
        if fit.exact:
            return Excess(0, 1)
        prompt = np.minimum(layout.delays, 1)
        options = [np.maximum(layout.delays - thresholds.EARLIER_LAGS, prompt), prompt]
        problems = (fit.objective.with_layout(layout.changed(delays=x)) for x in options)
        return max(excess(fit, arx, whitened=False) for arx in {*map(self.cache.arx, problems)})


def _leaves_low_orders(model: PolynomialModel, before: PolynomialModel) -> bool:
    orders = ((x, len(values)) for x, values in model.coefficients.items())
    return any(n > max(thresholds.LOW_ORDER + (x[0] != "F"), before.order(x)) for x, n in orders)


def _uniform(delays: Array, letters: str, order: int) -> PolynomialModel:
    """A model of zeros with shared poles, in which every polynomial has this order."""
    acting = [(i, j) for i, j in np.argwhere(delays >= 0).tolist()]
    pairs = [*np.ndindex(len(delays), len(delays))]
    entries = ((x, i, j) for x in letters for i, j in (acting if x == "B" else pairs))
    coefficients = {entry: np.zeros(order) for entry in entries}
    return PolynomialModel(coefficients, np.maximum(delays, 0))
