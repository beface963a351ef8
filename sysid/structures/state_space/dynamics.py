"""The predictor of a state-space system on a complete stretch, in the system's own form."""

from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.algebra.recursion import memory, observability, states_of
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.structures.state_space.objective import stretch_of
from sysid.structures.state_space.system import StateSpaceSystem

_FADED = 1e-16  # of a free response


class Filtered(NamedTuple):
    """The innovations from the best initial state, and the state after the last sample."""

    errors: Array
    state: Array


def filtered_states(system: StateSpaceSystem, experiment: Experiment, whitener: Array) -> Filtered:
    (A, B, C, D) = system.predictor()
    z = stretch_of(experiment, system.layout.delays, "estimate").z
    unexplained = z[: len(C)] - D @ z[len(C) :]
    forcing = np.pad(B @ z, [(0, 0), (0, 1)])
    free = observability(A, whitener @ C, memory(A, _FADED, z.shape[1])).T
    head = unexplained[:, : free.shape[-1]] - C @ states_of(A, forcing[:, : free.shape[-1]])
    x = states_of(A, forcing, regress(free.reshape(len(A), -1), (whitener @ head).ravel()))
    return Filtered(unexplained - C @ x[:, :-1], x[:, -1])


def continued(system: StateSpaceSystem, state: Array, u: Array, steps: int) -> Array:
    """The outputs from `state` on with no more noise, for the last `steps` samples of u."""
    A, B, C, D, _ = system.layout.matrices(system.coefficients)
    future = system.shifted(u)[:, -steps:]
    return np.asarray(C @ states_of(A, B @ future, state) + D @ future)
