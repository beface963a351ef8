"""Steps along the bound of stability, for a minimum that has a root of C or F on that bound."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid.algebra.feasible import FeasibleSet
from sysid.algebra.layout import Term
from sysid.algebra.least_squares import regress
from sysid.algebra.polynomials import Polynomials, roots
from sysid.arrays import Array

_HELD = 1e-9  # a unit normal with less than this in the basis is fixed by the constraints
_DOUBLE_ROOT = 1e-12  # keeps the derivative of a double root finite


def along_bounds(feasible: FeasibleSet, polynomials: Polynomials, factor: Array) -> Array:
    """The directions that keep the constraints, and in which the step pushes no root outwards."""
    return unblocked(feasible.basis, list(bound_normals(feasible, polynomials)), factor)


def unblocked(basis: Array, normals: Sequence[Array], factor: Array) -> Array:
    """The part of the basis in which the step crosses no bound with these outward unit normals."""
    for _ in normals:
        step = basis @ regress((factor[:-1, :-1] @ basis).T, factor[:-1, -1])
        crossed = [n for n in normals if np.linalg.norm(n @ basis) > _HELD and n @ step > 0]
        if not crossed:
            break
        blocked = max(crossed, key=lambda normal: float(normal @ step))
        basis = basis @ np.linalg.svd((blocked @ basis)[None])[2][1:].T
    return basis


def bound_normals(feasible: FeasibleSet, polynomials: Polynomials) -> Iterator[Array]:
    """The direction in θ that raises the modulus fastest, for each root at the bound."""
    layout = feasible.layout
    for term in layout.scalar_denominators():
        P = polynomials.of(term.letter)[term.row, term.column][None, None]
        yield from _normals_of(feasible, P, [term._replace(row=0, column=0)])
    if layout.couples_outputs and layout.degree["C"]:
        yield from _normals_of(feasible, polynomials.C, layout.terms_of("C"))


def _normals_of(feasible: FeasibleSet, P: Array, terms: Sequence[Term]) -> Iterator[Array]:
    lags = np.arange(P.shape[-1])
    for root in roots(P):
        if feasible.is_at_bound(abs(root)) and root.imag >= 0:
            # With vᵀ P x = 0 at the root z: d log z = vᵀ dP x / vᵀ (Σ k P_k z⁻ᵏ) x.
            powers = root**-lags
            left, _, right = np.linalg.svd(P @ powers)
            v, x = left[:, -1].conj(), right[-1].conj()
            slope = v @ (P @ (lags * powers)) @ x + _DOUBLE_ROOT
            normal = np.zeros(feasible.layout.size)
            for _, i, j, own_lags, place in terms:
                normal[place] = (v[i] * x[j] * powers[own_lags] / slope).real
            yield normal / np.linalg.norm(normal)
