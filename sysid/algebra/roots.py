"""The poles and zeros of one channel, and the branch of its phase."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array

_CANCELLED = 1e-10  # of the terms of a sum: what is left is their rounding
_SINGULAR = 1e-13  # of a matrix's norm


class Roots(NamedTuple):
    """The factors of ``k q^-delay Π(1 - zero q⁻¹) / Π(1 - pole q⁻¹)``. No root is at the origin."""

    poles: Array
    zeros: Array
    delay: int

    def phase(self, angles: Array, response: Array) -> Array:
        """The phase of `response`, this channel's own, on the branch that is continuous from 0.

        The roots give the branch, so it is right on any grid and for any delay.
        """
        turning = _turning(self.zeros, angles) - _turning(self.poles, angles)
        return on_branch(response, turning - self.delay * angles)


def on_branch(response: Array, guide: Array) -> Array:
    """The phase next to `guide`, which misses only a negative sign. That counts as +180°."""
    wrapped = np.angle(response)
    return np.asarray(wrapped + 2 * np.pi * np.round((guide + np.pi / 2 - wrapped) / (2 * np.pi)))


def phase_guide(omega: Array, poles: Array, zeros: Array, integrators: int) -> Array:
    """The phase of a continuous system with a positive gain, from its roots in s."""
    of_zeros, of_poles = (np.angle(1 - 1j * omega[:, None] / x).sum(axis=1) for x in (zeros, poles))
    return np.asarray(of_zeros - of_poles - integrators * np.pi / 2)


def _turning(roots: Array, angles: Array) -> Array:
    shift = np.exp(-1j * angles)[:, None]
    outside = np.abs(roots) > 1 + ROOT_ROUNDING
    inner = np.angle(1 - roots[~outside] * shift).sum(axis=1)
    outer = np.angle(1 - 1 / (roots[outside] * shift)).sum(axis=1) - outside.sum() * angles
    return np.asarray(inner + outer)


def channel_roots(A: Array, b: Array, c: Array, d: float) -> tuple[Roots, int]:
    """The roots of ``c (zI - A)⁻¹ b + d``, and its excess of poles over zeros at the origin.

    States that the channel does not involve are left out.
    """
    A, b, c = connected_part(A, b, c)
    rows: list[Array] = []
    row, bound, gain = c, np.abs(c), d
    while not gain and len(rows) < len(A):  # up to the first Markov parameter that is not zero
        rows.append(row)
        gain = float(row @ b) if abs(row @ b) > _CANCELLED * (bound @ np.abs(b)) else 0
        row, bound = row @ A, bound @ np.abs(A)
    if not gain:
        return Roots(np.empty(0, complex), np.empty(0, complex), 0), 0
    # The zeros are the poles of the feedback that holds the output at zero.
    held = A - np.outer(b, row) / gain
    if rows:
        unseen = np.linalg.qr(np.transpose(rows), mode="complete")[0][:, len(rows) :]
        held = unseen.T @ held @ unseen
    poles = nonzero_eigenvalues(A)
    zeros = nonzero_eigenvalues(held)
    return Roots(poles, zeros, len(rows)), len(rows) - len(poles) + len(zeros)


def connected_part(A: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """The states on some path from the input to the output, by the exact zeros of the matrices."""
    kept = connected_states(A, b != 0, c != 0)
    return A[np.ix_(kept, kept)], b[kept], c[kept]


def connected_states(A: Array, driven: Array, read: Array) -> Array:
    """Which states lie on a path from one that is `driven` to one that is `read`."""

    def reached(links: Array, start: Array) -> Array:
        while ((wider := start | (links @ start)) != start).any():
            start = wider
        return start

    return np.asarray(reached(A != 0, driven) & reached(A.T != 0, read))


def nonzero_eigenvalues(A: Array) -> Array:
    """The eigenvalues once those at zero are deflated, which rounding would scatter into a ring."""
    if not A.size:
        return np.empty(0, complex)
    A = lapack.dgebal(A, scale=True)[0]
    floor = _SINGULAR * np.linalg.norm(A)
    while A.size:
        _, values, right = np.linalg.svd(A)
        if values[-1] > floor:
            break
        A = right[values > floor] @ A @ right[values > floor].T
    return np.linalg.eigvals(A).astype(complex)


def eigenvalue_derivatives(A: Array) -> tuple[Array, Array]:
    """The eigenvalues, and their derivatives by the entries of A as ``(row, column, value)``."""
    values, right = np.linalg.eig(A)
    return values.astype(complex), np.einsum("ki,jk->ijk", np.linalg.pinv(right), right)


def unwrapped_phases(roots: list[list[Roots]], angles: Array, response: Array) -> Array:
    """The continuous phase of each channel's response, given the roots of each."""
    by_row = zip(roots, response, strict=True)
    return np.array([[x.phase(angles, G[j]) for j, x in enumerate(row)] for row, G in by_row])
