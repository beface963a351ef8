"""The search for one channel's fit to its frequency response."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.estimation.multistart import Batch, Multistart, lowest, sharpness_penalty
from sysid.estimation.poles import without_pairs
from sysid.estimation.response_objective import (
    ChannelObjective,
    Misfit,
    ResponseFit,
    ResponseObjective,
)
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.wnsf.response import Denominator, denominator, spread_modes

_BY_DECADE = 4  # one in so many of a start's points is spaced by ratio, which keeps the first ones
_CLEARLY = 10  # times a rough descent's tolerance; two of them differ by less in one minimum
_TWO_MODES = 4


def rough_points(
    objective: ResponseObjective, parameters: int, most: int = thresholds.ROUGH_POINTS
) -> tuple[Array, Array]:
    """The points that a start is fitted to, and the factors that keep their share of the weight.

    Those that show only noise would bias it. Of very many, a part in each decade will do.
    """
    known = np.flatnonzero(objective.weights.any(axis=(1, 2)) * objective.angles)
    clear = known if objective.is_clear is None else np.flatnonzero(objective.is_clear.any((1, 2)))
    known = clear if len(clear) > parameters else known
    first = np.geomspace(1, len(known), most // _BY_DECADE).astype(int) - 1
    kept = np.union1d(first, np.arange(0, len(known), len(known) // most + 1))
    return known[kept], np.sqrt(np.diff(kept, append=len(known)))


class ResponseSearch(Multistart[ResponseFit]):
    """Starts from null-space fits at the likeliest dead times."""

    lead = thresholds.ROUND_LEAD

    def __init__(self, objective: ChannelObjective) -> None:
        super().__init__()
        self._objective = objective
        self.budget = Budget(MAX_STEPS, TOLERANCE)
        if len(objective.basis) > 2 * thresholds.FEW_POLES:  # the last descent will do the rest
            self.budget = Budget(
                thresholds.TRIAL.max_iter, thresholds.ROUGH_GAIN * objective.values
            )
            self.lead = _CLEARLY * self.budget.tol
        kept, shares = rough_points(objective, len(objective.basis))
        self._angles = objective.angles[kept]
        self._response = objective.measured[kept, 0, 0]
        self._weights = objective.weights[kept, 0, 0] * shares

    def unpolished(self) -> list[Misfit]:
        """WNSF's estimates at the likeliest dead times, the best first."""
        dead_times = self._objective.dead_times(self._angles, self._response, self._weights)
        if len(dead_times) > thresholds.BEST_CONTINUOUS:
            costs = {x: self._poles(x, steps=thresholds.SCANNING_STEPS).cost for x in dead_times}
            dead_times = sorted(costs, key=costs.__getitem__)[: thresholds.BEST_CONTINUOUS]
            dead_times = [*dict.fromkeys([*dead_times, min(costs)])]
        starts = self._completed((self._poles(x).roots, x) for x in dead_times)
        if not starts:
            raise StructureError("The constraints leave no model with a finite response here.")
        return sorted(starts, key=lambda x: x.loss)

    def run(self) -> ResponseFit:
        """The best fit that the starts lead to."""
        self.polish(self._batches())
        return self._objective.finished(self.best)

    def scanned(self) -> ResponseFit:
        """A quick fit, from the best start at any dead time."""
        return self._roughly(self.unpolished()[0])

    def near(
        self, guesses: list[tuple[Array, float]], dead_times: set[float]
    ) -> Iterator[ResponseFit]:
        """Quick fits from these poles and dead times, or from null-space fits at `dead_times`."""
        found = ((self._poles(x, steps=2 * thresholds.SCANNING_STEPS).roots, x) for x in dead_times)
        guesses = [*guesses, *found]
        mirrored = ((self._objective.mirrored(poles), x) for poles, x in guesses)
        stable = lowest(1, self._completed(mirrored))
        growing = [x for x in guesses if (self._objective.mirrored(x[0]) != x[0]).any()]
        to_beat = thresholds.UNSTABLE_GAIN * min((x.loss for x in stable), default=np.inf)
        unstable = [x for x in lowest(1, self._completed(growing)) if x.loss < to_beat]
        return map(self._roughly, stable + unstable)

    def _roughly(self, start: Misfit) -> ResponseFit:
        tolerance = thresholds.ROUGH_GAIN * self._objective.values
        return descend(self._objective, start, thresholds.ROUGH_DESCENT, tolerance)

    def penalty(self, fit: ResponseFit) -> float:
        """What a fit's unstable poles and sharp modes must earn, in chi-squared."""
        poles = self._objective.layout.system(fit.theta).poles_in_s()[0]
        poles = poles[poles != 0]
        return sharpness_penalty(poles) + thresholds.HOLDING_COST * bool((poles.real > 0).any())

    def _batches(self) -> Iterator[Batch]:
        yield from (Batch(self._objective, [x]) for x in self.unpolished())
        before = None
        for _ in range(thresholds.LAST_ROUNDS):
            if self.best.exact or self.best is before:
                return
            before = self.best
            yield from self._batches_of(self._further(before))

    def _batches_of(self, starts: list[Misfit]) -> Iterator[Batch]:
        """One for each of the best starts. A response is short, so none need drop out of a race."""
        return (Batch(self._objective, [x]) for x in lowest(thresholds.BEST_CONTINUOUS, starts))

    def _further(self, best: ResponseFit) -> list[Misfit]:
        """Starts at the best dead time: WNSF again, with more poles, and with stable poles."""
        own, dead_time = self._objective.read(best.theta)
        larger = self._poles(dead_time, more=2).roots if len(own) else own
        options = [self._poles(dead_time).roots, *without_pairs(larger)]
        if 0 < len(own) <= thresholds.FEW_POLES:
            largest = self._poles(dead_time, more=_TWO_MODES).roots
            options += [y for x in without_pairs(largest) for y in without_pairs(x)]
        options += [y for x in (*options, own) if ((y := self._objective.mirrored(x)) != x).any()]
        distinct = {tuple(np.sort(x)): x for x in options if len(x) == len(own)}
        return self._completed((x, dead_time) for x in distinct.values())

    def _poles(
        self, dead_time: float, more: int = 0, steps: int = thresholds.RESPONSE_STEPS
    ) -> Denominator:
        """The null-space fit at a dead time, with so many `more` poles and zeros."""
        points, factor, (zeros, poles) = self._objective.rational(self._angles, dead_time)
        weights = self._weights / np.abs(factor)
        degrees = zeros + more, poles + more
        response, first = self._response * factor, None
        if poles > thresholds.FEW_POLES:
            first = np.interp(
                spread_modes(weights * response, degrees[1] // 2), np.arange(len(points)), points
            )
        found = denominator(points, response, weights, degrees, steps, first)
        return found._replace(roots=self._objective.poles_at(found.roots))

    def _completed(self, guesses: Iterable[tuple[Array, float]]) -> list[Misfit]:
        """The models that have these poles and dead times, and the best numerators."""
        objective = self._objective
        kept = objective.mirrored if objective.is_stable else np.asarray
        thetas = (objective.with_poles(kept(poles), dead_time) for poles, dead_time in guesses)
        linear = replace(objective, shared=None)
        starts = (linear.at(x) for x in thetas if x is not None)
        thetas = (linear.with_best_numerator(x) for x in starts if x)
        return [*filter(None, map(objective.at, thetas))]
