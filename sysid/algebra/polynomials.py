"""The polynomials of ``A y = B/F u + C/D e``, their roots and their steady state."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sysid.arrays import Array

_ROUNDING = 1e-14


class Polynomials(NamedTuple):
    """Arrays ``(rows, columns, lags)`` in ascending powers of q⁻¹, padded with zeros.

    A, C and D are monic matrices, outputs by outputs: ``e = C⁻¹ D (A y - [B/F] u)``.
    B and F are outputs by inputs and divide entry by entry.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    F: Array

    def of(self, letter: str) -> Array:
        """The matrix with this letter."""
        polynomial: Array = getattr(self, letter)
        return polynomial


def companion(P: Array) -> Array:
    """The block companion matrix of a monic polynomial or polynomial matrix."""
    P = P[None, None] if P.ndim == 1 else P
    matrix = np.eye(len(P) * (P.shape[-1] - 1), k=-len(P))
    if matrix.size:
        matrix[: len(P)] = -P[..., 1:].transpose(0, 2, 1).reshape(len(P), -1)
    return matrix


def roots(P: Array) -> Array:
    """The roots in z of a monic polynomial, or of the determinant of a monic matrix."""
    if P.size <= 2:
        return -P.ravel()[1:].astype(complex)
    matrix = companion(P)
    if not matrix.size:
        return np.empty(0, complex)
    real, imaginary = lapack.dgeev(matrix, compute_vl=0, compute_vr=0)[:2]
    return np.asarray(real + 1j * imaginary)


def radius(P: Array) -> float:
    """The largest modulus of the roots."""
    return float(max(map(abs, roots(P).tolist()), default=0.0))


def plant_radius(polynomials: Polynomials) -> float:
    """The largest pole radius of the plant."""
    F = polynomials.F
    return max(map(radius, [polynomials.A, *F.reshape(-1, F.shape[-1])]))


def from_roots(values: Array) -> Array:
    """The monic polynomial with these roots, which come in conjugate pairs."""
    return np.atleast_1d(np.poly(values)).real


def integrates(P: Array) -> Array:
    """Which of the polynomials along the last axis have a root at 1, to rounding."""
    return np.asarray(np.abs(P.sum(-1)) <= _ROUNDING * np.abs(P).sum(-1))


def settling_line(polynomials: Polynomials, forcing: Array, bias: Array) -> tuple[Array, Array]:
    """The output ``level + slope t`` that constants in the equations sustain.

    `forcing` is added to each channel's ``B u``, and `bias` to each output's equation.
    The slope, per sample, is zero unless the plant integrates.
    """
    A, F = polynomials.A, polynomials.F
    ramps = integrates(F)
    rate = -F @ np.arange(F.shape[-1])
    gain = np.where(ramps, rate, F.sum(-1))
    response = forcing / np.where(gain == 0, np.inf, gain)
    constant, ramp = bias + (response * ~ramps).sum(1), (response * ramps).sum(1)
    if A.shape[-1] == 1:
        return constant, ramp
    # A(q) (level + slope t) = A(1) (level + slope t) - moment slope
    static, moment = A.sum(-1), A @ np.arange(A.shape[-1])
    if np.abs(np.linalg.eigvals(static)).min() > _ROUNDING * np.abs(A.diagonal()).sum():
        slope = np.linalg.solve(static, ramp)
        return np.linalg.solve(static, constant + moment @ slope), slope
    system = np.block([[static, -moment], [0 * static, static]])
    level, slope = np.split(np.linalg.lstsq(system, np.r_[constant, ramp], rcond=1e-10)[0], 2)
    return level, slope
