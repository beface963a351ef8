"""The covariance of a prediction-error estimate whose residuals are coloured."""

from collections.abc import Iterable

import numpy as np

from sysid.algebra.filters import divide
from sysid.algebra.least_squares import covariance_root, gram
from sysid.algebra.polynomials import radius
from sysid.arrays import Array
from sysid.pem.colour import Colour
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sensitivity import Regression

_AFFORDABLE = 10**6  # samples times parameters; beyond it the exact curvature adds nothing
_STEP_IN_ERRORS = 1e-3  # a difference over this many standard errors sees only the curvature
_STEP_IN_THETA = 1e-5  # and keeps an ill-determined pole from leaving the unit circle
_CURVATURES = (0.25, 1.5)  # relative to ψᵀψ; outside these the fit is at no quadratic minimum


def score_covariance(colour: Colour, slopes: Iterable[Array]) -> Array:
    """The covariance of ``ψᵀe`` for errors of this colour, from each experiment's ψ."""
    noise, order = colour.models, colour.order
    A = noise.model(order).A
    # Drifting residuals can give a root on the unit circle, which no finite record supports.
    limit = 1 - 1 / noise.rows
    A = A * (limit / max(radius(A), limit)) ** np.arange(A.shape[-1])
    innovation = covariance_root(noise.covariances[order])
    adjoints = (innovation.T @ divide(A.transpose(1, 0, 2), x[..., ::-1]) for x in slopes)
    return np.asarray(sum(gram(x.reshape(len(x), -1)) for x in adjoints))


class ColouredSandwich:
    """The covariance ``H⁻¹ cov(ψᵀe) H⁻¹``, with an autoregressive model of the errors e."""

    def __init__(self, predictor: Predictor, errors: PredictionErrors) -> None:
        self._predictor, self._errors = predictor, errors
        self._regression = Regression(predictor, errors)
        self.factor = self._regression.factor()

    def around(self, root: Array) -> Array:
        score = self.score_root(root)
        has_curvature = self._errors.colour.is_strong and self._predictor.layout.degree["F"]
        if has_curvature and self._predictor.samples * len(root) <= _AFFORDABLE:
            root = self._with_true_curvature(root)
        return np.asarray(root @ score)

    def score_root(self, root: Array) -> Array:
        """A root of the covariance of ``rootᵀ ψᵀ e``."""
        total = score_covariance(self._errors.colour, self._regression.combined(root))
        if self._predictor.has_gaps:
            total += gram(root.T @ self._regression.variance_rows[self._regression.offsets : -1])
        return covariance_root(total)

    def _with_true_curvature(self, root: Array) -> Array:
        """The root ``H⁻¹ ψᵀψ root``, with the Hessian H from differences of the gradient.

        ψᵀψ leaves out the errors times their second derivatives. White errors average that away,
        but loud coloured ones do so slowly, and intervals built on ψᵀψ then cover too seldom.
        """
        predictor, errors = self._predictor, self._errors

        def gradient(R: Array) -> Array:
            return np.asarray(-R[:, -1] @ R[:, :-1] @ root)

        def change(move: Array) -> Array:
            moved = predictor.errors(errors.theta + move, errors.whitener)
            moved_factor = Regression(predictor, moved).factor()
            return np.asarray(gradient(moved_factor) - gradient(self.factor))

        by_errors = _STEP_IN_ERRORS * np.sqrt(errors.loss)
        steps = np.minimum(by_errors, _STEP_IN_THETA / np.abs(root).max(axis=0))
        hessian = np.array([change(move) for move in (root * steps).T]) / steps[:, None]
        if not np.isfinite(hessian).all():
            return root
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return np.asarray(root @ (vectors / values.clip(*_CURVATURES)) @ vectors.T)
