"""What data say of a plant's frequency response, whatever its order."""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import stdtrit

from sysid.algebra.region import UNBOUNDED, Region
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.frequency import FrequencyData, channels_of
from sysid.data.moves import may_be_step_test
from sysid.design.transfer import Transfer
from sysid.errors import DataError
from sysid.estimation.kind import pose
from sysid.estimation.scaling import Scaling
from sysid.model.base import kind_of
from sysid.model.uncertainty import quantile
from sysid.preprocess.feedback import Loop, loops
from sysid.structures.polynomial.structures import ARX
from sysid.wnsf.indirect import IndirectArx
from sysid.wnsf.record_arx import RecordArx

_LEVEL, _REFUTED = 0.95, 0.25  # of a region, and the share outside it that chance does not give
_NEIGHBOURS = 21  # points of a measured response, whose scatter gives their error to a sixth
_CHANCE_BEND = 6  # standard errors of a point; noise bends a line more once in 400 points
_WITHIN = 9  # frequencies that resolve a step between two points, where the lines bend
_ROUNDING = 1 + 1e-9  # of a frequency at the edge of a band


class Evidence(Protocol):
    """The region that data allow for a plant's response."""

    omega: Array  # frequencies that resolve all that it can show; it is silent outside them
    output_sizes: Array  # in these units, the channels compare
    input_sizes: Array
    unstable_poles: Array  # in s, of those that the data clearly show

    def region(self, omega: Array, level: float) -> Region:
        """The confidence region at frequencies within the span of `self.omega`."""


def region_of(evidence: Evidence, omega: Array, level: float) -> Region:
    """The region at any frequencies, in the evidence's own units; unbounded where it is silent."""
    low, high = evidence.omega[[0, -1]]
    centre, left, right = evidence.region(omega.clip(low, high), level)
    is_outside = (omega * _ROUNDING < low) | (omega > high * _ROUNDING)
    left[is_outside] = UNBOUNDED * np.eye(left.shape[1])
    right[is_outside] = np.eye(right.shape[1])
    return Region(centre, left, right)


class RecordEvidence:
    """The region of a high-order ARX model of some records.

    If their references show that model to be biased, it is the region that the references give.
    The plant's `delays` only say where to place further lags.
    """

    def __init__(self, records: list[Data], delays: Array, at_rest: bool | None) -> None:
        problem, _ = pose(kind_of(ARX(1, 1), records[0]), records)
        found = loops(Scaling(problem, "estimate").apply(problem))
        direct = [*map(Loop.may_feed_through, found, (delays == 0).any(axis=0))]
        at_rest = may_be_step_test(problem.experiments) if at_rest is None else at_rest
        self._arx, self._dt = RecordArx(problem.experiments, delays, direct, at_rest), records[0].dt
        # A sweep or a wandering tone can pass for a growing oscillation, so only real ones count.
        poles = self._arx.plain.unstable_poles
        self.unstable_poles = np.log(poles[np.isreal(poles) & (poles.real > 0)].real) / self._dt
        self.output_sizes, self.input_sizes = self._arx.output_sizes, self._arx.input_sizes
        self.omega = self._arx.angles / self._dt
        self._indirect: IndirectArx | None = None
        with suppress(DataError):  # there are no references to use
            indirect = IndirectArx(records, delays, at_rest)
            self._indirect = indirect if self._is_refuted_by(indirect) else None

    def _is_refuted_by(self, indirect: IndirectArx) -> bool:
        """Whether the response lies outside the references' region more often than by chance."""
        own = self.region(self.omega, _LEVEL)
        other = indirect.region(self._arx.angles, quantile(_LEVEL))
        is_known = np.maximum(own.radii, other.radii) < np.abs(own.centre)
        is_outside = (np.abs(own.centre - other.centre) > other.radii) & is_known
        return bool((is_outside.sum(axis=0) > _REFUTED * is_known.sum(axis=0)).any())

    def region(self, omega: Array, level: float) -> Region:
        if self._indirect:
            return self._indirect.region(omega * self._dt, quantile(level))
        return self._arx.region(omega * self._dt, stdtrit(self._arx.model.freedom, (1 + level) / 2))


class ResponseEvidence:
    """The discs around the points of a measured response, with straight lines between them.

    The lines join the differences from the `plant`, which turn far more slowly than the points.
    Where those lines bend, as at a resonance that the model lacks, the discs between points grow.
    """

    def __init__(self, data: FrequencyData, plant: Transfer) -> None:
        response, std_err = channels_of(data)
        known = ~np.isnan(response).any(axis=(0, 1)) & (data.omega > 0)
        if known.sum() <= 2:
            raise DataError("The response needs at least 3 frequencies with every channel known.")
        self._points, self._plant = data.omega[known], plant
        self.unstable_poles = np.empty(0)
        measured = np.moveaxis(response[..., known], -1, 0)
        self._differences = measured - plant.response(self._points)
        if std_err is None:
            self._errors = _scatter(self._differences)
        else:
            self._errors = np.moveaxis(std_err[..., known], -1, 0)
        self._bends = _bends(self._differences, self._errors)
        is_bent = self._bends.any(axis=(1, 2))
        inside = np.linspace(self._points[:-1], self._points[1:], _WITHIN)[:, is_bent]
        self.omega = np.union1d(self._points, inside)
        sizes = np.abs(measured).mean(axis=0) + TINY
        self.output_sizes = sizes.max(axis=1)
        self.input_sizes = 1 / (sizes / self.output_sizes[:, None]).max(axis=0)

    def region(self, omega: Array, level: float) -> Region:
        def between(values: Array) -> Array:
            return np.apply_along_axis(lambda x: np.interp(omega, self._points, x), 0, values)

        centre = self._plant.response(omega) + between(self._differences)
        place = np.interp(omega, self._points, np.arange(len(self._points)))
        step = np.minimum(place.astype(int), len(self._bends) - 1)
        bulge = 1 - (2 * (place - step) - 1) ** 2  # 1 halfway between two points
        radii = quantile(level) * between(self._errors) + bulge[:, None, None] * self._bends[step]
        return Region.of_discs(centre, radii).scaled(1 / self.output_sizes, self.input_sizes)


def _bends(values: Array, errors: Array) -> Array:
    """For each step between points, the larger second difference at its ends, less its noise."""
    seconds = np.abs(np.diff(values, 2, axis=0)) - _CHANCE_BEND * errors[1:-1]
    seconds = np.pad(seconds.clip(0), [(1, 1), (0, 0), (0, 0)])
    return np.asarray(np.maximum(seconds[:-1], seconds[1:]) / 2)


def _scatter(values: Array) -> Array:
    """The standard error of each of these points, from the changes between its neighbours."""
    squares = np.abs(np.diff(values, axis=0)) ** 2 / 2
    squares = np.concatenate([squares, squares[-1:]])
    return np.asarray(np.sqrt(uniform_filter1d(squares, _NEIGHBOURS, axis=0).clip(0)))
