"""The distance between a continuous plant and a measured frequency response."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from sysid.algebra.feasible import in_natural_units
from sysid.arrays import TINY, Array
from sysid.estimation import thresholds
from sysid.estimation.response_objective import ChannelObjective, Misfit, Rational
from sysid.pem.active_set import unblocked
from sysid.pem.fit import Fit
from sysid.structures.continuous.kinks import Sides
from sysid.structures.continuous.laplace import LaplaceChannel
from sysid.structures.continuous.system import ContinuousLayout

_NEIGHBOURS = 9  # points, whose spacing a point beside a gap stands for


class ContinuousResponse(ChannelObjective):
    """The objective of a plant whose poles are in s, and whose dead times are never negative."""

    layout: ContinuousLayout

    def admissible(self, theta: Array) -> Array:
        theta = theta.copy()
        theta[self._dead_times] = np.maximum(theta[self._dead_times], 0)
        for cell, x in self.layout.system(theta).channels.items() if self.is_stable else ():
            if len(x.poles) == len(x.F) - 1 and (x.poles.real > 0).any():
                theta[self.layout.places[cell]] = x.with_poles(self.mirrored(x.poles)).parameters
        return theta

    def evaluate(self, theta: Array, previous: Misfit) -> Misfit | None:
        """The errors after a step in the gain's products with B, so that it may pass through 0."""
        theta = theta.copy()
        for cell, form in self.layout.blanks.items():
            old, new = (x[self.layout.places[cell]][: len(form.B)] for x in (previous.theta, theta))
            if new[0] and old[0]:
                new[1:] = old[1:] + (new[1:] - old[1:]) * old[0] / new[0]
        return self.at(theta)

    def directions(self, errors: Misfit, factor: Array) -> Array:
        normals = [-np.eye(len(errors.theta))[k] for k in self._dead_times if not errors.theta[k]]
        if not normals:
            return self.basis
        sizes = self.sizes(errors)
        return sizes[:, None] * unblocked(*in_natural_units(self.basis, normals, factor, sizes))

    def sizes_at(self, theta: Array) -> Array:
        sizes = np.ones(len(theta))
        omega = self.angles / (self.layout.dt or 1)
        for (i, j), x in self.layout.system(theta).channels.items():
            place = self.layout.places[i, j]
            sizes[place] = x.natural_sizes(1 / omega.max())
            of_gain = np.abs(self.measured[:, i, j] * omega**x.integrators).max()
            sizes[place.start] = max(abs(x.gain), of_gain, TINY)
        return sizes

    def rational(self, angles: Array, dead_time: float) -> Rational:
        form, dt = self._form, self.layout.dt
        s = 1j * angles / (dt or 1)
        hold = np.exp(-1j * angles / 2) * np.sinc(angles / (2 * np.pi)) if dt else 1
        factor = s**form.integrators * np.exp(s * dead_time) / hold
        return Rational(s, factor, (len(form.B) - 1, len(form.F) - 1))

    def without_dead_time(self) -> Self | None:
        is_free = self._form.has_dead_time and self.basis[-1].any()
        return self.holding({self._dead_times[0]: 0}) if is_free else None

    def dead_times(self, angles: Array, response: Array, weights: Array) -> list[float]:
        """Dead times around the one that best explains the phase, to which poles and zeros add."""
        layout, form = self.layout, self._form
        if not form.has_dead_time:
            return [0]
        if not self.basis[-1].any():
            return [self.allowed.origin[-1]]
        omega = angles / (layout.dt or 1)
        clarity = np.abs(response * weights) ** 2
        clipped = np.minimum(clarity, np.median(clarity))
        gaps = np.gradient(omega) if len(omega) > 1 else omega
        shares = np.minimum(gaps, median_filter(gaps, _NEIGHBOURS, mode="nearest")) * clipped
        reach = omega[np.searchsorted(shares.cumsum(), thresholds.DELAY_BAND * shares.sum())]
        turned = shares * np.exp(1j * np.angle(response))
        apparent = 0.0
        for highest in reach / np.array(thresholds.DELAY_BANDS):
            apparent = _matched_delay(omega, turned, highest, apparent)
        apparent -= layout.dt / 2
        quadrants = form.size + form.integrators, len(form.B) + 1
        earlier, later = (min(x, thresholds.MOST_QUADRANTS) for x in quadrants)
        steps = np.arange(-earlier * np.pi / 2, later * np.pi / 2, thresholds.DELAY_TURN) / reach
        return list(np.unique(np.r_[0, (apparent + steps).clip(0)]))

    def read(self, theta: Array) -> tuple[Array, float]:
        channel = self._form.with_parameters(theta)
        return channel.poles, channel.dead_time

    def with_poles(self, poles: Array, dead_time: float) -> Array | None:
        if not np.isfinite(1 / poles).all():
            return None
        return replace(self._form.with_poles(poles), gain=1, dead_time=dead_time).parameters

    def with_best_numerator(self, start: Misfit) -> Array:
        theta = start.theta.copy()
        gain, *of_b = self.numerator_of(start, len(self._form.B))
        theta[1 : len(self._form.B)] += np.array(of_b) * theta[0] / (gain + TINY)
        theta[0] = gain
        return theta

    def mirrored(self, poles: Array) -> Array:
        return np.where(poles.real > 0, -poles.conj(), poles)

    def finished(self, fit: Fit[Self, Misfit]) -> Fit[Self, Misfit]:
        return Sides(fit, self.layout).best

    @property
    def _form(self) -> LaplaceChannel:
        return self.layout.blanks[0, 0]

    @cached_property
    def _dead_times(self) -> list[int]:
        return [k for k, name in enumerate(self.layout.names) if name.startswith("dead_time")]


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
