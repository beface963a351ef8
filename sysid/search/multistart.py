"""Polish WNSF's estimate, and look further for as long as the data say that the fit is poor."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sysid.algebra.polynomials import roots
from sysid.arrays import Array
from sysid.pem.descent import MAX_STEPS, Stop, descend
from sysid.pem.fit import Fit
from sysid.pem.predictor import PredictionErrors, predictor_denominators
from sysid.problem import Problem
from sysid.search.starts import Batch, Starts
from sysid.wnsf.arx import ArxStage

_TRIAL_STEPS, _TRIAL_TOL = 30, 0.1
_DEVIATIONS = 3.5  # of a loss above the high-order model's
_NEARLY = 1.25  # the same, as a ratio
_EVIDENCE = 5.0  # for a pole near a zero, in critical values
_ROUNDING = 1e-22  # no start can better such a loss
_FADED = 0.2  # of the slowest transient, at the end of the high-order model
_NEGLIGIBLE = 8.0  # chi-squared

Remedy = Callable[[PredictionErrors], Iterable[Batch]]


class Search:
    """The best fit so far, and the remedies that may better it."""

    def __init__(self, problem: Problem, arx: ArxStage, thetas: Sequence[Array]) -> None:
        self.problem, self.arx, self.starts = problem, arx, 1
        self.best = Fit(
            problem, descend(problem, problem.first_errors(thetas, arx.whitener), _TRIAL_STEPS)
        )
        self._memory = arx.order  # the longest memory that a start could have shown so far

    def run(self, orders: list[int] | None, rounds: int) -> Fit:
        """Try these ARX `orders`, by default a grid, and the last resorts for so many `rounds`."""
        first = self.best
        # Without C and F the errors are linear in each polynomial, and one start is enough.
        if self.problem.layout.terms_of("CF") and not self._convincing():
            self._look_further(orders or self.problem.arx_grid(), rounds)
        if self.best.descent.stop is Stop.LIMIT or self.best is not first:
            rest = descend(self.problem, self.best.errors, MAX_STEPS)
            self.best = Fit(self.problem, rest._replace(steps=rest.steps + self.best.descent.steps))
        return self._off_the_circle()

    def _off_the_circle(self) -> Fit:
        """The best fit, or one whose poles die out within the record if that is about as good.

        Noise and drift draw weakly determined poles to the unit circle, where the free response
        can follow them. The gain of such a model means nothing.
        """
        best, samples = self.best, self.problem.samples
        if best.errors.slowest < 1 - 0.3 / samples or best.exact:
            return best
        bounded = replace(self.problem, radius=1 - 2 / samples)
        errors = bounded.errors(best.theta, best.errors.whitener, clip=True)
        if errors is None:
            return best
        fit = Fit(bounded, descend(bounded, errors, MAX_STEPS))
        cost = samples * bounded.layout.outputs * math.log(fit.loss / best.loss)
        return fit if cost < _NEGLIGIBLE * max(best.noise_power(0), 1) else best

    def _look_further(self, orders: list[int], rounds: int) -> None:
        """The remedies, cheapest first."""
        if orders[-1] > self.arx.order:
            self.arx = self.problem.arx(orders[-1])
        starts = Starts(self.problem, self.arx)
        self._memory = orders[-1]
        self._polish(starts, starts.at_arx_orders(orders), 3)
        if not self._complete():
            for memory, thetas in starts.at_lower_rates(self.best.errors):
                self._polish(starts, thetas, 2)
                self._memory = max(self._memory, memory)
        remedies = [starts.with_other_noise, starts.from_higher_order, starts.with_poles_moved]
        self._apply(starts, remedies, until=self._convincing)
        # The comparison with the high-order model is too blunt to show one weak mode.
        self._apply(starts, [starts.with_missing_modes], until=lambda: self.best.exact)
        last_resorts: list[Remedy] = [
            partial(starts.from_higher_order, pairs=2),
            partial(starts.with_poles_moved, white=True),
            *remedies,
            starts.with_missing_modes,
        ]
        for _ in range(rounds):
            before = self.best
            self._apply(starts, last_resorts, until=lambda: self._adequate(self.best))
            if self._advantage(self.best, before) < 2:
                return

    def _apply(self, starts: Starts, remedies: Sequence[Remedy], until: Callable[[], bool]) -> None:
        for remedy in remedies:
            if until():
                return
            for thetas, count in remedy(self.best.errors):
                self._polish(starts, thetas, count)

    def _convincing(self) -> bool:
        """Nothing is left to explain, and no pole looks redundant."""
        fit = self.best
        return fit.loss < _ROUNDING or (
            fit.descent.stop.is_solution
            and self._complete()
            and all(overlap.evidence > _EVIDENCE for overlap in fit.overlaps)
        )

    def _complete(self) -> bool:
        """The fit is as good as the high-order model, which was long enough to judge it."""
        return self.best.errors.slowest**self._memory < _FADED and self._adequate(self.best)

    def _adequate(self, fit: Fit) -> bool:
        return fit.excess(self.arx, whitened=fit.is_coloured).deviations < _DEVIATIONS

    def _nearly_right(self, fit: Fit) -> bool:
        """Looser than `_adequate`, because a fit that ignores the colour is not efficient."""
        return self._adequate(fit) or fit.excess(self.arx, whitened=True).ratio < _NEARLY

    def _polish(self, starts: Starts, thetas: Iterable[Array], count: int) -> None:
        """Descend from the `count` best of these starts, and keep any improvement."""
        excerpt, whitener = starts.excerpt, self.best.errors.whitener
        candidates = filter(None, (excerpt.errors(theta, whitener) for theta in thetas))
        for errors in heapq.nsmallest(count, candidates, key=lambda errors: errors.loss):
            self.starts += 1
            if excerpt is not self.problem:
                rival = excerpt.first_errors([self.best.theta], whitener)
                rival = descend(excerpt, rival, 3).errors
                errors = descend(excerpt, errors, _TRIAL_STEPS, _TRIAL_TOL, rival.loss).errors
                if excerpt.samples * math.log(rival.loss / errors.loss) < 1:
                    continue
                errors = self.problem.first_errors([errors.theta], whitener)
            slack = slow_pole_penalty(self.problem, self.best.errors) / self.problem.samples
            target = self.best.loss * math.exp(slack)
            fit = Fit(self.problem, descend(self.problem, errors, _TRIAL_STEPS, _TRIAL_TOL, target))
            if self._advantage(fit, self.best) > _TRIAL_TOL:  # less is the same minimum again
                self.best = fit

    def _advantage(self, fit: Fit, rival: Fit) -> float:
        """How much more plausible `fit` is, as twice a log-likelihood ratio."""
        ratio = rival.loss / fit.loss
        # A plant can lower the loss by imitating coloured noise; whitening shows that up.
        if all(x.is_coloured for x in (fit, rival)) and any(map(self._nearly_right, (fit, rival))):
            ratio *= rival.whitening / fit.whitening
        advantage: float = self.problem.samples * self.problem.layout.outputs * math.log(ratio)
        return (
            advantage
            + slow_pole_penalty(self.problem, rival.errors)
            - slow_pole_penalty(self.problem, fit.errors)
        )


def slow_pole_penalty(problem: Problem, errors: PredictionErrors) -> float:
    """What the likelihood charges for the predictor's slow poles once the state is integrated out.

    A pole on the unit circle can fit noise with its free response alone. Of two minima that
    explain the data equally, this prefers the one that does not.
    """
    poles = np.concatenate(
        [roots(P) for P in predictor_denominators(problem.layout, errors.polynomials)]
    )
    decay = np.abs(poles).clip(1e-9, 1 - 1e-9)[:, None] ** 2
    lengths = np.array([run.y.shape[1] for run in errors.runs])
    head = np.minimum(max(problem.predictor.burn_in, 1), lengths)
    # The energy of each pole's free response in each experiment, beyond its first samples.
    return float(np.log((1 - decay**lengths) / (1 - decay**head)).sum())
