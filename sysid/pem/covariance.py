"""The covariance of a prediction-error estimate, as a square root."""

import numpy as np

from sysid.algebra.filters import divide
from sysid.algebra.least_squares import covariance_root, gram, row_norms
from sysid.algebra.polynomials import radius
from sysid.arrays import Array
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sensitivity import Regression
from sysid.wnsf.arx import ArxStage

UNDETERMINED = 1e3
"""The standard error, in scaled units, given to what the data say nothing about."""

_SINGULAR = 1e-11
_AFFORDABLE = 10**6  # samples times parameters; beyond it the exact curvature adds nothing


def inverse_root(factor: Array, basis: Array) -> tuple[Array, Array]:
    """A root of ``(ψᵀψ)⁻¹`` within the basis, and the directions in which there is none."""
    J = factor[:-1, :-1] @ basis
    norms = row_norms(J.T)
    _, values, right = np.linalg.svd(J / norms, full_matrices=False)
    known, directions = values > _SINGULAR, basis @ (right / norms).T
    return directions[:, known] / values[known], directions[:, ~known]


def with_undetermined(root: Array, unknown: Array) -> Array:
    """One root, in which no direction is more uncertain than `UNDETERMINED`."""
    root = root / np.maximum(np.abs(root).max(axis=0) / UNDETERMINED, 1)
    return np.hstack([root, UNDETERMINED * unknown / np.abs(unknown).max(axis=0)])


def coloured_score(regression: Regression, root: Array, noise: ArxStage, order: int) -> Array:
    """A root of the covariance of ``rootᵀ ψᵀ e``, for autoregressive errors of unit variance."""
    A = noise.model(order).A
    # Drifting residuals can give a root on the unit circle, which no finite record supports.
    limit = 1 - 1 / noise.rows
    A = A * (limit / max(radius(A), limit)) ** np.arange(A.shape[-1])
    innovation = covariance_root(noise.covariances[order])
    total = np.zeros((root.shape[1],) * 2)
    for block in regression.combined(root):
        adjoint = innovation.T @ divide(A.transpose(1, 0, 2), block[..., ::-1])
        total += gram(adjoint.reshape(len(adjoint), -1))
    return covariance_root(total)


def with_true_curvature(
    predictor: Predictor, errors: PredictionErrors, factor: Array, root: Array
) -> Array:
    """``H⁻¹ ψᵀψ root``, with the loss's own Hessian H from differences of its gradient.

    ψᵀψ leaves out the errors times their second derivatives. White errors average that away, but
    loud coloured ones do so slowly, and intervals built on ψᵀψ then cover too seldom.
    """
    if not predictor.layout.degree["F"] or predictor.samples * len(root) > _AFFORDABLE:
        return root

    def gradient(R: Array) -> Array:
        return np.asarray(-R[:, -1] @ R[:, :-1] @ root)

    steps = np.minimum(1e-3 * np.sqrt(errors.loss), 1e-5 / np.abs(root).max(axis=0))
    moved = (predictor.errors(errors.theta + move, errors.whitener) for move in (root * steps).T)
    changes = np.array(
        [gradient(Regression(predictor, x).factor()) - gradient(factor) for x in moved]
    )
    hessian = changes / steps[:, None]
    if not np.isfinite(hessian).all():
        return root
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # It is the identity but for that term. Far from it, the fit is at no quadratic minimum.
    return np.asarray(root @ (vectors / values.clip(0.25, 1.5)) @ vectors.T)
