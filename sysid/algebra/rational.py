"""G and H entry by entry, as ratios of scalar polynomials in q⁻¹."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd, polytrim

from sysid.algebra.filters import ONE, is_diagonal, product
from sysid.algebra.polynomials import ROOT_ROUNDING, Polynomials
from sysid.arrays import Array


class Ratio(NamedTuple):
    """The delay is the leading zeros of `num`; `den` is monic. Neither has trailing zeros."""

    num: Array
    den: Array

    @property
    def delay(self) -> int:
        return int(np.argmax(self.num != 0))

    def poles(self) -> Array:
        """The roots of the denominator, without the poles at the origin that a delay adds."""
        return np.roots(self.den).astype(complex)

    def zeros(self) -> Array:
        return np.roots(self.num).astype(complex)

    def phase(self, angles: Array, response: Array) -> Array:
        """The phase of `response`, this ratio's own, on the branch that is continuous from 0.

        The roots give the branch, so it is right on any grid and for any delay.
        """
        guide = (
            _turning(self.zeros(), angles) - _turning(self.poles(), angles) - self.delay * angles
        )
        wrapped = np.angle(response)
        # The guide misses only a negative sign, which is to count as +180°.
        return np.asarray(
            wrapped + 2 * np.pi * np.round((guide + np.pi / 2 - wrapped) / (2 * np.pi))
        )


def _turning(roots: Array, angles: Array) -> Array:
    shift = np.exp(-1j * angles)[:, None]
    outside = np.abs(roots) > 1 + ROOT_ROUNDING
    inner = np.angle(1 - roots[~outside] * shift).sum(axis=1)
    outer = np.angle(1 - 1 / (roots[outside] * shift)).sum(axis=1) - outside.sum() * angles
    return np.asarray(inner + outer)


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
