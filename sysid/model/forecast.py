"""The outputs after a record's end."""

from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, carried_over, divide, filtered, product
from sysid.algebra.least_squares import covariance_root
from sysid.arrays import Array, squeezed
from sysid.data.experiments import Experiment
from sysid.errors import DataError
from sysid.model.simulation import Dynamics
from sysid.pem.kalman import KalmanFilter
from sysid.structures.continuous.system import ContinuousSystem
from sysid.structures.state_space.dynamics import continued, filtered_states
from sysid.structures.state_space.system import StateSpaceSystem


class Forecast(NamedTuple):
    """The outputs after a record's end, and an interval for the noise yet to come."""

    mean: Array
    lower: Array
    upper: Array


def forecast(dynamics: Dynamics, y: Array, u: Array, future: Array, quantile: float) -> Forecast:
    *_, (part, experiment, rest) = dynamics.experiments(y, u)
    if part.stop < y.shape[1]:
        raise DataError(
            "The record ends where an input is missing, or too soon after that; forecast from "
            f"data[:{part.stop}]."
        )
    steps = future.shape[1]
    resting = dynamics.resting(rest, experiment.y.shape[1] + steps)[:, -steps:]
    mean = _mean(dynamics, experiment, future - rest[:, None]) + resting
    margin = quantile * np.sqrt(_variance(dynamics, experiment, steps))
    return Forecast(*map(squeezed, (mean, mean - margin, mean + margin)))


def _mean(dynamics: Dynamics, experiment: Experiment, future: Array) -> Array:
    """Continue each of the predictor's recursions, with no more noise."""
    steps = future.shape[1]
    inputs = np.hstack([experiment.u, future])
    ahead = 0
    if isinstance(dynamics.system, StateSpaceSystem) and experiment.observed is None:
        state = filtered_states(dynamics.system, experiment, dynamics.whitener).state
        return continued(dynamics.system, state, inputs, steps)
    if isinstance(dynamics.system, ContinuousSystem):
        (run,) = dynamics.errors(_with_gap_after(experiment, inputs, steps)).runs
        return run.y[:, -steps:]
    A, B, C, D, F = dynamics.in_polynomials.polynomials
    if experiment.observed is not None:
        # The first samples to come are gaps like any other. After them, no innovation lingers.
        ahead = min(steps, max(A.shape[-1] + D.shape[-1] - 1, C.shape[-1]))
        experiment = _with_gap_after(experiment, inputs, ahead)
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


def _with_gap_after(experiment: Experiment, inputs: Array, samples: int) -> Experiment:
    later = [(0, 0), (0, samples)]
    y = np.pad(experiment.y, later, mode="edge")
    observed = np.pad(experiment.mask, later)
    return Experiment(y, inputs[:, : y.shape[1]], observed=observed)


def _continued(P: Array, past: Array, forcing: Array) -> Array:
    """Solve ``P x = forcing`` onwards from the `past` of x."""
    return divide(P, forcing - carried_over(P, past, forcing.shape[-1]))


def _variance(dynamics: Dynamics, experiment: Experiment, steps: int) -> Array:
    """Of the noise to come, and of what recent gaps have left unknown."""
    A, _, C, D, _ = dynamics.noise_polynomials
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
