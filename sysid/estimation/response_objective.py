"""The distance between a model and a measured frequency response."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.signal import correlate, fftconvolve, savgol_coeffs

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, regress, triangular_factor
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import TINY, Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.pem.fit import Fit
from sysid.pem.objective import Objective, unbiasing

_CORRELATED = 3.0  # standard errors of the correlation between neighbouring points
_KERNEL = savgol_coeffs(101, 2)
_SHAPE = np.correlate(_KERNEL, _KERNEL, "full")[len(_KERNEL) - 1 :] / (_KERNEL @ _KERNEL)
_NOTCH = 1e-3  # of a point's neighbours; a response that is smaller is weighed as if it were not
_LEAST_SHARE = 0.5  # of the variance for independent errors; a cut-off correlation can give less
_MOST_LAGS = 8  # times fewer than the points; beyond that, correlations are mostly noise


class Misfit(NamedTuple):
    """A model's weighted errors from a response, as ``(point, output, input)``."""

    theta: Array
    loss: float
    errors: Array
    derivative: Array
    response: Array  # the model's own


class Rational(NamedTuple):
    """A channel as a ratio of polynomials in `points`, once it is multiplied by `factor`."""

    points: Array
    factor: Array
    degrees: tuple[int, int]  # of the numerator and of the denominator


@dataclass(frozen=True, eq=False)
class ResponseObjective(Objective[Misfit]):
    """The weighted distance to a response. A kind of model supplies the abstract members.

    `measured` and `weights` are ``(point, output, input)``. A weight of 0 marks a gap.
    """

    layout: Any
    angles: Array  # in rad/sample, or per unit of time if nothing is sampled
    measured: Array
    weights: Array
    allowed: Allowed
    std_err: Array | None = None

    @classmethod
    def of(cls, layout: Parametrisation, constraints: Constraints, data: FrequencyData) -> Self:
        """The objective weighted by the stated errors or, without any, relative to the response."""
        response, std_err = (x if x is None else np.moveaxis(x, -1, 0) for x in channels_of(data))
        assert response is not None
        is_known = ~np.isnan(response) & (data.omega > 0)[:, None, None]
        measured = np.where(is_known, response, 0)
        weights = np.where(is_known, 1 / (magnitudes(measured) if std_err is None else std_err), 0)
        angles = data.omega * (data.dt or 1)
        return cls(layout, angles, measured, weights, Allowed(constraints), std_err)

    def of_channel(self, i: int, j: int) -> tuple[Self, Array]:
        """The objective of one channel alone, and a mask of its parameters."""
        layout, mask = self.layout.of_channel(i, j)
        allowed = Allowed(self.allowed.constraints.within(mask))
        cell = np.s_[:, i : i + 1, j : j + 1]
        part = type(self)(layout, self.angles, self.measured[cell], self.weights[cell], allowed)
        return part, mask

    @cached_property
    def values(self) -> int:
        return 2 * int(np.count_nonzero(self.weights))

    @property
    def basis(self) -> Array:
        return self.allowed.basis

    def holding(self, values: dict[int, float]) -> Self:
        return replace(self, allowed=self.allowed.holding(values))

    def at(self, theta: Array) -> Misfit | None:
        """The errors at `theta`, or at the nearest point that the constraints allow."""
        if (within := self.allowed.within(theta, self.admissible, self.sizes_at)) is None:
            return None
        try:
            response, derivative = self.layout.system(within).plant_response(self.angles)
        except np.linalg.LinAlgError:
            return None
        errors = self.weights * (self.measured - response)
        loss = float(np.sum(np.abs(errors) ** 2)) / self.values + NEGLIGIBLE_VARIANCE
        is_finite = np.isfinite(loss) and np.isfinite(derivative).all()
        misfit = Misfit(within, loss, errors, self.weights * derivative, response)
        return misfit if is_finite else None

    def evaluate(self, theta: Array, previous: Misfit) -> Misfit | None:
        return self.at(theta)

    def linearise(self, errors: Misfit) -> Array:
        rows = np.concatenate([errors.derivative, errors.errors[None]])
        flat = np.ascontiguousarray(rows).reshape(len(rows), -1).view(float)
        # The squares of powers of s may overflow.
        norms = np.abs(flat).max(axis=1, keepdims=True) + TINY
        return np.asarray(triangular_factor(lambda: [flat / norms]) * norms.T)

    def sizes(self, errors: Misfit) -> Array:
        return self.sizes_at(errors.theta)

    def sandwich(self, errors: Misfit) -> _Neighbours | None:
        neighbours = _Neighbours(self, errors)
        return neighbours if any(len(x) > 1 for x in neighbours.correlations.values()) else None

    def admissible(self, theta: Array) -> Array:
        """The nearest parameters that a plant could have."""
        return theta

    @abstractmethod
    def sizes_at(self, theta: Array) -> Array:
        """The natural size of each parameter."""

    # What the search asks of one channel. Its poles are in s or in z, as the kind prefers.

    @abstractmethod
    def rational(self, angles: Array, dead_time: float) -> Rational:
        """The form in which the null-space fit finds the denominator."""

    def poles_at(self, roots: Array) -> Array:
        """The poles that belong to these roots of that denominator."""
        return roots

    def dead_times(self, angles: Array, response: Array, weights: Array) -> list[float]:
        """The dead times that are worth trying."""
        return [0]

    @abstractmethod
    def read(self, theta: Array) -> tuple[Array, float]:
        """The poles and the dead time that θ holds."""

    @abstractmethod
    def with_poles(self, poles: Array, dead_time: float) -> Array | None:
        """A θ that holds these, with any numerator; None if there is none."""

    @abstractmethod
    def with_best_numerator(self, start: Misfit) -> Array:
        """The θ of `start`, with the numerator that fits best."""

    @abstractmethod
    def mirrored(self, poles: Array) -> Array:
        """The poles with each unstable one reflected."""

    def finished(self, fit: Fit[Self, Misfit]) -> Fit[Self, Misfit]:
        """The search's best fit, after any last step that only this kind needs."""
        return fit

    def numerator_of(self, start: Misfit, count: int) -> Array:
        """The amounts of the first `count` derivatives whose sum is closest to the response."""
        rows = np.ascontiguousarray(start.derivative[:count, :, 0, 0]).view(float)
        norms = np.abs(rows).max(axis=1) + TINY
        target = (self.weights * self.measured)[:, 0, 0]
        return np.asarray(regress(rows / norms[:, None], target.view(float)) / norms)


def magnitudes(response: Array) -> Array:
    """The size of each point, but no less than a small share of its neighbours'."""
    size = np.abs(response)
    around = np.maximum(np.roll(size, 1, axis=0), np.roll(size, -1, axis=0))
    around[[0, -1]] = size[[min(1, len(size) - 1), max(len(size) - 2, 0)]]
    return np.asarray(np.maximum(size, _NOTCH * around) + np.sqrt(TINY))


class _Neighbours:
    """Points from overlapping windows share their errors, as the residuals show."""

    def __init__(self, objective: ResponseObjective, misfit: Misfit) -> None:
        self.factor = objective.linearise(misfit)
        self._misfit = misfit
        self._known = objective.weights > 0
        self._std_err, self._weights = objective.std_err, objective.weights
        self.correlations = {
            (i, j): correlation_of(misfit.errors[self._known[:, i, j], i, j])
            for i, j in np.ndindex(self._known.shape[1:])
        }

    def around(self, root: Array) -> Array:
        total = np.zeros((root.shape[1],) * 2)
        for (i, j), correlation in self.correlations.items():
            rows = root.T @ self._misfit.derivative[:, self._known[:, i, j], i, j]
            if self._std_err is not None and rows.size:  # the weights are only roughly its inverse
                sizes = (self._std_err * self._weights)[self._known[:, i, j], i, j]
                rows = rows * sizes / np.sqrt(np.mean(sizes**2))
            if rows.size:
                total += (fftconvolve(rows, correlation[None], "same", axes=1) @ rows.conj().T).real
        # The fit takes as much from the residuals' size as from their width.
        shared = np.mean([x.sum() for x in self.correlations.values()]) - 1
        values = 2 * int(np.count_nonzero(self._known))
        total *= unbiasing(values, min(round(2 * shared * len(total)), values // 2))
        shares, vectors = np.linalg.eigh((total + total.T) / 2)
        return np.asarray(root @ vectors * np.sqrt(np.maximum(shares, _LEAST_SHARE)))


def correlation_of(errors: Array) -> Array:
    """The errors' correlation at the lags on both sides of 0; just 1 if it may be chance.

    A few hundred points show its width far better than its shape, so it is given the shape that
    parabolas through sliding windows leave.
    """
    count = len(errors)
    if count < _MOST_LAGS or not errors.any():
        return np.ones(1)
    products = correlate(errors, errors).real[count - 1 :]
    own = np.append(products[: count // _MOST_LAGS + 1] / products[0], 0)
    if own[1] < _CORRELATED / np.sqrt(2 * count):
        return np.ones(1)
    stretch = _half_width(own) / _half_width(_SHAPE)
    lags = np.arange(-int(stretch * len(_SHAPE)), int(stretch * len(_SHAPE)) + 1)
    return np.asarray(np.interp(np.abs(lags) / stretch, np.arange(len(_SHAPE)), _SHAPE))


def _half_width(correlation: Array) -> float:
    below = int(np.argmax(correlation < 1 / 2))
    return float(np.interp(1 / 2, correlation[[below, below - 1]], [below, below - 1]))
