"""Short holes in the inputs, filled with what the samples on either side predict."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid.arrays import Array, runs_of

LONGEST_BRIDGE = 10
"""Samples. A longer hole could hide a whole move of the input, which nothing would show."""

_HARMLESS = 0.05  # of an input's variance: a bridge that errs by less is as good as a sample
_EXAMPLES = 20_000  # windows of the known input, from which each kind of bridge is learnt
_FEWEST_EXAMPLES = 10  # fewer cannot fix the weights of the two ends


def bridged(u: Array, tolerances: Array | None = None) -> Array:
    """The inputs with each short hole filled, unless its expected squared error is too large.

    An input may err by its entry of `tolerances`, and by a small part of its own variance anyway.
    """
    if not np.isnan(u).any():
        return u
    tolerances = np.zeros(len(u)) if tolerances is None else tolerances
    return np.array([_bridged(x, tolerance) for x, tolerance in zip(u, tolerances, strict=True)])


def _bridged(signal: Array, tolerance: float) -> Array:
    result = signal.copy()
    starts, stops = runs_of(np.isnan(signal))
    is_short = (starts > 0) & (stops < len(signal)) & (stops - starts <= LONGEST_BRIDGE)
    for length in np.unique((stops - starts)[is_short]):
        places = starts[is_short & (stops - starts == length), None] + np.arange(-1, length + 1)
        windows = sliding_window_view(signal, length + 2)[:: len(signal) // _EXAMPLES + 1]
        windows = windows[~np.isnan(windows).any(axis=1)]
        # An input that has the same value on both sides has seldom moved in between.
        for is_level in (True, False):
            holes = places[(signal[places[:, 0]] == signal[places[:, -1]]) == is_level]
            examples = windows[(windows[:, 0] == windows[:, -1]) == is_level]
            values, error = _predicted(signal[holes[:, [0, -1]]], examples, length)
            is_safe = error <= max(tolerance, _HARMLESS * np.nanvar(signal))
            result[holes[is_safe, 1:-1]] = values[is_safe]
    return result


def _predicted(ends: Array, examples: Array, length: int) -> tuple[Array, Array]:
    """The values between each pair of `ends`, and their expected squared error.

    They are the conditional mean: its error is uncorrelated with it, and so biases no fit.
    """

    def line(ends: Array) -> Array:
        return np.asarray(ends[:, :1] + np.diff(ends) * np.arange(1, length + 1) / (length + 1))

    if len(examples) < _FEWEST_EXAMPLES:  # a rare move, at an unknown time within the hole
        return line(ends), length * (np.diff(ends)[:, 0] / 2) ** 2
    known = examples[:, [0, -1]]
    centre = examples.mean()
    departures = examples[:, 1:-1] - line(known)
    weights = np.linalg.lstsq(known - centre, departures, rcond=None)[0]
    error = np.sum((departures - (known - centre) @ weights) ** 2) / len(examples)
    return line(ends) + (ends - centre) @ weights, np.full(len(ends), error)
