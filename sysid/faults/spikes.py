"""Spikes, sentinels and bursts: an output that jumps away from its prediction and jumps back.

A disturbance or a move of the input also surprises the model, but its effect fades or stays.
"""

import numpy as np
from scipy.special import gammaln, stdtr, stdtrit

from sysid.arrays import Array
from sysid.data.experiments import runs_of
from sysid.data.moves import first_moves
from sysid.faults import thresholds
from sysid.faults.pilot import Channel, Pilot, Surprise, resolution_of, usual_range


def spikes(channel: Channel, excused: Array | None = None) -> tuple[Array, Pilot]:
    """The faulty samples, and the model of the rest. An `excused` one must be far out to count."""
    faults, pilot = _after_the_head(channel, excused)
    if faults.any() or _head_stands_out(channel.y, pilot.head):
        in_head = _in_the_head(channel.without(faults), pilot.head)
        if in_head.any():
            faults, pilot = _after_the_head(channel.without(in_head), excused)
            faults |= in_head
    return faults, pilot


def _after_the_head(channel: Channel, excused: Array | None = None) -> tuple[Array, Pilot]:
    """Mark what surprises the model, refit it without that, and repeat until the marks settle."""
    pilot, marks = Pilot(channel), np.zeros(len(channel.y), bool)
    limit, surprise = thresholds.beyond_noise(len(marks)), pilot.surprise()
    if not (surprise.sizes > limit * pilot.noise(surprise)).any():
        return marks, pilot
    observed, resolution = ~np.isnan(channel.y), resolution_of(channel.y)
    for _ in range(thresholds.ROUNDS):
        large = surprise.sizes > limit * pilot.noise(surprise, resolution)
        large[observed] = _widened(large[observed], marks[observed])
        if (large == marks).all() or not channel.without(large).lags:
            break
        marks, pilot = large, Pilot(channel, large)
        surprise = pilot.surprise()
    if not marks.any():
        return marks, pilot

    low, high = usual_range(channel.without(marks).y)
    reach = thresholds.FAR * (high - low)
    is_far = (channel.y < low - reach) | (channel.y > high + reach)
    is_clear = surprise.sizes > _beyond_tails(surprise, pilot.noise(surprise, resolution))
    if excused is not None:
        is_clear &= ~excused
    faults = np.zeros_like(marks)
    faults[observed] = _excursions(
        *(x[observed] for x in (marks, surprise.errors, is_clear | is_far))
    )
    return faults, pilot if (faults == marks).all() else Pilot(channel, faults)


def _widened(large: Array, marks: Array) -> Array:
    """Double each run of marks that has grown at its end, so that a long burst takes few rounds."""
    starts, stops = runs_of(large)
    widened = large.copy()
    is_growing = marks[starts] & ~marks[stops - 1]
    for start, stop in zip(starts[is_growing], stops[is_growing], strict=True):
        widened[start : stop + (stop - start)] = True
        widened[start + thresholds.LONGEST_BURST : stop + (stop - start)] = False
    return widened


def _excursions(marks: Array, errors: Array, is_clear: Array) -> Array:
    """The runs of marks that hold a clear fault, each up to where the output last jumps back."""
    starts, stops = runs_of(marks)
    is_apart = starts[1:] - stops[:-1] > thresholds.PAUSE
    sizes, faults, count = np.abs(errors), np.zeros_like(marks), thresholds.RETURN
    after = np.lib.stride_tricks.sliding_window_view(np.pad(sizes[1:], (0, count), "edge"), count)
    for start, stop in zip(
        starts[np.r_[True, is_apart]], stops[np.r_[is_apart, True]], strict=True
    ):
        returns = marks[start:stop] & (
            count * np.median(after[start:stop], axis=1) < sizes[start:stop]
        )
        returns[-1] |= stop > len(marks) - count and stop - start <= thresholds.EDGE
        end = start + len(returns) - np.argmax(returns[::-1])
        if returns.any() and is_clear[start:end].any():
            faults[start:end] = marks[start:end]
    return faults


def _beyond_tails(surprise: Surprise, noise: float) -> float:
    """The error that noise would not reach if its tails were as heavy as the small errors allow."""
    sizes = surprise.sizes[~np.isnan(surprise.sizes)] / noise
    limit = thresholds.beyond_noise(len(sizes))
    body = sizes[sizes < limit][:: len(sizes) // thresholds.SCALE_SAMPLES + 1]
    degrees = np.array(thresholds.DEGREES)
    scales = thresholds.NORMAL_MEDIAN / stdtrit(degrees, thresholds.UPPER_QUARTILE)
    at_zero = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(scales**2 * degrees) / 2
    within = np.log(2 * stdtr(degrees, limit / scales) - 1)
    decay = (degrees + 1) / 2 * np.log1p((body[:, None] / scales) ** 2 / degrees).sum(axis=0)
    likelihoods = len(body) * (at_zero - within) - decay
    heaviest = np.argmax(likelihoods >= likelihoods.max() - thresholds.PLAUSIBLE)
    quantile = -stdtrit(degrees[heaviest], thresholds.FALSE_ALARMS / (2 * len(sizes)))
    return float(noise * max(scales[heaviest] * quantile, limit))


def _head_stands_out(y: Array, head: int) -> bool:
    bends = np.abs(np.diff(y[~np.isnan(y)], 2))
    return bool(bends.argmax() < head)


def _in_the_head(channel: Channel, head: int) -> Array:
    """The first samples have no past to be predicted from, so they are predicted backwards."""
    length = min(thresholds.HEAD_LENGTHS * head, len(channel.y))
    backwards = Channel(channel.y[:length][::-1], channel.u[:0, :length], [])
    faults = np.zeros(len(channel.y), bool)
    if backwards.lags:
        faults[:head] = _after_the_head(backwards)[0][::-1][:head]
    if len(channel.u):  # before an early step, the output really was elsewhere
        response = min(first_moves(channel.u[:, :length]) + channel.delays)
        if response <= head and (faults | np.isnan(channel.y))[:response].all():
            faults[:] = False
    return faults
