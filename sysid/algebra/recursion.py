"""The recursion ``x(t) = A x(t-1) + v(t)`` without a loop over time."""

import math

import numpy as np

from sysid.arrays import Array

_NOTHING = 1e-18  # a power of A this small adds nothing to a sum in double precision


def propagate(A: Array, v: Array) -> Array:
    """x from a zero state, for v ``(..., states, time)``. Each pass doubles the lags summed."""
    x, power, shift = v.copy(), A, 1
    while shift < x.shape[-1] and not np.abs(power).max(initial=0) < _NOTHING:
        x[..., shift:] += power @ x[..., :-shift]
        power, shift = power @ power, 2 * shift
    return x


def states_of(A: Array, v: Array, initial: Array | float = 0.0) -> Array:
    """x in ``x(t+1) = A x(t) + v(t)``."""
    shifted = np.empty_like(v)
    shifted[..., 0], shifted[..., 1:] = initial, v[..., :-1]
    return propagate(A, shifted)


def observability(A: Array, C: Array, lags: int) -> Array:
    """``C Aᵏ`` for k from 0, as ``(lag, outputs, states)``."""
    rows, power = C[None], A
    while len(rows) < lags:
        rows = np.concatenate([rows, rows[: lags - len(rows)] @ power])
        power = power @ power
    return rows[:lags]


def memory(A: Array, level: float, longest: int) -> int:
    """A number of lags by which every free response has fallen to `level`, or `longest`."""
    power, lags = A, 1
    while lags < longest and not np.linalg.norm(power) < level:
        power, lags = power @ power, 2 * lags
    return min(lags, longest)


def spectral_radius(A: Array) -> float:
    if not np.isfinite(A).all():
        return math.inf
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))
