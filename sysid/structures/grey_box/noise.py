"""A noise model that shares the plant's poles, and its Kalman filter.

White noise disturbs each state and each sensor. A coloured model adds first-order noise to each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from sysid.algebra.recursion import observability
from sysid.algebra.riccati import Step, covariances, steady_covariance, transposed
from sysid.arrays import Array
from sysid.structures.grey_box.linear import Sampled

_HORIZON = 20  # samples, over which each source starts as loud in the outputs as a sensor's noise
_QUIETEST, _QUIETEST_SENSOR, _LOUDEST = -14.0, -7.0, 5.0  # nepers from there; rounding sets them
_FIRST_LAGS = 20.0, 2.0  # samples; loads on the states drift, and a sensor's noise is filtered
_FIRST_WHITE = -1.5  # nepers; coloured noise that starts no louder than the white dies out
_SHORTEST_LAG = 0.2  # samples; noise with less is white
_LAGS_IN_RECORD = 10  # slower noise would stand in for an offset, and hide the static gains
_AT_ONCE = 10_000  # matrices, which then stay in the cache
_RECOVERY = 50  # samples after a gap, by which the filter's gain is close to its steady value


class Disturbances(IntEnum):
    """Which noise a model has, beside the white noise of its sensors."""

    NONE = 0
    WHITE = 1
    COLOURED = 2


class Form(NamedTuple):
    """The plant with the states of its noise, and the variances Q on all states and R on y."""

    A: Array
    C: Array
    Q: Array
    R: Array


class Gains(NamedTuple):
    """A Kalman filter, with an axis of time that has length 1 if no output is missing.

    `unmixing` takes from each output's innovation what those before it predict. What is left has
    the standard deviation `deviations`, or 1 in a gap.
    """

    K: Array
    unmixing: Array
    deviations: Array


@dataclass(frozen=True)
class Noise:
    """The logarithms of the noises' standard deviations and time constants, as parameters.

    In order: each sensor's white noise, each state's, the coloured noise of each state and each
    sensor, one time constant for all the states, and one for each sensor.
    """

    disturbances: Disturbances
    states: int
    outputs: int

    @cached_property
    def names(self) -> list[str]:
        x, y = (
            [f"{s}{k + 1}" for k in range(n)] for s, n in (("x", self.states), ("y", self.outputs))
        )
        groups = [[f"white_{s}" for s in y], [f"white_{s}" for s in x]]
        groups.append([f"coloured_{s}" for s in x + y] + [f"lag_{s}" for s in ["x", *y]])
        return [f"log {name}" for group in groups[: self.disturbances + 1] for name in group]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def sources(self) -> int:
        """How many of the parameters are standard deviations."""
        return min(self.size, 2 * (self.states + self.outputs))

    @property
    def own_states(self) -> int:
        return (self.states + self.outputs) * (self.disturbances is Disturbances.COLOURED)

    def start(self, plant: Sampled, sizes: Array, samples: int) -> tuple[Array, Array, Array]:
        """Parameters with which each source is as loud as these outputs, and their limits."""
        seen = observability(plant.A, plant.C / sizes[:, None], _HORIZON) @ plant.M
        reach = np.linalg.norm(seen, axis=(0, 1))
        of_states = -np.log(np.where(reach > 0, reach, 1))
        longest = max(samples / _LAGS_IN_RECORD, 1)
        lags = np.log(np.minimum(np.repeat(_FIRST_LAGS, [1, self.outputs]), longest))
        start = np.r_[np.log(sizes), of_states, of_states - lags[0], np.log(sizes), lags]
        low, high = start + _QUIETEST, start + _LOUDEST
        start[: self.outputs + self.states] += _FIRST_WHITE
        low[: self.outputs] += _QUIETEST_SENSOR - _QUIETEST
        low[-len(lags) :], high[-len(lags) :] = np.log(_SHORTEST_LAG), np.log(longest)
        return start[: self.size], low[: self.size], high[: self.size]

    def form(self, A: Array, M: Array, C: Array, parameters: Array) -> Form:
        """The form for a sampled plant's matrices. All the arguments may be stacks."""
        n, p, size = self.states, self.outputs, self.states + self.own_states
        values = np.exp(parameters)
        variances = values[..., : self.sources] ** 2
        whole_a, Q = np.zeros((2, *A.shape[:-2], size, size))
        whole_c = np.zeros((*A.shape[:-2], p, size))
        whole_a[..., :n, :n], whole_c[..., :n] = A, C
        if self.disturbances:
            Q[..., :n, :n] = M * variances[..., None, p : p + n] @ transposed(M)
        if self.own_states:
            own = np.arange(n, size)
            lags = np.repeat(values[..., self.sources :], [n] + [1] * p, axis=-1)
            whole_a[..., own, own], Q[..., own, own] = np.exp(-1 / lags), variances[..., p + n :]
            whole_a[..., :n, n : 2 * n], whole_c[..., 2 * n :] = M, np.eye(p)
        return Form(whole_a, whole_c, Q, variances[..., :p])


class KalmanFilter:
    """The optimal predictor of a form, or of a stack of them."""

    def __init__(self, form: Form) -> None:
        self.form = form
        A, C, Q, R = form
        self._P = steady_covariance(Step(A, _information(C, R), Q)) if Q.any() else Q
        self.steady = _gains(*(x[..., None, :, :] for x in (A, C, self._P, R[..., None])))

    def through(self, observed: Array | None) -> Gains:
        """The gains on a record whose outputs are `observed`."""
        if observed is None:
            return self.steady
        is_gap = ~observed.all(axis=0)
        is_near = maximum_filter1d(is_gap, 2 * _RECOVERY + 1, origin=_RECOVERY, mode="constant")
        seen = observed.T[is_near][:, None, :, None]
        stack, count = self._P.shape[:-2], math.prod(self._P.shape[:-2])

        def flat(x: Array) -> Array:
            return x.reshape(count, *x.shape[len(stack) :])

        gains = [np.repeat(flat(x), observed.shape[1], axis=1) for x in self.steady]
        pieces = -(-count * len(seen) // _AT_ONCE)
        for which in np.array_split(np.arange(count), min(pieces, count)):
            A, C, Q, R, P = (flat(x)[which] for x in (*self.form, self._P))
            C, R = C * seen, np.where(seen, R[..., None], 1)
            steps = Step(*np.broadcast_arrays(A, _information(C, R[..., 0]), Q))
            P = covariances(steps, P)[:-1] if Q.any() else steps.Q
            for whole, part in zip(gains, _gains(A, C, P, R), strict=True):
                whole[which[:, None], np.flatnonzero(is_near)] = part.swapaxes(0, 1)
        return Gains(*(x.reshape(*stack, *x.shape[1:]) for x in gains))


def _information(C: Array, R: Array) -> Array:
    return np.asarray(transposed(C) / R[..., None, :] @ C)


def _gains(A: Array, C: Array, P: Array, R: Array) -> Gains:
    across = P @ transposed(C)
    root = np.linalg.cholesky(C @ across + R * np.eye(C.shape[-2]))
    inverse = np.linalg.inv(root) if C.shape[-2] > 1 else 1 / root
    deviations = root.diagonal(0, -1, -2)
    K = A @ across @ transposed(inverse) @ inverse
    return Gains(K, deviations[..., None] * inverse, deviations)
