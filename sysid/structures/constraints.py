"""Prior knowledge as linear equations in the parameters and limits to them, in the user's units."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from sysid.algebra.feasible import Constraints, StablePoles, eliminate
from sysid.algebra.layout import Entry, Layout
from sysid.arrays import Array
from sysid.errors import StructureError

Equation = tuple[Array, float]
Limits = tuple[float | None, float | None]

_ROUNDING = 1e-12  # of F(1) or A(1), where the constraints make it zero


class Constraint(ABC):
    """Base class of `Fixed`, `Linear`, `StaticGain`, `Integrator`, `Bounds` and `Stable`."""

    @abstractmethod
    def _equations(self, layout: Layout) -> Iterator[Equation]:
        """The constraint as pairs ``(row, value)`` with ``row @ theta == value``."""

    def _check(self, layout: Layout, origin: Array, basis: Array) -> None:  # noqa: B027
        """Raise if this makes no sense where all the constraints hold."""


@dataclass(frozen=True, init=False, repr=False)
class Fixed(Constraint):
    """Hold parameters at known values: ``Fixed(f2=0.75, b1=0)``."""

    values: tuple[tuple[str, float], ...]

    def __init__(self, **values: float) -> None:
        object.__setattr__(self, "values", _named_numbers(values))

    def __repr__(self) -> str:
        return f"Fixed({', '.join(f'{name}={value}' for name, value in self.values)})"

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        for name, value in self.values:
            yield _row(layout, [(name, 1.0)]), value


@dataclass(frozen=True, init=False, repr=False)
class Linear(Constraint):
    """Hold a weighted sum of parameters: ``Linear({"b1": 1, "b2": -1}, 0.0)`` makes them equal."""

    coefficients: tuple[tuple[str, float], ...]
    value: float

    def __init__(self, coefficients: Mapping[str, float], value: float = 0.0) -> None:
        object.__setattr__(self, "coefficients", _named_numbers(coefficients))
        object.__setattr__(self, "value", _number(value, "The value of Linear"))

    def __repr__(self) -> str:
        return f"Linear({dict(self.coefficients)}, {self.value})"

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        yield _row(layout, self.coefficients), self.value


@dataclass(frozen=True, repr=False)
class StaticGain(Constraint):
    """Hold the steady-state gain G(1).

    `gain` is one number for all channels, a list by input, or a nested list ``[output][input]``;
    None leaves a channel free. Where A couples outputs, give an input's gain to all of them.
    """

    gain: float | Sequence[float | None] | Sequence[Sequence[float | None]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "gain", _gains(self.gain))

    def __repr__(self) -> str:
        return f"StaticGain({np.array(self.gain, object).tolist()})"

    def _check(self, layout: Layout, origin: Array, basis: Array) -> None:
        gains = np.full((layout.outputs, layout.inputs), np.array(self.gain, float))
        for i, j in np.argwhere(~np.isnan(gains)).tolist():
            row = _sum(layout, ("F", i, j)) + _sum(layout, ("A", i, i)) * (layout.outputs == 1)
            if abs(row @ origin + 1) < _ROUNDING and (np.abs(row @ basis) < _ROUNDING).all():
                raise StructureError("An integrator has no static gain.")

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        gains = gains_by_channel(self, (layout.outputs, layout.inputs))
        for i, j in np.argwhere(~np.isnan(gains)).tolist():
            # B(1) / F(1) = Σ A(1) gain, in which either F or A must be 1.
            coupled = [k for k in range(layout.outputs) if ("A", i, k) in layout.terms]
            if np.isnan(gains[coupled, j]).any() or (coupled and ("F", i, j) in layout.terms):
                raise StructureError(
                    f"{self!r} is not linear in these parameters. Give the gain from input {j + 1} "
                    "to every output, in a structure that has A or F but not both."
                )
            row = _sum(layout, ("B", i, j)) - gains[i, j] * _sum(layout, ("F", i, j))
            for k in coupled:
                row -= gains[k, j] * _sum(layout, ("A", i, k))
            yield row, gains[i, j]


@dataclass(frozen=True, kw_only=True, repr=False)
class Integrator(Constraint):
    """Put a pole at z = 1: in F, or in A if the structure has no F.

    `output` and `input` pick channels by 0-based position; by default all integrate.
    `order` is the number of such poles.
    """

    output: int | None = None
    input: int | None = None
    order: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = int(name == "order")
            if (value is not None or least) and not (
                isinstance(value, Integral) and int(value) >= least
            ):
                raise StructureError(
                    f"Integrator's {name} must be a whole number from {least}; got {value!r}."
                )
            object.__setattr__(self, name, None if value is None else int(value))

    def __repr__(self) -> str:
        given = (x.name for x in fields(self) if getattr(self, x.name) != x.default)
        return f"Integrator({', '.join(f'{name}={getattr(self, name)}' for name in given)})"

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        of_output = (x for x in layout.terms_of("F") if self.output in (None, x.row))
        terms = [x for x in of_output if self.input in (None, x.column)]
        if not layout.degree["F"] and self.input is None:
            # An output integrates when its level drops out of every equation.
            terms = [term for term in layout.terms_of("A") if self.output in (None, term.column)]
        if not terms or self.order > max(len(term.lags) for term in terms):
            raise StructureError(
                f"{self!r} finds no pole to place. It needs nf or na of at least {self.order} on a "
                "channel that exists. A is common to all inputs, so input= needs an F."
            )
        for term, power in itertools.product(terms, range(self.order)):
            row = np.zeros(layout.size)
            row[term.place] = np.array(term.lags) ** power
            yield row, -float(power == 0 and (term.letter == "F" or term.row == term.column))


@dataclass(frozen=True, init=False, repr=False)
class Bounds(Constraint):
    """Keep parameters within limits: ``Bounds(gain=(0, None), dead_time=(2, 6))``.

    None is no limit. A parameter that ends on its bound draws a warning.
    """

    limits: tuple[tuple[str, Limits], ...]

    def __init__(self, **limits: Limits) -> None:
        if not limits:
            raise StructureError("Bounds needs parameters by name, such as b1=(0, None).")
        object.__setattr__(self, "limits", tuple((x, _limits(x, y)) for x, y in limits.items()))

    def __repr__(self) -> str:
        return f"Bounds({', '.join(f'{name}={pair}' for name, pair in self.limits)})"

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        _row(layout, [(name, 1.0) for name, _ in self.limits])  # checks the names
        return iter(())


@dataclass(frozen=True)
class Stable(Constraint, StablePoles):
    """Keep the plant's poles stable, apart from any integrators that are asked for.

    If the best fit is stable anyway, this changes nothing.
    """

    def _equations(self, layout: Layout) -> Iterator[Equation]:
        return iter(())


def gains_by_channel(constraint: StaticGain, shape: tuple[int, ...]) -> Array:
    """NaN where a channel is free."""
    if not shape[1] or np.shape(np.array(constraint.gain, object)) not in ((), shape[1:], shape):
        raise StructureError(
            f"{constraint!r} does not match {shape[0]} output(s) and {shape[1]} input(s). It needs "
            "an input, and one number, a list by input or a nested list [output][input]."
        )
    return np.full(shape, np.array(constraint.gain, float))


def as_constraints(given: Constraint | Iterable[Constraint]) -> tuple[Constraint, ...]:
    constraints = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(constraint, Constraint) for constraint in constraints):
        raise StructureError(
            "constraints must be Fixed, Linear, StaticGain, Integrator, Bounds or Stable; got "
            f"{given!r}."
        )
    return constraints


def linear_system(constraints: Sequence[Constraint], layout: Any) -> Constraints:
    """All the constraints as one system, checked to have a solution.

    For `Fixed` and `Linear`, `layout` may be any parametrisation that has a `size`.
    """
    integrators = [x for x in constraints if isinstance(x, Integrator)]
    if len(set(integrators)) < len(integrators):
        raise StructureError("Integrator is given twice; for two poles use Integrator(order=2).")
    equations = [equation for item in constraints for equation in item._equations(layout)]
    if not equations:
        return Constraints.none(layout.size)
    system = Constraints(*map(np.array, zip(*equations, strict=True)))
    try:
        origin, basis = eliminate(system)
        for constraint in constraints:
            constraint._check(layout, origin, basis)
    except StructureError:
        raise StructureError(
            f"The constraints {list(constraints)} contradict each other: no values of "
            f"{', '.join(layout.names)} satisfy them all."
        ) from None
    return system


def _row(layout: Layout, coefficients: Sequence[tuple[str, float]]) -> Array:
    row = np.zeros(layout.size)
    for name, coefficient in coefficients:
        if name not in layout.names:
            raise StructureError(
                f"There is no parameter {name!r}; this structure has {', '.join(layout.names)}."
            )
        row[layout.names.index(name)] = coefficient
    return row


def _sum(layout: Layout, entry: Entry) -> Array:
    """The row that adds up the unknown coefficients of one polynomial."""
    row = np.zeros(layout.size)
    if term := layout.terms.get(entry):
        row[term.place] = 1
    return row


def _number(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise StructureError(f"{what} must be a finite real number; got {value!r}.")
    return float(value)


def _limits(name: str, pair: Any) -> Limits:
    if np.shape(np.array(pair, object)) != (2,):
        raise StructureError(f"The bounds of {name} must be a pair (low, high); got {pair!r}.")
    low, high = (
        None if x in (None, endless) else _number(x, f"A bound of {name}")
        for x, endless in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low > high:
        raise StructureError(f"The lower bound of {name} is above its upper one; got {pair!r}.")
    return low, high


def _named_numbers(values: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    if not isinstance(values, Mapping) or not values:
        raise StructureError(f"A constraint needs parameters by name, such as b1; got {values!r}.")
    return tuple((name, _number(value, name)) for name, value in values.items())


def _gains(gain: Any, nested: bool = False) -> Any:
    if isinstance(gain, list | tuple | np.ndarray) and np.ndim(np.array(gain, object)):
        return tuple(_gains(entry, nested=True) for entry in gain)
    return None if gain is None and nested else _number(gain, "A static gain")
