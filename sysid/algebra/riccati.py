"""The covariance of a Kalman filter's state, without a loop over time.

A step of the Riccati recursion is the map ``P ↦ Q + A P (I + G P)⁻¹ Aᵀ``, with ``G = Cᵀ R⁻¹ C``.
Two steps in a row are again such a map. All matrices may be stacks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sysid.arrays import Array

_DOUBLINGS = 24  # of the horizon; a state that no output shows never settles
_SETTLED = 1e-9  # of a variance; the next doubling would change it by the square of this


class Step(NamedTuple):
    """One or more steps of the recursion."""

    A: Array
    G: Array
    Q: Array

    def then(self, later: Step) -> Step:
        A, G, Q = self
        inverse = np.linalg.inv(np.eye(A.shape[-1]) + Q @ later.G)
        onward = later.A @ inverse
        return Step(
            onward @ A,
            G + transposed(A) @ later.G @ inverse @ A,
            later.Q + onward @ Q @ transposed(later.A),
        )

    def after(self, P: Array) -> Array:
        """The covariance that follows from P."""
        corrected = np.linalg.solve(np.eye(P.shape[-1]) + P @ self.G, P)
        return np.asarray(self.Q + self.A @ corrected @ transposed(self.A))

    def part(self, which: slice) -> Step:
        return Step(*(x[which] for x in self))


def steady_covariance(step: Step) -> Array:
    """The covariance that repeating this step leads to."""
    for _ in range(_DOUBLINGS):
        before, step = step.Q.diagonal(0, -1, -2), step.then(step)
        if not (step.Q.diagonal(0, -1, -2) > before * (1 + _SETTLED)).any():
            break
    return step.Q


def covariances(steps: Step, first: Array) -> Array:
    """The covariance before each of these steps, and after the last."""
    count = len(steps.A)
    result = np.empty((count + 1, *first.shape))
    if count:
        even, odd = steps.part(slice(0, None, 2)), steps.part(slice(1, None, 2))
        result[::2] = covariances(even.part(slice(count // 2)).then(odd), first)
        result[1::2] = even.after(result[:count:2])
    result[0] = first
    return result


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
