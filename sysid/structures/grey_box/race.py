"""A race of simulations from scattered parameters, all of which advance in the same array.

A thousand simulations take little longer than one. So each step of Levenberg and Marquardt's
method is taken for a whole field of starts at once, with derivatives by differences.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sysid.algebra.riccati import transposed
from sysid.arrays import Array
from sysid.progress import advance
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood

_SCATTERED, _FIELD = 1000, 128  # starts that are simulated, and the best of them that descend
_LOOPED = 16  # times fewer of both, if the equations take one point at a time
_HEATS, _HEAT = 4, 7  # how often the worse half is dropped, and the steps before each time
_LENGTH = 1500  # samples
_STEP = 1e-6  # of a forward difference
_FIRST_DAMPING, _EASED, _RAISED = 1e-2, 0.2, 10.0  # of the loss, and its factors after a step
_RADIUS = 1.5  # of a step in any logarithm


class Race:
    """The simulation errors on the head of the longest experiment.

    A point is the coordinates of the parameters, and then the initial state over its size.
    """

    def __init__(self, records: NonlinearLikelihood) -> None:
        self._records = records
        self.part = max(records.experiments, key=lambda x: x.y.size).part(samples=slice(_LENGTH))
        unbounded = np.full(len(records.near), np.inf)
        self._low, self._high = map(np.append, records.parameters.box, (-unbounded, unbounded))
        self.starts = 0

    def winner(self) -> tuple[Array, Array] | None:
        """The best coordinates and their states; None if every simulation diverged."""
        records = self._records
        first = records.near / records.x_sizes
        self._simulated(np.c_[records.parameters.scattered(2), [first] * 2], samples=2)
        share = 1 if records.equations.rates.takes_arrays[True] else _LOOPED
        scattered = records.parameters.scattered(_SCATTERED // share)
        points = np.c_[scattered, [first] * len(scattered)]
        points = points[np.argsort(_losses(self._errors(points)))[: _FIELD // share]]
        self.starts = len(points)
        loss, curvature, gradient = self._linearised(points)
        damping = np.full(len(points), _FIRST_DAMPING)
        for _ in range(_HEATS):
            for _ in range(_HEAT):
                trials = self._moved(
                    points, curvature, gradient, damping * np.nan_to_num(loss, posinf=1)
                )
                found = self._linearised(trials)
                gains = found[0] < loss
                for own, new in zip(
                    (points, loss, curvature, gradient), (trials, *found), strict=True
                ):
                    own[gains] = new[gains]
                damping *= np.where(gains, _EASED, _RAISED)
            kept = np.argsort(loss)[: -(-len(loss) // 2)]
            field = points, loss, curvature, gradient, damping
            points, loss, curvature, gradient, damping = (x[kept] for x in field)
        if not np.isfinite(loss[0]):
            return None
        return points[0, : -len(first)], self._simulated(points[:1])[:, 0]

    def _moved(self, points: Array, curvature: Array, gradient: Array, damping: Array) -> Array:
        is_held = np.where(gradient > 0, points >= self._high, points <= self._low)
        moves = 1.0 * ~is_held[..., None]
        matrix = moves * curvature * transposed(moves) + damping[:, None, None] * np.eye(
            len(self._low)
        )
        steps = (np.linalg.pinv(matrix, hermitian=True) @ (moves * gradient[..., None]))[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _RADIUS, 1)
        return np.asarray((points + steps).clip(self._low, self._high))

    def _linearised(self, points: Array) -> tuple[Array, Array, Array]:
        """The loss of each point, and the two sides of its normal equations."""
        advance()
        count, size = points.shape
        steps = np.where(points + _STEP > self._high, -_STEP, _STEP)
        moved = points[:, None] + np.eye(size + 1, size, k=-1) * steps[:, None]
        errors = self._errors(moved.reshape(-1, size)).reshape(count, size + 1, -1)
        own = errors[:, 0]
        slopes = (own[:, None] - errors[:, 1:]) / steps[..., None]
        sides = slopes @ transposed(slopes), (slopes @ own[..., None])[..., 0]
        curvature, gradient = (np.nan_to_num(x, posinf=0, neginf=0) / own.shape[1] for x in sides)
        return _losses(own), curvature, gradient

    def _simulated(self, points: Array, samples: int | None = None) -> Array:
        records = self._records
        z, first = np.split(points, [len(records.parameters)], axis=1)
        plants = records.integrated(records.parameters.values(z).T.copy())
        return replace(plants, is_rough=True).simulated(
            (first * records.x_sizes).T, self.part.u[:, :samples]
        )

    def _errors(self, points: Array) -> Array:
        records, part = self._records, self.part
        states = self._simulated(points)
        plants = records.integrated(
            records.parameters.values(points[:, : len(records.parameters)]).T.copy()
        )
        inputs = np.repeat(part.u.T[..., None], len(points), axis=2)
        outputs = [plants.outputs(k * records.dt, states[..., k], u) for k, u in enumerate(inputs)]
        errors = (part.y.T[..., None] - outputs) / records.y_sizes[:, None]
        return np.ascontiguousarray(errors[part.mask.T].T)


def _losses(errors: Array) -> Array:
    return np.asarray(np.fmin(np.mean(errors**2, axis=1), np.inf))
