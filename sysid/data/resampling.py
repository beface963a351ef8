"""Bring signals to another grid of samples, and keep the dynamics between them."""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import firwin, oaconvolve

from sysid.arrays import Array
from sysid.data.limits import MAX_SAMPLES
from sysid.errors import DataError

CLOSE = 1.9  # grid steps; just under two, so that one missing row is a gap despite some jitter
NEAR = 0.05  # grid steps; a sample this near to a point of the grid may stand for it
# Flat to 0.6 of the new Nyquist frequency, and down by 60 dB from that frequency on.
_CUTOFF, _WINDOW = 0.8, ("kaiser", 6.0)
_REACH = 10  # new samples to either side
_ROUNDING = 1e-6  # of a sample: 0.3 / 0.1 is not quite 3


def held(positions: Array, values: Array, count: int) -> Array:
    """The mean of a held signal over each interval of the grid. NaN before its first sample.

    The value at the start of the interval would delay every change by half a step on average.
    """
    starts = np.arange(count)
    latest = np.searchsorted(positions, starts, side="right") - 1
    means: Array = values[np.maximum(latest, 0)]
    changes, moments = np.diff(values), positions[1:]
    remainder = np.ceil(moments) - moments
    means += np.bincount(moments.astype(int), changes * remainder, minlength=count)[:count]
    means[: int(positions[0])] = np.nan
    return means


def interpolated(positions: Array, values: Array, count: int) -> Array:
    """The signal at each point of the grid that lies between close samples. NaN elsewhere.

    A sample that would leave no trace, as those of a slow sensor, goes to the nearest point.
    """
    points = np.arange(count)
    close = np.concatenate([[False], np.diff(positions) < CLOSE, [False]])
    covered = close[np.searchsorted(positions, points)]
    signal = np.where(covered, np.interp(points, positions, values), np.nan)
    below = positions.astype(int)
    traced = covered.take(below, mode="clip") | covered.take(below + 1, mode="clip")
    nearest = np.floor(positions + 1 / 2).astype(int)  # np.rint would send ties both ways
    distance = np.abs(positions - nearest)
    vacant = (nearest < count) & ~covered.take(nearest, mode="clip")
    moved = np.flatnonzero(vacant & (~traced | (distance <= NEAR)))
    moved = moved[np.argsort(-distance[moved])]  # of several, the nearest is written last
    signal[nearest[moved]] = values[moved]
    return signal


def resampled(y: Array, u: Array, ratio: float) -> tuple[Array, Array]:
    """Outputs and inputs ``(channels, time)`` at `ratio` times their sample time."""
    if math.isclose(ratio, 1):
        return y, u
    intervals = (y.shape[1] - 1 + _ROUNDING) / ratio
    if not 1 <= intervals < MAX_SAMPLES:
        raise DataError(
            f"At {ratio:g} times the sample time, the {y.shape[1]} samples would become "
            f"{np.floor(intervals) + 1:.0f}; choose a dt that leaves 2 to {MAX_SAMPLES:,}."
        )
    edges = np.arange(int(intervals) + 2) * ratio
    new_y, new_u = (
        np.reshape([_channel(x, edges, held) for x in signals], (len(signals), len(edges) - 1))
        for signals, held in ((y, False), (u, True))
    )
    return new_y, new_u


def _channel(x: Array, edges: Array, held: bool) -> Array:
    """Values at the start of each new interval or, if `held`, means over it."""
    ratio = edges[1]
    starts = edges[:-1]
    missing = np.isnan(x)
    if missing.all():
        return np.full(len(starts), np.nan)
    # Working about one of its values keeps a constant signal exactly constant.
    level = x[np.argmin(missing)]
    bridged = np.interp(np.arange(len(x)), np.flatnonzero(~missing), x[~missing] - level)
    smooth = _low_passed(bridged, ratio) if ratio > 1 else bridged
    knots = np.arange(len(smooth) + 1)
    if held:
        area = np.concatenate([[0], np.cumsum(smooth)])
        # Unfiltered, the input is still a staircase and its area a polygon.
        at_edges = CubicSpline(knots, area)(edges) if ratio > 1 else np.interp(edges, knots, area)
        values = np.diff(at_edges) / ratio
        first = starts
        last = edges[1:]
    else:
        values = CubicSpline(knots[:-1], smooth)(starts)
        margin = max(ratio - 1, 0) / 2
        first, last = starts - margin, starts + margin + 1
    beside_gap: Array | float = np.nan
    if ratio > 1 and not held and missing.any():
        # The filter lacks samples there, so those that exist are taken as they are.
        present = np.flatnonzero(~missing)
        beside_gap = interpolated(present / ratio, x[present], len(starts))
    return np.where(_any_within(missing, first, last), beside_gap, values + level)


def _low_passed(x: Array, ratio: float) -> Array:
    """The filtered signal, continued far enough past its end to fill the last interval."""
    reach = math.ceil(_REACH * ratio)
    beyond = math.ceil(ratio)
    span = math.ceil(2 * ratio) + 1
    before = _continuation(x[::-1], reach, span)[::-1]
    extended = np.concatenate([before, x, _continuation(x, reach + beyond, span)])
    taps = firwin(2 * reach + 1, _CUTOFF / ratio, window=_WINDOW)
    return np.asarray(oaconvolve(extended, taps, mode="valid"))


def _continuation(x: Array, count: int, span: int) -> Array:
    """What might follow `x`: its mirror image about the trend of its last `span` samples."""
    slope = np.polyfit(np.arange(len(x[-span:])), x[-span:], 1)[0]
    trend = slope * np.arange(len(x) + count)
    extended: Array = np.pad(x - trend[: len(x)], (0, count), mode="reflect") + trend
    return extended[len(x) :]


def _any_within(missing: Array, first: Array, last: Array) -> Array:
    """Whether each stretch from `first` up to `last`, in old samples, touches a missing one."""
    before = np.concatenate([[0], np.cumsum(missing)])
    low = np.floor(first + _ROUNDING).astype(int)
    high = np.ceil(last - _ROUNDING).astype(int)
    return np.asarray(before.take(high, mode="clip") > before.take(low, mode="clip"))
