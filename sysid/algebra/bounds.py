"""Linear constraints and bounds on parameters whose sizes differ by many orders."""

from collections.abc import Callable, Iterable

import numpy as np

from sysid.algebra.feasible import Constraints, eliminate
from sysid.algebra.least_squares import regress
from sysid.arrays import Array

_TURNS = 20  # between the constraints and the bounds, which may each undo the other
_ROUNDING = 1e-9  # of a parameter's natural size


class Allowed:
    """The parameters that satisfy the constraints."""

    def __init__(self, constraints: Constraints) -> None:
        self.origin, self.basis = eliminate(constraints)
        self.constraints = constraints
        self._is_free = not len(constraints.values)

    def holding(self, values: dict[int, float]) -> "Allowed":
        """The allowed set with these parameters held too, where the constraints leave them free."""
        if (k := next((k for k in values if self.basis[k].any()), None)) is None:
            return self
        matrix, known = self.constraints
        rows = np.vstack([matrix, np.eye(len(self.basis))[k]])
        return Allowed(Constraints(rows, np.append(known, values[k]))).holding(values)

    def nearest(self, theta: Array, sizes: Array) -> Array:
        if self._is_free:
            return theta
        beta = regress(self.basis.T / sizes, (theta - self.origin) / sizes)
        return np.asarray(self.origin + self.basis @ beta)

    def within(
        self, theta: Array, bounded: Callable[[Array], Array], sizes: Callable[[Array], Array]
    ) -> Array | None:
        """A point close to `theta` that `bounded` leaves as it is too; None if none is found."""
        for _ in range(_TURNS):
            if not np.isfinite(theta).all():
                break
            inside = bounded(theta)
            if self._is_free:
                return inside
            scales = sizes(inside)
            theta = self.nearest(inside, scales)
            if (np.abs(theta - inside) < _ROUNDING * scales).all():
                return theta
        return None


def in_natural_units(
    basis: Array, normals: Iterable[Array], factor: Array, sizes: Array
) -> tuple[Array, list[Array], Array]:
    """The basis, the normals and the factor for parameters of unit size."""
    basis = basis / sizes[:, None]
    scaled = [x * sizes for x in normals]
    return (
        basis / np.linalg.norm(basis, axis=0),
        [x / np.linalg.norm(x) for x in scaled],
        factor * np.append(sizes, 1),
    )
