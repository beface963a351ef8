"""Signals on the grid 0, 1, 2, ..., from samples at rising positions that may lie between."""

import numpy as np

from sysid.arrays import Array

CLOSE = 1.9  # grid steps; just under two, so that one missing row is a gap despite some jitter
NEAR = 0.05  # grid steps; a sample this near to a point of the grid may stand for it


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
