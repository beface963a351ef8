"""Which terms explain an output best."""

from __future__ import annotations

import numpy as np

from sysid.arrays import Array
from sysid.progress import advance
from sysid.structures.narx.stretches import FOLDS, Stretches
from sysid.structures.narx.terms import Terms

_BLOCK = 4_000_000  # values of terms that are written out at once
_SPARE = 8  # terms that are added beyond the most that are wanted, so that some can be dropped
_MOST_DROPPED = 64  # more are all the terms of a linear equation, and keep their order
_NEW = 1e-9  # of a term's squares, that the chosen ones must leave; less is rounding


def moments(terms: Terms, stretches: Stretches, outputs: list[int]) -> Array:
    """The products of the terms and then these outputs with each other, summed over each fold.

    A sample counts if all of those outputs were observed.
    """
    sums = np.zeros((FOLDS, *[len(terms) + len(outputs)] * 2))
    for fold in np.unique(stretches.folds):
        times = stretches.only(stretches.folds == fold).times
        times = times[stretches.observed[outputs][:, times].all(axis=0)]
        for part in np.array_split(times, len(times) * len(terms) // _BLOCK + 1):
            advance()
            rows = np.vstack(
                [terms.values(stretches.signals, part), stretches.signals[outputs][:, part]]
            )
            sums[fold] += rows @ rows.T
    return sums


class Subsets:
    """Nested sets of terms for one output.

    Terms are added by forward orthogonal regression, and then dropped again by least loss. That
    removes an early term which only stood in for later ones.
    """

    def __init__(self, products: Array, with_target: Array, most: int) -> None:
        self._products, self._with_target = products, with_target
        self._order = self._forward(most + _SPARE)
        if len(self._order) <= _MOST_DROPPED:
            self._order = self._backward(self._order)

    def _forward(self, most: int) -> list[int]:
        squares, left = self._products.diagonal(), self._with_target.copy()
        remaining, rows, chosen = squares.copy(), np.zeros((most, len(left))), []
        for k in range(most):
            is_new = remaining > _NEW * squares
            if not is_new.any():
                break
            best = int(np.argmax(np.where(is_new, left**2 / np.where(is_new, remaining, 1), -1)))
            size = np.sqrt(remaining[best])
            rows[k] = (self._products[best] - rows[:k, best] @ rows[:k]) / size
            left -= rows[k] * (left[best] / size)
            remaining -= rows[k] ** 2
            chosen.append(best)
        return chosen

    def _backward(self, chosen: list[int]) -> list[int]:
        inverse = np.linalg.inv(self._products[np.ix_(chosen, chosen)])
        solution, is_kept, dropped = (
            inverse @ self._with_target[chosen],
            np.ones(len(chosen), bool),
            [],
        )
        for _ in chosen:
            costs = solution**2 / np.where(is_kept, inverse.diagonal(), 1)
            k = int(np.argmin(np.where(is_kept, costs, np.inf)))
            column = inverse[k] / inverse[k, k]
            solution, inverse = (
                solution - column * solution[k],
                inverse - np.outer(column, inverse[k]),
            )
            is_kept[k] = False
            dropped.append(chosen[k])
        return dropped[::-1]

    def first(self, count: int) -> tuple[Array, Array]:
        """The positions of the best so many terms, and their coefficients by least squares."""
        if not self._order:  # there were no samples
            return np.zeros(1, int), np.zeros(1)
        own = np.sort(self._order[:count])
        return own, np.linalg.solve(self._products[np.ix_(own, own)], self._with_target[own])
