"""Fit a plant to a high-order model's response, so that its own noise model plays no part."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import svd
from scipy.special import chdtrc, ndtri

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import TINY, Array
from sysid.model.estimate import Estimate
from sysid.progress import advance, is_overdue
from sysid.wnsf.relation import Misfit

_STEPS = 40  # from a biased fit, ten usually do
_SETTLED = 0.01  # chi-squared; a step that gains less moves no parameter by a tenth of its error
_DAMPINGS = np.geomspace(1e-8, 1e2, 11)  # of the largest curvature, tried in turn
_RANK = 1e-7  # of the largest slope; a direction with less does not change the plant
_LEVEL = 0.01  # of the test; a false alarm costs only some accuracy
_LEAST_SHARE = 0.25  # of a variance; two estimates of it differ by nearly this much anyway
_VISIBLE = 0.005  # of the response; on a quiet record, rounding and the orders alone change it so
_POOR = 2.0  # times the misfit that chance leaves, which the weights know to a fifth


class Reduction(NamedTuple):
    """A plant that was fitted to a relation, beside the estimate that it started from."""

    estimate: Estimate
    p_value: float  # of the difference between the two, if both are unbiased
    change: float  # of the response, relative to its size where it is known best
    resolution: float  # the least such change that the relation would show
    is_poor: bool  # the plant's structure cannot meet the relation
    score: float  # its misfit with BIC's penalty, by which structures compare

    @property
    def differs(self) -> bool:
        """Whether the two differ visibly and beyond chance."""
        return self.p_value < _LEVEL and self.change > _VISIBLE


def reduced(estimate: Estimate, misfit: Misfit) -> Reduction:
    """The estimate with the plant that meets the relation best, and the same noise model."""
    search = _Search(estimate, misfit)
    if not search.basis.any():  # the constraints leave nothing of the plant free
        return Reduction(estimate, 1.0, 0.0, 0.0, False, search.cost(estimate.theta))
    theta, cost = search.minimum()
    response, derivative = search.linearised(theta)
    axes, sizes, _ = _principal(misfit.linearised(response, derivative)[1])
    spread = axes.T @ misfit.gradient_root(response, derivative) / sizes[:, None] ** 2
    of_plant, of_noise = search.basis @ axes @ _square(spread), estimate.root - search.basis
    first = estimate.system.frequency_response(misfit.angles)
    moved, whole = (misfit.linearised(response, x[None])[1] for x in (response - first, response))
    return Reduction(
        replace(estimate, theta=theta, root=_square(np.hstack([of_plant, of_noise]))),
        _hausman(search.cost(estimate.theta) - cost, sizes**2),
        float(np.linalg.norm(moved) / (np.linalg.norm(whole) + TINY)),
        float(ndtri(1 - _LEVEL / 2) / (np.linalg.norm(whole) + TINY)),
        cost > _POOR * misfit.expected,
        cost + np.log(estimate.report.samples) * len(sizes),
    )


def _hausman(lead: float, precisions: Array) -> float:
    """The p-value of a lead in chi-squared, by a fit with these `precisions` beside the other's.

    The variance of the difference of two fits is the difference of their variances. Where this fit
    is far the more precise, its own variance is used, since nothing is lost by taking it.
    """
    shares = np.abs(1 - precisions).clip(_LEAST_SHARE, 1)
    scale = np.sum(shares**2) / (shares.sum() + TINY)
    return float(chdtrc(shares.sum() / scale, max(lead, 0) / scale)) if len(shares) else 1.0


def _square(root: Array) -> Array:
    """A root of the same covariance, with no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


class _Search:
    """Levenberg and Marquardt's steps on the plant's parameters.

    They go along the root of the estimate's covariance, and so keep its constraints.
    """

    def __init__(self, estimate: Estimate, misfit: Misfit) -> None:
        self._estimate, self._angles, self._misfit = estimate, misfit.angles, misfit
        by_coefficient = np.einsum("kwij->k", abs(estimate.system.plant_response(self._angles)[1]))
        acts = by_coefficient @ np.abs(estimate.parametrisation.jacobian(estimate.theta))
        self.basis = estimate.root * (acts > 0)[:, None]
        self._is_stable = estimate.system.radius() <= 1 + ROOT_ROUNDING

    def linearised(self, theta: Array) -> tuple[Array, Array]:
        """The response, and its derivative along each column of the basis."""
        parametrisation = self._estimate.parametrisation
        response, derivative = parametrisation.system(theta).plant_response(self._angles)
        columns = parametrisation.jacobian(theta) @ self.basis
        return response, np.tensordot(columns.T, derivative, 1)

    def cost(self, theta: Array) -> float:
        """The misfit in chi-squared; infinite if a stable plant has turned unstable."""
        system = self._estimate.parametrisation.system(theta)
        if not system.is_admissible or (self._is_stable and system.radius() > 1 + ROOT_ROUNDING):
            return np.inf
        return self._misfit.chi_squared(system.frequency_response(self._angles))

    def minimum(self) -> tuple[Array, float]:
        theta, cost = self._estimate.theta, self.cost(self._estimate.theta)
        for _ in range(_STEPS):
            advance()
            errors, slopes = self._misfit.linearised(*self.linearised(theta))
            axes, sizes, rows = _principal(slopes)
            gains = sizes / (sizes**2 + _DAMPINGS[:, None] * sizes[:1] ** 2)
            thetas = theta + gains * (rows @ errors) @ (self.basis @ axes).T
            trials = ((self.cost(x), x) for x in thetas)
            last, (cost, theta) = cost, next((x for x in trials if x[0] < cost), (cost, theta))
            if last - cost < _SETTLED or is_overdue():
                break
        return theta, cost


def _principal(slopes: Array) -> tuple[Array, Array, Array]:
    """The singular vectors and values of the slopes, without those that change nothing."""
    # The default driver can fail to converge when many directions change next to nothing.
    axes, sizes, rows = svd(slopes, full_matrices=False, lapack_driver="gesvd")
    kept = sizes > _RANK * sizes[:1]
    return axes[:, kept], sizes[kept], rows[kept]
