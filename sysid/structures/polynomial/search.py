"""Polish WNSF's estimate, and look further for as long as the data say that the fit is poor."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from sysid.arrays import Array
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.excess import excess
from sysid.estimation import thresholds
from sysid.estimation.determinant import state_determinant
from sysid.estimation.feedback_gaps import without_feedback_bias
from sysid.pem.descent import descend
from sysid.pem.fit import Stop
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.structures.polynomial.aliases import unaliased
from sysid.structures.polynomial.cancellation import overlaps
from sysid.structures.polynomial.starts import Batch, Starts
from sysid.wnsf.arx import ArxStage

Remedy = Callable[[PredictionErrors], Iterable[Batch]]


class Search:
    """The best fit so far, and the remedies that may better it."""

    def __init__(self, problem: Problem, arx: ArxStage, start: PredictionErrors) -> None:
        self.best = descend(problem, start, thresholds.FIRST_STEPS)
        if problem.layout.outputs == 1:  # a biased fit would never pass the tests below
            self.best, _ = without_feedback_bias(self.best)
        self.problem, self.arx, self.starts = self.best.objective, arx, 1
        self._lowest_loss = self.best.loss
        self._tried: dict[Remedy, RecordFit] = {}  # the fit that each last started from
        self._memory = arx.order  # the longest that a start could have shown so far

    def run(self, orders: list[int] | None, rounds: int) -> RecordFit:
        """Try these ARX `orders`, by default a grid, and the last resorts for so many `rounds`."""
        first = self.best
        # Without C and F the errors are linear in each polynomial, and one start is enough.
        if self.problem.layout.terms_of("CF") and not self._convincing():
            self._look_further(orders or self.problem.arx_grid(), rounds)
        if self.best.stop is Stop.LIMIT or self.best is not first:
            rest = descend(self.problem, self.best.errors)
            self.best = replace(rest, steps=rest.steps + self.best.steps)
        self.best = unaliased(self.best)
        return self._off_the_circle()

    def _off_the_circle(self) -> RecordFit:
        """The best fit, or one whose poles die out within the record if that is about as good.

        Noise and drift draw weakly determined poles to the unit circle, where the free response
        can follow them. The gain of such a model means nothing.
        """
        best, samples = self.best, self.problem.samples
        if best.errors.slowest < 1 - thresholds.ON_CIRCLE / samples or best.exact:
            return best
        bounded = replace(self.problem, radius=1 - thresholds.HELD / samples)
        errors = bounded.errors(best.theta, best.errors.whitener, clip=True)
        if errors is None:
            return best
        fit = descend(bounded, errors)
        cost = bounded.observations * bounded.layout.outputs * math.log(fit.loss / best.loss)
        allowed = thresholds.HOLDING_COST * max(best.errors.colour.power(0), 1)
        return fit if cost < allowed and self._is_near_lowest(fit) else best

    def _look_further(self, orders: list[int], rounds: int) -> None:
        """The remedies, cheapest first."""
        if orders[-1] > self.arx.order:
            self.arx = self.problem.arx(orders[-1])
        starts = Starts(self.problem, self.arx)
        self._memory = orders[-1]
        self._polish(starts, starts.at_arx_orders(orders), thresholds.BEST_ARX_ORDERS)
        if not self._complete():
            for memory, thetas in starts.at_lower_rates(self.best.errors):
                self._polish(starts, thetas, len(thetas))
                self._memory = max(self._memory, memory)
        remedies = [starts.with_other_noise, starts.from_higher_order, starts.with_poles_moved]
        self._apply(starts, remedies, until=self._convincing)
        # The comparison with the high-order model is too blunt to show one weak mode.
        for_weak_modes = [starts.with_missing_modes]
        if self.problem.layout.terms_of("CD"):
            for_weak_modes += [starts.with_noise_modes, starts.with_other_noise]
        self._apply(starts, for_weak_modes, until=lambda: self.best.exact)
        last_resorts: list[Remedy] = [
            partial(starts.from_higher_order, pairs=2),
            partial(starts.with_poles_moved, white=True),
            *remedies,
            starts.with_missing_modes,
        ]
        for _ in range(rounds):
            before = self.best
            self._apply(starts, last_resorts, until=lambda: self._adequate(self.best))
            if self._advantage(self.best, before) < thresholds.ROUND_LEAD:
                return

    def _apply(self, starts: Starts, remedies: Sequence[Remedy], until: Callable[[], bool]) -> None:
        for remedy in remedies:
            if until() or self.problem.is_overdue:
                return
            if self._tried.get(remedy) is self.best:
                continue
            self._tried[remedy] = self.best
            for thetas, count in remedy(self.best.errors):
                self._polish(starts, thetas, count)

    def _convincing(self) -> bool:
        """Nothing is left to explain, and no pole looks redundant."""
        fit = self.best
        if fit.loss < thresholds.ROUNDING_LOSS:
            return True
        return fit.stop.is_solution and self._complete() and all(x.is_clear for x in overlaps(fit))

    def _complete(self) -> bool:
        """The fit is as good as the high-order model, which was long enough to judge it."""
        has_faded = self.best.errors.slowest**self._memory < thresholds.FADED
        return has_faded and self._adequate(self.best)

    def _adequate(self, fit: RecordFit) -> bool:
        deviations, _ = excess(fit, self.arx, whitened=fit.errors.colour.is_strong)
        return deviations < thresholds.ADEQUATE_DEVIATIONS

    def _nearly_right(self, fit: RecordFit) -> bool:
        """Looser than `_adequate`, because a fit that ignores the colour is not efficient."""
        _, ratio = excess(fit, self.arx, whitened=True)
        return ratio < thresholds.NEARLY_RIGHT_RATIO or self._adequate(fit)

    def _is_near_lowest(self, fit: RecordFit) -> bool:
        """Its loss is higher by no more than the colour of the noise could excuse."""
        return fit.loss < thresholds.IMITATION_RATIO * self._lowest_loss

    def _may_imitate_noise(self, *fits: RecordFit) -> bool:
        """A plant can lower the loss by imitating coloured noise, which whitening shows up.

        That takes an input that moves again and again: after a single step, any slow response
        could be called noise.
        """
        return (
            all(fit.errors.colour.is_strong and self._is_near_lowest(fit) for fit in fits)
            and any(map(self._nearly_right, fits))
            and not may_be_step_test(self.problem.experiments)
        )

    def _polish(self, starts: Starts, thetas: Iterable[Array], count: int) -> None:
        """Descend from the `count` best of these starts, and keep any improvement."""
        excerpt, whitener = starts.excerpt, self.best.errors.whitener
        candidates = filter(None, (excerpt.errors(theta, whitener) for theta in thetas))
        for errors in heapq.nsmallest(count, candidates, key=lambda errors: errors.loss):
            self.starts += 1
            start = errors if excerpt is self.problem else self._promoted(excerpt, errors)
            if start is None:
                continue
            slack = state_determinant(self.problem, self.best.errors) / self.problem.observations
            target = self.best.loss * math.exp(slack)
            fit = descend(self.problem, start, *thresholds.TRIAL, target)
            self._lowest_loss = min(self._lowest_loss, fit.loss)
            if self._advantage(fit, self.best) > thresholds.NEW_MINIMUM:
                self.best = fit

    def _promoted(self, excerpt: Problem, start: PredictionErrors) -> PredictionErrors | None:
        """A start on the whole record, if this one beats the best fit on the excerpt."""
        best = excerpt.first_errors([self.best.theta], start.whitener)
        rival = descend(excerpt, best, thresholds.RIVAL_STEPS)
        fit = descend(excerpt, start, *thresholds.TRIAL, rival.loss)
        if excerpt.observations * math.log(rival.loss / fit.loss) < thresholds.EXCERPT_LEAD:
            return None
        return self.problem.first_errors([fit.theta], start.whitener)

    def _advantage(self, fit: RecordFit, rival: RecordFit) -> float:
        """How much more plausible `fit` is, as twice a log-likelihood ratio."""
        ratio, own, other = rival.loss / fit.loss, fit.errors.colour, rival.errors.colour
        if self._may_imitate_noise(fit, rival):
            ratio *= other.whitening / own.whitening
        problem = self.problem
        penalty = state_determinant(problem, fit.errors) - state_determinant(problem, rival.errors)
        return float(problem.observations * problem.layout.outputs * math.log(ratio) - penalty)
