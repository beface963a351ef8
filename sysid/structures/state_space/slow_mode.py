"""A start with one more state, for a weak and slow mode that outlasts the high-order model."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import chdtri

from sysid.algebra.least_squares import orthonormal
from sysid.arrays import Array
from sysid.estimation.thresholds import SLOW_MODE_LEVEL, SLOW_MODES
from sysid.structures.state_space.objective import Innovations, StateSpaceObjective, with_best_gains
from sysid.structures.state_space.predictor_form import PredictorForm


def slow_responses(errors: Innovations) -> list[tuple[float, Array]]:
    """Poles whose lag of the inputs explains some of the errors, each with a column of C."""
    D = errors.coordinates.form.D
    inputs = [x.signals[len(x.signals) - D.shape[1] :] for x in errors.trajectories]
    whitened = np.hstack([x.errors for x in errors.trajectories])
    longest, found = max(x.shape[1] for x in inputs), []
    for pole in np.exp(-np.array(SLOW_MODES) / longest) if D.size else ():
        lagged = np.hstack([lfilter([0, 1], [1, -pole], u) for u in inputs])
        basis = orthonormal(lagged - lagged.mean(axis=1, keepdims=True))[0]
        explained = whitened @ basis.T / whitened.std()
        if np.sum(explained**2) > chdtri(D.size, SLOW_MODE_LEVEL):
            direction = np.linalg.svd(explained)[0][:, :1]
            found.append((pole, np.linalg.solve(errors.coordinates.whitener, direction)))
    return found


def with_slow_mode(
    errors: Innovations, responses: list[tuple[float, Array]], objective: StateSpaceObjective
) -> Iterator[PredictorForm]:
    """Starts for an `objective` that has one state more than the model behind `errors`."""
    A, B, C, D = errors.coordinates.form
    for pole, column in responses:
        form = PredictorForm(block_diag(A, pole), np.pad(B, [(0, 1), (0, 0)]), np.c_[C, column], D)
        if larger := objective.errors(form, errors.coordinates.whitener):
            yield with_best_gains(larger.coordinates, objective.linearise(larger))
