"""Least squares that neither the scale of a column nor a loss of rank can upset.

NumPy and SciPy each bring a BLAS with its own threads, and the two pools slow each other down
when both are awake. So all that is large enough to use threads goes through NumPy.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import blas, lapack

from sysid.arrays import Array

RANK_TOLERANCE = 1e-12  # of unit columns; the rounding of long sums reaches nearly this far
NEGLIGIBLE_VARIANCE = 1e-32  # the rounding error of a signal of unit size
SAFE_PIVOT = 1e-4  # below this, normal equations would keep fewer than 8 digits
_RESOLVED = 1e-7  # of the largest singular value; the square of a smaller one is lost in rounding
_FEW = 16  # regressors; for these SciPy's LAPACK is the quicker, and uses no threads
_WELL_CONDITIONED = 1e-2  # the volume of unit regressors at which they keep ten digits
_FLOOR_GROWTH = 100  # so that a few attempts lift any floor above the rounding


def row_norms(rows: Array) -> Array:
    """The length of each row, and 1 for a row of zeros, so that it can be divided by."""
    norms: Array = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1
    return norms


def regress(regressors: Array, target: Array) -> Array:
    """The combination of the rows of `regressors` that is closest to `target`."""
    norms = row_norms(regressors)
    if not math.isfinite(norms.sum() + target.sum()):  # a filter overflowed
        return np.full(len(regressors), np.nan)
    rows = regressors / norms[:, None]
    factor = cholesky(rows @ rows.T) if len(rows) else None
    if factor is None or factor.diagonal().min() < SAFE_PIVOT:
        return np.asarray(np.linalg.lstsq(rows.T, target, rcond=RANK_TOLERANCE)[0] / norms)
    solution = lapack.dpotrs(factor, rows @ target)[0]
    if factor.diagonal().prod() < _WELL_CONDITIONED:  # a second pass recovers the lost digits
        solution += lapack.dpotrs(factor, rows @ (target - solution @ rows))[0]
    return np.asarray(solution / norms)


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the span of the rows, and `mixing` with ``basis = mixing @ rows``.

    Two passes through their products are as accurate as an SVD, and several times as fast.
    """
    sizes, axes, norms = _principal_axes(rows @ rows.T)
    mixing = axes / (sizes[:, None] * norms)
    basis = mixing @ rows
    if not len(rows) or sizes[0] > _WELL_CONDITIONED:
        return basis, mixing
    squares, axes = _eigen(basis @ basis.T)
    kept = squares > (RANK_TOLERANCE / _RESOLVED) ** 2
    correction = axes[kept] / np.sqrt(squares[kept, None])
    return correction @ basis, correction @ mixing


def _principal_axes(products: Array) -> tuple[Array, Array, Array]:
    """The rising singular values and the axes of rows that are divided by their `norms`, and those.

    Values too small to show in the rows' `products` are raised to the least that would.
    """
    norms = np.sqrt(products.diagonal())
    norms[norms == 0] = 1
    squares, axes = _eigen(products / norms / norms[:, None])
    return np.sqrt(np.maximum(squares, _RESOLVED**2 * squares[-1:].clip(1))), axes, norms


def _eigen(symmetric: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and the eigenvectors as rows. Both are NaN after an overflow."""
    if not math.isfinite(symmetric.sum()):
        return symmetric[0] * np.nan, symmetric * np.nan
    is_small = 0 < len(symmetric) <= _FEW
    values, vectors = lapack.dsyev(symmetric)[:2] if is_small else np.linalg.eigh(symmetric)
    return values, vectors.T


def cholesky(matrix: Array) -> Array | None:
    """The upper triangular factor, or None if the matrix is not positive definite."""
    if 0 < len(matrix) <= _FEW:
        factor, failed = lapack.dpotrf(matrix.T)
        return None if failed else np.asarray(factor)
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None


def solve_upper(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with an upper triangular matrix, or with its transpose."""
    if not right.size:
        return right
    factor = np.asfortranarray(factor)
    return np.array([blas.dtrsv(factor, column, trans=transposed) for column in right.T]).T


def triangular_factor(blocks: Callable[[], Iterable[Array]]) -> Array:
    """The upper triangular R with ``RᵀR = Σ X Xᵀ`` over the blocks X, which may be made twice.

    Normal equations are several times faster than QR. Where they lose accuracy, they still show
    the axes on which a second pass keeps it.
    """
    products: Array = np.asarray(sum(block @ block.T for block in blocks()))
    factor = cholesky(products)
    if factor is not None and (factor.diagonal() > SAFE_PIVOT * np.sqrt(products.diagonal())).all():
        return factor
    sizes, axes, norms = _principal_axes(products)
    mixing = axes / (sizes[:, None] * norms)
    turned = (mixing @ block for block in blocks())
    squares, finer = _eigen(np.asarray(sum(block @ block.T for block in turned)))
    root = np.sqrt(squares.clip(0))[:, None] * finer * sizes @ axes * np.sqrt(products.diagonal())
    return np.asarray(np.linalg.qr(root, mode="r"))


def covariance_root(covariance: Array) -> Array:
    """A lower Cholesky factor, also of a covariance that is singular to rounding."""
    floor = RANK_TOLERANCE * np.abs(covariance.diagonal()) + NEGLIGIBLE_VARIANCE
    while (factor := cholesky(covariance + np.diag(floor))) is None and np.isfinite(floor).all():
        floor = floor * _FLOOR_GROWTH
    return np.diag(floor) if factor is None else factor.T


def whitener_of(covariance: Array) -> Array:
    """The matrix that makes channels uncorrelated and equally loud, and keeps their loss."""
    if len(covariance) == 1:
        return np.ones((1, 1))
    return np.linalg.inv(covariance_root(covariance) / np.sqrt(loss_of(covariance)))


def loss_of(covariance: Array) -> float:
    """The variance of one channel, or ``det(covariance)^(1/channels)`` of several."""
    if len(covariance) == 1:
        return float(covariance[0, 0]) + NEGLIGIBLE_VARIANCE
    return float(np.exp(2 * np.log(covariance_root(covariance).diagonal()).mean()))


def mixed(matrix: Array, signals: Array) -> Array:
    """A whitener, or its inverse, applied to signals. One channel needs none."""
    return signals if len(matrix) == 1 else matrix @ signals


def gram(signals: Array) -> Array:
    """The matrix ``signals @ signals.T``, without waking BLAS's threads for one long signal."""
    if len(signals) == 1:
        return np.asarray(np.einsum("it,jt->ij", signals, signals))
    return np.asarray(signals @ signals.T)


def deviation(root: Array, derivative: Array) -> Array:
    """The standard error of a quantity. `root` is a square root of the coefficients' covariance."""
    if not root.size:
        return np.zeros(derivative.shape[1:])
    return np.asarray(np.linalg.norm(np.tensordot(root.T, derivative, 1), axis=0))
