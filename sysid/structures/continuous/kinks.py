"""Whole samples of dead time, at which the loss of a first-order response has a kink.

A minimum may lie on the kink, which stalls a descent, or there may be one on each side of it.
"""

import math
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from sysid.arrays import Array
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, mixed_root
from sysid.structures.continuous.system import ContinuousLayout

F = TypeVar("F", bound=Fit[Any, Any])


class Sides(Generic[F]):
    """The minima on both sides of each nearby kink. The objective must have `holding`."""

    def __init__(self, fit: F, layout: ContinuousLayout) -> None:
        self._dt = layout.dt
        self._sloping = layout.dead_times(smoothness=1) * bool(layout.dt)
        self._abrupt = self._sloping + layout.dead_times(smoothness=0) * bool(layout.dt)
        self.best = self._settled(fit)
        self.rivals = list[F]()
        for k in self._sloping:
            for rival in self._across(self.best, k):
                self.best, worse = sorted((self.best, rival), key=lambda x: x.loss)
                self.rivals.append(worse)

    @property
    def root(self) -> Array:
        """A root of the covariance around the best minimum, with each counted by its likelihood."""
        if not self.rivals:
            return self.best.root
        fits = [self.best, *self.rivals]
        deviances = self.best.objective.values * np.log([x.loss for x in fits])
        thetas = [x.theta for x in fits]
        return mixed_root(self.best.theta, thetas, [x.root for x in fits], deviances)

    def _across(self, fit: F, k: int) -> Iterator[F]:
        theta = fit.theta.copy()
        kink = round(theta[k] / self._dt)
        error = np.linalg.norm(fit.root[k]) / self._dt
        gap = theta[k] / self._dt - kink
        is_near = abs(gap) < max(thresholds.KINK_DEVIATIONS * error, thresholds.NEAR_SAMPLE)
        if not (kink and 0 < error < 1 and is_near) or fit.exact:
            return
        theta[k] = (kink - math.copysign(max(abs(gap), thresholds.NEAR_SAMPLE), gap)) * self._dt
        if start := fit.objective.evaluate(theta, fit.errors):
            rival: Any = descend(fit.objective, start, *thresholds.TRIAL)
            yield self._settled(rival)

    def _settled(self, fit: F) -> F:
        """A descent that has stalled goes on with its dead times held at their kinks."""
        late = {k: fit.theta[k] / self._dt for k in self._abrupt}
        near = {k: x for k, x in late.items() if abs(x - round(x)) < thresholds.NEAR_SAMPLE}
        kinks = {k: round(x) * self._dt for k, x in near.items()}
        if fit.stop.is_solution or not kinks:
            return fit
        held = fit.objective.holding(kinks)
        start = held.evaluate(fit.theta, fit.errors)
        better = descend(held, start) if start else fit
        if held.values * math.log(better.loss / fit.loss) > thresholds.NEW_MINIMUM:
            return fit
        return type(fit)(fit.objective, better.errors, fit.steps + better.steps, better.stop)
