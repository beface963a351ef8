"""The one loop that races starting points and keeps the best minimum."""

import math
from collections.abc import Iterable
from heapq import nsmallest
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from sysid.arrays import TINY, Array
from sysid.estimation import thresholds
from sysid.pem.descent import Descent
from sysid.pem.fit import Fit
from sysid.pem.objective import E, Evaluation, Objective
from sysid.progress import is_overdue

F = TypeVar("F", bound=Fit[Any, Any])


class Batch(NamedTuple):
    """The errors of some starts, which race each other."""

    objective: Objective[Any]
    starts: Iterable[Evaluation | None]  # None for a start that is no usable model


def lowest(count: int, starts: Iterable[E | None]) -> list[E]:
    """So many of the usable starts, those with the lowest loss."""
    return nsmallest(count, filter(None, starts), key=lambda errors: errors.loss)


class Multistart(Generic[F]):
    """Keeps the best fit so far.

    A kind of model gives its starts as a generator of batches, with the cheapest first. Between
    batches it may look at `best`, to make further starts from it or to end the search.
    """

    budget = thresholds.TRIAL
    lead = thresholds.NEW_MINIMUM  # by which a fit must beat the best to replace it

    def __init__(self) -> None:
        self.found: F | None = None
        self.starts = 0  # that have been raced

    @property
    def best(self) -> F:
        assert self.found
        return self.found

    def polish(self, batches: Iterable[Batch], target: float = math.inf) -> bool:
        """Race the starts of each batch, and say whether one gave a better fit.

        A descent is given up when it is heading neither below the best loss nor below `target`.
        """
        before = self.found
        for objective, starts in batches:
            field = [Descent(objective, x, *self.budget) for x in starts if x]
            self.starts += len(field)
            if field:
                self._race(field, self.rival(objective) if self.found else None, target)
            if self.found and is_overdue():
                break
        return self.found is not before

    def _race(self, field: list[Descent[Any, Any]], rival: F | None, target: float) -> None:
        """Give each descent a few steps, drop the worse half, and repeat until none is left."""
        to_beat = min(target, self._loss_to_beat(rival))
        while field:
            for descent in field:
                known = rival.theta if rival and rival.stop.is_solution else None
                descent.run(thresholds.HEAT, to_beat, known)
                if not descent.is_over:
                    continue
                fit = self.finished(descent.fit, to_beat)
                if rival is None or self.advantage(fit, rival) > self.lead:
                    self.found = rival = fit
                    to_beat = min(target, self._loss_to_beat(rival))
            going = sorted((x for x in field if not x.is_over), key=lambda x: x.fit.loss)
            field = going[: math.ceil(len(going) / 2)]

    def _loss_to_beat(self, rival: F | None) -> float:
        if rival is None:
            return math.inf
        return float(rival.loss * np.exp(self.penalty(rival) / rival.objective.values))

    # What a kind of model may change

    def finished(self, fit: Fit[Any, Any], target: float) -> F:
        """The fit that is judged, once a descent has ended."""
        return cast(F, fit)

    def rival(self, objective: Any) -> F:
        """The best fit, with a loss that compares with those of this objective."""
        return self.best

    def penalty(self, fit: F) -> float:
        """How much less plausible a minimum is than its loss says, in chi-squared."""
        return 0

    def advantage(self, fit: F, rival: F) -> float:
        """How much more plausible a fit is than its rival, in chi-squared."""
        gain = fit.objective.values * math.log(rival.loss / fit.loss)
        return float(gain + self.penalty(rival) - self.penalty(fit))


def sharpness_penalty(poles: Array) -> float:
    """The penalty of poles in s, for the many frequencies at which a sharp mode could fit noise."""
    sharpness = np.log(np.abs(poles / (poles.real + TINY))[poles.imag > 0]).sum()
    return float(thresholds.SHARP_PENALTY * sharpness)
