"""Null-space fitting of a frequency response, where it is Sanathanan and Koerner's iteration.

``F Ĝ - B = 0`` is linear in the coefficients, and its error is F times that of Ĝ. So its weight is
``1 / (σ |F|)``. Polynomials that are orthonormal under that weight keep any order well conditioned.
"""

import math
from typing import NamedTuple

import numpy as np

from sysid.arrays import TINY, Array

FIRST_DAMPING = 0.01
"""That of a start's modes, which then act on their own frequencies alone."""

_SETTLED = 1e-4  # of the cost; a smaller change is far within what a polish removes


class Denominator(NamedTuple):
    roots: Array
    cost: float  # the sum of the weighted squared errors of its fraction


def denominator(
    points: Array,
    response: Array,
    weights: Array,
    degrees: tuple[int, int],
    steps: int,
    modes: Array | None = None,
) -> Denominator:
    """The denominator of the best iterate of ``B/F``, of these `degrees` in the `points`.

    The first weight is that of an F with light `modes` at some of the points, or else of F = 1.
    """
    reach = np.abs(points).max()
    response = np.where(response == 0, math.sqrt(TINY), response)
    (zeros, poles), points, weight = degrees, points / reach, weights
    if modes is not None:
        roots = np.r_[modes, modes.conj()][:, None] / reach
        distances = np.log(np.hypot(np.abs(points - roots), FIRST_DAMPING * np.abs(roots))).sum(
            axis=0
        )
        weight = weights * np.exp(distances.min() - distances)
    best = Denominator(np.full(poles, -reach), math.inf)
    last = math.inf
    for _ in range(steps):
        of_b, _ = _arnoldi(points, weight + 0j, zeros)
        of_f, hessenberg = _arnoldi(points, weight * response, poles)
        shared = of_f @ of_b.T
        left = of_f - shared @ of_b
        if not np.isfinite(left).all():
            break
        f = np.linalg.svd(np.linalg.qr(left.T, mode="r"))[2][-1]
        with_f, with_b = ((x).view(complex) for x in (f @ of_f, f @ shared @ of_b))
        cost = float(np.sum(np.abs(weights * response * (1 - with_b / with_f)) ** 2))
        if cost < best.cost and f[-1]:
            hessenberg[:-1, -1:] -= f[:-1, None] * hessenberg[-1, -1:] / f[-1]
            best = Denominator(reach * np.linalg.eigvals(hessenberg[:-1]), cost)
        if abs(cost - last) < _SETTLED * cost:
            break
        weight = weights * np.abs(weight * response / with_f)
        last = cost
        weight = weight / weight.max()
    return best._replace(roots=best.roots.astype(complex))


def spread_modes(weighted: Array, count: int) -> Array:
    """The places among the points of so many modes, which share their information equally."""
    information = np.cumsum(np.abs(weighted) ** 2)
    shares = (np.arange(count) + 1 / 2) / max(count, 1)
    return np.asarray(np.interp(shares * information[-1], information, np.arange(len(weighted))))


def _arnoldi(points: Array, first: Array, degree: int) -> tuple[Array, Array]:
    """An orthonormal basis of `first` times real polynomials, as real rows, and its recurrence."""
    basis = np.zeros((degree + 1, 2 * len(points)))
    hessenberg = np.zeros((degree + 1, degree))
    basis[0] = (first / np.linalg.norm(first)).view(float)
    for k in range(degree):
        row = (points * basis[k].view(complex)).view(float)
        for _ in range(2):  # once leaves rounding errors that grow
            amounts = basis[: k + 1] @ row
            row = row - amounts @ basis[: k + 1]
            hessenberg[: k + 1, k] = hessenberg[: k + 1, k] + amounts
        hessenberg[k + 1, k] = np.linalg.norm(row)
        basis[k + 1] = row / hessenberg[k + 1, k]
    return basis, hessenberg
