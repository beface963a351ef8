"""The prediction errors of a state-space model on complete records, as an objective.

With its initial state free, such a pole can fit noise by its free response alone. That draws a
least-squares fit to the unit circle, and pays for states that the plant does not have. The penalty
is a sum of squares, so it enters the descent as further errors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import gram, loss_of, orthonormal, regress, whitener_of
from sysid.algebra.recursion import memory, observability, states_of
from sysid.algebra.roots import eigenvalue_derivatives
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.pem.active_set import unblocked
from sysid.pem.objective import Objective
from sysid.structures.state_space.jacobian import Trajectory, linearised
from sysid.structures.state_space.predictor_form import (
    LocalCoordinates,
    PredictorForm,
    parameter_count,
)

_FADED = 1e-12  # of a free response; beside the noise, less cannot be seen
_SLOWEST = 0.3  # time constants in the record; a slower predictor could not be told from this
OFF_THE_FLOOR = 1.1  # times the loss; a step that costs less is merely too long
_QUIETEST = 1e-9  # of the loudest variance; one clean output must not make the loss zero
_NEAR = 1.1  # times the limit's distance from the unit circle, within which a pole is at it
_ABSURD = 1e12  # for a matrix entry, on signals of unit size
_ON_CIRCLE = 2.0  # times log N: once for the likelihood's determinant, once for finding its place
_FREE = 10.0  # time constants in the record, from which a pole costs nothing
_MOST_DECAY = 0.1  # per sample; a faster pole is free even in a very short record


class Stretch(NamedTuple):
    """An experiment's outputs, and below them its inputs shifted by their delays."""

    z: Array
    unknown_state: bool


@dataclass(frozen=True)
class Innovations:
    """The errors of one model, at its best initial states and offset."""

    coordinates: LocalCoordinates
    trajectories: list[Trajectory]
    offset: Array  # the outputs where the inputs are zero
    covariance: Array
    loss: float  # with the penalty for poles near the unit circle
    theta: Array  # zeros: every evaluation is the origin of its own coordinates

    def residuals(self) -> list[Array]:
        return [np.linalg.solve(self.coordinates.whitener, x.errors) for x in self.trajectories]

    def reduced(self, states: int) -> PredictorForm:
        """The model without the states that tell least about the outputs to come."""
        x = np.hstack([run.signals[: len(self.coordinates.form.A)] for run in self.trajectories])
        return self.coordinates.form.reduced(gram(x - x.mean(axis=1, keepdims=True)), states)


class StateSpaceObjective(Objective[Innovations]):
    """The volume of the errors' covariance, for models with so many `states`."""

    def __init__(
        self,
        states: int,
        experiments: Sequence[Experiment],
        delays: Sequence[int],
        initial: Initial,
        offset: bool,
    ) -> None:
        self.states = states
        self.outputs = len(experiments[0].y)
        self._offset = offset
        self.feeds_through = np.array(delays, int) == 0
        self._stretches = [stretch_of(x, delays, initial) for x in experiments]
        self.samples = sum(x.z.shape[1] for x in self._stretches)
        self.limit = slowest_pole(self.samples)

    @property
    def values(self) -> int:
        return self.samples * self.outputs

    @property
    def nuisances(self) -> int:
        unknown = sum(x.unknown_state for x in self._stretches)
        return self.states * unknown + self._offset * self.outputs

    @cached_property
    def basis(self) -> Array:
        return np.eye(parameter_count(self.states, self.outputs, self.feeds_through))

    def evaluate(self, theta: Array, previous: Innovations) -> Innovations | None:
        whitener = whitener_of(previous.covariance)
        trial = self.errors(previous.coordinates.moved(theta), whitener, clip=True)
        if trial is None or trial.loss < OFF_THE_FLOOR * previous.loss:
            return trial
        form = with_best_gains(trial.coordinates, self.linearise(trial))
        return self.errors(form, whitener, clip=True)

    def linearise(self, errors: Innovations) -> Array:
        factor = linearised(errors.coordinates, errors.trajectories)
        return with_pole_penalty(factor, errors.coordinates, self.samples, errors.loss)

    def directions(self, errors: Innovations, factor: Array) -> Array:
        return stable_directions(errors.coordinates, self.limit, factor)

    def errors(
        self, form: PredictorForm, whitener: Array, clip: bool = False
    ) -> Innovations | None:
        """The errors of the predictor made stable; None if it is no usable model."""
        coordinates = coordinates_at(form, whitener, self.feeds_through, self.limit, clip)
        if coordinates is None:
            return None
        runs = [_Run(coordinates, x, self._offset, self._at_output) for x in self._stretches]
        constants = np.zeros(self.outputs)
        if self._offset:
            products = np.asarray(sum(gram(run.projected) for run in runs))
            constants = regress(products[1:, 1:], products[1:, 0])
        trajectories = [run.trajectory(constants) for run in runs]
        colouring = np.linalg.inv(whitener)
        covariance = colouring @ sum(gram(x.errors) for x in trajectories) @ colouring.T
        covariance /= self.samples
        covariance += _QUIETEST * covariance.diagonal().max() * np.eye(self.outputs)
        if not np.isfinite(covariance).all():
            return None
        offset = constants if self._at_output else _sustained(coordinates.form, constants)
        origin = np.zeros(len(self.basis))
        loss = loss_of(covariance) * math.exp(pole_penalty(coordinates, self.samples) / self.values)
        return Innovations(coordinates, trajectories, offset, covariance, loss, origin)

    @property
    def _at_output(self) -> bool:
        """Whether the constants act on the outputs. With unknown states the errors will do."""
        return not all(x.unknown_state for x in self._stretches)


def with_best_gains(coordinates: LocalCoordinates, factor: Array) -> PredictorForm:
    """Solve for B and D, which the errors are linear in.

    Where the signals dwarf the noise, the loss is a narrow valley that bends, because B and C
    multiply. A straight step soon leaves it, and this returns to its floor.
    """
    first = coordinates.form.C.size
    return coordinates.moved(np.pad(regress(factor[:, first:-1].T, factor[:, -1]), (first, 0)))


def stable_directions(coordinates: LocalCoordinates, limit: float, factor: Array) -> Array:
    """The directions in which the step pushes no pole of the predictor beyond `limit`."""
    poles, by_entry = eigenvalue_derivatives(coordinates.form.A)
    basis, normals = np.eye(len(factor) - 1), []
    for k in np.flatnonzero((np.abs(poles) > 1 - _NEAR * (1 - limit)) & (poles.imag >= 0)):
        normal = (coordinates.Q_a.T @ (by_entry[..., k] / poles[k]).real).ravel()
        normals.append(np.pad(normal, (0, len(basis) - len(normal))) / np.linalg.norm(normal))
    return unblocked(basis, normals, factor)


def slowest_pole(samples: int) -> float:
    """The largest modulus that a pole of a predictor may have."""
    return 1 - _SLOWEST / samples


def coordinates_at(
    form: PredictorForm, whitener: Array, feeds_through: Array, limit: float, clip: bool
) -> LocalCoordinates | None:
    if not all((np.abs(matrix) < _ABSURD).all() for matrix in form):
        return None
    try:
        normal = form.stabilised(limit, clip).output_normal(whitener)
        return LocalCoordinates(normal, whitener, feeds_through)
    except np.linalg.LinAlgError:  # rounding let the powers of a wild trial overflow
        return None


def stretch_of(experiment: Experiment, delays: Sequence[int], initial: Initial) -> Stretch:
    y, u = experiment.y, experiment.u
    # An equilibrium away from the origin is left to be found like any other state.
    is_elsewhere = initial == "steady" and u[:, 0].any()
    unknown = bool(experiment.resumed or initial == "estimate" or is_elsewhere)
    shifts = [max(delay - 1, 0) for delay in delays]
    start = max(shifts, default=0) * unknown
    inputs = (np.pad(x, (lag, 0))[start : len(x)] for x, lag in zip(u, shifts, strict=True))
    return Stretch(np.vstack([y[:, start:], *inputs]), unknown)


def _sustained(form: PredictorForm, constants: Array) -> Array:
    """The level of the outputs that leaves these constants in the errors."""
    A, B, C, _ = form
    predicted = C @ np.linalg.solve(np.eye(len(A)) - A, B[:, : len(C)])
    return np.asarray(np.linalg.lstsq(np.eye(len(C)) - predicted, constants, rcond=None)[0])


class _Run:
    """One stretch through the predictor. The initial state and the constants enter linearly."""

    def __init__(
        self, coordinates: LocalCoordinates, stretch: Stretch, offset: bool, at_output: bool
    ) -> None:
        (A, B, C, D), whitener, z = coordinates.form, coordinates.whitener, stretch.z
        outputs, samples = len(C), z.shape[1]
        self._chart, self._z, self._at_output = coordinates, z, at_output
        self._x = states_of(A, B @ z)
        free = observability(A, whitener @ C, memory(A, _FADED, samples))
        signals = np.empty((1 + offset * outputs, outputs, samples))
        signals[0] = whitener @ (z[:outputs] - C @ self._x - D @ z[outputs:])
        signals[1:] = whitener.T[: offset * outputs, :, None]
        if offset and at_output:  # the predictor then takes up part of a constant
            taken_up = np.cumsum(free @ B[:, :outputs], axis=0).T
            signals[1:, :, 1:] -= taken_up.take(np.arange(samples - 1), axis=-1, mode="clip")
        self._free = np.empty((0, outputs, 1))
        self._to_state = np.zeros((len(signals), len(A)))
        if stretch.unknown_state:
            basis, mixing = orthonormal(free.T.reshape(len(A), -1))
            head = signals[..., : len(free)]
            amounts = head.reshape(len(head), -1) @ basis.T
            head -= (amounts @ basis).reshape(head.shape)
            self._free = basis.reshape(-1, outputs, len(free))
            self._to_state = amounts @ mixing
        self._signals = signals

    @property
    def projected(self) -> Array:
        """The errors and what each constant adds to them, without what the state can explain."""
        return self._signals.reshape(len(self._signals), -1)

    def trajectory(self, constants: Array) -> Trajectory:
        (A, B, C, _), x, z = self._chart.form, self._x, self._z
        weights = np.r_[1, -constants][: len(self._signals)]
        if self._at_output and len(weights) > 1:
            z = np.vstack([z[: len(C)] - constants[:, None], z[len(C) :]])
            x = states_of(A, B @ z)
        head = observability(A.T, (weights @ self._to_state)[None], self._free.shape[-1])[:, 0].T
        x[:, : head.shape[1]] += head
        errors = np.tensordot(weights, self._signals, 1)
        return Trajectory(np.vstack([x, z]), errors, self._free, self._signals[1:])


def _errors(poles: Array, samples: int) -> tuple[Array, float]:
    """The root of each pole's penalty, and how that grows with its modulus."""
    size = math.sqrt(_ON_CIRCLE * math.log(samples))
    width = min(_FREE / samples, _MOST_DECAY)
    return size * np.maximum(1 - (1 - np.abs(poles)) / width, 0), size / width


def pole_penalty(coordinates: LocalCoordinates, samples: int) -> float:
    """The penalty of a model's poles, in chi-squared."""
    return float(np.sum(_errors(np.linalg.eigvals(coordinates.form.A), samples)[0] ** 2))


def full_pole_penalty(coordinates: LocalCoordinates, samples: int) -> float:
    """The penalty as if each of its poles were on the circle, which gains little more."""
    penalised = np.count_nonzero(_errors(np.linalg.eigvals(coordinates.form.A), samples)[0])
    return float(penalised * _ON_CIRCLE * math.log(samples))


def with_pole_penalty(
    factor: Array, coordinates: LocalCoordinates, samples: int, variance: float
) -> Array:
    """The factor of a regression whose errors have this variance, with the penalty's rows added."""
    poles, by_entry = eigenvalue_derivatives(coordinates.form.A)
    errors, slope = _errors(poles, samples)
    rows = np.zeros((np.count_nonzero(errors), len(factor)))
    for row, k in zip(rows, np.flatnonzero(errors), strict=True):
        of_modulus = coordinates.Q_a.T @ (by_entry[..., k] * abs(poles[k]) / poles[k]).real
        row[: of_modulus.size] = -slope * of_modulus.ravel()
        row[-1] = errors[k]
    if not len(rows):
        return factor
    return np.asarray(np.linalg.qr(np.vstack([factor, math.sqrt(variance) * rows]), mode="r"))
