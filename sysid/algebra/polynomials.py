"""The polynomials of ``A y = B/F u + C/D e``, their roots and their steady state."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sysid.arrays import Array

ROOT_ROUNDING = 1e-7
"""How far from the unit circle the computed root of an integrator, or of two, may lie."""

_ROUNDING = 1e-14  # of a sum of coefficients, relative to their sizes
_QUADRATIC = 3  # coefficients
_SINGULAR = 1e-10  # an integrator leaves the level open, and that direction is dropped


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
    """The roots in z of a monic polynomial, or of the determinant of a monic matrix.

    Roots that cannot be computed are infinite, so that they never pass for stable.
    """
    degree = len(P) * (P.shape[-1] - 1) if P.ndim > 1 else len(P) - 1
    if P.size <= _QUADRATIC and math.isfinite(sum(coefficients := P.ravel().tolist())):
        return np.array(_low_order_roots(*coefficients[1:]), complex)
    if degree and math.isfinite(P.sum()):
        real, imaginary, *_, failed = lapack.dgeev(companion(P), compute_vl=0, compute_vr=0)
        if not failed:
            return np.asarray(real + 1j * imaginary)
    return np.full(degree, np.inf, complex)


def _low_order_roots(*coefficients: float) -> list[complex]:
    """The roots of a polynomial of degree 2 at most, ten times as fast as by LAPACK."""
    if len(coefficients) < 2:
        return [-x for x in coefficients]
    centre, product = -coefficients[0] / 2, coefficients[1]
    discriminant = centre * centre - product
    width = math.sqrt(abs(discriminant))
    if discriminant <= 0:
        return [complex(centre, width), complex(centre, -width)]
    larger = centre + math.copysign(width, centre)  # the other sign would cancel digits
    return [larger, product / larger]


def radius(P: Array) -> float:
    """The largest modulus of the roots."""
    return float(max(map(abs, roots(P).tolist()), default=0.0))


def time_constant(radius: float) -> float:
    """About the samples in which a pole of this radius decays by e; infinite if it does not."""
    return radius / (1 - radius) if radius < 1 else math.inf


def plant_radius(polynomials: Polynomials) -> float:
    """The largest pole radius of the plant."""
    F = polynomials.F
    return max(map(radius, [polynomials.A, *F.reshape(-1, F.shape[-1])]))


def from_roots(values: Array) -> Array:
    """The monic polynomial with these roots, which come in conjugate pairs."""
    product = [1.0 + 0j]
    for root in values.tolist():  # ten times as fast as `np.poly`
        product = [x - root * y for x, y in zip([*product, 0], [0, *product], strict=True)]
    return np.array(product).real


def integrates(P: Array) -> Array:
    """Which of the polynomials along the last axis have a root at 1, to rounding."""
    return np.asarray(np.abs(P.sum(-1)) <= _ROUNDING * np.abs(P).sum(-1))


def without_integrators(P: Array) -> tuple[Array, int]:
    """A scalar polynomial divided by ``1 - q⁻¹`` as often as that goes, and how often."""
    count = 0
    while len(P) > 1 and integrates(P):
        P, count = np.cumsum(P)[:-1], count + 1
    return P, count


def with_exact_integrators(values: Array, P: Array) -> Array:
    """The computed roots of a scalar polynomial, with those that belong at 1 put there."""
    values = values.astype(complex)
    values[np.argsort(np.abs(values - 1))[: without_integrators(P)[1]]] = 1
    return values


def settling_trend(polynomials: Polynomials, forcing: Array, bias: Array) -> Array:
    """The output that constants in the equations sustain, as coefficients of 1, t, t², ...

    `forcing` is added to each channel's ``B u``, and `bias` to each output's equation. Only an
    integrator gives more than a level. Returns ``(outputs, powers)``, with t in samples.
    """
    A, F = polynomials.A, polynomials.F
    channels = {(i, j): without_integrators(F[i, j]) for i, j in np.ndindex(forcing.shape)}
    at_one = A.sum(-1) if len(A) == 1 else np.linalg.eigvals(A.sum(-1))
    singular = np.abs(at_one).min() <= _ROUNDING * np.abs(A.diagonal()).sum()
    degree = max([0] + [count for _, count in channels.values()])
    degree += singular * max(without_integrators(A[0, 0])[1], 1)
    trend = np.zeros((degree + 1, len(A)))
    trend[0] = bias
    for (i, j), (rest, count) in channels.items():
        trend[count, i] += forcing[i, j] / (rest.sum() * math.factorial(count))
    if A.shape[-1] == 1:
        return trend.T
    # A(q) tⁿ = Σ A_k (t - k)ⁿ, by the binomial theorem.
    moments = [A @ (-np.arange(A.shape[-1])) ** n for n in range(degree + 1)]
    powers = range(degree + 1)
    system = np.block([[math.comb(n, m) * moments[abs(n - m)] for n in powers] for m in powers])
    right = trend.ravel()
    solved: Array = (
        np.linalg.lstsq(system, right, rcond=_SINGULAR)[0]
        if singular
        else np.linalg.solve(system, right)
    )
    return solved.reshape(trend.shape).T
