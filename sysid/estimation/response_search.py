"""The search for one channel's fit to its frequency response."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.estimation.multistart import Batch, Multistart, lowest, sharpness_penalty
from sysid.estimation.poles import without_pairs
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import MAX_STEPS, TOLERANCE
from sysid.pem.fit import Fit
from sysid.wnsf.response import Denominator, denominator

ResponseFit: TypeAlias = Fit[ResponseObjective, Misfit]


class ResponseSearch(Multistart[ResponseFit]):
    """Starts from null-space fits at the likeliest dead times."""

    budget = Budget(MAX_STEPS, TOLERANCE)
    lead = thresholds.ROUND_LEAD

    def __init__(self, objective: ResponseObjective) -> None:
        super().__init__()
        self._objective = objective
        known = np.flatnonzero(objective.weights[:, 0, 0] * objective.angles)
        kept = known[:: len(known) // thresholds.ROUGH_POINTS + 1]
        self._angles = objective.angles[kept]
        self._response = objective.measured[kept, 0, 0]
        self._weights = objective.weights[kept, 0, 0]

    def unpolished(self) -> list[Misfit]:
        """WNSF's estimates at the likeliest dead times, the best first."""
        dead_times = self._objective.dead_times(self._angles, self._response, self._weights)
        if len(dead_times) > thresholds.BEST_CONTINUOUS:
            costs = {x: self._poles(x, steps=thresholds.SCANNING_STEPS).cost for x in dead_times}
            dead_times = sorted(costs, key=costs.__getitem__)[: thresholds.BEST_CONTINUOUS]
        starts = self._completed((self._poles(x).roots, x) for x in dead_times)
        if not starts:
            raise StructureError("The constraints leave no model with a finite response here.")
        return sorted(starts, key=lambda x: x.loss)

    def run(self) -> ResponseFit:
        """The best fit that the starts lead to."""
        self.polish(self._batches())
        return self._objective.finished(self.best)

    def penalty(self, fit: ResponseFit) -> float:
        """What a fit's unstable poles and sharp modes must earn, in chi-squared."""
        poles = self._objective.layout.system(fit.theta).poles_in_s()[0]
        poles = poles[poles != 0]
        return sharpness_penalty(poles) + thresholds.HOLDING_COST * bool((poles.real > 0).any())

    def _batches(self) -> Iterator[Batch]:
        yield from self._batches_of(self.unpolished())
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
        """Starts at the best dead time: WNSF again, with two poles more, and with stable poles."""
        own, dead_time = self._objective.read(best.theta)
        larger = self._poles(dead_time, more=2).roots if len(own) else own
        options = [self._poles(dead_time).roots, *without_pairs(larger)]
        options += [y for x in (*options, own) if ((y := self._objective.mirrored(x)) != x).any()]
        return self._completed((x, dead_time) for x in options if len(x) == len(own))

    def _poles(
        self, dead_time: float, more: int = 0, steps: int = thresholds.RESPONSE_STEPS
    ) -> Denominator:
        """The null-space fit at a dead time, with so many `more` poles and zeros."""
        points, factor, (zeros, poles) = self._objective.rational(self._angles, dead_time)
        weights = self._weights / np.abs(factor)
        degrees = zeros + more, poles + more
        found = denominator(points, self._response * factor, weights, degrees, steps)
        return found._replace(roots=self._objective.poles_at(found.roots))

    def _completed(self, guesses: Iterable[tuple[Array, float]]) -> list[Misfit]:
        """The models that have these poles and dead times, and the best numerators."""
        objective = self._objective
        thetas = (objective.with_poles(*x) for x in guesses)
        starts = (objective.at(x) for x in thetas if x is not None)
        thetas = (objective.with_best_numerator(x) for x in starts if x)
        return [*filter(None, map(objective.at, thetas))]
