"""G and H entry by entry, as ratios of scalar polynomials in q⁻¹."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd, polytrim

from sysid.algebra.filters import ONE, is_diagonal, product
from sysid.algebra.polynomials import Polynomials, from_roots, with_exact_integrators
from sysid.algebra.roots import Roots, connected_part
from sysid.arrays import Array


class Ratio(NamedTuple):
    """A transfer function with a monic `den`, and its delay as the leading zeros of `num`."""

    num: Array
    den: Array

    @property
    def delay(self) -> int:
        return int(np.argmax(self.num != 0))

    def roots(self) -> Roots:
        poles = with_exact_integrators(np.roots(self.den), self.den)
        return Roots(poles, np.roots(self.num).astype(complex), self.delay)


def ratio_of(A: Array, b: Array, c: Array, d: float) -> Ratio:
    """The ratio ``c (zI - A)⁻¹ b + d``; for a continuous system, in descending powers of s."""
    A, b, c = connected_part(A, b, c)
    den = from_roots(np.linalg.eigvals(A))
    if not len(A):
        return Ratio(d * den, den)
    # Feedback through the channel adds its numerator to den. This much of it loses no digits.
    loop = np.outer(b, c)
    gain = (np.linalg.norm(A) or 1) / np.linalg.norm(loop)
    closed = from_roots(np.linalg.eigvals(A - gain * loop))
    return Ratio((closed - den) / gain + d * den, den)


def plant_ratios(polynomials: Polynomials) -> list[list[Ratio]]:
    return _ratios(polynomials.A, polynomials.B, polynomials.F)


def noise_ratios(polynomials: Polynomials) -> list[list[Ratio]]:
    A, _, C, D, _ = polynomials
    return _ratios(product(D, A), C, np.ones((*C.shape[:2], 1)))


def _ratios(A: Array, B: Array, F: Array) -> list[list[Ratio]]:
    """The entries of ``A⁻¹ [B/F]``."""
    outputs, inputs = range(len(B)), range(B.shape[1])
    if is_diagonal(A):
        return [[_ratio(B[i, j], np.convolve(A[i, i], F[i, j])) for j in inputs] for i in outputs]
    adjugate, determinant = _adjugate(A)

    def entry(i: int, j: int) -> Ratio:
        terms = (
            reduce(np.convolve, np.delete(F[:, j], k, axis=0), np.convolve(adjugate[i, k], B[k, j]))
            for k in outputs
        )
        return _ratio(reduce(polyadd, terms), reduce(np.convolve, F[:, j], determinant))

    return [[entry(i, j) for j in inputs] for i in outputs]


def _ratio(num: Array, den: Array) -> Ratio:
    return Ratio(polytrim(num), polytrim(den) if num.any() else ONE)


def _adjugate(P: Array) -> tuple[Array, Array]:
    """The adjugate and determinant by Faddeev-LeVerrier, which never divides polynomials."""
    identity = np.eye(len(P))[..., None]
    adjugate = identity
    for k in range(1, len(P)):
        term = product(P, adjugate)
        adjugate = identity * np.trace(term) / k - term
    return adjugate, np.trace(product(P, adjugate)) / len(P)
