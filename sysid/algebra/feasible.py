"""The parameter vectors that satisfy the constraints, and the bounds of a stable predictor."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress
from sysid.algebra.parametrisation import Parametrisation
from sysid.algebra.polynomials import ROOT_ROUNDING, Polynomials, from_roots, radius, roots
from sysid.arrays import Array
from sysid.errors import StructureError

_ROUNDING = 1e-11  # of a constraint, relative to the sizes of its terms
_ABSURD = 1e15  # for a parameter on signals of unit size
_MARGIN = 1e-6  # a clipped root goes this far inside the radius, clear of rounding
_BOUND_WIDTH = 1e-5  # a root this close to there has no room left to move outwards
_POLE_WEIGHT = 1e4  # meeting the constraints moves other parameters first, to keep stability
_ATTEMPTS, _SHRINK = 20, 0.9  # together they can pull a root in to an eighth of the radius
_TURNS = 20  # between the constraints and the bounds, which may each undo the other
_UNMOVED = 1e-9  # of a parameter's natural size


class Constraints(NamedTuple):
    """The linear equations ``matrix @ theta == values``."""

    matrix: Array
    values: Array

    @staticmethod
    def none(size: int) -> "Constraints":
        return Constraints(np.empty((0, size)), np.empty(0))

    def within(self, mask: Array) -> "Constraints":
        """The constraints that involve only these parameters."""
        kept = ~self.matrix[:, ~mask].any(axis=1)
        return Constraints(self.matrix[kept][:, mask], self.values[kept])


class StablePoles:
    """Marks a constraint that is no equation, and keeps the plant's poles stable."""


def eliminate(constraints: Constraints) -> tuple[Array, Array]:
    """θ₀ and Z of ``θ = θ₀ + Z β``.

    Gauss-Jordan elimination, unlike an orthogonal basis, leaves a fixed parameter exactly fixed.
    """
    size = constraints.matrix.shape[1]
    origin, basis = np.zeros(size), np.eye(size)
    for k in np.argsort(np.count_nonzero(constraints.matrix, axis=1), kind="stable"):
        row, value = constraints.matrix[k], constraints.values[k]
        reduced, missing = row @ basis, value - row @ origin
        reduced[np.abs(reduced) <= _ROUNDING * (np.abs(row) @ np.abs(basis))] = 0
        if reduced.any():
            pivot = np.argmax(np.abs(reduced))
            origin = origin + basis[:, pivot] * (missing / reduced[pivot])
            basis = basis - np.outer(basis[:, pivot], reduced / reduced[pivot])
            basis = np.delete(basis, pivot, axis=1)
        elif abs(missing) > _ROUNDING * (abs(value) + np.abs(row) @ np.abs(origin)):
            raise StructureError("The constraints contradict each other.")
    return origin, basis


def predictor_denominators(layout: Layout, polynomials: Polynomials) -> list[Array]:
    """C and each F, whose roots are the poles of the predictor."""
    return [polynomials.C, *(polynomials.F[x.row, x.column] for x in layout.terms_of("F"))]


def predictor_radius(layout: Layout, polynomials: Polynomials) -> float:
    return max(map(radius, predictor_denominators(layout, polynomials)))


class FeasibleSet:
    """The parameters ``θ = origin + basis @ β`` whose C and F have their roots within `radius`."""

    def __init__(self, layout: Layout, constraints: Constraints, radius: float) -> None:
        self.layout, self.constraints = layout, constraints
        self.limit = radius + ROOT_ROUNDING  # admits integrators
        self.bound = radius - _MARGIN
        self.constrained = len(constraints.values) > 0
        self.origin, self.basis = eliminate(constraints)

    def directions(self, letters: str) -> Array:
        """A basis of the moves of these polynomials alone that keep the constraints."""
        if len(letters) == len(self.layout.degree):
            return self.basis
        matrix = self.constraints.matrix[:, self.layout.mask(letters)]
        return eliminate(Constraints(matrix, np.zeros(len(matrix))))[1]

    def is_at_bound(self, radius: float) -> bool:
        return radius > self.bound - _BOUND_WIDTH

    def nearest(self, theta: Array) -> Array:
        """The θ on the constraints that differs least from `theta` in C and F."""
        if not self.constrained:
            return theta
        weights = np.where(self.layout.mask("CF"), _POLE_WEIGHT, 1)
        beta = regress(self.basis.T * weights, (theta - self.origin) * weights)
        return np.asarray(self.origin + self.basis @ beta)

    def most_stable(self) -> Array:
        """The θ with the least pole radius that a search finds, for when `stabilised` fails."""
        start = self.nearest(np.zeros(self.layout.size))
        moves = self.basis[:, self.basis[self.layout.mask("CF")].any(axis=0)].T
        if not len(moves) or not (np.abs(start) < _ABSURD).all():
            return start

        def slowest(beta: Array) -> float:
            return predictor_radius(self.layout, self.layout.polynomials(start + beta @ moves))

        simplex = np.eye(len(moves) + 1, len(moves)) / 2
        options = {"initial_simplex": simplex}
        return np.asarray(
            start + minimize(slowest, simplex[-1], method="Nelder-Mead", options=options).x @ moves
        )

    def stabilised(self, theta: Array, clip: bool = False) -> tuple[Array, float]:
        """A θ with a stable predictor if the constraints allow one, and its pole radius.

        Roots outside the limit are reflected in it or, with `clip`, put just inside it.
        """
        if not (np.abs(theta) < _ABSURD).all():
            return theta, np.inf
        polynomials = self.layout.polynomials(theta)
        slowest = predictor_radius(self.layout, polynomials)
        power = 1 if clip else 2
        for attempt in range(_ATTEMPTS):
            if slowest <= self.limit:
                break
            C, *scalars = predictor_denominators(self.layout, polynomials)
            shrink = _SHRINK**attempt  # where the constraints keep pushing a root out again
            if not self.layout.couples_outputs:
                scalars += [C[i, i] for i in range(len(C))]
            elif (largest := radius(C)) > self.limit:
                C *= (shrink * (self.bound / largest) ** power) ** np.arange(C.shape[-1])
            for P in scalars:
                values = roots(P)
                size = np.abs(values)
                if (outside := size > self.limit).any():
                    values[outside] *= shrink * (self.bound / size[outside]) ** power
                    P[:] = from_roots(values)
            theta = self.nearest(self.layout.parameters(polynomials))
            polynomials = self.layout.polynomials(theta)
            slowest = predictor_radius(self.layout, polynomials)
        return theta, slowest


def as_constrained(theta: Array, layout: Parametrisation, constraints: Constraints) -> Array:
    """θ with each fixed parameter exactly as the user gave it, without a scaling's rounding."""
    theta = theta.copy()
    for row, value in zip(*constraints, strict=True):
        if np.count_nonzero(row) == 1:
            theta[layout.reported[np.flatnonzero(row)]] = value / row.sum()
    return theta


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
            if (np.abs(theta - inside) < _UNMOVED * scales).all():
                return theta
        return None


def in_natural_units(
    basis: Array, normals: Iterable[Array], factor: Array, sizes: Array
) -> tuple[Array, list[Array], Array]:
    """The basis, the normals and the factor for parameters of unit size."""
    basis = basis / sizes[:, None]
    scaled = [x * sizes for x in normals]
    unit_normals = [x / np.linalg.norm(x) for x in scaled]
    return basis / np.linalg.norm(basis, axis=0), unit_normals, factor * np.append(sizes, 1)
