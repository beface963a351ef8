"""A model's step responses, by which its uncertainty and its difference from others are judged."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.arrays import TINY, Array
from sysid.estimation.scaling import Scaling
from sysid.model.estimate import Estimate
from sysid.pem.problem import Problem

UNDETERMINED = 0.3
"""The `uncertainty` at which a response may as well be nothing."""

_SETTLING = 4  # time constants that are judged, or one if it grows; at most half the record
_WEAK = 1 / 3  # of an output's responses; a weaker one need not be known as well as the rest
_FEWEST, _MOST = 5, 5000  # samples


class Steps:
    """A model's responses to a step of the usual size on each input, judged by output."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._estimate = estimate
        self._u_size = Scaling(problem, "estimate").u_size
        decay = -np.log(max(estimate.system.radius(), TINY))
        settled = (_SETTLING if decay > 0 else 1) / (abs(decay) + TINY)
        settled = min(settled, problem.longest / 2, _MOST)
        self.horizon = int(estimate.system.delays.max() + max(settled, _FEWEST))
        self._own = self._responses(estimate.system)

    @cached_property
    def uncertainty(self) -> Array:
        """For each output, the largest standard error of a response, relative to its size."""
        system, root = self._estimate.system, self._estimate.system_root
        errors = [deviation(root, system.simulation_derivative(u)) for u in self._inputs()]
        sizes = np.maximum(np.linalg.norm(self._own, axis=2).T, _WEAK * _sizes(self._own))
        return np.asarray(np.max((np.linalg.norm(errors, axis=2) + TINY) / (sizes + TINY), axis=0))

    def gap(self, other: System, rows: slice) -> Array:
        """The relative distance from the responses of a system that has only these outputs."""
        own = self._own[rows]
        return np.asarray(_sizes(self._responses(other) - own) / (_sizes(own) + TINY))

    def _inputs(self) -> Iterator[Array]:
        return (np.outer(x, np.ones(self.horizon)) for x in np.diag(self._u_size))

    def _responses(self, system: System) -> Array:
        """The step responses of a system, as ``(output, input, time)``."""
        return np.stack([system.simulated(u) for u in self._inputs()], axis=1)


def _sizes(responses: Array) -> Array:
    return np.asarray(np.sqrt((responses**2).sum(axis=(1, 2))))
