"""Polish WNSF's estimate, and look further for as long as the data say that the fit is poor."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sysid.algebra.arx import ArxStage
from sysid.algebra.linear import whitener_of
from sysid.algebra.predictor import Errors
from sysid.arrays import Array
from sysid.solvers import starts
from sysid.solvers.descent import Stop, descend
from sysid.solvers.fit import Fit
from sysid.solvers.nullspace import Iterate, NullSpaceFit
from sysid.solvers.problem import Problem

MAX_STEPS = 200
_TRIAL_STEPS = 30
_EXCERPT = 20_000  # trial starts on a longer record are first polished on this many samples
_DEVIATIONS = 3.0  # above the high-order model's loss
_EVIDENCE = 5.0  # for a pole near a zero, in critical values
_ROUNDS = 4


def arx_grid(problem: Problem) -> list[int]:
    """ARX orders from the lowest that is useful to the highest that the record supports."""
    channels = problem.layout.outputs + problem.layout.inputs
    highest = problem.affordable_arx_order(
        max(min(600 // channels, problem.samples // 10), problem.first_arx_order())
    )
    lowest = min(max(2 * problem.least_arx_order, 8), highest)
    count = 1 + round(np.log(highest / lowest) / np.log(1.5))
    return sorted({round(order) for order in np.geomspace(highest, lowest, count)})


def quick_estimate(
    problem: Problem, arx: ArxStage, order: int, max_iter: int, tol: float
) -> Iterate:
    """The last WNSF iterate, found without a pass over the data."""
    return deque(NullSpaceFit(problem, arx.model(order)).iterates(max_iter, tol), maxlen=1)[0]


class Search:
    """The best fit so far, and the remedies that may better it, cheapest first."""

    def __init__(self, problem: Problem, arx: ArxStage, first: Errors, max_iter: int, tol: float):
        self.problem, self.arx, self.starts = problem, arx, 1
        self._max_iter, self._tol = max_iter, tol
        self._horizon = arx.order  # the longest memory that a start could have shown so far
        self.best = Fit(problem, descend(problem, first, _TRIAL_STEPS))
        self._excerpt = _excerpt(problem)

    def run(self, orders: list[int] | None) -> Fit:
        """`orders` are the ARX orders to try, by default a grid from the data."""
        if self.problem.layout.terms_of("CF") and not self._convincing():
            self.other_arx_orders(orders or arx_grid(self.problem))
            for remedy in (self.lower_rates, self.higher_order, self.moved_poles):
                if not self._convincing():
                    remedy()
        if self.best.descent.stop is Stop.LIMIT:
            rest = descend(self.problem, self.best.errors, MAX_STEPS)
            self.best = Fit(self.problem, rest._replace(steps=rest.steps + self.best.descent.steps))
        return self.best

    def _convincing(self) -> bool:
        """It is as good as the high-order model, which saw all of it, and no pole is spare."""
        fit = self.best
        return fit.loss < 1e-22 or (
            fit.descent.stop in (Stop.CONVERGED, Stop.EXACT)
            and fit.errors.slowest**self._horizon < 0.2
            and fit.excess(self.arx, whitened=not fit.has_noise_model).deviations < _DEVIATIONS
            and all(overlap.evidence > _EVIDENCE for overlap in fit.overlaps)
        )

    def other_arx_orders(self, orders: list[int]) -> None:
        if orders[-1] > self.arx.order:
            self.arx = self.problem.arx(orders[-1])
        self._horizon = orders[-1]
        self.polish((self._estimate(self.problem, self.arx, order) for order in orders), 3)

    def lower_rates(self) -> None:
        """Fit block averages, and bring their poles back to the record's rate."""
        factor, terms = 4, starts.movable_terms(self.problem)
        while terms and (coarse := starts.block_averaged(self.problem, factor)):
            arx = coarse.arx(coarse.first_arx_order())
            coarse = _excerpt(coarse)
            errors = coarse.errors(self._estimate(coarse, arx, arx.order), self._whitener)
            if errors:
                found, theta = descend(coarse, errors, 10, tol=1).errors.theta, self.best.theta
                trials = []
                for term in reversed(terms):  # the plant's poles alone, then the noise's too
                    poles = starts.roots_of(found, coarse.layout.terms[term.entry])
                    theta = starts.with_roots(theta, term, starts.at_finer_rate(poles, factor))
                    trials.append(starts.completed(self._excerpt, theta, self._whitener)[0])
                self.polish(trials[-2:], 2)
            self._horizon = max(self._horizon, factor * arx.order)
            factor *= 4

    def higher_order(self) -> None:
        """Fit two more poles than asked for, and drop each pair in turn."""
        layout = self.problem.layout
        for term in starts.movable_terms(self.problem):
            orders = {letter: order.copy() for letter, order in layout.orders.items()}
            partners = "FB" if term.letter == "F" else "CAB" if layout.degree["A"] else "CD"
            for letter, i, j, _, _ in layout.terms_of(partners):
                if i == term.row and (term.letter == "C" or j == term.column):
                    orders[letter][i, j] += 2
            larger = self._excerpt.with_layout(layout.changed(**orders))
            if larger.least_arx_order > self.arx.order or larger.samples < 5 * larger.layout.size:
                continue
            candidates = (
                larger.errors(self._estimate(larger, self.arx, order), self._whitener)
                for order in {self.arx.order, max(self.arx.order // 3, larger.least_arx_order)}
            )
            trials = []
            for errors in filter(None, candidates):
                found = descend(larger, errors, 10, tol=1).errors.theta
                for kept in starts.removals(
                    starts.roots_of(found, larger.layout.terms[term.entry])
                ):
                    theta = starts.with_roots(self.best.theta, term, kept)
                    trials.append(starts.completed(self._excerpt, theta, self._whitener)[0])
            self.polish(trials, 3)

    def moved_poles(self) -> None:
        """Try each pair of poles at other frequencies, for as long as that helps."""
        for _ in range(_ROUNDS):
            before = self.best.loss
            for term in starts.movable_terms(self.problem)[::-1]:
                trials = []
                for group in starts.moved_poles(self._excerpt, self.best.errors, term):
                    thetas, losses = zip(
                        *(
                            starts.completed(self._excerpt, theta, self._whitener)
                            for theta in group
                        ),
                        strict=True,
                    )
                    padded = np.r_[np.inf, losses, np.inf]
                    dips = np.flatnonzero((losses <= padded[:-2]) & (losses <= padded[2:]))
                    trials += [thetas[k] for k in sorted(dips, key=lambda k: losses[k])[:3]]
                self.polish(trials, 6 if term.letter == "F" else 3)
            if self.problem.samples * np.log(before / self.best.loss) < 1 or self._convincing():
                return

    def polish(self, thetas: Iterable[Array], count: int) -> None:
        """Descend from the `count` best of these starts, and keep any improvement."""
        problem, whitener = self._excerpt, self._whitener
        candidates = filter(None, (problem.errors(theta, whitener) for theta in thetas))
        for errors in sorted(candidates, key=lambda errors: errors.loss)[:count]:
            self.starts += 1
            whole = problem is self.problem
            rival = self.best.errors if whole else problem.errors(self.best.theta, whitener)
            target = rival.loss if rival else np.inf
            descent = descend(problem, errors, _TRIAL_STEPS, target=target)
            if not whole and descent.errors.loss < target:
                on_all = self.problem.errors(descent.errors.theta, whitener) or self.best.errors
                descent = descend(self.problem, on_all, _TRIAL_STEPS, target=self.best.loss)
            elif not whole:
                continue
            # A gain within the tolerance is the same minimum again.
            if self.problem.samples * np.log(self.best.loss / descent.errors.loss) > 0.01:
                self.best = Fit(self.problem, descent)

    @property
    def _whitener(self) -> Array:
        return whitener_of(self.best.errors.covariance)

    def _estimate(self, problem: Problem, arx: ArxStage, order: int) -> Array:
        return quick_estimate(problem, arx, order, self._max_iter, self._tol).theta


def _excerpt(problem: Problem) -> Problem:
    """The problem on about `_EXCERPT` samples, if they are typical of the inputs."""
    if problem.samples < 2 * _EXCERPT:
        return problem
    experiments, room = [], _EXCERPT + problem.predictor.start
    for y, u, resumed in problem.experiments:
        if room > _EXCERPT // 10 + problem.predictor.start:
            experiments.append(type(problem.experiments[0])(y[:, :room], u[:, :room], resumed))
            room -= y.shape[1]
    varied = np.hstack([part.u for part in experiments]).std(axis=1) > 0.3
    return replace(problem, experiments=experiments) if varied.all() else problem
