"""The other forms of a polynomial system: scalar ratios in q⁻¹, and state-space matrices."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd, polytrim
from scipy.linalg import block_diag, lapack

from sysid.algebra.filters import ONE, is_diagonal, product
from sysid.algebra.polynomials import Polynomials, from_roots, with_exact_integrators
from sysid.algebra.roots import Roots, connected_part
from sysid.arrays import Array
from sysid.errors import StructureError

_MOST_STATES = 8000  # whose matrix takes 512 MB, and is copied on its way to python-control

Matrices = tuple[Array, Array, Array, Array]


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


def realised(polynomials: Polynomials, with_noise: bool) -> Matrices:
    """A state-space form of ``y = A⁻¹ ([B/F] u + D⁻¹ C e)``, with no copies of A's poles."""
    A, B, C, D, F = polynomials
    inputs = B.shape[1]
    identity = np.eye(len(A))[..., None]
    units = np.eye(inputs + with_noise * len(A))
    if not F[..., 1:].any() and not (with_noise and D[..., 1:].any()):
        numerators = padded([B, C], max(B.shape[-1], C.shape[-1]))[: 1 + with_noise]
        return observer_form(A, np.concatenate(numerators, axis=1))
    parts = [
        (identity[:, [i], 0], observer_form(F[i, j][None, None], B[i, j][None, None]), units[[j]])
        for i, j in np.ndindex(B.shape[:2])
    ]
    parts += [(identity[..., 0], observer_form(D, C), units[inputs:])] * with_noise
    return series(parallel(parts), observer_form(A, identity))


def plant_kalman_gain(polynomials: Polynomials) -> Array:
    """How e enters the states of `realised` without noise. It never reaches those of ``B/F``."""
    A, B, C, D, F = polynomials
    identity = np.eye(len(A))[..., None]
    if F[..., 1:].any():
        of_a = observer_form(A, identity)[1]
        return np.pad(of_a, [(len(realised(polynomials, False)[0]) - len(of_a), 0), (0, 0)])
    length = max(A.shape[-1], B.shape[-1], C.shape[-1])
    A, B, C = padded([A, B, identity if D[..., 1:].any() else C], length)
    degrees = _row_degrees(np.concatenate([A, B], axis=1))
    return np.concatenate([row.T[1 : n + 1] for row, n in zip(C - A, degrees, strict=True)])


def padded(polynomials: Sequence[Array], length: int) -> list[Array]:
    return [np.pad(P, [(0, 0)] * (P.ndim - 1) + [(0, length - P.shape[-1])]) for P in polynomials]


def _row_degrees(rows: Array) -> list[int]:
    return [len(polytrim(np.abs(row).sum(axis=0))) - 1 for row in rows]


def check_states(count: int) -> None:
    """Refuse a state-space form that would not fit in memory."""
    if count > _MOST_STATES:
        raise StructureError(
            f"With a state for each sample of delay, this model would have {count:,} states; the "
            f"limit is {_MOST_STATES:,}. Use to_continuous(), which gives the dead time apart, or "
            "fit a resampled record."
        )


def observer_form(den: Array, num: Array) -> Matrices:
    """A state-space form of ``den y = num u``, with a state for each lag of each row."""
    rows = np.concatenate(padded([den, num], max(den.shape[-1], num.shape[-1])), axis=1)
    degrees = _row_degrees(rows)
    check_states(sum(degrees))
    lagged = np.concatenate([row.T[1 : n + 1] for row, n in zip(rows, degrees, strict=True)])
    on_y, on_u = np.split(lagged, [len(den)], axis=1)
    shift = block_diag(*(np.eye(n, k=1) for n in degrees))
    first = block_diag(*(np.eye(1, n) for n in degrees))
    return shift - on_y @ first, on_u - on_y @ num[..., 0], first, num[..., 0]


def parallel(parts: list[tuple[Array, Matrices, Array]]) -> Matrices:
    """The sum of ``left @ system @ right`` over the parts."""
    check_states(sum(len(system[0]) for _, system, _ in parts))
    return (
        block_diag(*(system[0] for _, system, _ in parts)),
        np.vstack([system[1] @ right for _, system, right in parts]),
        np.hstack([left @ system[2] for left, system, _ in parts]),
        np.sum([left @ D @ right for left, (*_, D), right in parts], axis=0),
    )


def series(first: Matrices, second: Matrices) -> Matrices:
    (a, b, c, d), (A, B, C, D) = first, second
    transition = np.block([[a, np.zeros((len(a), len(A)))], [B @ c, A]])
    return transition, np.vstack([b, B @ d]), np.hstack([D @ c, C]), D @ d


def balanced(system: Matrices) -> Matrices:
    """The system with its states scaled so that the entries of A are as even as they can be."""
    A, B, C, D = system
    if not len(A):
        return system
    A, _, _, scale, _ = lapack.dgebal(A, scale=True)  # matrix_balance overflows on wide ranges
    return A, B / scale[:, None], C * scale, D
