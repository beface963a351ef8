"""Spikes, sentinels and bursts: an output that jumps away from its prediction and jumps back.

A disturbance or a move of the input also surprises the model, but its effect fades or stays.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaln, stdtr, stdtrit

from sysid.arrays import Array, runs_of
from sysid.data.moves import first_moves
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.pilot import (
    Channel,
    Pilot,
    Surprise,
    far_out,
    known_of,
    resolution_of,
    usual_range,
)


def spikes(channel: Channel, excused: Array | None = None) -> tuple[Array, Pilot]:
    """The faulty samples, and the model of the rest. Beside `excused` ones, only the far count."""
    faults, pilot = _after_the_head(channel, excused)
    head = pilot.head
    bends = np.diff(known_of(channel.y[: thresholds.TRAINING_SAMPLES]), 2)
    stands_out = bends.size and np.abs(bends).argmax() < head
    if faults.any() or stands_out:
        is_past_echo = np.arange(len(faults)) > head + thresholds.LONGEST_BURST
        in_head = _in_the_head(channel.without(faults & is_past_echo), head)
        if in_head.any() and channel.without(in_head).lags:
            faults, pilot = _after_the_head(channel.without(in_head), excused)
            faults |= in_head
    return faults, pilot


def _after_the_head(channel: Channel, excused: Array | None = None) -> tuple[Array, Pilot]:
    """Mark what surprises the model, refit it without that, and repeat until the marks settle."""
    pilot = first = Pilot(channel)
    marks = none = np.zeros(len(channel.y), bool)
    limit = thresholds.beyond_noise(len(marks))
    surprise = pilot.surprise()
    if not (surprise.sizes > limit * pilot.noise(surprise)).any():
        return none, first
    observed = ~np.isnan(channel.y)
    resolution = resolution_of(channel.y)
    noise = pilot.noise(surprise, resolution)
    for _ in range(thresholds.ROUNDS):
        # The worst faults bend the model, so lesser errors wait until those are out of it.
        worst = np.nanmax(surprise.sizes, where=~marks, initial=0)
        large = surprise.sizes > limit * noise
        large &= marks | (surprise.sizes > thresholds.PEEL * worst)
        large[observed] = _widened(large[observed], marks[observed])
        if (large == marks).all() or not channel.without(large).lags:
            break
        marks, pilot = large, Pilot(channel, large)
        surprise = pilot.surprise()
        before, noise = noise, pilot.noise(surprise, resolution)
        is_far = _beyond_range(channel, marks)
        is_clear = surprise.sizes > _beyond_tails(surprise, noise)
        if noise > thresholds.UNBENT * before and not (is_clear | is_far).any():
            return none, first  # they are the tail of the noise, or of a nonlinear response
    if not marks.any():
        return none, first

    if excused is not None:
        for start, stop in zip(*runs_of(marks | excused), strict=True):
            is_clear[start:stop] &= not excused[start:stop].any()
    faults = np.zeros_like(marks)
    judged = marks, surprise.errors, is_clear | is_far, is_far, np.arange(len(marks))
    faults[observed] = _excursions(*(x[observed] for x in judged))
    if not faults.any():
        return none, first
    return faults, pilot if (faults == marks).all() else Pilot(channel, faults)


def _beyond_range(channel: Channel, marks: Array) -> Array:
    """The samples that are far outside the range of the unmarked ones."""
    low, high = usual_range(channel.without(marks).y)
    reach = thresholds.FAR * (high - low)
    return np.asarray((channel.y < low - reach) | (channel.y > high + reach))


def _widened(large: Array, marks: Array) -> Array:
    """Double each run of marks that has grown at its end, so that a long burst takes few rounds."""
    starts, stops = runs_of(large)
    widened = large.copy()
    is_growing = marks[starts] & ~marks[stops - 1]
    for start, stop in zip(starts[is_growing], stops[is_growing], strict=True):
        widened[start : start + min(2 * (stop - start), thresholds.LONGEST_BURST)] = True
    return widened


def _excursions(
    marks: Array, errors: Array, is_clear: Array, is_far: Array, instants: Array
) -> Array:
    """The runs of marks that hold a clear fault, each up to where the output last jumps back."""
    starts, stops = runs_of(marks)
    is_apart = starts[1:] - stops[:-1] > thresholds.PAUSE
    starts, stops = starts[np.r_[True, is_apart]], stops[np.r_[is_apart, True]]
    sizes = np.abs(errors)
    faults = np.zeros_like(marks)
    count = thresholds.RETURN
    following = sliding_window_view(np.pad(sizes[1:], (0, count), "edge"), count)[marks]
    returns = np.zeros_like(marks)
    back = np.maximum(following[:, 0], np.median(following, axis=1))
    returns[marks] = count * back < sizes[marks]
    # Before an outage, or the end of the record, no return can show.
    waits = np.diff(np.append(instants, np.inf))
    is_last = (waits > thresholds.OUTAGE * np.median(waits))[stops - 1]
    is_plain = (stops - starts <= thresholds.EDGE) | is_far[starts]
    returns[stops[is_last] - 1] = is_plain[is_last]
    for start, stop in zip(starts, stops, strict=True):
        end = stop - np.argmax(returns[start:stop][::-1])
        is_brief = end - start <= thresholds.LONGEST_BURST or is_far[start:end].any()
        if returns[end - 1] and is_brief and is_clear[start:end].any():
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


def _in_the_head(channel: Channel, head: int) -> Array:
    """The spikes among the first samples, which have no past and so are predicted backwards."""
    length = min(thresholds.HEAD_LENGTHS * head, len(channel.y))
    backwards = Channel(channel.y[:length][::-1], channel.u[:0, :length], [])
    faults = np.zeros(len(channel.y), bool)
    if backwards.lags:
        faults[:head] = _after_the_head(backwards)[0][::-1][:head]
    for signal, delay in zip(channel.u, channel.delays, strict=True):
        # That model knows no inputs, so the answer to a rare pulse would surprise it.
        low, high = usual_range(signal)
        distance = np.abs(2 * signal[:head] - low - high)
        pulses = np.flatnonzero(distance > thresholds.FAR * (high - low))
        if pulses.size and pulses[0]:
            faults[pulses[0] + delay :] = False
    if faults.any() and _precedes_a_step(channel, int(np.argmin(faults | np.isnan(channel.y)))):
        faults[: np.argmin(faults | np.isnan(channel.y))] = False
    return faults


def _precedes_a_step(channel: Channel, samples: int) -> bool:
    """Whether the output really was elsewhere for so many samples, because an input was."""
    for signal, move, delay in zip(channel.u, first_moves(channel.u), channel.delays, strict=True):
        if move < len(signal) and move + delay <= samples + thresholds.EARLIER_LAGS:
            low, high = usual_range(signal[move:])
            if not low <= signal[0] <= high:
                return True
    return False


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
