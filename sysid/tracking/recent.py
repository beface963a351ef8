"""The latest samples of a stream, for a plant that is too slow for its moments."""

import copy

import numpy as np

from sysid.arrays import Array

LONGEST = 16_384
"""The most samples that are kept, which is twenty time constants of a lag of 800 samples."""

_MEMORIES = 2  # a window so long lags as far behind as the forgetting does


class Recent:
    """A ring of samples that never grows. Those that were passed over leave one gap."""

    def __init__(self, channels: int, memory: float) -> None:
        self.length = int(min(_MEMORIES * memory, LONGEST))
        self._signals = np.full((self.length, channels), np.nan)
        self._times = np.zeros(self.length, np.int64)  # the samples up to each; 0 where unused
        self._next = 0

    def add(self, block: Array, samples: int) -> None:
        """Keep a block ``(time, channel)``, which ends after so many samples of the stream."""
        block = block[-self.length :]
        places = np.arange(self._next, self._next + len(block)) % self.length
        self._signals[places] = block
        self._times[places] = np.arange(samples - len(block), samples) + 1
        self._next += len(block)

    def of_channels(self, channels: Array) -> "Recent":
        own = copy.copy(self)
        own._signals, own._times = self._signals[:, channels], self._times.copy()
        return own

    def stretches(self, samples: int) -> list[Array]:
        """The unbroken stretches ``(channel, time)`` up to so many samples of the stream."""
        order = np.argsort(self._times)
        order = order[(self._times[order] > 0) & (self._times[order] <= samples)]
        breaks = np.flatnonzero(np.diff(self._times[order]) > 1) + 1
        return [x.T for x in np.split(self._signals[order], breaks) if len(x)]
