"""A candidate: its orders and delays, with the coefficients that its fit starts from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.algebra.layout import LETTERS, Entry, Layout
from sysid.arrays import Array

Channel = tuple[int, int]
"""An output and an input."""


@dataclass(frozen=True, eq=False)
class PolynomialModel:
    """The unknown coefficients of each polynomial, whose numbers are the orders, and the delays.

    `integrators` are the entries of F or A that are held to a root at 1.
    """

    coefficients: Mapping[Entry, Array]
    delays: Array
    integrators: frozenset[Entry] = frozenset()

    @staticmethod
    def empty(outputs: int, inputs: int) -> PolynomialModel:
        return PolynomialModel({}, np.zeros((outputs, inputs), int))

    @staticmethod
    def stacked(rows: Sequence[PolynomialModel]) -> PolynomialModel:
        """The model that has one output from each of these."""

        def moved(entry: Entry, row: int) -> Entry:
            return entry[0], row, entry[2] if entry[0] in "BF" else row

        return PolynomialModel(
            {moved(x, i): v for i, row in enumerate(rows) for x, v in row.coefficients.items()},
            np.vstack([row.delays for row in rows]),
            frozenset(moved(x, i) for i, row in enumerate(rows) for x in row.integrators),
        )

    @cached_property
    def layout(self) -> Layout:
        outputs, inputs = self.delays.shape
        orders = {x: np.zeros((outputs, inputs if x in "BF" else outputs), int) for x in LETTERS}
        for (letter, i, j), values in self.coefficients.items():
            orders[letter][i, j] = len(values)
        return Layout(orders, self.delays * (orders["B"] > 0))

    @property
    def theta(self) -> Array:
        return np.concatenate([np.empty(0), *map(self.coefficients.__getitem__, self.layout.terms)])

    @cached_property
    def key(self) -> Hashable:
        """What makes it another structure."""
        sizes = frozenset((x, len(values)) for x, values in self.coefficients.items())
        return sizes, tuple(self.delays[x] for x in self.channels), self.integrators

    @property
    def channels(self) -> list[Channel]:
        """The pairs of an output and an input that acts on it."""
        return sorted((i, j) for letter, i, j in self.coefficients if letter == "B")

    @property
    def letters(self) -> set[str]:
        return {letter for letter, _, _ in self.coefficients}

    @property
    def plant(self) -> PolynomialModel:
        """The model without C and D."""
        coefficients = {x: v for x, v in self.coefficients.items() if x[0] not in "CD"}
        return replace(self, coefficients=coefficients)

    @property
    def plant_size(self) -> int:
        """The free parameters of the plant."""
        sizes = (len(values) for x, values in self.coefficients.items() if x[0] in "ABF")
        return sum(sizes) - len(self.integrators)

    def order(self, entry: Entry) -> int:
        return len(self.coefficients.get(entry, ()))

    def polynomial(self, entry: Entry) -> Array:
        """B without its delay, or one of the monic polynomials."""
        values = self.coefficients.get(entry, np.empty(0))
        return values if entry[0] == "B" else np.concatenate([[1], values])

    def with_polynomials(self, polynomials: Mapping[Entry, Array]) -> PolynomialModel:
        """The model with these polynomials replaced. They are as `polynomial` gives them."""
        changed = {x: P if x[0] == "B" else P[1:] for x, P in polynomials.items()}
        coefficients = {x: v for x, v in {**self.coefficients, **changed}.items() if len(v)}
        integrators = self.integrators.intersection(coefficients)
        return PolynomialModel(coefficients, self.delays, integrators)

    def with_delay(self, channel: Channel, delay: int) -> PolynomialModel:
        delays = self.delays.copy()
        delays[channel] = delay
        return replace(self, delays=delays)

    def with_theta(self, theta: Array) -> PolynomialModel:
        terms = self.layout.terms
        return replace(self, coefficients={x: theta[term.place] for x, term in terms.items()})
