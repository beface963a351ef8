"""What a fit leaves open: parameters on their limits, and those that only products determine."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from sysid.algebra.least_squares import row_norms
from sysid.arrays import TINY, Array
from sysid.errors import IdentifiabilityWarning
from sysid.structures.grey_box.linear import LinearEquations
from sysid.structures.grey_box.matching import responses
from sysid.structures.grey_box.parameters import Parameters, differences

_LOOSE = 0.5  # a relative standard error, with which a 95 % interval reaches zero
_LOOSE_AROUND_ZERO = 10.0  # of the guess, for a parameter that may well be zero
_KNOWN = 0.1  # the same, of a product that is worth naming
_DEPENDENT = 1e-6  # a singular value of slopes of unit size; differences resolve no less
_MOST_FACTORS = 3  # of a product
_MOST_SEARCHED = 12  # parameters among which products are sought
_POWERS = 1, -1, 2, -2


def hidden_directions(
    parameters: Parameters, equations: LinearEquations, z: Array, omega: Array
) -> Array:
    """The moves of z that change the plant's response at none of these frequencies, as columns."""

    def response(z: Array) -> Array:
        return np.asarray(
            responses(equations, omega, parameters.values(z)[None], equations.inputs)[0]
        )

    is_own = parameters.is_free & (np.arange(len(z)) < len(parameters.names))
    slopes = (differences(response, z, *parameters.box) / (np.abs(response(z)) + TINY))[is_own]
    rows = np.nan_to_num(slopes).reshape(len(slopes), response(z).size).view(float)
    axes, sizes, _ = np.linalg.svd(
        np.pad(rows / row_norms(rows)[:, None], [(0, 0), (0, len(rows))]), full_matrices=False
    )
    hidden = np.eye(len(z))[:, is_own] @ (axes / row_norms(rows)[:, None])[:, sizes < _DEPENDENT]
    return np.asarray(hidden / np.abs(hidden).max(axis=0))


def open_ends(parameters: Parameters, z: Array, root: Array) -> Iterator[IdentifiabilityWarning]:
    """The warnings for an estimate at these coordinates, with this root of their covariance."""
    count = len(parameters.names)
    values, (lowest, highest) = parameters.values(z), parameters.box
    is_held = (parameters.is_free & ((z <= lowest) | (z >= highest)))[:count]
    for k in np.flatnonzero(is_held).tolist():
        yield _on_limit(parameters, k, float(values[k]))
    limits = np.where(parameters.keeps_sign, _LOOSE, _LOOSE_AROUND_ZERO)
    loose = np.flatnonzero((np.linalg.norm(root, axis=1)[: len(z)] > limits)[:count] & ~is_held)
    if not loose.size:
        return
    names = [parameters.names[k] for k in loose.tolist()]
    positive = loose[parameters.keeps_sign[loose]][:_MOST_SEARCHED]
    known = [*_products([parameters.names[k] for k in positive], values[positive], root[positive])]
    of_known = f" It does determine {_enumerated(known)}." if known else ""
    yield IdentifiabilityWarning(
        f"The data do not determine {_enumerated(names)}.{of_known} Give what you know by "
        "constraints=[Fixed(...)], measure more signals, or excite the plant more."
    )


def _on_limit(parameters: Parameters, k: int, value: float) -> IdentifiabilityWarning:
    name, guess = parameters.names[k], parameters.guess[k]
    if value in parameters.bounds.get(name, ()):
        return IdentifiabilityWarning(
            f"{name} ends on its bound of {value:g}. Either the data show too little of it, or "
            "they contradict the bound or the equations."
        )
    if abs(value) > abs(guess):
        return IdentifiabilityWarning(
            f"{name} grows without bound from its guess of {guess:g}. The data show too little "
            "of it, it trades off against a state that is not measured, or the equations are wrong."
        )
    return IdentifiabilityWarning(
        f"{name} ends on its bound of 0, as a positive guess stays positive. The data show too "
        f"little of it, or it is negative; to allow that, give Bounds({name}=(None, None))."
    )


def _products(names: list[str], values: Array, root: Array) -> Iterator[str]:
    """The simplest independent products of powers that are known, and a count of the rest."""
    found: list[Array] = []
    count = np.count_nonzero(np.linalg.svd(root, compute_uv=False) < _KNOWN) if root.size else 0
    for powers in _exponents(len(names)) if count else ():
        error = float(np.linalg.norm(powers @ root))
        if error < _KNOWN and np.linalg.matrix_rank(np.array([*found, powers])) > len(found):
            found.append(powers)
            value = np.prod(values**powers)
            yield f"{_written(names, powers)} = {value:.4g} ± {abs(value) * error:.2g}"
    if count > len(found):
        further = "further " * bool(found)
        yield f"{count - len(found)} {further}combination(s) that are no simple products"


def _exponents(count: int) -> Iterator[Array]:
    """Those of products of a few factors, with the simplest first."""
    found = []
    for factors in range(1, _MOST_FACTORS + 1):
        for places, powers in product(
            combinations(range(count), factors), product(_POWERS, repeat=factors)
        ):
            if powers[0] > 0 and 1 in np.abs(powers):
                found.append(np.bincount(places, powers, count))
    return iter(sorted(found, key=lambda x: np.abs(x).sum()))


def _written(names: list[str], powers: Array) -> str:
    above, below = (
        [
            name + "²" * (abs(power) > 1)
            for name, power in zip(names, powers.tolist(), strict=True)
            if sign * power > 0
        ]
        for sign in (1, -1)
    )
    divisor = f"({'·'.join(below)})" if len(below) > 1 else "".join(below)
    return "·".join(above) + f"/{divisor}" * bool(below)


def _enumerated(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
