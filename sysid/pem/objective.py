"""The seam between a kind of data and the one descent and the one covariance."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from sysid.arrays import Array
from sysid.pem.covariance import SINGULAR

EXACT = 1e-13
"""A loss this small, on signals of unit size, means data without noise."""

_LEAST_FREEDOM = 0.5  # degrees of freedom left to a fit that has used up all its errors


class Evaluation(Protocol):
    """The errors of one parameter vector. An objective keeps in it whatever else it needs."""

    @property
    def theta(self) -> Array: ...

    @property
    def loss(self) -> float:
        """The mean square of the errors."""


class Sandwich(Protocol):
    """The correction of ``(ψᵀψ)⁻¹`` for errors that are correlated."""

    @property
    def factor(self) -> Array:
        """The triangular factor of the regression, as from `Objective.linearise`."""

    def around(self, root: Array) -> Array:
        """A root of the covariance for errors of unit variance, from one of ``(ψᵀψ)⁻¹``."""


E = TypeVar("E", bound=Evaluation)


class Objective(ABC, Generic[E]):
    """A sum of squared errors e(θ), with ``ψ = -∂e/∂θ``."""

    singular: ClassVar[float] = SINGULAR

    @property
    @abstractmethod
    def values(self) -> int:
        """How many scalar errors there are."""

    @property
    @abstractmethod
    def basis(self) -> Array:
        """The moves of θ that keep the constraints, as columns."""

    @abstractmethod
    def evaluate(self, theta: Array, previous: E) -> E | None:
        """The errors at `theta` or at an admissible point close to it; None if there is none."""

    @abstractmethod
    def linearise(self, errors: E) -> Array:
        """The upper triangular R with ``RᵀR = [ψ e]ᵀ [ψ e]``."""

    @property
    def nuisances(self) -> int:
        """How many further unknowns, such as initial states, each evaluation solves for."""
        return 0

    def directions(self, errors: E, factor: Array) -> Array:
        """The part of `basis` that the next step may use."""
        return self.basis

    def sizes(self, errors: E) -> Array:
        """The natural size of each parameter, beside which its error is large or small."""
        return np.ones(len(errors.theta))

    def sandwich(self, errors: E) -> Sandwich | None:
        """The correction of the covariance for correlated errors; None if there is none."""
        return None

    def inflation(self, parameters: int = 0) -> float:
        """What makes a mean square an unbiased variance, after nuisances and `parameters`."""
        return unbiasing(self.values, self.nuisances + parameters)


def unbiasing(values: int, unknowns: int) -> float:
    """The errors over their degrees of freedom."""
    return values / max(values - unknowns, _LEAST_FREEDOM)
