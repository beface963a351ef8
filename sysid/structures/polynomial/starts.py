"""Further starting points, for records on which the first estimate is not convincing.

Given the predictor's poles, the roots of C and F, the other polynomials follow by linear least
squares. So all that a start has to get right is those poles.
"""

from collections.abc import Iterator
from heapq import nsmallest
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import filtered
from sysid.algebra.layout import Term
from sysid.algebra.polynomials import roots
from sysid.arrays import Array
from sysid.estimation import decimation, poles, thresholds
from sysid.pem.descent import descend
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.wnsf.arx import ArxStage

Found = Iterator[PredictionErrors]


class Trial(NamedTuple):
    """A θ that has been completed by least squares, and its squared error."""

    theta: Array
    squares: float


class Starts:
    """The ways to make starts from the best fit so far. Trials run on an excerpt of the record."""

    def __init__(self, problem: Problem, arx: ArxStage, excerpt: Problem) -> None:
        self._problem, self._arx, self._layout = problem, arx, problem.layout
        self._whitener = arx.whitener
        self.excerpt = excerpt
        self._terms = self._layout.scalar_denominators()[::-1]

    def at_lower_rates(self, best: PredictionErrors) -> Found:
        """Fit block averages, and bring their poles back."""
        for factor, coarse in decimation.lower_rates(self._problem) if self._terms else ():
            coarse = coarse.excerpt(coarse.first_arx_order())
            arx = coarse.arx()
            theta, trials = best.theta, []
            if found := self._rough_fit(coarse, arx, arx.order):
                for term in self._terms:  # the plant's poles alone, then the noise's too
                    slow = poles.roots_of(found.theta, coarse.layout.terms[term.entry])
                    theta = poles.with_roots(theta, term, poles.at_finer_rate(slow, factor))
                    trials.append(self._completed(theta))
            yield from self._best(trials[-thresholds.BEST_AT_LOWER_RATE :], len(trials))

    def with_noise_modes(self, best: PredictionErrors) -> Found:
        """Hand each resonance of the noise model to the plant, in place of each of its pairs."""
        for term in self._layout.terms_of("F"):
            modes = roots(best.polynomials.D[term.row, term.row])
            kept = poles.without_pairs(poles.roots_of(best.theta, term))
            trials = product(kept, poles.with_conjugates(modes[modes.imag > 0]))
            thetas = [self._replaced(self._white(best.theta), term, *trial) for trial in trials]
            yield from self._best(thetas, thresholds.BEST_NOISE_MODES)

    def from_higher_order(self, best: PredictionErrors) -> Found:
        """Fit two poles more than asked for, and drop each pair in turn."""
        for term in self._terms:
            is_plant = term.letter == "F"
            problem = self._without_noise() if is_plant else self.excerpt
            larger = problem.with_layout(problem.layout.with_common_factor(term, 2))
            base = self._white(best.theta) if is_plant else best.theta
            trials = []
            for order in self._two_orders(larger)[: 2 if is_plant else 1]:
                if fit := self._rough_fit(larger, self._arx, order):
                    found = poles.roots_of(fit.theta, larger.layout.terms[term.entry])
                    remaining = poles.without_pairs(found)
                    trials += [poles.with_roots(base, term, kept) for kept in remaining]
            thetas = [self._completed(theta) for theta in trials]
            yield from self._best(thetas, thresholds.BEST_REDUCTIONS[term.letter])

    def with_poles_moved(self, best: PredictionErrors) -> Found:
        """Try each real pole along the axis."""
        axis = np.array(thresholds.REAL_POLES)[:, None]
        for term in self._terms:
            now, trials = poles.roots_of(best.theta, term), []
            for k in np.flatnonzero(now.imag == 0):
                trials += self._dips(best.theta, term, np.delete(now, k), axis)
            yield from self._best(trials, thresholds.BEST_MOVES[term.letter])

    def with_missing_modes(self, best: PredictionErrors) -> Found:
        """Give each pair of poles up for a sharp mode that still shows in the residuals."""
        run = max(best.runs, key=lambda run: run.y.shape[1])
        (A, _, C, D, _) = best.polynomials
        for term in self._terms:
            i, source = term.row, run.whitened[0, term.row]
            # The poles of F, and those that A shares with B, are driven by the input.
            is_driven = term.letter == "F" or self._layout.degree["A"]
            if (i, term.column) in run.window.drives and is_driven:
                source = filtered(
                    np.convolve(A[i, i], D[i, i]), C[i, i], run.window.drives[i, term.column]
                )
            modes = poles.with_conjugates(poles.likely_resonances(run.whitened[0, i], source))
            trials = product(poles.without_pairs(poles.roots_of(best.theta, term)), modes)
            thetas = [self._replaced(best.theta, term, *trial) for trial in trials]
            yield from self._best(thetas, thresholds.BEST_MISSING_MODES)

    def _best(self, trials: list[Trial], count: int) -> list[PredictionErrors]:
        best = nsmallest(count, trials, key=lambda x: x.squares)
        allowed = (self._problem.feasible.nearest(x.theta) for x in best)
        return [*filter(None, (self.excerpt.errors(theta, self._whitener) for theta in allowed))]

    def _replaced(self, base: Array, term: Term, kept: Array, new: Array) -> Trial:
        return self._completed(poles.with_roots(base, term, np.concatenate([kept, new])))

    def _dips(self, base: Array, term: Term, kept: Array, sweep: Array) -> list[Trial]:
        """The local minima of the loss along a sweep of poles."""
        trials = [self._replaced(base, term, kept, new) for new in sweep]
        padded = np.array([np.inf, *(x.squares for x in trials), np.inf])
        return [*compress(trials, (padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:]))]

    def _completed(self, theta: Array) -> Trial:
        """A θ with the best A and B for its poles, or else the best D, and its squared error."""
        letters = "AB" if self._layout.terms_of("AB") else "D"
        errors = self.excerpt.errors(self._problem.feasible.nearest(theta), self._whitener)
        return Trial(*self.excerpt.refit(errors, letters)) if errors else Trial(theta, np.inf)

    def _white(self, theta: Array) -> Array:
        return np.where(self._layout.mask("CD"), 0, theta)

    def _without_noise(self) -> Problem:
        """The problem on the excerpt, with white noise in place of its noise model."""
        none = 0 * self._layout.orders["C"]
        return self.excerpt.with_layout(self._layout.changed(C=none, D=none))

    def _two_orders(self, problem: Problem) -> list[int]:
        least, highest = problem.least_arx_order, self._arx.order
        needed = thresholds.SAMPLES_PER_PARAMETER * problem.layout.size
        if least > highest or problem.samples <= needed:
            return []
        return sorted({highest, max(highest // thresholds.LOWER_ARX_ORDER, least)})

    def _rough_fit(self, problem: Problem, arx: ArxStage, order: int) -> PredictionErrors | None:
        errors = problem.errors(problem.rough_estimate(arx.model(order)), self._whitener)
        return errors and descend(problem, errors, *thresholds.ROUGH).errors
