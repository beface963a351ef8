"""Outputs that repeat their last value: a frozen sensor, or one that is slower than the logger.

A coarse sensor at rest repeats too. It comes to rest in its smallest steps, and it has no noise
that is larger than those.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid.arrays import Array, runs_of
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.pilot import Channel, Pilot, known_of, usual_range


class Repeats(NamedTuple):
    """Masks of the samples that are not measurements."""

    held: Array  # between the readings of a slow sensor
    frozen: Array


def repeats(channel: Channel) -> Repeats:
    held, frozen = np.zeros((2, len(channel.y)), bool)
    known = known_of(channel.y)
    if not 0 < np.count_nonzero(known[1:] == known[:-1]) < len(known) - 1:
        return Repeats(held, frozen)
    instants = np.flatnonzero(~np.isnan(channel.y))
    steps = np.abs(np.diff(known))
    starts, stops = runs_of(steps == 0)
    changes, changed_at, repeated_at = steps[steps > 0], instants[1:][steps > 0], instants[1:]
    resolution = changes.min()

    # By chance, no change is about as likely as the smallest one.
    chance = np.mean(changes < thresholds.DITHER * resolution)
    is_improbable = len(steps) * chance ** (stops - starts) < thresholds.FALSE_ALARMS
    is_mostly = np.mean(steps == 0) > thresholds.MOSTLY_REPEATS + chance
    beat = _beat(changed_at, channel.u)
    is_long = stops - starts > thresholds.LAGS
    if not (is_improbable.any() or is_mostly or beat > 1 or is_long.any()):
        return Repeats(held, frozen)

    padded = np.r_[np.zeros(thresholds.APPROACH), changes]
    approaches = sliding_window_view(padded, thresholds.APPROACH)[np.cumsum(steps > 0)[starts]]
    is_abrupt = np.median(approaches, axis=1) > thresholds.LAST_BITS * resolution
    pilot = Pilot(channel)
    of_readings = np.abs(pilot.surprise().errors[changed_at[changed_at >= pilot.head]])
    least = max(thresholds.DITHER * resolution, thresholds.LEAST_NOISE * pilot.size)
    is_noisy = of_readings.size > 0 and np.median(of_readings) > least

    def samples_of(runs: Array) -> Array:
        mask = np.zeros(len(channel.y), bool)
        mask[repeated_at[steps == 0]] = np.repeat(runs, stops - starts)
        return mask

    if beat > 1:
        held[instants] = instants % beat != changed_at[0] % beat
        held &= samples_of(np.ones_like(is_abrupt))
    is_regular = np.count_nonzero(is_abrupt) >= thresholds.FEWEST_BEATS
    if is_noisy and is_mostly and is_regular and 2 * is_abrupt.sum() > len(is_abrupt):
        held = samples_of(np.ones_like(is_abrupt))
    elif not held.any():
        stuck = is_abrupt & is_improbable & is_noisy
        for k in np.flatnonzero(is_long & ~stuck):
            run = slice(repeated_at[starts[k]], repeated_at[stops[k] - 1] + 1)
            stuck[k] = _misses_a_move(pilot, run, resolution)
        frozen = samples_of(stuck)
    # A record that begins at rest keeps its level until the last reading before it moves.
    interval = int(np.median(np.diff(changed_at))) if held.any() else 0
    if changed_at[0] - instants[0] >= 2 * interval:
        held[: changed_at[0] - interval + 1] = False
    return Repeats(held, frozen)


def _beat(changed_at: Array, u: Array) -> int:
    """The samples between a slow sensor's readings, unless the inputs alone explain that beat."""
    if len(changed_at) <= thresholds.FEWEST_BEATS:
        return 1
    beat = int(np.gcd.reduce(np.diff(changed_at)))
    if beat == 1 or not len(u):
        return beat
    of_inputs = (np.gcd.reduce(np.diff(np.flatnonzero(np.diff(x)))) for x in u)
    return 1 if all(own % beat == 0 for own in of_inputs) else beat


def _misses_a_move(pilot: Pilot, run: slice, resolution: float) -> bool:
    """An input moved in time for this run to show it, and the output should have followed far."""
    y, u, delays = pilot.channel
    in_time = (
        x[run.start : max(run.stop - nk - pilot.lags, run.start + 1)]
        for x, nk in zip(u, delays, strict=True)
    )
    if not any(
        np.ptp(x) > thresholds.MISSED_MOVE * np.ptp(whole)
        for x, whole in zip(in_time, u, strict=True)
    ):
        return False
    marks = np.zeros(len(y), bool)
    marks[run] = True
    low, high = usual_range(y)
    least = max(thresholds.MISSED_MOVE * (high - low), 2 * thresholds.LAST_BITS * resolution)
    return bool((np.abs(pilot.surprise(marks=marks).errors[run]) > least).any())
