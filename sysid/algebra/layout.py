"""Where each parameter sits in the polynomials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra.polynomials import Polynomials
from sysid.algebra.rational import Ratio
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array

LETTERS = Polynomials._fields

Entry = tuple[str, int, int]
"""One polynomial of a polynomial matrix: its letter, row and column."""


class Term(NamedTuple):
    """The unknown coefficients of one polynomial, and their place in the parameter vector."""

    letter: str
    row: int
    column: int
    lags: range
    place: slice

    @property
    def entry(self) -> Entry:
        return self.letter, self.row, self.column


class Layout:
    """The orders of a model on given channels, which fix the parameter vector.

    It is the `Parametrisation` whose parameters are the polynomials' own coefficients.

    Parameters
    ----------
    orders
        By letter, the number of unknown coefficients in each entry of that matrix.
    delays
        The leading zeros of each entry of B.
    free_noise
        D is for the solver to choose, and its coefficients are not reported as parameters.
    """

    def __init__(self, orders: Mapping[str, Array], delays: Array, free_noise: bool = False):
        self.orders = dict(orders)
        self.delays = delays
        self.free_noise = free_noise
        self.outputs, self.inputs = map(int, delays.shape)
        self.terms: dict[Entry, Term] = {}
        self._selections: dict[str, tuple[Term, ...]] = {}
        self.degree = dict.fromkeys(LETTERS, 0)
        self.size = 0
        for letter in LETTERS:
            for row, counts in enumerate(orders[letter].tolist()):
                for column, count in enumerate(counts):
                    if count:
                        self._append(letter, row, column, count)

    @staticmethod
    def of_noise(outputs: int, inputs: int, nc: ArrayLike = 0, nd: ArrayLike = 0) -> Layout:
        """C and D of these orders on each output, and no plant."""
        none = np.zeros((outputs, inputs), int)
        own = np.eye(outputs, dtype=int)
        C, D = own * np.asarray(nc), own * np.asarray(nd)
        return Layout({"A": 0 * own, "B": none, "C": C, "D": D, "F": none}, none)

    def _append(self, letter: str, row: int, column: int, count: int) -> None:
        first = int(self.delays[row, column]) if letter == "B" else 1
        place = slice(self.size, self.size + count)
        term = Term(letter, row, column, range(first, first + count), place)
        self.terms[term.entry] = term
        self.degree[letter] = max(self.degree[letter], term.lags[-1])
        self.size += count

    def terms_of(self, letters: str) -> tuple[Term, ...]:
        if letters not in self._selections:
            self._selections[letters] = tuple(x for x in self.terms.values() if x.letter in letters)
        return self._selections[letters]

    def scalar_denominators(self) -> tuple[Term, ...]:
        """The terms whose roots can be moved one by one: each F, and each scalar C."""
        return self.terms_of("F" if self.couples_outputs else "CF")

    def order(self, letter: str, row: int, column: int) -> int:
        term = self.terms.get((letter, row, column))
        return len(term.lags) if term else 0

    def mask(self, letters: str) -> Array:
        """Which parameters belong to these polynomials."""
        mask = np.zeros(self.size, bool)
        for term in self.terms_of(letters):
            mask[term.place] = True
        return mask

    def changed(self, *, delays: Array | None = None, **orders: Array) -> Layout:
        """The same layout with other delays or other orders."""
        delays = self.delays if delays is None else delays
        return Layout(self.orders | orders, delays, self.free_noise)

    def with_common_factor(self, term: Term, degree: int) -> Layout:
        """The layout with a factor more, or less, in the fraction that `term` belongs to."""
        plant = term.letter in "BF"
        letters = "BF" if plant else "CD" if term.letter == "D" or not self.degree["A"] else "ABC"
        orders = {letter: order.copy() for letter, order in self.orders.items()}
        for letter, i, j, lags, _ in self.terms_of(letters):
            if i == term.row and (not plant or j == term.column):
                orders[letter][i, j] = max(len(lags) + degree, 0)
        return self.changed(**orders)

    def shifted(self, delays: Sequence[int]) -> Layout:
        """The layout on inputs that are shifted so that these delays become 1."""
        shift = np.array(delays, int) - 1
        return self.changed(delays=self.delays - shift) if shift.any() else self

    def of_output(self, row: int) -> Layout:
        """One output on its own, without its coupling to the others."""
        orders = {x: P[[row]] if x in "BF" else P[[row]][:, [row]] for x, P in self.orders.items()}
        return Layout(orders, self.delays[[row]], self.free_noise)

    def of_input(self, column: int) -> tuple[Array, int]:
        """A mask of the B and F of one input, and the most coefficients in one of its channels."""
        mask = np.zeros(self.size, bool)
        for term in self.terms_of("BF"):
            mask[term.place] = term.column == column
        return mask, int((self.orders["B"] + self.orders["F"])[:, column].max())

    def of_channel(self, row: int, column: int) -> tuple[Layout, Array]:
        """One channel's ``B/F`` on its own, and which of the parameters are its."""
        cell = np.s_[row : row + 1, column : column + 1]
        mask = np.zeros(self.size, bool)
        for term in self.terms_of("BF"):
            mask[term.place] = (term.row, term.column) == (row, column)
        orders = {x: self.orders[x][cell] for x in "BF"}
        return Layout.of_noise(1, 1).changed(delays=self.delays[cell], **orders), mask

    @cached_property
    def couples_outputs(self) -> bool:
        return any(term.row != term.column for term in self.terms_of("ACD"))

    @cached_property
    def has_noise_model(self) -> bool:
        return bool(self.terms_of("ACD"))

    @cached_property
    def input_delays(self) -> list[int]:
        """The shortest delay from each input to any output."""
        terms = self.terms_of("B")
        firsts = ([term.lags[0] for term in terms if term.column == j] for j in range(self.inputs))
        return [min(x, default=1) for x in firsts]

    @property
    def channel_delays(self) -> Array:
        """The shortest delay from each input to each output, and -1 where it does not act."""
        if self.couples_outputs:
            acts = self.orders["B"].any(axis=0)
            return np.tile(np.where(acts, self.input_delays, -1), (self.outputs, 1))
        return np.where(self.orders["B"] > 0, self.delays, -1)

    @cached_property
    def _template(self) -> list[Array]:
        template = [np.zeros((*self.orders[x].shape, self.degree[x] + 1)) for x in LETTERS]
        A, _, C, D, F = template
        A[..., 0] = C[..., 0] = D[..., 0] = np.eye(self.outputs)
        F[..., 0] = 1
        return template

    def polynomials(self, theta: Array) -> Polynomials:
        polynomials = Polynomials(*[array.copy() for array in self._template])
        for letter, row, column, lags, place in self.terms.values():
            polynomials.of(letter)[row, column, lags.start : lags.stop] = theta[place]
        return polynomials

    def system(self, theta: Array) -> PolynomialSystem:
        return PolynomialSystem(self, theta)

    def jacobian(self, theta: Array) -> Array:
        return np.eye(self.size)

    def scales(self, y_size: Array, u_size: Array) -> Array:
        scales = np.ones(self.size)
        for letter, i, j, _, place in self.terms_of("ABCD"):
            scales[place] = y_size[i] / (u_size if letter == "B" else y_size)[j]
        return scales

    def parameters(self, polynomials: Polynomials) -> Array:
        """The parameter vector of these polynomials, cut or padded to this layout's orders."""
        theta = np.zeros(self.size)
        for letter, row, column, lags, place in self.terms.values():
            values = polynomials.of(letter)[row, column, lags.start : lags.stop]
            theta[place][: len(values)] = values
        return theta

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names: ``b3``, or with several channels ``b3_u2`` or ``a1_y1_y2``."""
        return [
            f"{term.letter.lower()}{lag}{self.suffix(term.entry)}"
            for term in self.terms.values()
            for lag in term.lags
        ]

    @cached_property
    def reported(self) -> Array:
        """The positions of the parameters that users see."""
        return np.flatnonzero(~self.mask("D" if self.free_noise else ""))

    def suffix(self, entry: Entry) -> str:
        letter, row, column = entry
        output = f"_y{row + 1}" if self.outputs > 1 else ""
        if letter in "BF":
            return output + (f"_u{column + 1}" if output or self.inputs > 1 else "")
        return output + (f"_y{column + 1}" if self.couples_outputs else "")


def output_error_system(ratios: list[list[Ratio]]) -> PolynomialSystem:
    """Transfer functions, given entry by entry, as a plant under white noise."""
    nk = np.array([[ratio.delay for ratio in row] for row in ratios])
    nb = np.array([[len(ratio.num) for ratio in row] for row in ratios]) - nk
    nf = np.array([[len(ratio.den) - 1 for ratio in row] for row in ratios])
    none = np.zeros((len(ratios), len(ratios)), int)
    layout = Layout({"A": none, "B": nb, "C": none, "D": none, "F": nf}, nk)
    numerators = [ratio.num[ratio.delay :] for row in ratios for ratio in row]
    denominators = [ratio.den[1:] for row in ratios for ratio in row]
    return layout.system(np.concatenate(numerators + denominators))
