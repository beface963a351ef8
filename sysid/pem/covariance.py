"""The covariance of a prediction-error estimate, as a square root."""

import numpy as np

from sysid.algebra.least_squares import row_norms
from sysid.arrays import Array

UNDETERMINED = 1e3
"""The standard error, in scaled units, given to what the data say nothing about."""

SINGULAR = 1e-11
"""Below this, a singular value of a record's ψ with unit columns is rounding."""


def inverse_root(
    factor: Array, basis: Array, least: Array | float = 0, singular: float = SINGULAR
) -> tuple[Array, Array]:
    """A root of ``(ψᵀψ)⁻¹`` within the basis, and the directions in which there is none.

    Among those is any column of the basis that changes the errors by less than `least`.
    """
    J = factor[:-1, :-1] @ basis
    J = J * (np.linalg.norm(J, axis=0) >= least)
    norms = row_norms(J.T)
    _, values, right = np.linalg.svd(J / norms, full_matrices=False)
    known, directions = values > singular, basis @ (right / norms).T
    return directions[:, known] / values[known], directions[:, ~known]


def with_undetermined(root: Array, unknown: Array) -> Array:
    """One root, in which no direction is more uncertain than `UNDETERMINED`."""
    if np.abs(root).max(initial=0) > UNDETERMINED and np.isfinite(root).all():
        # On the principal axes, the limit takes nothing from the directions that are known.
        root = root @ np.linalg.svd(root, full_matrices=False)[2].T
    root = root / np.maximum(np.abs(root).max(axis=0) / UNDETERMINED, 1)
    return np.hstack([root, UNDETERMINED * unknown / np.abs(unknown).max(axis=0)])
