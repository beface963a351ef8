"""A state-space model on records with gaps, or on many short ones.

The exact likelihood of such records is that of the equivalent ARMAX model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.least_squares import whitener_of
from sysid.arrays import Array
from sysid.estimation import thresholds
from sysid.pem.fit import Fit
from sysid.pem.objective import Objective, Sandwich
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.pem.sandwich import ColouredSandwich
from sysid.structures.state_space.armax_form import ArmaxForm
from sysid.structures.state_space.objective import (
    OFF_THE_FLOOR,
    coordinates_at,
    pole_penalty,
    slowest_pole,
    stable_directions,
    with_best_gains,
    with_pole_penalty,
)
from sysid.structures.state_space.predictor_form import (
    LocalCoordinates,
    PredictorForm,
    parameter_count,
)

_STEP = 1e-6  # of a central difference, in output-normal coordinates of signals of unit size


@dataclass(frozen=True)
class ArmaxErrors:
    """The errors of the model at the origin of `coordinates`."""

    coordinates: LocalCoordinates
    errors: PredictionErrors
    theta: Array
    loss: float  # with the penalty for poles near the unit circle


class ThroughArmax(Objective[ArmaxErrors]):
    """The exact likelihood of the models near `form`, in the coordinates of complete records."""

    def __init__(self, problem: Problem, form: PredictorForm) -> None:
        delays = problem.layout.input_delays
        self._armax = ArmaxForm(form, delays)
        self._feeds_through = np.array(delays, int) == 0
        self.problem = problem.with_layout(self._armax.layout)
        self.states = len(form.A)
        self._limit = slowest_pole(problem.samples)

    @property
    def values(self) -> int:
        return self.problem.values

    @property
    def nuisances(self) -> int:
        return self.problem.nuisances

    @cached_property
    def basis(self) -> Array:
        outputs = self.problem.layout.outputs
        return np.eye(parameter_count(self.states, outputs, self._feeds_through))

    @property
    def is_affordable(self) -> bool:
        """Whether a step is quick enough, as each coefficient of A and C takes a Kalman filter."""
        layout = self.problem.layout
        band = layout.outputs * (layout.degree["C"] + 1)
        work = layout.size * self.problem.samples * layout.outputs * band**2
        return work <= thresholds.AFFORDABLE_GAPS

    def errors(
        self, form: PredictorForm, whitener: Array, clip: bool = False
    ) -> ArmaxErrors | None:
        coordinates = coordinates_at(form, whitener, self._feeds_through, self._limit, clip)
        errors = coordinates and self.problem.errors(
            self._armax.coefficients(coordinates.form), whitener, clip
        )
        if not (coordinates and errors):
            return None
        loss = errors.loss * math.exp(pole_penalty(coordinates, self.problem.samples) / self.values)
        return ArmaxErrors(coordinates, errors, np.zeros(len(self.basis)), loss)

    def evaluate(self, theta: Array, previous: ArmaxErrors) -> ArmaxErrors | None:
        errors, has_gaps = previous.errors, self.problem.predictor.has_gaps
        whitener = errors.whitener if has_gaps else whitener_of(errors.covariance)
        trial = self.errors(previous.coordinates.moved(theta), whitener, clip=True)
        if trial is None or trial.loss < OFF_THE_FLOOR * previous.loss:
            return trial
        form = with_best_gains(trial.coordinates, self.linearise(trial))
        return self.errors(form, whitener, clip=True)

    def linearise(self, errors: ArmaxErrors) -> Array:
        of_armax = self.problem.linearise(errors.errors)
        factor = _in_coordinates(of_armax, self._jacobian(errors.coordinates))
        return with_pole_penalty(factor, errors.coordinates, self.problem.samples, errors.loss)

    def directions(self, errors: ArmaxErrors, factor: Array) -> Array:
        return stable_directions(errors.coordinates, self._limit, factor)

    def sandwich(self, errors: ArmaxErrors) -> Sandwich | None:
        if not errors.errors.colour.order:
            return None
        coloured = ColouredSandwich(self.problem.predictor, errors.errors)
        return _LocalSandwich(coloured, self._jacobian(errors.coordinates))

    def _jacobian(self, coordinates: LocalCoordinates) -> Array:
        moved = (map(coordinates.moved, size * self.basis) for size in (_STEP, -_STEP))
        after, before = (np.array([*map(self._armax.coefficients, x)]) for x in moved)
        return np.asarray((after - before).T / (2 * _STEP))


GappyFit: TypeAlias = Fit[ThroughArmax, ArmaxErrors]


class _LocalSandwich:
    def __init__(self, coloured: ColouredSandwich, jacobian: Array) -> None:
        self._coloured, self._jacobian = coloured, jacobian
        self.factor = _in_coordinates(coloured.factor, jacobian)

    def around(self, root: Array) -> Array:
        return np.asarray(root @ self._coloured.score_root(self._jacobian @ root))


def _in_coordinates(factor: Array, jacobian: Array) -> Array:
    return np.asarray(np.linalg.qr(factor @ block_diag(jacobian, 1), mode="r"))


def with_predictions(problem: Problem, errors: PredictionErrors) -> Problem:
    """The problem with each gap closed by the prediction that comes with `errors`."""
    experiments = []
    for part, run in zip(problem.experiments, errors.runs, strict=True):
        y = part.y.copy()
        level = errors.constants[:, None] if problem.offset else 0
        y[:, -run.y.shape[1] :] = run.y + level * (problem.initial != "estimate")
        experiments.append(part._replace(y=np.where(part.mask, part.y, y), observed=None))
    return replace(problem, experiments=experiments)
