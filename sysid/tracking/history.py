"""A record of the parameters that never grows."""

import numpy as np

from sysid.arrays import Array

_ROWS = 512  # enough for a plot


class History:
    """The estimates at every `stride` samples. When it is full, the stride doubles."""

    def __init__(self, parameters: int, stride: int) -> None:
        self._rows = np.zeros((_ROWS, 1 + parameters))
        self._count = 0
        self.stride = stride

    def add(self, samples: int, params: Array) -> None:
        self._rows[self._count] = samples, *params
        self._count += 1
        if self._count == _ROWS:
            self.stride *= 2
            kept = self._rows[self._rows[:, 0] % self.stride == 0]
            self._rows[: len(kept)], self._count = kept, len(kept)

    @property
    def rows(self) -> Array:
        """The rows, each with the number of samples so far and then the parameters."""
        return self._rows[: self._count]
