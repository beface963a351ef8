"""The second moments of a record's lagged signals, which are all that step 1 needs of it.

They take O(N n) time, and no regressor matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.progress import advance

_BLOCK_SAMPLES = 2048  # two such blocks fit the first-level cache


class Moments(NamedTuple):
    """The covariance of ``[z(t), z(t-1), ..., z(t-order)]``, where z is outputs and then inputs.

    Each input is shifted so that its delay is 1. A record, a stream or a theory may supply them.
    """

    matrix: Array
    outputs: int
    inputs: int
    windows: Sequence[int]  # how many samples each experiment gave, counted from its end

    @property
    def channels(self) -> int:
        return self.outputs + self.inputs

    @property
    def order(self) -> int:
        return len(self.matrix) // self.channels - 1

    @property
    def rows(self) -> int:
        return sum(self.windows)


def usable_rows(
    experiments: Sequence[Experiment], delays: Sequence[int], order: int, initial: Initial
) -> list[int]:
    """The samples of each experiment whose regressors are all known."""
    lost = order + max([1, *delays]) - 1
    return [max(x.y.shape[1] - lost * (x.resumed or initial == "estimate"), 0) for x in experiments]


def moments_of(
    experiments: Sequence[Experiment],
    delays: Sequence[int],
    order: int,
    initial: Initial,
    offset: bool,
) -> Moments:
    """The covariance of the lagged signals, with input j's `order` lags from ``delays[j]`` on."""
    windows = usable_rows(experiments, delays, order, initial)
    used = ((x, rows) for x, rows in zip(experiments, windows, strict=True) if rows)
    records = [_aligned(x, delays, rows + order, initial, offset) for x, rows in used]
    matrix = _lagged_covariance(records, order, centre=offset)
    return Moments(matrix, len(experiments[0].y), len(delays), windows)


def _aligned(
    experiment: Experiment, delays: Sequence[int], length: int, initial: Initial, offset: bool
) -> list[Array]:
    """The last `length` samples of each channel, shifted so that regressors begin at lag 1."""
    y, u = experiment.y, experiment.u
    steady = initial == "steady"
    channels = [(signal, 0, steady or offset) for signal in y]
    channels += [(signal, delay - 1, steady) for signal, delay in zip(u, delays, strict=True)]
    aligned = []
    for signal, shift, hold in channels:
        stop = len(signal) - shift
        if shift < 0 or stop < length:
            before = np.full(max(length - stop, 0), signal[0] * hold)
            # The sample after the end is never a regressor, so its value does not matter.
            signal = np.concatenate([before, signal, [0.0]])
            stop = stop + len(before)
        aligned.append(signal[stop - length : stop])
    return aligned


def _lagged_covariance(records: list[list[Array]], order: int, centre: bool) -> Array:
    """The covariance of ``[z(t), z(t-1), ..., z(t-order)]`` over ``t >= order`` in all records.

    Only the first block row needs the data. Moving one lag along both axes moves the window by
    one sample, which adds a product at the head of each record and removes one at its tail.
    """
    nz, lags = len(records[0]), order + 1
    first = np.zeros((nz, nz, lags))
    sums = np.zeros((lags, nz))
    heads, tails = np.empty((2, len(records), order, nz))
    for record, head, tail in zip(records, heads, tails, strict=True):
        for i, signal in enumerate(record):
            head[:, i], tail[:, i] = signal[:order][::-1], signal[::-1][:order]
            sums[0, i] += signal[order:].sum()
        for start in range(0, len(record[0]) - order, _BLOCK_SAMPLES):
            advance()
            blocks = [signal[start : start + _BLOCK_SAMPLES + order] for signal in record]
            for i, now in enumerate(blocks):
                for j, past in enumerate(blocks):
                    first[i, j] += np.correlate(past, now[order:], "valid")
    sums[1:] = sums[0] + (heads - tails).sum(axis=0).cumsum(axis=0)
    ends = np.concatenate([heads, tails]).reshape(2 * len(records), -1)
    moments = np.empty((lags * nz, lags * nz))
    moments[nz:, nz:] = (ends.T * np.repeat([1.0, -1.0], len(records))) @ ends
    moments[:nz] = first[..., ::-1].transpose(0, 2, 1).reshape(nz, -1)
    moments[nz:, :nz] = moments[:nz, nz:].T
    for row in range(nz, lags * nz, nz):
        moments[row : row + nz, nz:] += moments[row - nz : row, :-nz]
    rows = sum(len(record[0]) - order for record in records)
    moments /= rows
    if centre:
        means = sums.ravel() / rows
        moments -= means[:, None] * means
    return moments
