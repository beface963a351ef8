"""The seam for a plant that polynomials cannot compute, beside a polynomial noise model.

θ is the coefficients of C and D, and then the plant's parameters.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sysid.arrays import Array


class Drive(NamedTuple):
    """The inputs of one experiment, of which the outputs are wanted from sample `start` on."""

    u: Array
    start: int
    is_settled: bool  # the plant starts in equilibrium with the first inputs
    is_known: bool  # the state is that equilibrium, or zero
    position: int  # among the experiments


class Response(Protocol):
    """A plant at one θ."""

    @property
    def memory(self) -> float:
        """The samples for which its free responses last."""

    def output(self, drive: Drive) -> Array:
        """The outputs ``(output, time)``, without any free response."""

    def free(self, length: int) -> Array:
        """What an initial state adds, which the predictor solves for: ``(state, output, time)``."""

    def derivative(self, drive: Drive, amounts: Array | None) -> Array:
        """The derivative ``(parameter, output, time)``, with these amounts of free response."""


class Plant(Protocol):
    @property
    def size(self) -> int:
        """How many parameters it has."""

    @property
    def states(self) -> Sequence[int]:
        """The number of free responses on each output."""

    @property
    def integrators(self) -> Sequence[int]:
        """The power of time with which each output grows under a constant input."""

    def at(self, parameters: Array) -> Response: ...

    def admissible(self, parameters: Array) -> Array:
        """The nearest parameters that can be simulated."""

    def normals(self, parameters: Array) -> Iterable[Array]:
        """The outward direction of each bound that they are at."""

    def sizes(self, parameters: Array) -> Array:
        """The natural size of each."""

    def radius(self, parameters: Array) -> float:
        """The largest modulus of its sampled poles."""


class Predictions:
    """A `Plant` that stands for any predictor at one θ, by its outputs and their derivatives.

    It lets the checks of a linear model's errors serve a model that has a predictor of its own.
    """

    memory = 0.0

    def __init__(
        self, outputs: Sequence[Array], slopes: Sequence[Array], size: int, radius: float
    ) -> None:
        """`outputs` and `slopes` hold one entry for each experiment."""
        self._outputs, self._slopes, self.size, self._radius = outputs, slopes, size, radius
        self.states = self.integrators = [0] * len(outputs[0])

    def at(self, parameters: Array) -> Response:
        return self

    def output(self, drive: Drive) -> Array:
        return self._outputs[drive.position][:, drive.start :].copy()

    def free(self, length: int) -> Array:
        return np.empty((0, len(self.states), length))

    def derivative(self, drive: Drive, amounts: Array | None) -> Array:
        return self._slopes[drive.position][..., drive.start :]

    def admissible(self, parameters: Array) -> Array:
        return parameters

    def normals(self, parameters: Array) -> Iterable[Array]:
        return ()

    def sizes(self, parameters: Array) -> Array:
        return np.ones(self.size)

    def radius(self, parameters: Array) -> float:
        return self._radius
