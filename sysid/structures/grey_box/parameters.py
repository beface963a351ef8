"""The user's parameters, and the coordinates in which they are searched."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError

_REACH = 1e6  # times the guess, and its inverse, between which a parameter is sought
_STEP = 1e-4  # of a central difference; truncation and rounding then both leave eight digits
_BOTH_SIDES = 1.9  # steps; a narrower difference is at a limit, and has only one side

FAR = 100.0
"""How many times too large or too small a guess may be."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """Parameters ``unit sinh(z)`` within their limits.

    The coordinate z is a logarithm where a parameter exceeds its unit. So one that stays positive
    gets a tiny unit, and one that may change its sign gets the size of its guess.
    """

    names: Sequence[str]
    guess: Array
    units: Array
    low: Array
    high: Array
    bounds: Mapping[str, tuple[float, float]]  # the limits that the user gave

    @staticmethod
    def of(guesses: Mapping[str, float], limits: Mapping[str, tuple[float, float]]) -> Parameters:
        """A positive guess stays positive, unless its `limits` say otherwise."""
        rows = []
        for name, guess in guesses.items():
            size = abs(guess) or 1
            low, high = limits.get(name, (guess / _REACH if guess > 0 else -np.inf, np.inf))
            guess = low if low == high else guess
            if not low <= guess <= high:
                raise StructureError(
                    f"The guess {name}={guess:g} lies outside its bounds, {low:g} to {high:g}."
                )
            unit = size / _REACH if guess and low * np.sign(guess) >= 0 <= high * guess else size
            if low < high:
                low, high = max(low, -size * _REACH), min(high, size * _REACH)
            rows.append((guess, unit, low, high))
        guess, units, low, high = np.array(rows, float).T
        return Parameters(list(guesses), guess, units, low, high, limits)

    def with_offsets(self, sizes: Array) -> Parameters:
        """The parameters, followed by a constant on each of the outputs of these sizes."""
        further = 0 * sizes, sizes, -_REACH * sizes, _REACH * sizes
        own = self.guess, self.units, self.low, self.high
        guess, units, low, high = map(np.append, own, further)
        return Parameters(self.names, guess, units, low, high, self.bounds)

    def fixed_at(self, values: Array) -> Parameters:
        return replace(self, guess=values, low=values, high=values)

    def __len__(self) -> int:
        return len(self.guess)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The limits of z."""
        return np.arcsinh(self.low / self.units), np.arcsinh(self.high / self.units)

    @property
    def is_free(self) -> Array:
        return np.asarray(self.low < self.high)

    @property
    def keeps_sign(self) -> Array:
        return np.asarray(self.units < np.abs(self.guess))

    def values(self, z: Array) -> Array:
        """The parameters at these coordinates. On a limit they are exactly that limit."""
        lowest, highest = self.box
        inside = self.units * np.sinh(z)
        return np.where(z <= lowest, self.low, np.where(z >= highest, self.high, inside))

    def coordinates(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values.clip(self.low, self.high) / self.units))

    def slopes(self, z: Array) -> Array:
        """The derivative of each value by its coordinate."""
        return np.asarray(self.units * np.cosh(z))

    def sizes(self, z: Array) -> Array:
        """A large change of each coordinate. Near zero, that is one by the size of the guess."""
        return np.maximum(np.abs(self.guess) / self.slopes(z), 1)

    def scattered(self, count: int, seed: int = 0, centre: Array | None = None) -> Array:
        """The coordinates of so many points around a `centre`, by default the guess.

        The first is the centre itself. Each parameter of the others is up to `FAR` times off.
        """
        centre = self.guess if centre is None else centre
        shares = np.random.default_rng(seed).uniform(-1, 1, (count, len(self)))
        shares[0] = shares[:, len(self.names) :] = 0
        return self.coordinates(np.where(centre != 0, centre * FAR**shares, self.units * shares))


def neighbours(z: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The points of central differences within a box, as ``(side, entry, z)``, and their widths."""
    points = (z + _STEP * np.array([1, -1])[:, None, None] * np.eye(len(z))).clip(low, high)
    widths = (points[0] - points[1]).diagonal()
    return points, np.where(widths > 0, widths, np.inf)


def smooth_slope(after: Array, centre: Array, before: Array, width: float) -> Array:
    """The slope from values at `neighbours`. If one side crosses a jump, the other counts."""
    ahead, behind = after - centre, centre - before
    has_jumped = (np.abs(ahead - behind) > np.abs(ahead + behind) / 2) & (
        width > _STEP * _BOTH_SIDES
    )
    lesser = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    return np.where(has_jumped, 2 * lesser, ahead + behind) / width


def differences(function: Callable[[Array], Array], z: Array, low: Array, high: Array) -> Array:
    """The derivative of a function by each entry of z, which is called only within the box."""
    (after, before), widths = neighbours(z, low, high)
    moves = np.isfinite(widths)
    found = [(function(after[k]) - function(before[k])) / widths[k] for k in np.flatnonzero(moves)]
    slopes = np.zeros(
        (len(z), *np.shape(found[0] if found else function(z))), np.result_type(*found, 1.0)
    )
    slopes[moves] = found or 0
    return slopes
