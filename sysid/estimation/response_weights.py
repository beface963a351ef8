"""How much each point of a measured response counts in a fit.

A point's error has two parts. Its noise is its own. What the model lacks is a share of the
response, and nearby points have it in common, so a crowd of them counts no more than one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d, median_filter
from scipy.signal import correlate, savgol_coeffs
from scipy.special import chdtri

from sysid.arrays import TINY, Array

VISIBLE = 0.02
"""A smaller relative error does not show in a Bode plot."""

_FIRST_MISFIT = 0.1  # of the response, which the search allows for before any model is known
_SHARED = 10**0.05  # times a frequency, up and down: a model's error changes little within that
_FAINT = 0.01  # of the usual size; a mode that is fainter still gives way to one that is not
_MISFITS = np.geomspace(1e-6, 1, 61)  # that are tried
_ROUNDING = 1e-9  # of a response, which stands in for the noise of one that has none
_NOTCH = 1e-3  # of a point's neighbours; a response that is smaller is weighed as if it were not
_NEAR = 2.0  # times the measured size; a model that is closer is the better guide to it
_CLEAR = 0.25  # of a response; noise alone scatters by more, even behind an analyser's window

_SMOOTHED = 5  # points; their median owes little to any one's noise
_FLOORS, _HIGHEST_FLOOR = 30, 10.0  # that are tried, up to so many times the largest response
_FLOOR_LEAD = 60.0  # chi-squared; neighbouring differences share errors, so chance gives up to 20
_TAILS = 3  # of the scatter: half the degrees of freedom of Student's distribution
_WINDOW = 41  # points, whose median scatter is seldom off by chance by as much as
_BY_CHANCE = 2.5  # this factor
_APART = 8, 40  # points, beyond which windows share little; but at most one such part of them all
_WINDOWED = 3.0  # an analyser's window hides at most this factor of the noise from the neighbours
_OUTLYING = 3.0  # times the errors around it; a point that is stated to be worse really is

_LONE = 8.0, 3.0  # times the usual scatter: of a point that is false, and at most of the next

_POOR_RATIO = 2.0  # of the squared errors to what noise explains; stated errors are seldom that low
_LEVEL = 1e-4  # of that test
_MISSED = 5.0, 0.15  # times the noise and the response; more at several points is a missed feature

_FEWEST_VALUES = 150  # whose logarithm is the least penalty; BIC's own lets noise add modes

_CORRELATED = 3.0  # standard errors of the correlation between neighbouring points
_KERNEL = savgol_coeffs(101, 2)
_SHAPE = np.correlate(_KERNEL, _KERNEL, "full")[len(_KERNEL) - 1 :] / (_KERNEL @ _KERNEL)
_MOST_LAGS = 8  # times fewer than the points; beyond that, correlations are mostly noise


@dataclass(frozen=True, eq=False)
class Points:
    """The measured points of one channel, and what is known of their errors."""

    omega: Array
    measured: Array
    std_err: Array | None
    model: Array | None = None  # the response of a fit, once there is one

    def beside(self, model: Array) -> Points:
        return replace(self, model=model)

    @cached_property
    def weights(self) -> Array:
        """The inverse of each point's likely error."""
        return np.asarray(1 / np.hypot(self.noise, self.shared))

    @property
    def shared(self) -> Array:
        """The part of that error which is the model's."""
        sizes = magnitudes(self.measured)
        usual = np.exp(np.average(np.log(sizes), weights=1 / self._crowds))
        crowds = self._crowds
        if (
            self.model is not None and 0 < self.misfit < _FIRST_MISFIT
        ):  # errors in the details alone
            crowds = np.minimum(crowds, _correlation_length(self._errors / self.size))
        return np.asarray(self.misfit * np.hypot(sizes, _FAINT * usual) * np.sqrt(crowds))

    @cached_property
    def size(self) -> Array:
        """The size of the response. The measured one alone would favour points that are low."""
        own = magnitudes(self.measured)
        return own if self.model is None else np.abs(self.model).clip(own / _NEAR, own * _NEAR)

    @cached_property
    def noise(self) -> Array:
        """The standard error of each point: as stated, or else by the scatter of the points."""
        if self.std_err is not None:
            return self.std_err if self.model is None else _smoothed(self.std_err, self._errors)
        noise = _noise_of(self._roughness, self.size)
        if self.model is not None:
            apart = min(len(self.omega) // _APART[1] + 1, _APART[0])
            noise = np.minimum(
                _noise_of(_changes(self._errors, apart), self.size), _WINDOWED * noise
            )
        return np.asarray(noise + _ROUNDING * self.size)

    @property
    def is_clear(self) -> Array:
        """Which points show more than noise."""
        noise = self._roughness if self.std_err is None else self.std_err
        return np.asarray(_median(noise / self.size, _WINDOW) < _CLEAR)

    @property
    def clear_share(self) -> float:
        """The share of the decades in which the points show more than noise."""
        return float(np.average(self.is_clear, weights=1 / self._crowds))

    @cached_property
    def misfit(self) -> float:
        """The model's relative error beyond the noise, with each decade counting alike."""
        if self.model is None:
            return _FIRST_MISFIT
        if self.missed is None and not self._exceeds_noise:
            return 0.0
        variances = (self.noise / self.size) ** 2 + _MISFITS[:, None] ** 2
        squares = np.minimum(np.abs(self._errors / self.size), 1) ** 2
        deviances = np.log(variances) + squares / variances
        return float(_MISFITS[(deviances @ (1 / self._crowds)).argmin()])

    @cached_property
    def missed(self) -> float | None:
        """The frequency at which the model most clearly misses a feature; None if at none."""
        allowed = np.hypot(_MISSED[0] * self._allowed, _MISSED[1] * self.size)
        is_missed = _median(np.abs(self._errors) / allowed, _SMOOTHED - 2) > 1
        if not is_missed.any():
            return None
        scale = np.maximum(np.abs(self.measured - self._errors), _MISSED[0] * self.noise)
        return float(self.omega[(is_missed * np.abs(self._errors) / scale).argmax()])

    @property
    def ratio(self) -> float:
        """The mean square of the errors over that of the noise."""
        return float(np.mean(np.abs(self._errors / self._allowed) ** 2))

    @property
    def _exceeds_noise(self) -> bool:
        freedom = 2 * len(self.omega) / correlation_of(self._errors / self.noise).sum()
        return bool(self.ratio > max(_POOR_RATIO, chdtri(freedom, _LEVEL) / freedom))

    @property
    def _allowed(self) -> Array:
        """The noise, but never less than was stated."""
        return self.noise if self.std_err is None else np.maximum(self.noise, self.std_err)

    @cached_property
    def _roughness(self) -> Array:
        return _relative_roughness(self.omega, self.measured) * self.size

    @cached_property
    def _errors(self) -> Array:
        return np.asarray(self.measured - self.model)

    @cached_property
    def _crowds(self) -> Array:
        """How many points share the model's error with each."""
        last = np.searchsorted(self.omega, self.omega * _SHARED, "right")
        return np.asarray(last - np.searchsorted(self.omega, self.omega / _SHARED))


def magnitudes(response: Array) -> Array:
    """The size of each point, but no less than a small share of its neighbours'."""
    size = np.abs(response)
    around = np.maximum(np.roll(size, 1, axis=0), np.roll(size, -1, axis=0))
    around[[0, -1]] = size[[min(1, len(size) - 1), max(len(size) - 2, 0)]]
    return np.asarray(np.maximum(size, _NOTCH * around) + np.sqrt(TINY))


def _median(values: Array, points: int) -> Array:
    return np.asarray(median_filter(values, min(points, len(values)), mode="mirror"))


def _relative_roughness(omega: Array, measured: Array) -> Array:
    """Each point's distance from where its neighbours put it, however fast the phase turns."""
    if len(omega) < _SMOOTHED:
        return np.ones(len(omega))
    steps = np.diff(np.log(magnitudes(measured))), np.angle(measured[1:] * measured[:-1].conj())
    squares = 0.0
    for step, spacing in zip(steps, (np.diff(np.log(omega)), np.diff(omega)), strict=True):
        t = (spacing[:-1] + TINY) / (spacing[:-1] + spacing[1:] + 2 * TINY)
        squares += ((1 - t) * step[:-1] - t * step[1:]) ** 2 / (1 + t**2 + (1 - t) ** 2)
    return np.pad(np.sqrt(squares), 1, mode="edge")


def lone_points(omega: Array, measured: Array) -> Array:
    """The positions of points that lie far off, while their neighbours show nothing.

    A resonance is not among them, because it also moves the points beside it.
    """
    rough = _relative_roughness(omega, measured)
    usual = _median(rough, _WINDOW) + _ROUNDING
    peaks = np.flatnonzero(
        (rough > _LONE[0] * usual) & (rough == maximum_filter1d(rough, _SMOOTHED))
    )
    peaks = peaks[(peaks > 1) & (peaks < len(omega) - 2) & (rough[peaks] > VISIBLE)]
    others = np.delete(np.arange(len(omega)), peaks)
    rough[others] = _relative_roughness(omega[others], measured[others])
    return np.asarray(
        peaks[np.maximum(rough[peaks - 1], rough[peaks + 1]) < _LONE[1] * usual[peaks]]
    )


def _changes(errors: Array, apart: int) -> Array:
    """The noise that each error shows beside the one that is so many points further on."""
    if len(errors) <= apart:
        return np.abs(errors)
    changes = np.abs(errors[apart:] - errors[:-apart]) / np.sqrt(2)
    return np.pad(changes, (apart // 2, apart - apart // 2), mode="edge")


def _noise_of(scatter: Array, size: Array) -> Array:
    """The noise behind this scatter: a share of the size, down to any floor that shows.

    Where the scatter clearly departs from that, the noise follows it.
    """
    smooth = _median(size, _SMOOTHED)
    unit = smooth.max()
    floors = np.r_[0, np.geomspace(smooth.min() / unit, _HIGHEST_FLOOR, _FLOORS)]
    variances = (smooth / unit) ** 2 + floors[:, None] ** 2
    squares = (scatter / unit) ** 2 / variances + TINY
    levels = np.median(squares, axis=1, keepdims=True) / np.log(2)
    # A sharp resonance is rough too, so that no point may count for much.
    surprises = (_TAILS + 1) * np.log1p(squares / levels / _TAILS)
    deviances = 2 * (np.log(variances * levels) + surprises).sum(axis=1)
    best = deviances.argmin() if deviances[0] - deviances.min() > _FLOOR_LEAD else 0
    shape = np.hypot(size, floors[best] * unit)
    squares = (scatter / shape) ** 2 / np.log(2) + TINY
    level, local = np.median(squares), _median(squares, _WINDOW)
    return np.asarray(shape * np.sqrt(level.clip(local / _BY_CHANCE, local * _BY_CHANCE)))


def _smoothed(std_err: Array, errors: Array) -> Array:
    """Standard errors that owe nothing to a point's own error, if the points come from windows.

    In closed loop, an error towards the controller's inverse also makes a point look precise.
    """
    reach = len(correlation_of(errors / std_err)) // 2
    if not reach:
        return std_err
    ring = np.r_[np.ones(reach // 2 + 1), np.zeros(2 * reach - 1), np.ones(reach // 2 + 1)]
    around = np.exp(convolve1d(np.log(std_err), ring / ring.sum(), mode="reflect"))
    return np.asarray(np.maximum(around, std_err / _OUTLYING))


def correlation_of(errors: Array) -> Array:
    """The errors' correlation at the lags on both sides of 0; just 1 if it may be chance.

    A few hundred points show its width far better than its shape, so it is given the shape that
    parabolas through sliding windows leave.
    """
    count = len(errors)
    if count < _MOST_LAGS or not errors.any():
        return np.ones(1)
    products = correlate(errors, errors).real[count - 1 :]
    own = np.append(products[: count // _MOST_LAGS + 1] / products[0], 0)
    if own[1] < _CORRELATED / np.sqrt(2 * count):
        return np.ones(1)
    stretch = _half_width(own) / _half_width(_SHAPE)
    lags = np.arange(-int(stretch * len(_SHAPE)), int(stretch * len(_SHAPE)) + 1)
    return np.asarray(np.interp(np.abs(lags) / stretch, np.arange(len(_SHAPE)), _SHAPE))


def _half_width(correlation: Array) -> float:
    below = int(np.argmax(correlation < 1 / 2))
    return float(np.interp(1 / 2, correlation[[below, below - 1]], [below, below - 1]))


def advantage(errors: Array, rival: Array, further: int) -> float:
    """How far weighted errors beat a rival's by BIC, when they take so many further parameters.

    They are ``(point, channel)``. Errors that nearby points share count as one.
    """
    own, other = (float(np.sum(np.abs(x) ** 2)) + TINY for x in (errors, rival))
    channels = (x[x != 0] for x in (errors if further > 0 else rival).T)
    values = sum(2 * len(x) / _correlation_length(x) for x in channels if len(x))
    return float(values * np.log(other / own) - further * np.log(max(values, _FEWEST_VALUES)))


def _correlation_length(errors: Array) -> float:
    """The points that count as one in a sum of squares, by Bartlett's formula."""
    count = len(errors)
    correlations = np.abs(correlate(errors, errors)[count - 1 :][: count // _MOST_LAGS + 1])
    return float(1 + 2 * np.sum((correlations[1:] / correlations[0]) ** 2))
