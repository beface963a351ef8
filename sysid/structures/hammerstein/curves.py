"""Static maps with their parameters.

Every parameter is a value of the signal, so a change of units moves them all alike.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from sysid.arrays import Array

_TRIAL_LIMITS = 11  # evenly over a signal's range; a descent finds a limit from half a step away


@dataclass(frozen=True, eq=False, repr=False)
class Curve(ABC):
    """Call it on a number or an array."""

    knots: Array
    parameters: Array

    is_flexible: ClassVar[bool] = False
    """It is linear in its parameters, and so could take on any gain and offset."""

    def __call__(self, signal: ArrayLike) -> Array:
        values = np.asarray(signal, float)
        return self._values(values.ravel()).reshape(values.shape)[()]

    def __repr__(self) -> str:
        parts = (f"{name}={x:.4g}" for name, x in zip(self.names, self.parameters, strict=True))
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    @abstractmethod
    def _values(self, signal: Array) -> Array: ...

    @abstractmethod
    def slope(self, signal: Array) -> Array: ...

    @abstractmethod
    def derivative(self, signal: Array) -> Array:
        """The derivative of the curve's values, as ``(parameter, sample)``."""

    @property
    def names(self) -> list[str]:
        return ["lower", "upper"]

    def with_parameters(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    def in_units(self, size: float, centre: float) -> Self:
        """The curve for signals that are `size` times as large, and then moved by `centre`."""
        knots = centre + size * self.knots
        return replace(self, knots=knots, parameters=centre + size * self.parameters)

    def guesses(self, signal: Array) -> Iterator[Self]:
        """Limits inside the signal's range, because no slope leads in from its ends."""
        inside = np.linspace(signal.min(), signal.max(), _TRIAL_LIMITS + 2)[1:-1]
        for pair in combinations(inside, 2):
            yield self.with_parameters(np.array(pair))


class Identity(Curve):
    def _values(self, signal: Array) -> Array:
        return signal

    def slope(self, signal: Array) -> Array:
        return np.ones(len(signal))

    def derivative(self, signal: Array) -> Array:
        return np.empty((0, len(signal)))

    @property
    def names(self) -> list[str]:
        return []

    def guesses(self, signal: Array) -> Iterator[Self]:
        yield self


IDENTITY = Identity(np.empty(0), np.empty(0))


class Clipped(Curve):
    def _values(self, signal: Array) -> Array:
        return signal.clip(*self.parameters)

    def slope(self, signal: Array) -> Array:
        return np.asarray(1 - self.derivative(signal).sum(axis=0))

    def derivative(self, signal: Array) -> Array:
        return np.array([signal < self.parameters[0], signal > self.parameters[1]], float)


class Deadened(Curve):
    """A dead zone, within which it gives its one knot or else the middle of the zone."""

    def _values(self, signal: Array) -> Array:
        level = self.knots[0] if len(self.knots) else self.parameters.mean()
        return np.asarray(level + signal - signal.clip(*self.parameters))

    def slope(self, signal: Array) -> Array:
        return np.asarray((signal < self.parameters[0]) | (signal > self.parameters[1]), float)

    def derivative(self, signal: Array) -> Array:
        outside = np.array([signal < self.parameters[0], signal > self.parameters[1]], float)
        return np.asarray((not len(self.knots)) / 2 - outside)


class Interpolated(Curve):
    """A curve through its values at the knots, which goes straight on beyond them."""

    is_flexible = True

    @abstractmethod
    def _within(self, signal: Array) -> tuple[Array, Array]:
        """The share of each parameter in the value and in the slope."""

    @property
    def names(self) -> list[str]:
        return [f"value{k + 1}" for k in range(len(self.knots))]

    def _values(self, signal: Array) -> Array:
        return np.asarray(self.parameters @ self.derivative(signal))

    def slope(self, signal: Array) -> Array:
        return np.asarray(self.parameters @ self._within(signal.clip(*self.knots[[0, -1]]))[1])

    def derivative(self, signal: Array) -> Array:
        inside = signal.clip(*self.knots[[0, -1]])
        values, slopes = self._within(inside)
        return np.asarray(values + slopes * (signal - inside))


class Smooth(Interpolated):
    def _within(self, signal: Array) -> tuple[Array, Array]:
        centre = self.knots[[0, -1]].mean()
        half = np.ptp(self.knots) / 2
        degree = len(self.knots) - 1
        series = np.linalg.inv(chebyshev.chebvander((self.knots - centre) / half, degree))
        terms = chebyshev.chebvander((signal - centre) / half, degree).T
        return series.T @ terms, chebyshev.chebder(series).T @ terms[:-1] / half


class Straight(Interpolated):
    def _within(self, signal: Array) -> tuple[Array, Array]:
        piece = np.searchsorted(self.knots[1:-1], signal, side="right")
        width = np.diff(self.knots)[piece]
        sample = np.arange(len(signal))
        values, slopes = np.zeros((2, len(self.knots), len(signal)))
        values[piece + 1, sample] = (signal - self.knots[piece]) / width
        values[piece, sample] = 1 - values[piece + 1, sample]
        slopes[piece, sample], slopes[piece + 1, sample] = -1 / width, 1 / width
        return values, slopes
