"""Keep gaps and bad samples out of a stream's moments."""

from typing import NamedTuple

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.tracking.stream import Stream

_SPIKE = 6.0  # standard deviations of the prediction errors, which noise does not reach
_LONGEST_FILL = 3  # samples; a longer run of large errors is the plant's own change
_WILD = 15.0  # times a signal's usual spread
_CODE = 1000.0  # times an input's level, if it stays there; an operator's step is never so large
CODES = (-999, -9999, 9999, -99999, 99999, -32768, 32767)
"""What loggers write for a missing value. Before there is a model, nothing else shows them."""

_USUAL = 10, 50, 90  # percentiles


class Forecaster(NamedTuple):
    """A high-order model: ``rows @ weights`` are its errors, whose sizes are `noise`."""

    weights: Array
    noise: Array
    centres: Array  # of each signal, and its spread
    spreads: Array


def wild_values(block: Array, origin: Array, outputs: int, known: Forecaster | None) -> Array:
    """The values that are briefly far from the rest of their block, or stay at one absurd level.

    `origin` has been taken off the signals. An input that is 0 is simply off.
    """
    is_wild = np.zeros(block.shape, bool)
    if known:
        distance = np.abs(block - known.centres)
        if not (distance > _WILD * known.spreads).any():
            return is_wild
    for k, signal in enumerate(block.T):
        if known:
            level = max(known.spreads[k], abs(known.centres[k] + origin[k]))
            is_far = distance[:, k] > (_WILD * known.spreads[k] if k < outputs else _CODE * level)
            is_wild[:, k] = is_far & (is_far.any() and np.ptp(signal[is_far]) == 0)
        if (rest := signal[~(np.isnan(signal) | is_wild[:, k])]).size:
            low, middle, high = np.percentile(rest, _USUAL)
            spread = max(high - low, known.spreads[k] if known else 0)
            is_apart = (np.abs(signal - middle) > _WILD * spread) & (spread > 0)
            is_off = (signal + origin[k] == 0) & (k >= outputs)
            is_wild[:, k] |= is_apart & ~is_off & ~_lasts(is_apart, signal + origin[k])
    return is_wild


def _lasts(is_apart: Array, signal: Array) -> Array:
    """Where a signal has moved to a level that a plant could have, and stayed away."""
    lasts = np.zeros(len(signal), bool)
    usual = np.nanmax(np.abs(signal[~is_apart]), initial=0)
    for start, stop in zip(*runs_of(is_apart), strict=True):
        is_long = stop - start > _LONGEST_FILL or stop == len(signal)
        lasts[start:stop] |= is_long and np.abs(signal[start:stop]).max() < _CODE * usual
    return lasts


def repair(signals: Array, stream: Stream, known: Forecaster | None) -> tuple[Array, int]:
    """Put predictions in place of short gaps and spikes, so that later rows can be used.

    Returns which samples were measured, and how many spikes there were.
    """
    outputs = signals[stream.reach :, : stream.outputs]
    is_missing = np.isnan(outputs)
    is_scored = np.asarray(~is_missing.any(axis=1))
    spikes = 0
    seeks_spikes, t = known is not None, 0
    while len(outputs) > t and (known or not is_scored.all()):
        is_bad = is_missing[t:]
        if known and seeks_spikes:
            surprise = np.abs(stream.rows(signals[t:]) @ known.weights)
            is_bad = is_bad | (surprise > _SPIKE * known.noise)
        if not is_bad.any():
            break
        t += int(is_bad.any(axis=1).argmax())
        run = _filled_run(signals, t, stream, known, seeks_spikes)
        if run is None and is_scored[t]:
            seeks_spikes = False
        spikes += int(is_scored[t : t + (run or 0)].sum())
        is_scored[t : t + (run or 0)] = False
        t += run or max(int(np.append(is_missing[t:].any(axis=1), False).argmin()), 1)
    return is_scored, spikes


def _filled_run(
    signals: Array, first: int, stream: Stream, known: Forecaster | None, seeks_spikes: bool
) -> int | None:
    """The length of the run of bad samples that begins here; None if it is too long to fill."""
    trial = signals[first : first + stream.reach + _LONGEST_FILL + 1].copy()
    outputs = slice(stream.outputs)
    for k in range(len(trial) - stream.reach):
        now = trial[stream.reach + k, outputs]
        measured = now.copy()
        now[:] = 0
        row = stream.rows(trial[k : k + stream.reach + 1])[0]
        predicted = -row @ known.weights if known else trial[stream.reach + k - 1, outputs]
        limit = _SPIKE * known.noise if known and seeks_spikes else np.inf
        is_bad = np.isnan(measured) | (np.abs(measured - predicted) > limit)
        now[:] = np.where(is_bad, predicted, measured)
        if not is_bad.any():
            break
    else:
        k += 1
    if k > _LONGEST_FILL:
        return None
    signals[first + stream.reach :][:k] = trial[stream.reach :][:k]
    return k
