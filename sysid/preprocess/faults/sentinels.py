"""Outputs so far out that no model is needed to doubt them, and none could be fitted to them."""

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.pilot import Channel, far_out, known_of, usual_range


def sentinels(channel: Channel) -> Array:
    """The runs that jump far out and back, while no input is anywhere unusual."""
    marks = np.zeros(len(channel.y), bool)
    if len(known_of(channel.y)) >= thresholds.FEWEST_FOR_RANGE:
        # A larger sentinel hides a smaller one.
        while (found := _unexplained(channel.without(marks) if marks.any() else channel)).any():
            marks |= found
    return marks


def _unexplained(channel: Channel) -> Array:
    is_far = far_out(channel.y)
    if not is_far.any():
        return is_far
    instants = np.flatnonzero(~np.isnan(channel.y))
    low, high = usual_range(channel.y[~is_far])
    distances = np.abs(channel.y[instants] - (low + high) / 2)
    count = thresholds.RETURN
    of_others = np.pad(distances * ~is_far[instants], count)
    unusual = [_unusual(x, nk, is_far) for x, nk in zip(channel.u, channel.delays, strict=True)]
    marks = np.zeros_like(is_far)
    for first, last in zip(*runs_of(is_far[instants]), strict=True):
        run = slice(instants[first], instants[last - 1] + 1)
        is_abrupt = distances[first:last].min() > count * of_others[first : last + 2 * count].max()
        causes = zip(unusual, channel.delays, strict=True)
        if is_abrupt and not any(_explains(x, delay, run) for x, delay in causes):
            marks[run] = is_far[run]
    return marks


def _unusual(signal: Array, delay: int, is_far: Array) -> Array:
    """Where an input is far from all that it does while the output is in its usual range."""
    ordinary = signal[: len(signal) - delay][~is_far[delay:]]
    low, high = usual_range(ordinary if ordinary.size else signal)
    return np.asarray(np.abs(2 * signal - low - high) > 2 * (high - low))


def _explains(unusual: Array, delay: int, run: slice) -> bool:
    before, after = unusual[run.start - 1 : run.start], unusual[run.stop : run.stop + 1]
    if delay and unusual[run].all() and not (before.any() or after.any()):
        return False  # both at the very same samples, as when a logger writes zeros
    earliest = max(run.start - delay - thresholds.LAGS, 0)
    if run.start and unusual[0]:  # an early step explains only the outputs before it
        earliest = max(earliest, int(np.argmin(unusual)))
    return bool(unusual[earliest : run.stop].any())
