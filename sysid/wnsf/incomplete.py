"""The high-order model where outputs are missing.

Inputs are known at every lag, so an output can still be regressed on them at each instant where
it was observed. Its own past is then the observations before, however long ago they were made.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid.algebra.filters import ONE, filtered
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial, interpolated
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import Moments

_VALUES = 10**7  # these regressors are written out, so beyond this only every so many rows count
_NARROWEST = 500  # regressors; with fewer too, more than 20,000 rows would add little
_LAGS = 60  # at most, by default; beyond them a response is smooth enough to interpolate
_ROWS_PER_REGRESSOR = 5  # with fewer, a regression follows the noise


def observed_order(experiments: Sequence[Experiment], output: int) -> int:
    """The order that the observations of this output support."""
    rows = sum(int(x.mask[output].sum()) for x in experiments)
    return max(min(rows // (_ROWS_PER_REGRESSOR * (1 + len(experiments[0].u))), _LAGS), 1)


def observed_moments(
    experiments: Sequence[Experiment],
    output: int,
    delays: Sequence[int],
    order: int,
    initial: Initial = "steady",
    own_past: bool = True,
) -> Moments:
    """The moments of one output's regressors, at the instants where it was observed.

    Inputs from before a known start are taken to have had their first value.
    """
    lags, channels = order + 1, 1 + len(delays)
    observed = sum(int(x.mask[output].sum()) for x in experiments)
    stride = observed * max(lags * channels, _NARROWEST) // _VALUES + 1
    blocks = []
    for part in experiments:
        instants = np.flatnonzero(part.mask[output])
        first = order + max([1, *delays]) - 1 if initial == "estimate" else 0
        rows = np.flatnonzero(instants >= first)[::stride]
        block = [_recent(part.y[output, instants], rows, lags if own_past else 1)]
        inputs = zip(part.u, delays, strict=True)
        block += [_recent(signal, instants[rows] - (delay - 1), lags) for signal, delay in inputs]
        blocks.append(np.hstack(block))
    regressors = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    count = max(len(regressors), 1)
    regressors -= regressors.sum(axis=0) / count
    by_channel = np.arange(lags * channels).reshape(lags, channels).T
    places = np.append(by_channel[0, : lags if own_past else 1], by_channel[1:])
    matrix = np.zeros((lags * channels, lags * channels))
    matrix[np.ix_(places, places)] = regressors.T @ regressors / count
    return Moments(matrix, 1, len(delays), [count])


def _recent(signal: Array, instants: Array, count: int) -> Array:
    """So many samples back from each instant, of a signal that is held beyond its ends."""
    if not len(instants):
        return np.empty((0, count))
    before = count - 1 - min(instants[0], 0)
    held = np.concatenate([np.full(before, signal[0]), signal, signal[-1:]])
    return np.asarray(sliding_window_view(held[::-1], count)[len(signal) - instants])


def refilled(experiments: Sequence[Experiment], delays: Sequence[int]) -> Sequence[Experiment]:
    """The experiments with each gap filled by a response to the inputs and a straight line.

    Interpolation alone would smear a fast response, and the ARX model would learn the smear.
    """
    if not delays or all(x.observed is None for x in experiments):
        return experiments
    filled = [x.y.copy() for x in experiments]
    for output in range(len(filled[0])):
        order = observed_order(experiments, output)
        stage = ArxStage(observed_moments(experiments, output, delays, order, own_past=False))
        pulses = stage.model(max(stage.best_order(), 1)).B[0, :, 1:]
        for y, part in zip(filled, experiments, strict=True):
            response = _response(pulses, delays, part.u)
            rest = np.where(part.mask[output], y[output] - response, np.nan)
            y[output] = response + interpolated(rest)
    return [part._replace(y=y) for y, part in zip(filled, experiments, strict=True)]


def _response(pulses: Array, delays: Sequence[int], u: Array) -> Array:
    """The response to the inputs of a plant that has rested at their first values."""
    total = np.zeros(u.shape[1])
    for pulse, delay, signal in zip(pulses, delays, u, strict=True):
        moved = filtered(pulse, ONE, signal - signal[0])
        total[delay:] += moved[: max(len(total) - delay, 0)]
        total += pulse.sum() * signal[0]
    return total
