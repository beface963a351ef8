"""The recursion ``x(t) = A x(t-1) + v(t)`` without a loop over time."""

import math

import numpy as np
from scipy.linalg import lapack

from sysid.arrays import Array

_NOTHING = 1e-18  # a power of A this small adds nothing to a sum in double precision
_BLOCK = 48  # samples; the work within blocks and that between them are then about equal


def propagate(A: Array, v: Array) -> Array:
    """x from a zero state, for v ``(..., states, time)``."""
    if np.abs(A).max(initial=0) < _NOTHING or v.shape[-1] < 2:
        return v.copy()
    # Every second state obeys the same recursion with A², and the others follow from those.
    even, odd = v[..., ::2].copy(), v[..., 1::2]
    odd = propagate(A @ A, odd + A @ even[..., : odd.shape[-1]])
    even[..., 1:] += A @ odd[..., : even.shape[-1] - 1]
    x = np.empty(v.shape, even.dtype)
    x[..., ::2], x[..., 1::2] = even, odd
    return x


def states_of(A: Array, v: Array, initial: Array | float = 0.0) -> Array:
    """x in ``x(t+1) = A x(t) + v(t)``."""
    shifted = np.empty_like(v)
    shifted[..., 0], shifted[..., 1:] = initial, v[..., :-1]
    return propagate(A, shifted)


def responses(A: Array, b: Array, C: Array, u: Array, initial: Array) -> Array:
    """The signals ``C [x; u]`` for ``x(t+1) = A x(t) + b u(t)``, as ``(rows of C, time)``.

    Within each block of samples it is a product of matrices, so only the blocks are a recursion.
    """
    length = min(_BLOCK, len(u))
    blocks = np.zeros((-(-len(u) // length), length))
    blocks.reshape(-1)[: len(u)] = u
    powers = observability(A, np.eye(len(A)), length + 1)
    seen, reached = C[:, :-1] @ powers[:length], powers[:length] @ b
    starts = states_of(powers[length], reached[::-1].T @ blocks.T, initial)
    pulses = np.vstack([C[:, -1], seen[:-1] @ b, np.zeros((length, len(C)))]).T
    toeplitz = pulses[:, np.arange(length) - np.arange(length)[:, None]]
    result = blocks @ toeplitz + starts.T @ seen.transpose(1, 2, 0)
    return np.asarray(result.reshape(len(C), -1)[:, : len(u)])


def observability(A: Array, C: Array, lags: int) -> Array:
    """The matrices ``C Aᵏ`` for k from 0, as ``(lag, outputs, states)``."""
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


def applied(matrices: Array, signals: Array) -> Array:
    """Matrices ``(..., time, rows, columns)`` times signals. One matrix may serve all times."""
    if matrices.shape[:-2][-1] == 1:
        return np.asarray(matrices[..., 0, :, :] @ signals)
    return np.asarray(np.einsum("...tij,...jt->...it", matrices, signals))


def varying_states(A: Array, v: Array) -> Array:
    """x in ``x(t+1) = A(t) x(t) + v(t+1)`` with ``x(0) = v(0)``, for A as in `applied`."""
    if len(A) == 1:
        return propagate(A[0], v)
    states, samples = v.shape[-2:]
    band = np.zeros((samples, states, 2 * states))
    for column in range(states):
        band[:, column, states - column : 2 * states - column] = -A[..., column]
    right = v.swapaxes(-1, -2).reshape(-1, samples * states)
    x = lapack.dtbtrs(band.reshape(-1, 2 * states).T, right.T, "L", diag="U")[0]
    return np.asarray(x.T.reshape(*v.shape[:-2], samples, states).swapaxes(-1, -2))
