"""The protocol between structures and solvers: Q_n and T_n, block by block."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from sysid.algebra.filters import divide, multiply
from sysid.algebra.layout import Entry, Layout
from sysid.algebra.polynomials import Polynomials
from sysid.arrays import Array
from sysid.wnsf.arx import HighOrderModel


class Block(NamedTuple):
    """The lower-triangular Toeplitz matrix of `series`, as one block of Q_n or T_n.

    Attributes
    ----------
    row
        The entry of the high-order model whose n equations these are: ``("A", i, k)`` or
        ``("B", i, j)``.
    column
        In Q_n, the polynomial whose coefficients the block multiplies, such as ``("F", i, j)``.
        In T_n, the entry of the high-order model whose error it multiplies.
    series
        Coefficients in ascending powers of q⁻¹, from lag 0.
    """

    row: Entry
    column: Entry
    series: Array


class Equations(Protocol):
    """The null-space equations ``η - Q_n(η) θ = T_n(θ) (η - η₀)`` of a model structure."""

    def q_blocks(self, arx: HighOrderModel) -> Iterable[Block]: ...

    def t_blocks(self, polynomials: Polynomials) -> Iterable[Block]: ...


def stacked(arx: HighOrderModel) -> Array:
    """η as sequences ``(entry, lag)``: output by output, first its A's and then its B's."""
    return np.concatenate([arx.A, arx.B], axis=1)[..., 1:].reshape(-1, arx.order)


def _index(entry: Entry, outputs: int, inputs: int) -> int:
    letter, row, column = entry
    return row * (outputs + inputs) + column + outputs * (letter == "B")


def assemble_q(equations: Equations, layout: Layout, arx: HighOrderModel) -> Array:
    """The columns of Q_n, each shaped like `stacked` η."""
    n, shape = arx.order, (layout.outputs, layout.inputs)
    Q = np.zeros((layout.size, layout.outputs * sum(shape), n))
    for row, column, series in equations.q_blocks(arx):
        if term := layout.terms.get(column):
            for lag, equation in zip(term.lags, Q[term.place, _index(row, *shape)], strict=True):
                kept = series[: max(n + 1 - lag, 0)]
                equation[lag - 1 : lag - 1 + len(kept)] += kept
    return Q


class Toeplitz:
    """T_n as an operator on sequences shaped like `stacked` η, for any n.

    Its blocks form one monic polynomial matrix, so T_n is a filter and so is its inverse.
    """

    def __init__(self, equations: Equations, polynomials: Polynomials) -> None:
        outputs, inputs, _ = polynomials.B.shape
        blocks = list(equations.t_blocks(polynomials))
        size = outputs * (outputs + inputs)
        self._matrix = np.zeros((size, size, max([1, *(len(block.series) for block in blocks)])))
        for row, column, series in blocks:
            i = _index(row, outputs, inputs)
            j = _index(column, outputs, inputs)
            self._matrix[i, j, : len(series)] = series
        self._matrix[..., 0] = np.eye(size)

    def apply(self, sequences: Array) -> Array:
        return multiply(self._matrix, sequences)

    def solve(self, sequences: Array) -> Array:
        return divide(self._matrix, sequences)

    def dense(self, n: int) -> Array:
        """The matrix itself, with η ordered as in the paper: entry by entry, then by lag."""
        size = len(self._matrix) * n
        return self.apply(np.eye(size).reshape(size, -1, n)).reshape(size, size).T
