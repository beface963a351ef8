"""Filtering by polynomials in q⁻¹ and by matrices of them, from a zero state.

A polynomial matrix is an array ``(rows, columns, lags)``; signals are ``(..., channels, time)``.
A filter that changes nothing may return its input, so treat results as read-only.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.signal import lfilter

from sysid.arrays import Array

ONE = np.ones(1)
_FLOOR = 1e-60  # far below any rounding, yet products of a few such numbers do not underflow
_BAND_SAMPLES = 2048  # bounds the memory of a banded solve


def filtered(num: Array, den: Array, x: Array) -> Array:
    """The signal ``num/den x``, for scalar polynomials. `den` is monic."""
    if len(den) > 1:
        result: Array = lfilter(num, den, x)
        return result
    return x if len(num) == 1 and num[0] == 1 else np.convolve(x, num)[: len(x)]


def delayed(x: Array, lag: int) -> Array:
    """The signal ``q^-lag x``."""
    if lag == 0:
        return x
    result = np.zeros_like(x)
    if lag < x.shape[-1]:
        result[..., lag:] = x[..., :-lag]
    return result


def impulse(length: int) -> Array:
    pulse = np.zeros(length)
    pulse[0] = 1
    return pulse


def raised_impulse(length: int) -> Array:
    """An impulse on a floor, so that its response never decays to slow, subnormal numbers."""
    pulse = np.full(length, _FLOOR)
    pulse[0] = 1
    return pulse


def on_channel(channel: int, channels: int, x: Array) -> Array:
    """Signals that are `x` on one channel and zero on the others."""
    if channels == 1:
        return x[None]
    signals = np.zeros((channels, len(x)))
    signals[channel] = x
    return signals


def is_diagonal(P: Array) -> bool:
    return len(P) == 1 or np.count_nonzero(P) == np.count_nonzero(P.diagonal())


def multiply(P: Array, x: Array) -> Array:
    """The signals ``P x``, for a square polynomial matrix."""
    if x.shape[:-1] == (1,):
        return filtered(P[0, 0], ONE, x[0])[None]
    result: Array = P[..., 0] @ x
    for lag in range(1, min(P.shape[-1], x.shape[-1])):
        result[..., lag:] += P[..., lag] @ x[..., :-lag]
    return result


def divide(P: Array, x: Array) -> Array:
    """The signals ``P⁻¹ x``, for a monic polynomial matrix."""
    if P.shape[-1] == 1:
        return x
    if len(P) == 1:
        return filtered(ONE, P[0, 0], x)
    if is_diagonal(P):
        return np.stack([filtered(ONE, P[i, i], x[..., i, :]) for i in range(len(P))], axis=-2)
    step = _BAND_SAMPLES
    blocks = [_solve_banded(P, x[..., :step])]
    for start in range(step, x.shape[-1], step):
        block = x[..., start : start + step]
        blocks.append(_solve_banded(P, block - carried_over(P, blocks[-1], block.shape[-1])))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


def ratio(num: Array, den: Array, x: Array) -> Array:
    """The signals ``den⁻¹ num x``, for square polynomial matrices."""
    if x.shape[:-1] == (1,):
        return filtered(num[0, 0], den[0, 0], x[0])[None]
    return divide(den, multiply(num, x))


def carried_over(P: Array, past: Array, length: int) -> Array:
    """What the `past` of a signal adds to ``P x`` over the next `length` samples."""
    recent = past[..., -P.shape[-1] :]
    padded = np.concatenate([recent, np.zeros((*past.shape[:-1], length))], axis=-1)
    return multiply(P, padded)[..., recent.shape[-1] :]


def _solve_banded(P: Array, x: Array) -> Array:
    """Run the recursion of ``P⁻¹ x`` in LAPACK.

    With the channels interleaved, P is a banded triangular matrix. Unlike dividing by
    ``det P``, this stays accurate when many slow poles lie close together.
    """
    channels, samples = x.shape[-2:]
    columns = P.transpose(1, 2, 0).reshape(channels, -1)
    band = np.zeros((samples, *columns.shape))
    for c, column in enumerate(columns):
        band[:, c, : len(column) - c] = column[c:]
    right = x.swapaxes(-1, -2).reshape(-1, samples * channels)
    flat = band.reshape(samples * channels, -1).T
    solution: Array = lapack.dtbtrs(flat, right.T, "L", "N", "U")[0]
    return solution.T.reshape(*x.shape[:-2], samples, channels).swapaxes(-1, -2)


def product(P: Array, Q: Array) -> Array:
    """The product ``P Q`` of two polynomial matrices."""
    if P.shape[:2] == Q.shape[:2] == (1, 1):
        return np.convolve(P[0, 0], Q[0, 0])[None, None]
    result = np.zeros((len(P), Q.shape[1], P.shape[-1] + Q.shape[-1] - 1))
    for lag in range(P.shape[-1]):
        result[..., lag : lag + Q.shape[-1]] += np.tensordot(P[..., lag], Q, 1)
    return result
