"""A plant or a controller as a loop sees it: a frequency response and a list of roots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.algebra.region import Region
from sysid.arrays import Array
from sysid.data.frequency import Measured
from sysid.model.base import estimate_of, need_inputs
from sysid.plots.curves import roots_in_s
from sysid.plots.systems import LabelledSystem, ModelOrSystem, labelled_systems

_PER_DECADE = 120  # frequencies; interpolation between them errs by under a part in 10,000
_BEYOND = 100  # times the outermost root, where its effect on the phase is down to a degree
_TAIL = 1e-5, 25  # how far a few more points go on below that, where only integrators turn it
_LOWEST_ANGLE = 1e-7  # rad/sample; below it a double integrator's response is lost in rounding
_BELOW_NYQUIST = 1 - 1e-9  # so that a root at z = -1 is not hit
_NEAR_NYQUIST = 1e-5, 0.1, 40  # the least and the most by which points lie below it, and how many
_TURN, _TURNS = 0.1, 1200  # radians of dead time between points, and so many such points
_SHARP = 0.2  # the damping below which a root gets frequencies of its own
_OFFSETS = 30  # on each side of such a root


@dataclass(frozen=True, eq=False)
class Transfer:
    """A model or a python-control system in a loop with the sample time `dt`, or 0 for none.

    Responses are ``(frequency, output, input)``, at frequencies in radians per unit of time.
    """

    labelled: LabelledSystem
    dt: float

    @staticmethod
    def of(given: ModelOrSystem, dt: float | None = None) -> Transfer:
        """The plant at its own sample time or, if it is continuous, held and sampled at `dt`."""
        if isinstance(given, Measured | list | tuple):
            raise TypeError(
                f"Give one model or python-control system first; got {type(given).__name__}."
            )
        (labelled,) = labelled_systems([given], None, dt)
        if labelled.is_model:
            need_inputs(labelled.given, "A design")
        return Transfer(labelled, 0.0 if labelled.is_continuous and not dt else labelled.dt)

    def at(self, dt: float) -> Transfer:
        """The same system in a loop with this sample time."""
        return Transfer(self.labelled, dt)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labelled.output_names), len(self.labelled.input_names)

    @cached_property
    def _system(self) -> System | None:
        """The package's own form of it; None where python-control computes the response."""
        if self.labelled.is_model:
            return estimate_of(self.labelled.given).system.at_rate(self.dt)
        return self.labelled.system if self.dt and self.labelled.is_continuous else None

    def response(self, omega: Array) -> Array:
        if self._system:
            return self._system.frequency_response(omega * (self.dt or 1))
        point = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        response = self.labelled.given(point, squeeze=False, warn_infinite=False)
        return np.moveaxis(np.asarray(response), -1, 0)

    @cached_property
    def poles(self) -> Array:
        """The poles in s."""
        if self._system:
            return self._system.poles_in_s(self.dt)[0]
        poles = np.asarray(control.poles(self.labelled.given), complex)
        return np.asarray(np.log(poles[poles != 0]) / self.dt) if self.dt else poles

    @cached_property
    def roots(self) -> Array:
        """Each channel's poles and zeros in s, but for those at the origin."""
        return roots_in_s([self.labelled])

    @cached_property
    def delays(self) -> Array:
        """The samples before each channel of a sampled system responds; -1 if it never does."""
        if self.labelled.is_model:
            return self.labelled.system.delays
        return np.array([[x.delay for x in row] for row in self.labelled.roots()])

    @cached_property
    def dead_time(self) -> float:
        """The longest of any channel."""
        if self.dt:
            return float(max(self.delays.max(), 0) * self.dt)
        in_s = self.labelled.in_s
        return max(x.dead_time for x in in_s.channels.values()) if in_s else 0.0

    def region(self, omega: Array, deviations: float) -> Region:
        """The responses within so many standard errors, by the covariance of the parameters."""
        if not (self._system and self.labelled.root.size):
            response = self.response(omega)
            return Region.of_discs(response, np.zeros(response.shape))
        response, derivative = self._system.plant_response(omega * (self.dt or 1))
        return Region.of_discs(response, deviations * deviation(self.labelled.root, derivative))

    def draws(self, omega: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """The responses and the poles of plants that are drawn from that covariance."""
        root = self.labelled.root
        if self._system and root.size:
            for step in np.random.default_rng(0).standard_normal((count, root.shape[1])) @ root.T:
                drawn = self._system.plausible(step)
                response = drawn.frequency_response(omega * (self.dt or 1))
                yield response, drawn.poles_in_s(self.dt)[0]


def frequencies(parts: Sequence[Transfer], further: ArrayLike = ()) -> Array:
    """A grid that resolves these systems in series, and that holds the `further` frequencies."""
    further = np.asarray(further, float)
    dt = parts[0].dt
    roots = np.concatenate([x.roots for x in parts])
    dead_time = sum(x.dead_time for x in parts)
    scales = [*np.abs(roots), *further, *(1 / x for x in (dt, dead_time) if x)] or [1]
    low = min(scales) / _BEYOND
    high = _BELOW_NYQUIST * np.pi / dt if dt else max(scales) * _BEYOND
    points = [log_spaced(low, high), np.geomspace(low * _TAIL[0], low, _TAIL[1]), near(roots)]
    if dt:  # a sampled root near z = -1 turns the phase within a narrow band
        points.append(high * (1 - np.geomspace(*_NEAR_NYQUIST)))
    if dead_time:
        points.append(_TURN / dead_time * np.arange(round(_PER_DECADE / 2), _TURNS))
    grid = np.unique(np.concatenate([*points, further]))
    return np.asarray(grid[(grid <= high) & (grid * (dt or np.inf) >= _LOWEST_ANGLE)])


def log_spaced(low: float, high: float) -> Array:
    return np.geomspace(low, high, 2 + round(_PER_DECADE * np.log10(high / low)))


def near(roots: Array) -> Array:
    """Frequencies that resolve the peak or the notch of each lightly damped root."""
    sharp = roots[np.abs(roots.real) < _SHARP * roots.imag]
    widths = np.maximum(np.abs(sharp.real / sharp.imag), _LOWEST_ANGLE)
    offsets = np.geomspace(_SHARP * widths, 2 * _SHARP, _OFFSETS)
    return np.asarray(sharp.imag * (1 + np.vstack([offsets, -offsets]))).ravel()
