"""Polish WNSF's estimate, and look further for as long as the data say that the fit is poor."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.polynomials import time_constant
from sysid.arrays import Array
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.excess import excess
from sysid.estimation import thresholds
from sysid.estimation.criterion import state_determinant
from sysid.estimation.feedback_gaps import without_feedback_bias
from sysid.estimation.multistart import Batch, Multistart
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.fit import Stop
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.progress import is_overdue
from sysid.structures.polynomial.aliases import unaliased
from sysid.structures.polynomial.cancellation import overlaps
from sysid.structures.polynomial.starts import Starts
from sysid.wnsf.arx import ArxStage


class Refined(NamedTuple):
    """The best fit, the longest high-order model on the way, and the starts that were polished."""

    fit: RecordFit
    arx: ArxStage
    starts: int


def refine(
    problem: Problem, start: PredictionErrors | None = None, arx: ArxStage | None = None
) -> Refined:
    """Search from `start`, which by default is WNSF's estimate from the high-order model."""
    arx = arx or problem.arx()
    start = start or problem.first_estimate(arx)
    if problem.layout.outputs == 1 or problem.layout.couples_outputs:
        search = PolynomialSearch(problem, arx, start)
        return Refined(search.run(), search.arx, search.starts)

    # Outputs that share only their noise are searched apart, and then polished together.
    theta = np.zeros(problem.layout.size)
    fits = []
    starts = 0
    for part, mask in _by_output(problem):
        own = part.arx()
        search = PolynomialSearch(part, own, part.first_estimate(own, start.theta[mask]))
        fits.append(search.run())
        theta[mask] = fits[-1].theta
        starts += search.starts
    return Refined(_joined(problem, theta, fits, arx.whitener, MAX_STEPS), arx, starts)


def polish(problem: Problem, start: PredictionErrors, max_iter: int) -> RecordFit:
    """The minimum that is nearest to a start, with the outputs weighed as `refine` weighs them."""
    layout = problem.layout
    if layout.outputs == 1 or layout.couples_outputs:
        return descend(problem, start, max_iter)
    theta = start.theta.copy()
    fits = []
    for part, mask in _by_output(problem):
        fits.append(descend(part, part.first_errors([theta[mask]], np.eye(1)), max_iter))
        theta[mask] = fits[-1].theta
    return _joined(problem, theta, fits, start.whitener, max_iter)


def _by_output(problem: Problem) -> Iterator[tuple[Problem, Array]]:
    """The problem of each output that has parameters, and a mask of those."""
    parts = map(problem.of_output, range(problem.layout.outputs))
    return ((part, mask) for part, mask in parts if mask.any())


def _joined(
    problem: Problem, theta: Array, fits: list[RecordFit], whitener: Array, max_iter: int
) -> RecordFit:
    """The outputs' fits polished together, within the bound that any of them was held to."""
    held = min(fit.objective.radius for fit in fits)
    if max(fit.errors.slowest for fit in fits) <= held:
        problem = replace(problem, radius=held)
    start = problem.first_errors([problem.feasible.nearest(theta)], whitener)
    return descend(problem, start, max_iter)


class PolynomialSearch(Multistart[RecordFit]):
    """The search for one output, or for outputs that share their poles."""

    def __init__(self, problem: Problem, arx: ArxStage, start: PredictionErrors) -> None:
        super().__init__()
        first = descend(problem, start, thresholds.FIRST_STEPS)
        if problem.layout.outputs == 1:  # a biased fit would never pass the tests below
            first, _ = without_feedback_bias(first)
        self.found = first
        self.starts = 1
        self.problem = first.objective
        self.arx = arx
        self._lowest_loss = first.loss
        self._memory = arx.order  # the longest that a start could have shown so far

    def run(self) -> RecordFit:
        """The best fit that the first estimate and any further starts lead to."""
        # Without C and F the errors are linear in each polynomial, and one start is enough.
        has_minima = bool(self.problem.layout.terms_of("CF"))
        first = self.best
        if has_minima and not (self._convincing() or is_overdue()):
            self._look_further()
        if self.best is not first or first.stop is Stop.LIMIT:
            rest = descend(self.problem, self.best.errors)
            self.found = replace(rest, steps=rest.steps + self.best.steps)
        self.found = unaliased(self.best)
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

    def _look_further(self) -> None:
        """Race further starts, with the cheapest first."""
        self._memory = max(self.problem.arx_grid()[-1], self.arx.order)
        if self._memory > self.arx.order:
            self.arx = self.problem.arx(self._memory)
        if not self._complete():
            starts = Starts(self.problem, self.arx, self.problem.excerpt())
            self._race_on(starts.excerpt, [*starts.at_lower_rates(self.best.errors)])
            self._memory = self.problem.longest
        before = math.inf
        for k in range(thresholds.RACES):
            best = self.best
            if best.exact or best.loss == before or is_overdue():
                return
            memory = time_constant(self.problem.plant_radius(best.errors))
            starts = Starts(self.problem, self.arx, self.problem.excerpt(memory))
            generators = [starts.with_noise_modes]
            if best.loss < thresholds.FRESH_START * before:
                # The comparison with the high-order model is too blunt to show one weak mode.
                generators += [starts.with_missing_modes]
                if not self._convincing():
                    generators += [starts.with_poles_moved] + [starts.from_higher_order] * (k == 0)
            before = best.loss
            self._race_on(starts.excerpt, [x for f in generators for x in f(best.errors)])

    def _race_on(self, excerpt: Problem, starts: list[PredictionErrors]) -> None:
        """Race these starts. The winner on an excerpt then meets the best fit on all the record."""
        if excerpt is not self.problem and starts:
            whitener = self.best.errors.whitener
            heat = Multistart[RecordFit]()
            heat.lead = thresholds.EXCERPT_LEAD
            errors = excerpt.first_errors([self.best.theta], whitener)
            heat.found = descend(excerpt, errors, *thresholds.ROUGH)
            is_won = heat.polish([Batch(excerpt, starts)])
            starts = [self.problem.first_errors([heat.best.theta], whitener)] if is_won else []
            self.starts += heat.starts - is_won
        self.polish([Batch(self.problem, starts)])

    def _convincing(self) -> bool:
        """Whether nothing is left to explain, and no pole looks redundant."""
        fit = self.best
        if fit.loss < thresholds.ROUNDING_LOSS:
            return True
        return fit.stop.is_solution and self._complete() and all(x.is_clear for x in overlaps(fit))

    def _complete(self) -> bool:
        """Whether the fit is as good as a high-order model that was long enough to judge it."""
        has_faded = self.best.errors.slowest**self._memory < thresholds.FADED
        is_observed = 2 * self.problem.observations > self.problem.samples  # else it fits guesses
        return has_faded and is_observed and self._adequate(self.best)

    def _adequate(self, fit: RecordFit) -> bool:
        deviations, _ = excess(fit, self.arx, whitened=fit.errors.colour.is_strong)
        return deviations < thresholds.ADEQUATE_DEVIATIONS

    def _nearly_right(self, fit: RecordFit) -> bool:
        """Whether the fit is close to the high-order model, once its errors are whitened."""
        _, ratio = excess(fit, self.arx, whitened=True)
        return ratio < thresholds.NEARLY_RIGHT_RATIO or self._adequate(fit)

    def _is_near_lowest(self, fit: RecordFit) -> bool:
        """Whether its loss is higher by no more than the colour of the noise could excuse."""
        return fit.loss < thresholds.IMITATION_RATIO * self._lowest_loss

    def _may_imitate_noise(self, *fits: RecordFit) -> bool:
        """Whether these plants may owe their loss to imitating coloured noise.

        That takes an input that moves again and again: after a single step, any slow response
        could be called noise.
        """
        return (
            all(fit.errors.colour.is_strong and self._is_near_lowest(fit) for fit in fits)
            and any(map(self._nearly_right, fits))
            and not may_be_step_test(self.problem.experiments)
        )

    def finished(self, fit: RecordFit, target: float) -> RecordFit:
        self._lowest_loss = min(self._lowest_loss, fit.loss)
        return fit

    def penalty(self, fit: RecordFit) -> float:
        return state_determinant(self.problem, fit.errors)

    def advantage(self, fit: RecordFit, rival: RecordFit) -> float:
        """Fits that may imitate coloured noise are compared after their errors are whitened."""
        advantage = super().advantage(fit, rival)
        if self._may_imitate_noise(fit, rival):
            ratio = rival.errors.colour.whitening / fit.errors.colour.whitening
            advantage += self.problem.values * math.log(ratio)
        return advantage
