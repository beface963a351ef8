"""The user's nonlinear equations: calling them on many points at once, and integrating them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np
from scipy.optimize import least_squares

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.structures.grey_box.linear import INVALID, Hold, listed

_STEP = 1e-7  # of a signal's size, in a forward difference
_JUMP = 1e4  # in units of the sizes; a steeper slope is a jump, such as that of dry friction
_AGREEMENT = 1e-9  # between a call on arrays and a single one; the rest is rounding
_CHECKS = 8  # points of the first call on arrays that are repeated singly
_CHECKED_CALLS = 13  # later, one point of every so many calls is
_STRIDE = 7919  # a prime, by which the point that is repeated moves on from call to call
_WEIGHTS = 1 / 6  # of Runge and Kutta's outer stages
_AT_REST = 1e-12  # the tolerance of an equilibrium, which is differentiated twice

Values = dict[str, Any]
"""The parameters by name, as numbers or with one value for each point."""


class Function:
    """One of the user's functions ``(t, x, u, params)``, for any number of points.

    It is called on arrays for as long as that gives what single calls give, and else in a loop.
    """

    def __init__(self, function: Callable[..., Any], constants: Values, size: int) -> None:
        self._function, self._constants, self._size = function, constants, size
        self._calls = 0
        self.takes_arrays = {False: True, True: True}  # by whether the parameters are arrays too

    def __call__(self, t: Any, x: Array, u: Array, values: Values) -> Array:
        if x.ndim == 1:
            try:
                result = self._function(t, x.copy(), u.copy(), self._constants | values)
                return np.asarray(result, float).reshape(self._size)
            except (*INVALID, TypeError):  # the last for a complex power
                return np.full(self._size, np.nan)
        are_many = isinstance(next(iter(values.values())), np.ndarray)
        if self.takes_arrays[are_many] and (result := self._at_once(t, x, u, values)) is not None:
            return result
        self.takes_arrays[are_many] = False
        return np.array([self._at(k, t, x, u, values) for k in range(x.shape[1])]).T

    def _at(self, k: int, t: Any, x: Array, u: Array, values: Values) -> Array:
        own = {name: v[k] if isinstance(v, np.ndarray) else v for name, v in values.items()}
        return self(t[k] if isinstance(t, np.ndarray) else t, x[:, k], u[:, k], own)

    def _at_once(self, t: Any, x: Array, u: Array, values: Values) -> Array | None:
        result = np.empty((self._size, x.shape[1]))
        with suppress(Exception):  # whatever goes wrong here shows again in the loop
            rows = self._function(t, x.copy(), u.copy(), self._constants | values)
            rows = [rows] if self._size == 1 and np.ndim(rows) < 2 and np.size(rows) > 1 else rows
            for target, row in zip(result, rows, strict=True):
                target[:] = row
            self._calls += 1
            count = _CHECKS if self._calls == 1 else int(not self._calls % _CHECKED_CALLS)
            for k in (np.arange(count) + self._calls) * _STRIDE % x.shape[1] if count else ():
                gaps = np.abs(self._at(k, t, x, u, values) - result[:, k])
                if (gaps > _AGREEMENT * np.fmax.reduce(np.abs(result), axis=1)).any():
                    return None
            return result
        return None


class NonlinearEquations:
    """The rates of change and the outputs of a python-control system."""

    def __init__(
        self, system: control.NonlinearIOSystem, names: Sequence[str], states: int, outputs: int
    ) -> None:
        self.system, self.names, self.states = system, names, states
        self.rates = Function(system.updfcn, system.params, states)
        self.outputs = Function(
            system.outfcn or (lambda t, x, u, params: x), system.params, outputs
        )

    def check(self, guesses: dict[str, float], x: Array, u: Array, outputs: int) -> None:
        """Refuse equations that fail, or give the wrong shapes, for the guesses at this point."""
        system = self.system
        where = f"{listed(guesses)}, x={x.tolist()} and u={u.tolist()}"
        functions = [("update", system.updfcn, len(x), "state(s)")]
        functions.append(("output", system.outfcn or (lambda *_: x), outputs, "measured output(s)"))
        for name, function, size, what in functions:
            try:
                with np.errstate(all="ignore"):
                    result = np.asarray(
                        function(0.0, x.copy(), u.copy(), system.params | guesses), float
                    )
            except KeyError as error:
                raise StructureError(
                    f"The equations read the parameter {error}, and params has only "
                    f"{', '.join(guesses)}. Give it a guess, or a value in the system's own params."
                ) from error
            except Exception as error:
                raise StructureError(
                    f"The {name} function cannot be evaluated at {where}. It raised "
                    f"{type(error).__name__}: {error}"
                ) from error
            if result.size != size:
                given = f"The {name} function returns {result.size} value(s)"
                if name == "output" and not system.outfcn:
                    given = f"Without an output function, all {len(x)} states are outputs"
                raise StructureError(f"{given}, but the fit has {size} {what}.")
            if not np.isfinite(result).all():
                raise StructureError(
                    f"The {name} function returns NaN or inf at {where}. Give an x0 and guesses "
                    "for which the equations hold."
                )

    def probe(self, x: Array, u: Array, values: Array) -> Array:
        """The inputs, and the rates and the outputs at this point."""
        own = (f(0.0, x, u, self.by_name(values)) for f in (self.rates, self.outputs))
        return np.asarray(np.nan_to_num(np.concatenate([u, *own])))

    def by_name(self, values: Array) -> Values:
        """These values, which may be ``(parameter, point)``."""
        return dict(zip(self.names, values.tolist() if values.ndim == 1 else values, strict=True))


@dataclass(frozen=True, eq=False)
class Integrated:
    """The equations for some values of the parameters, from one sample to the next.

    `sizes` are those of the states, the inputs and the outputs.
    """

    equations: NonlinearEquations
    values: Array
    dt: float
    hold: Hold
    substeps: int
    sizes: tuple[Array, Array, Array]
    is_rough: bool = False  # it takes the midpoint method, at half the cost

    @cached_property
    def _values(self) -> Values:
        return self.equations.by_name(self.values)

    def rates(self, t: Any, x: Array, u: Array) -> Array:
        return self.equations.rates(t, x, u, self._values)

    def outputs(self, t: Any, x: Array, u: Array) -> Array:
        return self.equations.outputs(t, x, u, self._values)

    def following(self, u: Array) -> Array:
        """The inputs at the end of each sample."""
        return np.hstack([u[:, 1:], u[:, -1:]]) if self.hold == "linear" else u

    def advanced(self, t: Any, x: Array, u: Array, following: Array) -> Array:
        """The states one sample later, by Runge and Kutta's method of fourth order."""
        h = self.dt / self.substeps
        middle = last = u
        for k in range(self.substeps):
            first = last
            if self.hold == "linear":
                last = u + (following - u) * ((k + 1) / self.substeps)
                middle = (first + last) / 2
            a = self.rates(t, x, first)
            b = self.rates(t + h / 2, x + h / 2 * a, middle)
            if self.is_rough:
                t, x = t + h, x + h * b
                continue
            c = self.rates(t + h / 2, x + h / 2 * b, middle)
            d = self.rates(t := t + h, x + h * c, last)
            x = x + h * _WEIGHTS * (a + 2 * (b + c) + d)
        return x

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next states and the present outputs, at each sample of a trajectory."""
        t = np.arange(x.shape[1]) * self.dt
        return self.advanced(t, x, u, self.following(u)), self.outputs(t, x, u)

    def slopes(self, x: Array, u: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        """The derivatives of the `step` by the states, each as ``(time, row, state)``."""
        of_x, _, of_y = self.sizes
        both = derivative(
            lambda x: np.vstack(self.step(x, u)), x, of_x, np.vstack(at), np.r_[of_x, of_y]
        )
        return both[:, : len(x)], both[:, len(x) :]

    def typical(self, x: Array, u: Array, may_jump: bool = True) -> Array:
        """The continuous ``[[A, B], [C, D]]`` whose entries are the medians along a trajectory."""
        of_x, of_u, of_y = self.sizes
        t, n = np.arange(x.shape[1]) * self.dt, len(x)

        def both(point: Array) -> Array:
            return np.vstack([f(t, point[:n], point[n:]) for f in (self.rates, self.outputs)])

        point, of_value = (
            np.vstack([x, u]),
            np.r_[of_x / self.dt, of_y] * (1 if may_jump else np.inf),
        )
        slopes = derivative(both, point, np.r_[of_x, of_u], both(point), of_value)
        return np.asarray(np.median(slopes, axis=0))

    def simulated(self, first: Array, u: Array) -> Array:
        """The states from `first` on, sample by sample. It may be ``(state, set of values)``."""
        x = np.full((u.shape[1], *first.shape), np.nan)
        inputs, following = (
            np.repeat(v.T[..., None], first.shape[1], 2) if first.ndim > 1 else v.T
            for v in (u, self.following(u))
        )
        for k in range(len(x)):
            x[k] = first
            if not np.isfinite(first).any():
                break
            first = self.advanced(k * self.dt, first, inputs[k], following[k])
        return np.moveaxis(x, 0, -1)

    def equilibrium(self, u: Array, near: Array) -> Array:
        """The state near this one that changes least under constant inputs."""
        sizes = self.sizes[0]

        def change(scaled: Array) -> Array:
            return np.asarray(self.rates(0.0, scaled * sizes, u) * self.dt / sizes)

        if not np.isfinite(change(near / sizes)).all():
            return near * np.nan
        found = least_squares(change, near / sizes, xtol=_AT_REST, ftol=_AT_REST, gtol=None)
        return np.asarray(found.x * sizes)


def derivative(
    function: Callable[[Array], Array], x: Array, sizes: Array, value: Array, of_value: Array
) -> Array:
    """The forward differences of a function of each column of x, as ``(column, value, entry)``.

    A difference that is huge beside the size `of_value` has crossed a jump, and counts as zero.
    """
    steps = _STEP * sizes
    changes = np.array([function(x + step[:, None]) - value for step in np.diag(steps)]).T
    is_smooth = np.abs(changes) < _JUMP * _STEP * of_value[:, None]
    return np.where(is_smooth, changes / steps, 0)
