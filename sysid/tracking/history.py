"""A record of the estimates that never grows, and the figures that follow from each."""

from typing import Any

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import deviation
from sysid.arrays import TINY, Array

_ROWS = 16, 256  # for a very large model, and enough for a plot
_ROOM = 4_000_000  # values in the roots of all rows, which take 32 MB


class History:
    """The estimates at every `stride` samples. When it is full, the stride doubles."""

    def __init__(self, parameters: int, stride: int) -> None:
        rows = int(np.clip(_ROOM // max(parameters, 1) ** 2, *_ROWS))
        self._rows = np.zeros((rows, 1 + parameters))  # the samples so far, and the parameters
        self._roots = np.zeros((rows, parameters, parameters))
        self._count = 0
        self.stride = stride

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows, columns = state["_rows"].shape
        if "_roots" not in state:  # 0.2.0 kept no covariances
            self._roots = np.full((rows, columns - 1, columns - 1), np.nan)
        vars(self).update(state)

    def add(self, samples: int, params: Array, root: Array) -> None:
        triangle = np.transpose(np.linalg.qr(root.T, mode="r")) if root.size else root
        self._rows[self._count], self._roots[self._count] = (samples, *params), 0
        self._roots[self._count, :, : triangle.shape[1]] = triangle
        self._count += 1
        while self._count == len(self._rows):
            self.stride *= 2
            kept = np.flatnonzero(self._rows[:, 0] % self.stride == 0)
            self._count = len(kept)
            self._rows[: len(kept)], self._roots[: len(kept)] = self._rows[kept], self._roots[kept]

    def table(self, layout: Layout) -> tuple[Array, Array]:
        """The samples so far at each row, and the rows of `figures`."""
        rows = self._rows[: self._count]
        values = [figures(layout, x[1:], root) for x, root in zip(rows, self._roots, strict=False)]
        return rows[:, 0].copy(), np.reshape(values, (len(rows), len(figure_names(layout))))


def figure_names(layout: Layout) -> list[str]:
    """The parameters, the static gains and their errors, and the time constants and theirs."""
    channels = np.ndindex(layout.outputs, layout.inputs)
    gains = [f"static_gain{layout.suffix(('B', i, j))}" for i, j in channels]
    poles = layout.system(np.zeros(layout.size)).poles()[0]
    lags = [f"time_constant_{k + 1}" for k in range(len(poles))]
    derived = (x + end for own in (gains, lags) for end in ("", "_std_err") for x in own)
    return [*layout.names, *derived]


def figures(layout: Layout, params: Array, root: Array) -> Array:
    """The values of `figure_names`. Time constants are in samples, and the longest is first."""
    system = layout.system(params)
    with np.errstate(all="ignore"):
        gains = np.ravel(system.static_gain(root)) if layout.inputs else np.empty(0)
        poles, derivative = system.poles()
        order = np.argsort(-np.abs(poles), kind="stable")
        lags = 1 / (0 - np.log(np.abs(poles[order]) + TINY))  # an integrator's is +inf
        errors = deviation(root, (derivative / (poles + TINY)).real[:, order]) * lags**2
    return np.concatenate([params, gains, lags, errors])
