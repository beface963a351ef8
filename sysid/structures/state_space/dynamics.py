"""Prediction by a state-space system in its own form, which is quicker than its ARMAX model."""

from functools import cached_property
from typing import cast

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.algebra.recursion import memory, observability, states_of
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.model.dynamics import Dynamics
from sysid.structures.state_space.objective import stretch_of
from sysid.structures.state_space.system import StateSpaceSystem

_FADED = 1e-16  # of a free response


class StateSpaceDynamics(Dynamics):
    """Uses the system's own predictor on every stretch that has no gap."""

    @cached_property
    def _own(self) -> StateSpaceSystem:
        """The system with all the states of its noise."""
        return cast(StateSpaceSystem, getattr(self.system, "innovation_form", self.system))

    def _predicted(self, experiment: Experiment, steps: int) -> Array:
        if experiment.observed is not None:
            return super()._predicted(experiment, steps)
        e, _ = self._filtered(experiment)
        return self.without_innovations(experiment.y[:, -e.shape[1] :], e, steps)

    def _continued(self, experiment: Experiment, inputs: Array, steps: int) -> Array:
        if experiment.observed is not None:
            return super()._continued(experiment, inputs, steps)
        A, B, C, D, _ = self._own.layout.matrices(self._own.coefficients)
        _, state = self._filtered(experiment)
        future = self._own.shifted(inputs)[:, -steps:]
        return np.asarray(C @ states_of(A, B @ future, state) + D @ future)

    def _filtered(self, experiment: Experiment) -> tuple[Array, Array]:
        """The innovations from the best initial state, and the state after the last sample."""
        A, B, C, D = self._own.predictor()
        z = stretch_of(experiment, self._own.layout.delays, "estimate").z
        unexplained = z[: len(C)] - D @ z[len(C) :]
        forcing = np.pad(B @ z, [(0, 0), (0, 1)])
        free = observability(A, self.whitener @ C, memory(A, _FADED, z.shape[1])).T
        head = unexplained[:, : free.shape[-1]] - C @ states_of(A, forcing[:, : free.shape[-1]])
        initial = regress(free.reshape(len(A), -1), (self.whitener @ head).ravel())
        x = states_of(A, forcing, initial)
        return unexplained - C @ x[:, :-1], x[:, -1]
