"""The end of a descent: a parameter vector, why it stopped there, and its covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from sysid.arrays import Array
from sysid.pem import covariance
from sysid.pem.objective import EXACT, E, Evaluation, Objective

AnyObjective = TypeVar("AnyObjective", bound=Objective[Any])
Objective_co = TypeVar("Objective_co", bound=Objective[Any], covariant=True)


class Stop(Enum):
    CONVERGED = "converged"
    EXACT = "the model fits the record exactly"
    STALLED = "no step lowers the loss"
    LIMIT = "max_iter reached"
    POLISH_LIMIT = "the polish reached its limit of steps"
    STEPS_DONE = "max_iter weighted steps taken"

    def unless_exact(self, errors: Evaluation) -> "Stop":
        return Stop.EXACT if errors.loss < EXACT else self

    @property
    def has_converged(self) -> bool:
        return self in (Stop.CONVERGED, Stop.EXACT)

    @property
    def is_solution(self) -> bool:
        return self not in (Stop.LIMIT, Stop.POLISH_LIMIT, Stop.STALLED)


@dataclass(frozen=True, eq=False)
class Fit(Generic[Objective_co, E]):
    """Where an objective was minimised, after so many Gauss-Newton `steps`."""

    objective: Objective_co
    errors: E
    steps: int
    stop: Stop
    factor: Array | None = None  # the linearisation at `errors`, or a negligible step before

    @property
    def theta(self) -> Array:
        return self.errors.theta

    @property
    def loss(self) -> float:
        return self.errors.loss

    @property
    def exact(self) -> bool:
        return self.loss < EXACT

    @property
    def inflation(self) -> float:
        """What makes the loss an unbiased variance."""
        return self.objective.inflation(self.objective.basis.shape[1])

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance of θ: ``σ² (ψᵀψ)⁻¹``, or its sandwich form."""
        objective, basis = self.objective, self.objective.basis
        if not basis.size:
            return basis
        sandwich = objective.sandwich(self.errors)
        factor = sandwich.factor if sandwich else self.factor
        if factor is None:
            factor = objective.linearise(self.errors)
        noise = math.sqrt(self.loss * self.inflation)
        sizes = objective.sizes(self.errors)[:, None]
        least = noise / covariance.UNDETERMINED * np.abs(basis / sizes).max(axis=0)
        root, unknown = covariance.inverse_root(factor, basis, least, objective.singular)
        if sandwich and root.size:
            root = sandwich.around(root)
        return sizes * covariance.with_undetermined(root * noise / sizes, unknown / sizes)


def mixed_root(
    theta: Array, means: Sequence[Array], roots: Sequence[Array], deviances: Array
) -> Array:
    """A root of the mean squared error of `theta`, if any of several estimates may be right."""
    weights = np.exp((deviances.min() - deviances) / 2)
    parts = zip(weights / weights.sum(), means, roots, strict=True)
    columns = np.hstack([math.sqrt(w) * np.c_[root, mean - theta] for w, mean, root in parts])
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T
