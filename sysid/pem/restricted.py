"""The restricted likelihood's correction of a drifting noise model.

The offset, the initial states and the plant each take up some noise, and a slow plant takes it at
the lowest frequencies, which makes drifting noise look faster than it is. The restricted
likelihood allows for that by the log-determinant of their regressors' normal matrix.
"""

import numpy as np

from sysid.algebra.filters import delayed, divide, on_channel, ratio
from sysid.algebra.least_squares import mixed
from sysid.algebra.polynomials import radius
from sysid.arrays import Array
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sensitivity import Regression

_DRIFTING = 0.92  # a faster noise pole spreads over too wide a band for a few regressors to thin
_NEGLIGIBLE = 0.25  # standard errors; such a bias takes 95 % intervals down to 94.3 %
_HALVINGS = 10  # of a step that would make the noise unstable


def restricted_step(predictor: Predictor, errors: PredictionErrors, root: Array) -> Array | None:
    """Newton's step from the likelihood's minimum, or None if it would not matter.

    `root` is a square root of the covariance of θ.
    """
    layout = predictor.layout
    slowest = radius(errors.polynomials.D)
    if not _DRIFTING < slowest < 1 or layout.free_noise or predictor.burn_in:
        return None
    regressors = predictor.nuisances + predictor.mask("BF").sum()
    if regressors * np.sqrt(2 / (predictor.samples * (1 - slowest))) < _NEGLIGIBLE:
        return None  # even if they all lay in the pole's band
    in_errors = -root.T @ _half_gradient(predictor, errors)
    step = root @ in_errors
    is_noise = predictor.mask("CD")
    if (np.abs(step) <= _NEGLIGIBLE * np.linalg.norm(root, axis=1))[is_noise].all():
        return None
    for _ in range(_HALVINGS):
        if radius(layout.polynomials(errors.theta + step).D) < 1:
            return np.asarray(step)
        step /= 2
    return None


def _half_gradient(predictor: Predictor, errors: PredictionErrors) -> Array:
    """Half the gradient of ``log det(ZᵀZ)`` by C and D, which whiten the regressors Z.

    It is the trace, over an orthonormal basis of Z, of the relative change in the whitening.
    """
    _, _, C, D, _ = errors.polynomials
    gradient = np.zeros(len(errors.theta))
    colouring = np.linalg.inv(errors.whitener)
    for basis in Regression(predictor, errors, "BF").orthonormal_regressors():
        e = mixed(colouring, basis)
        sources = {"C": -e, "D": ratio(C, D, e)}
        for letter, i, j, lags, place in predictor.layout.terms_of("CD"):
            signals = np.array([on_channel(i, len(C), x) for x in sources[letter][:, j]])
            change = mixed(errors.whitener, divide(C, signals))
            gradient[place] += [np.vdot(basis, delayed(change, lag)) for lag in lags]
    return gradient
