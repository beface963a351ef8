"""The best fit whose plant is stable, by a penalty on the poles beyond a radius."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.objective import Objective

Poles = Callable[[Any], tuple[Array, Array]]
"""The plant's poles at some errors, and their derivatives as ``(parameter, pole)``."""

_FIRST, _GROWTH, _ROUNDS = 0.1, 10.0, 30  # of the penalty, in shares of the loss at the start
_STEPS = 60  # in each round, which begins close to its minimum


class _Penalised(NamedTuple):
    theta: Array
    loss: float
    own: Any  # the errors without the penalty
    excess: Array  # of each pole's modulus, times the weight


@dataclass(frozen=True)
class _WithPenalty(Objective[_Penalised]):
    """An objective with a further error for each pole beyond the radius."""

    plain: Objective[Any]
    poles: Poles
    radius: float
    weight: float

    @property
    def values(self) -> int:
        return self.plain.values

    @property
    def basis(self) -> Array:
        return self.plain.basis

    def of(self, errors: Any) -> _Penalised:
        excess = self.weight * np.maximum(np.abs(self.poles(errors)[0]) - self.radius, 0)
        return _Penalised(errors.theta, errors.loss + excess @ excess / self.values, errors, excess)

    def evaluate(self, theta: Array, previous: _Penalised) -> _Penalised | None:
        errors = self.plain.evaluate(theta, previous.own)
        return self.of(errors) if errors else None

    def linearise(self, errors: _Penalised) -> Array:
        poles, derivative = self.poles(errors.own)
        beyond = errors.excess > 0
        slopes = self.weight * (derivative * np.abs(poles) / poles).real[:, beyond]
        rows = np.column_stack([-slopes.T, errors.excess[beyond]])
        return np.asarray(np.linalg.qr(np.vstack([self.plain.linearise(errors.own), rows]), "r"))

    def directions(self, errors: _Penalised, factor: Array) -> Array:
        return self.plain.directions(errors.own, factor)


def stabilised(fit: Fit[Any, Any], poles: Poles, samples: int) -> Fit[Any, Any]:
    """The fit with its unstable poles pulled in, to a time constant as long as the record.

    It is the very same fit if there are none.
    """

    def largest(errors: Any) -> float:
        return float(np.abs(poles(errors)[0]).max(initial=0))

    if largest(fit.errors) < 1:
        return fit
    errors, steps, radius = fit.errors, fit.steps, 1 - 1 / samples
    first = np.sqrt(_FIRST * fit.objective.values * fit.loss) / (largest(errors) - radius)
    for weight in first * np.sqrt(_GROWTH) ** np.arange(_ROUNDS):
        objective = _WithPenalty(fit.objective, poles, radius, weight)
        found = descend(objective, objective.of(errors), _STEPS)
        errors, steps = found.errors.own, steps + found.steps
        if largest(errors) < (1 + radius) / 2:
            return Fit(fit.objective, errors, steps, Stop.CONVERGED)
    raise StructureError(
        "No stable model with these orders and constraints was found. The plant seems unstable; "
        "leave out Stable()."
    )
