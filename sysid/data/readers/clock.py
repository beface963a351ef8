"""The sample time behind time stamps, also where a coarse clock has rounded them."""

import math

import numpy as np

from sysid.arrays import Array

JITTER = 0.25  # of a sample, in any one step
DRIFT = 0.05  # of the rate
LONE = 0.02  # the share of steps that may be repeats or hiccups

_PATTERN = 8  # steps of each length; fewer could be lost rows that chance has spaced evenly
_DIGITS, _ROUNDING = 16, 1e-6  # of a float, and of a step
_SECOND, _WEEK = 1, 604_800  # a step that divides the week, as an hour does, is as round as any


def typical_step(times: Array) -> float:
    """A step forward that occurs, and that most are close to. NaN if time never advances."""
    steps = np.diff(times[~np.isnan(times)])
    forward = steps[steps > 0]
    return float(np.quantile(forward, 0.5, method="lower")) if len(forward) else np.nan


def mean_step(steps: Array, times: Array) -> float:
    """The mean of some steps in no more digits than the stamps support: 0.1, not 0.09999999."""
    mean = steps.mean()
    resolution = np.spacing(np.abs(times).max())
    return rounded(mean, (np.ptp(np.cumsum(steps - mean)) + 2 * resolution) / len(steps))


def rounded(value: float, doubt: float) -> float:
    """The number with the fewest digits within `doubt` of `value`."""
    return float(f"{value:.{_digits(value, doubt)}g}")


def simplest(step: float, doubt: float) -> float:
    """The step within `doubt`, if its rate is a rounder number than itself or a power of 2."""
    of_rate = doubt / step**2
    if _digits(step, 0) > 2 and abs((binary := 2.0 ** round(math.log2(step))) - step) <= doubt:
        return binary
    is_rate = _digits(1 / step, of_rate) < _digits(step, 0)
    return 1 / rounded(1 / step, of_rate) if is_rate else step


def _digits(value: float, doubt: float) -> int:
    enough = (n for n in range(1, _DIGITS) if abs(float(f"{value:.{n}g}") - value) <= doubt)
    return next(enough, _DIGITS)


def without_ticks(times: Array, dt: float | None) -> Array:
    """The even times that a coarse clock has stamped, or the stamps if it is not that.

    Such a clock makes steps of two lengths, one tick apart, and mixes them so regularly that the
    stamps stay within a tick of a straight line. Rows lost at random do not.
    """
    steps = np.diff(times)
    if len(steps) < 2 * _PATTERN:
        return times
    low, high = np.quantile(steps, [LONE, 1 - LONE], method="nearest")
    usual = steps <= high + JITTER * (high - low)
    is_long = steps[usual] > (low + high) / 2
    short, long = steps[usual][~is_long], steps[usual][is_long]
    if min(len(short), len(long)) < _PATTERN:
        return times
    tick = long.mean() - short.mean()
    ticks = round(short.mean() / tick)
    scatter = np.abs(steps[usual] - short.mean() - is_long * tick).max()
    if max(scatter, abs(short.mean() - ticks * tick)) > JITTER * tick:
        return times
    # Rows within one tick have the same stamp, or nearly. Any others are samples between pauses.
    middle = np.median(short)
    is_steady = np.median(np.abs(short - middle)) < JITTER * middle
    if not ticks and (middle > LONE * tick or is_steady):
        return times
    period, spread = _common_slope(times, usual)
    doubt = tick * (1 + np.sum(~usual)) / usual.sum()
    if spread > (1 + JITTER) * tick or (ticks < 2 and not _is_meant(period, tick, doubt, dt)):
        return times
    period = rounded(period, doubt)
    counts = np.where(usual, 1, np.maximum(np.rint(steps / period), 1))
    return np.concatenate([[0], np.cumsum(counts) * period])


def _common_slope(times: Array, usual: Array) -> tuple[float, float]:
    """The slope of parallel lines through the stretches between pauses, and the widest scatter."""
    stretch = np.concatenate([[0], np.cumsum(~usual)])
    rows, elapsed = (
        x - (np.bincount(stretch, x) / np.bincount(stretch))[stretch]
        for x in (np.arange(len(times)), times - times[0])
    )
    slope = rows @ elapsed / (rows @ rows)
    return float(slope), float(np.ptp(elapsed - slope * rows))


def _is_meant(period: float, tick: float, doubt: float, dt: float | None) -> bool:
    """Whether the logger was set to `period`, rather than losing or repeating rows in a rhythm.

    The stamps cannot tell. A given `dt` can, and otherwise people choose the rounder number.
    """
    if dt is not None and min(abs(period - dt), abs(tick - dt)) <= DRIFT * dt:
        return abs(period - dt) < abs(tick - dt)
    is_of_calendar = tick > _SECOND and abs(math.remainder(_WEEK, tick)) < _ROUNDING * tick
    return not is_of_calendar and _digits(period, doubt) < _digits(tick, doubt)
