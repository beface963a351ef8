"""A first fit of nonlinear equations, in which every state at every sample is unknown.

It minimises the errors of the outputs plus those of the equations, by the midpoint rule. Nothing
is simulated, so nothing can diverge, and the loss is smooth even far from the right parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, covariance_root
from sysid.algebra.recursion import applied
from sysid.algebra.riccati import transposed
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.structures.grey_box.box import Boxed
from sysid.structures.grey_box.nonlinear import Integrated, derivative
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood

_STIFFNESSES = 0.3, 3.0  # the equations' weights in turn; with less, hidden states fit the noise
_LOOSE = 1e-4  # a weight with which the states only follow the outputs
_STEPS, _GAIN = 12, 2e-3  # at each weight, and the share of the loss that a further step must gain
_STATE_STEPS = 1.0, 0.3, 0.1, 0.0  # the shares of a step in the states that are tried
_RIDGE = 1e-9  # holds a state that nothing determines
_STEP = 1e-6  # of a forward difference
_STILL = 1e-3  # of its size; a state that varies less keeps that size
_SMOOTHING = 10  # samples, over which the outputs' pace is measured, so that noise adds little


class Path(NamedTuple):
    """The states of each experiment, and the errors that they leave."""

    theta: Array
    loss: float
    states: list[Array]
    residuals: list[tuple[Array, Array]]  # of the outputs, and of the equations


@dataclass(frozen=True, eq=False)
class Collocation(Boxed[Path]):
    """The objective in the parameters alone. Each evaluation takes a step in the states."""

    records: NonlinearLikelihood
    weight: float  # of the equations' errors, which are in units of the states' sizes

    @property
    def box(self) -> tuple[Array, Array]:
        return self.records.parameters.box

    @property
    def values(self) -> int:
        return self.records.values

    def at(self, theta: Array, states: list[Array]) -> Path:
        plant = self.records.plant(theta)
        residuals = [
            self._residuals(plant, *x) for x in zip(states, self.records.experiments, strict=True)
        ]
        loss = sum(float(np.sum(x**2)) for pair in residuals for x in pair) / self.values
        return Path(
            theta, loss + NEGLIGIBLE_VARIANCE if loss < np.inf else np.inf, states, residuals
        )

    def evaluate(self, theta: Array, previous: Path) -> Path | None:
        start = self.at(theta.clip(*self.box), previous.states)
        if start.loss == np.inf:
            return None
        steps = []
        for smoother, (of_y, of_x) in zip(self._smoothers(start), start.residuals, strict=True):
            step = smoother.solved(smoother.gradient(of_y, of_x))
            steps.append(np.nan_to_num(step) * self.records.x_sizes[:, None])
        trials = (
            self.at(
                start.theta, [x + share * step for x, step in zip(start.states, steps, strict=True)]
            )
            for share in _STATE_STEPS
        )
        return next(x for x in trials if x.loss <= start.loss)

    def regression(self, errors: Path) -> Array:
        steps = np.where(errors.theta + _STEP > self.box[1], -_STEP, _STEP)
        moved = [self.at(x, errors.states) for x in errors.theta + np.diag(steps)]
        products = np.zeros((len(steps) + 1,) * 2)
        for k, smoother in enumerate(self._smoothers(errors)):
            rows = []
            for side, own in enumerate(errors.residuals[k]):
                slopes = [
                    (own - x.residuals[k][side]) / h for x, h in zip(moved, steps, strict=True)
                ]
                rows.append(np.nan_to_num([*slopes, own], posinf=0, neginf=0))
                products += np.tensordot(rows[-1], rows[-1], ((1, 2), (1, 2)))
            gradients = smoother.gradient(*rows)
            products -= np.tensordot(gradients, smoother.solved(gradients), ((1, 2), (1, 2)))
        return covariance_root(products).T

    def _residuals(self, plant: Integrated, x: Array, part: Experiment) -> tuple[Array, Array]:
        t, middle, u = _midpoints(plant, x, part)
        of_y = np.where(part.mask, part.y - plant.outputs(t, x, part.u), 0)
        of_x = plant.dt * plant.rates(t[:-1] + plant.dt / 2, middle, u) - np.diff(x)
        x_sizes, _, y_sizes = plant.sizes
        return of_y / y_sizes[:, None], of_x * (self.weight / x_sizes)[:, None]

    def _smoothers(self, path: Path) -> list[_Smoother]:
        plant = self.records.plant(path.theta)
        pairs = zip(path.states, self.records.experiments, strict=True)
        return [_Smoother(plant, x, part, self.weight) for x, part in pairs]


def _midpoints(plant: Integrated, x: Array, part: Experiment) -> tuple[Array, Array, Array]:
    """The times of the samples, and the states and the inputs halfway between them."""
    u = (part.u + plant.following(part.u))[:, :-1] / 2
    return np.arange(x.shape[1]) * plant.dt, (x[:, :-1] + x[:, 1:]) / 2, u


class _Smoother:
    """The normal equations of a step in one experiment's states, in units of their sizes."""

    def __init__(self, plant: Integrated, x: Array, part: Experiment, weight: float) -> None:
        t, middle, u = _midpoints(plant, x, part)
        x_sizes, _, y_sizes = plant.sizes
        n = len(x)

        def rates(x: Array) -> Array:
            return plant.dt * plant.rates(t[:-1] + plant.dt / 2, x, u)

        def outputs(x: Array) -> Array:
            return plant.outputs(t, x, part.u)

        J = derivative(rates, middle, x_sizes, rates(middle), x_sizes) * x_sizes / x_sizes[:, None]
        C = derivative(outputs, x, x_sizes, outputs(x), y_sizes) * x_sizes / y_sizes[:, None]
        self._seen = transposed(C * part.mask.T[..., None])
        self._early, self._late = (weight * transposed(s * np.eye(n) - J / 2) for s in (-1, 1))
        blocks = np.zeros((len(t), 2 * n, n))
        blocks[:, :n] = self._seen @ transposed(self._seen) + _RIDGE * (1 + weight**2) * np.eye(n)
        blocks[:-1, :n] += self._early @ transposed(self._early)
        blocks[1:, :n] += self._late @ transposed(self._late)
        blocks[:-1, n:] = self._late @ transposed(self._early)
        band = np.zeros((len(t), n, 2 * n))
        for column in range(n):
            band[:, column, : 2 * n - column] = blocks[:, column:, column]
        self._factor = lapack.dpbtrf(band.reshape(-1, 2 * n).T, lower=1)[0]

    def gradient(self, of_y: Array, of_x: Array) -> Array:
        gradient = applied(self._seen, of_y)
        gradient[..., :-1] += applied(self._early, of_x)
        gradient[..., 1:] += applied(self._late, of_x)
        return gradient

    def solved(self, gradient: Array) -> Array:
        by_time = transposed(gradient)
        right = by_time.reshape(-1, self._factor.shape[1]).T
        return transposed(lapack.dpbtrs(self._factor, right, lower=1)[0].T.reshape(by_time.shape))


def promising(records: NonlinearLikelihood, points: Array) -> Array:
    """The points, sorted by how well they suit states that follow the outputs."""
    records, states, pace = _begun(records, points[0])
    loose, objective = Collocation(records, _LOOSE), Collocation(records, pace)
    path = loose.evaluate(points[0], loose.at(points[0], states))
    return points[
        np.argsort([objective.at(z, path.states if path else states).loss for z in points])
    ]


def _begun(
    records: NonlinearLikelihood, z: Array
) -> tuple[NonlinearLikelihood, list[Array], float]:
    """The records with sizes for their states, those states at rest, and the outputs' pace."""
    pace = _pace(records.experiments, records.y_sizes)
    states = [np.repeat(records.near[:, None], x.y.shape[1], axis=1) for x in records.experiments]
    return replace(records, x_sizes=_first_sizes(records, z, pace)), states, pace


def collocated(records: NonlinearLikelihood, z: Array) -> Fit[Collocation, Path] | None:
    """The fit from z and the state `near`, as the equations are given more and more weight."""
    records, states, pace = _begun(records, z)
    fit = None
    for stiffness in _STIFFNESSES:
        objective = Collocation(records, stiffness * pace)
        if (path := objective.evaluate(z, objective.at(z, states))) is None:
            break
        path = objective.evaluate(z, path) or path
        fit = descend(objective, path, _STEPS, _GAIN * objective.values)
        z, states = fit.theta, fit.errors.states
        spread = np.hstack(states).std(axis=1)
        records = replace(
            records, x_sizes=np.where(spread > _STILL * records.x_sizes, spread, records.x_sizes)
        )
    return fit


def _pace(experiments: Sequence[Experiment], sizes: Array) -> float:
    """The samples in which the quickest output moves by its own size."""
    y = max((x.y for x in experiments), key=np.size)
    lag = min(_SMOOTHING, y.shape[1] // 2)
    moves = np.sqrt(np.mean((y[:, lag:] - y[:, :-lag]) ** 2, axis=1)) / lag
    return float(min((sizes / (moves + TINY)).min(), y.shape[1]))


def _first_sizes(records: NonlinearLikelihood, z: Array, pace: float) -> Array:
    """How far each state must move for the outputs to move by their sizes within their pace."""
    n, u = len(records.near), np.hstack([x.u for x in records.experiments])
    points = np.repeat(records.near[:, None], u.shape[1], axis=1)
    matrix = np.abs(records.plant(z).typical(points, u)[:, :n])
    effects = (matrix[n:] / records.y_sizes[:, None]).max(axis=0)
    is_seen = effects > 0
    effects = np.where(is_seen | (records.near == 0), effects, 1 / (np.abs(records.near) + TINY))
    for _ in range(n):
        through = (effects[:, None] * matrix[:n]).max(axis=0) * pace * records.dt
        effects = np.where(effects > 0, effects, through)
    return np.asarray(1 / np.where(effects > 0, effects, 1))
