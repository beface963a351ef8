"""A penalty on the poles of a predictor that hardly decay within the record.

With its initial state free, such a pole can fit noise by its free response alone. That draws a
least-squares fit to the unit circle, and pays for states that the plant does not have. The penalty
is a sum of squares, so it enters the descent as further errors.
"""

import math

import numpy as np

from sysid.algebra.roots import eigenvalue_derivatives
from sysid.arrays import Array
from sysid.structures.state_space.predictor_form import LocalCoordinates

_ON_CIRCLE = 2.0  # times log N: once for the likelihood's determinant, once for finding its place
_FREE = 10.0  # time constants in the record, from which a pole costs nothing
_MOST_DECAY = 0.1  # per sample; a faster pole is free even in a very short record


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
