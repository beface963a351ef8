"""The outputs after a record's end."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, carried_over, divide, filtered, product
from sysid.algebra.least_squares import covariance_root
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.kalman import KalmanFilter

if TYPE_CHECKING:
    from sysid.model.dynamics import Dynamics


class Forecast(NamedTuple):
    """The outputs after a record's end, and an interval for the noise yet to come."""

    mean: Array
    lower: Array
    upper: Array


def continued_polynomials(
    dynamics: Dynamics, experiment: Experiment, inputs: Array, steps: int
) -> Array:
    """The outputs after an experiment, by continuing each recursion of the predictor."""
    ahead = 0
    A, B, C, D, F = dynamics.in_polynomials.polynomials
    if experiment.observed is not None:
        # The first samples to come are gaps like any other. After them, no innovation lingers.
        ahead = min(steps, max(A.shape[-1] + D.shape[-1] - 1, C.shape[-1]))
        experiment = with_gap_after(experiment, inputs, ahead)
    errors = dynamics.errors(experiment)
    (past,), steps = errors.runs, steps - ahead
    first = past.y[:, past.y.shape[1] - ahead :]
    if not steps:
        return first
    total = _continued(D, past.disturbance(A), carried_over(C, errors.residuals()[0], steps))
    for (i, j), w in past.w.items():
        forcing = filtered(B[i, j], ONE, inputs[j, -steps - B.shape[-1] :])[-steps:]
        total[i] += _continued(F[i, j][None, None], w[None], forcing[None])[0]
    return np.hstack([first, _continued(A, past.y, total)])


def with_gap_after(experiment: Experiment, inputs: Array, samples: int) -> Experiment:
    """The experiment, lengthened by so many samples whose outputs are missing."""
    later = [(0, 0), (0, samples)]
    y = np.pad(experiment.y, later, mode="edge")
    observed = np.pad(experiment.mask, later)
    return Experiment(y, inputs[:, : y.shape[1]], observed=observed)


def _continued(P: Array, past: Array, forcing: Array) -> Array:
    """Solve ``P x = forcing`` onwards from the `past` of x."""
    return divide(P, forcing - carried_over(P, past, forcing.shape[-1]))


def forecast_variance(dynamics: Dynamics, experiment: Experiment, steps: int) -> Array:
    """The variance that comes from future noise, and from what recent gaps left unknown."""
    A, _, C, D, _ = dynamics.noise.polynomials
    h = dynamics.system.noise_pulses(steps)
    noise = dynamics.noise_covariance
    variance: Array = np.einsum("jit,jk,kit->it", h, noise, h).cumsum(axis=1)
    if experiment.observed is None:
        return variance
    sizes = np.sqrt(noise.diagonal())
    colouring = sizes[:, None] * covariance_root(noise / np.outer(sizes, sizes))
    observed = np.pad(experiment.observed, [(0, 0), (0, steps)])
    through_gaps = KalmanFilter(product(D, A), C, colouring, observed).prediction_variances()
    # The filter's figure levels off where an unstable plant's grows without bound.
    return np.asarray(np.fmax(variance, through_gaps[:, -steps:]))
