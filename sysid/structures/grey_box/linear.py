"""The user's linear equations, and what a hold makes of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import control
import numpy as np
from scipy.linalg import expm

from sysid.arrays import Array
from sysid.errors import StructureError

Hold = Literal["zero", "linear"]
"""How the inputs move between samples."""

INVALID = ArithmeticError, ValueError
"""What equations raise outside their domain."""

_NONLINEAR = (
    " It gets the parameters by name; a function of (t, x, u, params) goes in control.nlsys."
)
_FORM = "The system must return a continuous python-control system, or (A, B, C, D)"


class Sampled(NamedTuple):
    """The plant ``x⁺ = A x + B u + M w``, ``y = C x + D u + offset``, for w added to dx/dt.

    Under a linear hold, x is the plant's state less a multiple of the present input.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    M: Array
    offset: Array

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next states and the present outputs."""
        return self.A @ x + self.B @ u, self.C @ x + self.D @ u + self.offset[:, None]

    def equilibrium(self, u: Array) -> Array:
        change = np.eye(len(self.A)) - self.A
        return np.asarray(np.linalg.lstsq(change, self.B @ u, rcond=None)[0])


def sampled(matrix: Array, states: int, dt: float, hold: Hold) -> Sampled:
    """The sampled form of the continuous ``[[A, B], [C, D]]``, with w in units of x per sample."""
    n = states
    A, B, C, D = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
    order = 2 + (hold == "linear")
    generator = np.eye(order * n, k=n)
    generator[:n, :n] = A * dt
    powers = expm(generator)[:n] if np.isfinite(A).all() else generator[:n] * np.nan
    A, M, ramp = np.split(powers, [n, 2 * n], axis=1)
    early = ramp @ B * dt if ramp.size else 0 * B
    return Sampled(A, M @ B * dt + A @ early - early, C, D + C @ early, M, np.zeros(len(C)))


@dataclass(frozen=True, eq=False)
class LinearEquations:
    """The user's function, which gives the matrix ``[[A, B], [C, D]]`` for any values."""

    function: Callable[..., Any]
    names: Sequence[str]
    states: int
    outputs: int
    inputs: int

    @staticmethod
    def checked(
        function: Callable[..., Any], guesses: dict[str, float], outputs: int, inputs: int
    ) -> LinearEquations:
        """The equations, once they have given a sound system for the guesses."""
        try:
            with np.errstate(all="ignore"):
                result = function(**guesses)
        except Exception as error:
            hint = _NONLINEAR * isinstance(error, TypeError)
            raise StructureError(
                f"The system cannot be evaluated at {listed(guesses)}. It raised "
                f"{type(error).__name__}: {error}.{hint}"
            ) from error
        matrix = _matrix_of(result, outputs, inputs)
        if not np.isfinite(matrix).all():
            raise StructureError(f"The system's matrices hold NaN or inf at {listed(guesses)}.")
        return LinearEquations(function, list(guesses), len(matrix) - outputs, outputs, inputs)

    def __call__(self, values: Array) -> Array:
        """NaN where the function has no value."""
        shape = self.states + self.outputs, self.states + self.inputs
        try:
            result = self.function(**dict(zip(self.names, values.tolist(), strict=False)))
            matrix = _matrix_of(result, self.outputs, self.inputs)
        except INVALID:
            return np.full(shape, np.nan)
        return matrix if matrix.shape == shape else np.full(shape, np.nan)


def listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in values.items())


def _matrix_of(result: Any, outputs: int, inputs: int) -> Array:
    if isinstance(result, control.StateSpace | control.TransferFunction):
        if result.isdtime(strict=True):
            raise StructureError(f"{_FORM}; got one with dt={result.dt}.")
        result = _realised(result)
    try:
        A, B, C, D = (np.asarray(x) for x in result)
        A, B, C, D = (x.astype(float, casting="same_kind", copy=False) for x in (A, B, C, D))
    except (TypeError, ValueError):
        raise StructureError(f"{_FORM} of real numbers; got {result!r:.200}.") from None
    n = len(np.atleast_2d(A))
    matrix = np.zeros((n + outputs, n + inputs))
    blocks = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
    for letter, given, block in zip("ABCD", (A, B, C, D), blocks, strict=True):
        is_flat = given.ndim < 2 and given.size == block.size and 1 in block.shape
        if n and (is_flat or given.shape == block.shape):
            block[:] = given.reshape(block.shape)
        elif (
            not n
            or letter in "AC"
            or (given.any() if block.size else letter == "B" and given.any())
        ):
            raise StructureError(
                f"The system's {letter} has the shape {given.shape}. With {n} state(s), and "
                f"{outputs} output(s) and {inputs} input(s) in the data, it must be {block.shape}. "
                "There must be at least one state."
            )
    return matrix


def _realised(system: control.StateSpace | control.TransferFunction) -> Any:
    try:
        return control.ssdata(system)
    except (ValueError, NotImplementedError) as error:
        raise StructureError(
            f"The system has no state-space form ({error}). Return its matrices (A, B, C, D)."
        ) from None
