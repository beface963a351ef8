"""Static maps for `HammersteinWiener`.

The gain that a map shares with the linear block is fixed by a rule. `Saturation` and `DeadZone`
have the slope 1 where they pass a signal. `Polynomial` and `PiecewiseLinear` keep the mean and the
standard deviation of their signal over the record, and on the whole rise with it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.structures.hammerstein.curves import Clipped, Curve, Deadened, Smooth, Straight

__all__ = ["DeadZone", "Map", "PiecewiseLinear", "Polynomial", "Saturation"]

_MOST_DEGREE, _MOST_PIECES = 15, 100  # beyond these a map follows the noise
_LEVELS_FOR_LIMITS = 4  # two limits, a gain and an offset


class Map(ABC):
    """Base class of the maps."""

    @property
    def levels(self) -> int:
        """How many different values its signal must take."""
        return _LEVELS_FOR_LIMITS

    @abstractmethod
    def _curve(self, signal: Array, zero: float | None) -> Curve:
        """Close to the identity on this signal. `zero` is that of an input; None for the output."""


@dataclass(frozen=True)
class Polynomial(Map):
    """A smooth curve, such as a valve's. Its parameters are its values at ``degree + 1`` points."""

    degree: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", _checked("degree", self.degree, _MOST_DEGREE))

    @property
    def levels(self) -> int:
        """How many different values its signal must take."""
        return self.degree + 1

    def _curve(self, signal: Array, zero: float | None) -> Curve:
        spread = (1 - np.cos(np.linspace(0, np.pi, self.levels))) / 2  # Chebyshev's points
        knots = signal.min() + np.ptp(signal) * spread
        return Smooth(knots, knots)


@dataclass(frozen=True)
class PiecewiseLinear(Map):
    """Straight pieces, for a curve with corners. Its parameters are its values where they meet."""

    pieces: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "pieces", _checked("pieces", self.pieces, _MOST_PIECES))

    @property
    def levels(self) -> int:
        """How many different values its signal must take."""
        return self.pieces + 1

    def _curve(self, signal: Array, zero: float | None) -> Curve:
        """A curve of equally long pieces, unless that leaves one without enough values."""
        levels = np.unique(signal)
        shares = np.linspace(0, 1, self.levels)
        even = levels[0] + np.ptp(levels) * shares
        crowded = np.quantile(levels, shares)
        fewest = len(levels) / self.pieces / _LEVELS_FOR_LIMITS**2
        candidates = even, (even + crowded) / 2
        options = (x for x in candidates if np.histogram(levels, x)[0].min() > max(fewest, 1))
        knots = next(options, crowded)
        return Straight(knots, knots)


@dataclass(frozen=True)
class Saturation(Map):
    """Passes a signal between its `lower` and `upper` limit, and holds it at those."""

    def _curve(self, signal: Array, zero: float | None) -> Curve:
        return Clipped(np.empty(0), np.array([signal.min(), signal.max()]))


@dataclass(frozen=True)
class DeadZone(Map):
    """A map that is flat from `lower` to `upper`: at 0 on an input, at their mean on the output."""

    def _curve(self, signal: Array, zero: float | None) -> Curve:
        return Deadened(np.array([] if zero is None else [zero]), np.full(2, signal.mean()))


def curve_of(given: Map, signal: Array, zero: float | None) -> Curve:
    """The curve that fits a map to this signal. It is kept out of the maps' public members."""
    return given._curve(signal, zero)


def _checked(name: str, value: object, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= most:
        raise StructureError(f"{name} must be a whole number from 1 to {most}; got {value!r}.")
    return int(value)
