"""The search for one channel's fit to its frequency response."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress
from sysid.algebra.polynomials import from_roots
from sysid.arrays import TINY, Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.estimation.poles import without_pairs
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.response import Misfit, ResponseObjective
from sysid.structures.continuous.laplace import from_roots_in_s
from sysid.structures.continuous.system import ContinuousLayout
from sysid.wnsf.response import Denominator, denominator

ResponseFit: TypeAlias = Fit[ResponseObjective, Misfit]


class ResponseSearch:
    """Poles are in s for a continuous structure, and in z for a sampled one."""

    def __init__(self, objective: ResponseObjective) -> None:
        self._objective, self._layout, self.starts = objective, objective.layout, 0
        known = np.flatnonzero(objective.weights[:, 0, 0] * objective.angles)
        self._angles, self._response, self._weights = (
            x[known[:: len(known) // thresholds.ROUGH_POINTS + 1]]
            for x in (objective.angles, objective.measured[:, 0, 0], objective.weights[:, 0, 0])
        )

    def unpolished(self) -> list[Misfit]:
        """WNSF's estimates at the likeliest dead times, the best first."""
        dead_times = self._dead_times()
        if len(dead_times) > thresholds.BEST_CONTINUOUS:
            costs = {x: self._poles(x, steps=thresholds.SCANNING_STEPS).cost for x in dead_times}
            dead_times = sorted(costs, key=costs.__getitem__)[: thresholds.BEST_CONTINUOUS]
        starts = self._completed((self._poles(x).roots, x) for x in dead_times)
        if not starts:
            raise StructureError("The constraints leave no model with a finite response here.")
        return starts

    def run(self) -> ResponseFit:
        best = self._polished(self.unpolished(), None)
        for _ in range(thresholds.LAST_ROUNDS):
            if best.exact or (better := self._polished(self._further(best), best)) is best:
                break
            best = better
        return best

    def _further(self, best: ResponseFit) -> list[Misfit]:
        """At its dead time: WNSF again, two poles more with each pair dropped, and stable poles."""
        own, dead_time = self._read(best.theta)
        larger = self._poles(dead_time, more=2).roots if len(own) else own
        options = [self._poles(dead_time).roots, *without_pairs(larger, 1), own]
        options += [y for x in options if (y := self._reflected(x)) is not x]
        return self._completed(
            (x, dead_time) for x in options if x is not own and len(x) == len(own)
        )

    def _polished(self, starts: list[Misfit], best: ResponseFit | None) -> ResponseFit:
        lowest = self._score(best) if best else math.inf
        for start in starts[: thresholds.BEST_CONTINUOUS]:
            fit = descend(self._objective, start, target=math.exp(lowest / self._objective.values))
            self.starts += 1
            if not best or self._score(fit) < lowest - thresholds.ROUND_LEAD:
                best, lowest = fit, self._score(fit)
        assert best
        return best

    def _score(self, fit: ResponseFit) -> float:
        """An unstable pole must earn its place, and so must a sharp mode."""
        poles = self._read(fit.theta)[0]
        s = np.log(poles + TINY) if isinstance(self._layout, Layout) else poles
        sharpness = np.log(np.abs(s / (s.real + TINY))[s.imag > 0]).sum()
        charge = thresholds.SHARP_CHARGE * sharpness + thresholds.HOLDING_COST * (s.real > 0).any()
        return float(self._objective.values * math.log(fit.loss) + charge)

    # Poles and dead times

    def _poles(
        self, dead_time: float, more: int = 0, steps: int = thresholds.RESPONSE_STEPS
    ) -> Denominator:
        layout, angles = self._layout, self._angles
        if isinstance(layout, Layout):  # in powers of q⁻¹ - 1, where slow poles are not crowded
            points = np.expm1(-1j * angles)
            factor = np.exp(1j * angles * layout.delays[0, 0])
            degrees = layout.order("B", 0, 0) - 1 + more, layout.order("F", 0, 0) + more
        else:
            (form,) = layout.blanks.values()
            points = 1j * angles / (layout.dt or 1)
            hold = np.exp(-1j * angles / 2) * np.sinc(angles / (2 * np.pi)) if layout.dt else 1
            factor = points**form.integrators * np.exp(points * dead_time) / hold
            degrees = len(form.B) - 1 + more, len(form.F) - 1 + more
        found = denominator(
            points, self._response * factor, self._weights / np.abs(factor), degrees, steps
        )
        return found._replace(roots=1 / (1 + found.roots)) if isinstance(layout, Layout) else found

    def _dead_times(self) -> list[float]:
        """Around the delay that best explains the phase, which the poles and zeros add to."""
        layout = self._layout
        if isinstance(layout, Layout) or not layout.orders.dead_time.any():
            return [0]
        if not self._objective.basis[-1].any():
            return [self._objective.allowed.origin[-1]]
        omega = self._angles / (layout.dt or 1)
        (form,) = layout.blanks.values()
        clarity = np.abs(self._response * self._weights) ** 2
        shares = (
            np.gradient(omega) * np.minimum(clarity, np.median(clarity))
            if len(omega) > 1
            else omega
        )
        reach = omega[np.searchsorted(shares.cumsum(), thresholds.DELAY_BAND * shares.sum())]
        turned = shares * np.exp(1j * np.angle(self._response))
        apparent = 0.0
        for highest in reach / np.array(thresholds.DELAY_BANDS):
            apparent = _matched_delay(omega, turned, highest, apparent)
        apparent -= layout.dt / 2
        earlier, later = (
            min(x, thresholds.MOST_QUADRANTS)
            for x in (form.size + form.integrators, len(form.B) + 1)
        )
        steps = np.arange(-earlier * np.pi / 2, later * np.pi / 2, thresholds.DELAY_TURN) / reach
        return list(np.unique(np.r_[0, (apparent + steps).clip(0)]))

    def _read(self, theta: Array) -> tuple[Array, float]:
        if isinstance(self._layout, Layout):
            return self._layout.system(theta).poles()[0], 0
        (channel,) = self._layout.system(theta).channels.values()
        return channel.poles, channel.dead_time

    def _reflected(self, poles: Array) -> Array:
        is_sampled = isinstance(self._layout, Layout)
        is_unstable = np.abs(poles) > 1 if is_sampled else poles.real > 0
        mirrored = 1 / poles.conj() if is_sampled else -poles.conj()
        return np.where(is_unstable, mirrored, poles) if is_unstable.any() else poles

    def _completed(self, guesses: Iterable[tuple[Array, float]]) -> list[Misfit]:
        """Each with its best numerator, and the best first."""
        objective, found = self._objective, []
        for start in filter(None, map(objective.at, self._parameters(guesses))):
            (place,) = objective.numerators
            rows = np.ascontiguousarray(start.derivative[place, :, 0, 0]).view(float)
            norms = np.abs(rows).max(axis=1) + TINY
            target = (objective.weights * objective.measured)[:, 0, 0]
            wanted = regress(rows / norms[:, None], target.view(float)) / norms
            theta = start.theta.copy()
            if isinstance(
                self._layout, ContinuousLayout
            ):  # the rows are those of the gain and of B
                wanted[1:] = start.theta[place][1:] + wanted[1:] * start.theta[0] / (
                    wanted[0] + TINY
                )
            theta[place] = wanted
            found.append(objective.at(theta))
        return sorted(filter(None, found), key=lambda x: x.loss)

    def _parameters(self, guesses: Iterable[tuple[Array, float]]) -> Iterator[Array]:
        for poles, dead_time in guesses:
            if isinstance(self._layout, Layout):
                yield np.r_[np.zeros(self._layout.order("B", 0, 0)), from_roots(poles)[1:]]
            elif np.isfinite(1 / poles).all():
                (form,) = self._layout.blanks.values()
                yield replace(
                    form, gain=1, F=from_roots_in_s(poles), dead_time=dead_time
                ).parameters


def _matched_delay(omega: Array, turned: Array, highest: float, near: float) -> float:
    """The delay that best undoes these phases up to a frequency: short, or `near` this one."""
    kept = np.flatnonzero(omega <= highest)
    if len(kept) < thresholds.PHASE_POINTS[0]:
        return near
    kept = kept[:: len(kept) // thresholds.PHASE_POINTS[1] + 1]
    step = thresholds.DELAY_TURN / highest / 2
    steps = np.arange(min(2 * np.pi * len(kept), thresholds.MOST_DELAYS))
    grid = step * np.union1d(steps, (round(near / step - len(steps) / 2) + steps).clip(0))
    matches = np.abs(np.exp(1j * np.outer(grid, omega[kept])) @ turned[kept])
    return float(grid[np.argmax(matches > thresholds.AS_GOOD_MATCH * matches.max())])
