"""The one loop that polishes starting points and keeps the best minimum."""

import math
import time
from collections.abc import Iterable
from heapq import nsmallest
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from sysid.arrays import TINY, Array
from sysid.estimation import thresholds
from sysid.pem.descent import STEPS_ON_TRUST, descend
from sysid.pem.fit import Fit
from sysid.pem.objective import Evaluation, Objective

F = TypeVar("F", bound=Fit[Any, Any])


class Batch(NamedTuple):
    """The errors of some starts, of which the `best` with the lowest loss are polished."""

    objective: Objective[Any]
    starts: Iterable[Evaluation | None]  # None for a start that is no usable model
    best: int = 1


class Multistart(Generic[F]):
    """Keeps the best fit so far.

    A kind of model gives its starts as a generator of batches, with the cheapest first. Between
    batches it may look at `best`, to make further starts from it or to end the search.
    """

    budget = thresholds.TRIAL
    patience = STEPS_ON_TRUST
    lead = thresholds.NEW_MINIMUM  # by which a fit must beat the best to replace it

    def __init__(self, deadline: float = math.inf) -> None:
        self.found: F | None = None
        self.starts = 0  # that have been polished
        self._deadline = deadline

    @property
    def best(self) -> F:
        assert self.found
        return self.found

    def polish(self, batches: Iterable[Batch], target: float = math.inf) -> bool:
        """Descend from the best starts of each batch, and say whether one gave a better fit.

        A descent is given up when it is heading neither below the best loss nor below `target`.
        """
        before = self.found
        for objective, starts, count in batches:
            ranked = nsmallest(count, filter(None, starts), key=lambda errors: errors.loss)
            rival = self.rival(objective) if self.found and ranked else None
            for start in ranked:
                self.starts += 1
                fit = self.descend(objective, start, min(target, self._loss_to_beat(rival)))
                if fit and (rival is None or self.advantage(fit, rival) > self.lead):
                    self.found = rival = fit
            if self.found and time.time() > self._deadline:
                break
        return self.found is not before

    def _loss_to_beat(self, rival: F | None) -> float:
        if rival is None:
            return math.inf
        return float(rival.loss * np.exp(self.penalty(rival) / rival.objective.values))

    # What a kind of model may change

    def descend(self, objective: Any, start: Any, target: float) -> F | None:
        """The minimum that a start leads to; None if it was dropped on the way."""
        return cast(F, descend(objective, start, *self.budget, target, self.patience))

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
