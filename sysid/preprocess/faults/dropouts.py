"""Inputs that were logged wrongly: a move that the outputs never answered."""

from collections.abc import Sequence

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.data.experiments import LONGEST_BRIDGE, interpolated
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.pilot import Channel, Pilot, far_out, known_of, usual_range
from sysid.preprocess.faults.spikes import spikes


def suspects(signal: Array) -> Array:
    """The samples that look like faults: far out, a rare zero, or alone between two neighbours."""
    marks = far_out(signal)
    (low, high) = usual_range(signal)
    zeros = signal == 0
    if 0 < np.count_nonzero(zeros) < thresholds.RARE * len(signal):
        zeros[: np.argmin(zeros)] = False  # a rig that was off until the test began
        marks |= zeros
    changes = np.diff(signal)
    turns = np.minimum(np.abs(changes[1:]), np.abs(changes[:-1])) * (changes[1:] * changes[:-1] < 0)
    if turns.size and turns.max() > thresholds.PULSE * (high - low):
        sampled = np.sort(turns[:: len(turns) // thresholds.SCALE_SAMPLES + 1])
        usual = thresholds.PULSE_RATIO * sampled[int(thresholds.OWN_TURNS * len(sampled))]
        marks[1:-1] |= turns > max(usual, thresholds.PULSE * (high - low))
    return marks if not marks.all() else ~marks


def unanswered(channels: Sequence[tuple[Channel, list[int]]], marks: Array) -> Array:
    """The runs of `marks` without which the outputs are clearly better explained.

    Each channel comes with the positions of its inputs among the rows of `marks`.
    """
    gains = np.zeros(marks.shape)
    limit = thresholds.beyond_noise(marks.shape[1]) ** 2
    for channel, inputs in channels:
        if marks[inputs].any():
            gains[inputs] += _gains(channel, marks[inputs], limit)
    return np.asarray(gains > limit)


def _gains(channel: Channel, marks: Array, limit: float) -> Array:
    """The chi-squared that each marked sample's run adds to this output's errors."""
    head = max(channel.delays) + thresholds.LAGS
    if marks[:, :head].any():  # the first samples get a past: rest at their own values
        earlier = [(0, 0), (head, 0)]
        y = np.r_[np.full(head, known_of(channel.y)[0]), channel.y]
        rested = Channel(y, np.pad(channel.u, earlier, mode="edge"), channel.delays)
        return _gains_after_head(rested, np.pad(marks, earlier, mode="edge"), limit, head)[:, head:]
    return _gains_after_head(channel, marks, limit, 0)


def _gains_after_head(channel: Channel, marks: Array, limit: float, head: int) -> Array:
    # Deep inside a long run nothing is known of the input, so only its beginning is tested.
    untested = np.zeros(len(channel.y), bool)
    for own, delay in zip(marks, channel.delays, strict=True):
        for start, stop in zip(*runs_of(own), strict=True):
            if stop - max(start, head) > LONGEST_BRIDGE:
                untested[
                    max(start, head) + delay + LONGEST_BRIDGE : stop + delay + thresholds.LAGS
                ] = True
    channel = channel.without(untested) if channel.without(untested).lags else channel
    smoothed = np.array([interpolated(x) for x in np.where(marks, np.nan, channel.u)])
    believing, doubting = (spikes(x)[1] for x in (channel, channel._replace(u=smoothed)))
    # Each move that a pilot doubts costs it as much as an output that it sets aside.
    doubted = sum(len(runs_of(own)[0]) for own in marks)
    is_better = _deviance(doubting, limit) + doubted * limit < _deviance(believing, limit)
    pilot = doubting if is_better else believing
    noise = pilot.noise(pilot.surprise())
    gains = np.zeros(marks.shape)
    for j in np.flatnonzero(marks.any(axis=1)).tolist():
        squares = []
        for version in (channel.u, smoothed):
            u = np.where(np.arange(len(marks))[:, None] == j, version, pilot.channel.u)
            squares.append(_trusted_sizes(pilot, u) ** 2 / noise**2)
        for start, stop in zip(*runs_of(marks[j]), strict=True):
            answer = slice(start, stop + channel.delays[j] + pilot.lags)
            gains[j, start:stop] = squares[0][answer].sum() - squares[1][answer].sum()
            # In a gap, or at the record's end, nothing vouches for a move that is far out.
            seen = ~np.isnan(channel.y[start + channel.delays[j] :][:LONGEST_BRIDGE])
            is_unseen = np.count_nonzero(seen) < thresholds.RETURN and gains[j, start] > -limit
            if is_unseen and far_out(channel.u[j])[start]:
                gains[j, start:stop] = np.inf
    return gains


def _trusted_sizes(pilot: Pilot, u: Array | None = None) -> Array:
    sizes = np.nan_to_num(pilot.surprise(u=u).sizes)
    return sizes if pilot.marks is None else sizes * ~pilot.marks


def _deviance(pilot: Pilot, limit: float) -> float:
    """The pilot's ``-2 log L``, in which each output that it had to set aside costs `limit`."""
    sizes = _trusted_sizes(pilot)
    samples = np.count_nonzero(~np.isnan(pilot.channel.y))
    aside = 0 if pilot.marks is None else np.count_nonzero(pilot.marks)
    variance = sizes @ sizes / (samples - aside) + (thresholds.LEAST_NOISE * pilot.size) ** 2
    return float(samples * np.log(variance) + aside * limit)
