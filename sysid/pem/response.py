"""The distance between a model and a measured frequency response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate, fftconvolve, savgol_coeffs

from sysid.algebra.bounds import Allowed, in_natural_units
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, triangular_factor
from sysid.arrays import TINY, Array
from sysid.pem.edge import unblocked
from sysid.pem.objective import Objective, unbiasing
from sysid.structures.continuous.system import ContinuousLayout

ResponseLayout = Layout | ContinuousLayout

_CORRELATED = 3.0  # standard errors of the correlation between neighbouring points
_KERNEL = savgol_coeffs(101, 2)
_SHAPE = np.correlate(_KERNEL, _KERNEL, "full")[len(_KERNEL) - 1 :] / (_KERNEL @ _KERNEL)
_LEAST_SHARE = 0.5  # of the variance for independent errors; a cut-off correlation can give less
_MOST_LAGS = 8  # times fewer than the points; beyond that, correlations are mostly noise


class Misfit(NamedTuple):
    """Weighted, as ``(point, output, input)``."""

    theta: Array
    loss: float
    errors: Array
    derivative: Array
    response: Array  # the model's own


@dataclass(frozen=True, eq=False)
class ResponseObjective(Objective[Misfit]):
    """`measured` and `weights` are ``(point, output, input)``. A weight of 0 marks a gap."""

    layout: ResponseLayout
    angles: Array  # in rad/sample, or per unit of time if nothing is sampled
    measured: Array
    weights: Array
    allowed: Allowed
    std_err: Array | None = None

    @cached_property
    def values(self) -> int:
        return 2 * int(np.count_nonzero(self.weights))

    @property
    def basis(self) -> Array:
        return self.allowed.basis

    def holding(self, values: dict[int, float]) -> ResponseObjective:
        return replace(self, allowed=self.allowed.holding(values))

    @cached_property
    def numerators(self) -> list[slice]:
        """The parameters of each channel that its response is linear in, with its gain."""
        if isinstance(self.layout, Layout):
            return [x.place for x in self.layout.terms_of("B")]
        places = self.layout.places
        return [
            slice(places[k].start, places[k].start + len(x.B))
            for k, x in self.layout.blanks.items()
        ]

    @cached_property
    def _dead_times(self) -> list[int]:
        return [k for k, name in enumerate(self.layout.names) if name.startswith("dead_time")]

    def at(self, theta: Array) -> Misfit | None:
        """Or at the nearest point that the constraints allow."""
        if (within := self.allowed.within(theta, self._causal, self.sizes_at)) is None:
            return None
        try:
            response, derivative = self.layout.system(within).plant_response(self.angles)
        except np.linalg.LinAlgError:
            return None
        errors = self.weights * (self.measured - response)
        loss = float(np.sum(np.abs(errors) ** 2)) / self.values + NEGLIGIBLE_VARIANCE
        is_finite = np.isfinite(loss) and np.isfinite(derivative).all()
        return (
            Misfit(within, loss, errors, self.weights * derivative, response) if is_finite else None
        )

    def _causal(self, theta: Array) -> Array:
        theta = theta.copy()
        theta[self._dead_times] = np.maximum(theta[self._dead_times], 0)
        return theta

    def evaluate(self, theta: Array, previous: Misfit) -> Misfit | None:
        """A step is taken in the gain's products with B, so that the gain may pass through 0."""
        theta = theta.copy()
        for place in self.numerators if isinstance(self.layout, ContinuousLayout) else ():
            old, new = previous.theta[place], theta[place]
            if new[0] and old[0]:
                new[1:] = old[1:] + (new[1:] - old[1:]) * old[0] / new[0]
        return self.at(theta)

    def linearise(self, errors: Misfit) -> Array:
        rows = np.concatenate([errors.derivative, errors.errors[None]])
        flat = np.ascontiguousarray(rows).reshape(len(rows), -1).view(float)
        # The squares of powers of s may overflow.
        norms = np.abs(flat).max(axis=1, keepdims=True) + TINY
        return np.asarray(triangular_factor(lambda: [flat / norms]) * norms.T)

    def directions(self, errors: Misfit, factor: Array) -> Array:
        normals = [-np.eye(len(errors.theta))[k] for k in self._dead_times if not errors.theta[k]]
        if not normals:
            return self.basis
        sizes = self.sizes(errors)
        return sizes[:, None] * unblocked(*in_natural_units(self.basis, normals, factor, sizes))

    def sizes(self, errors: Misfit) -> Array:
        return self.sizes_at(errors.theta)

    def sizes_at(self, theta: Array) -> Array:
        typical = np.abs(self.measured).max(axis=0) + TINY
        sizes = np.ones(len(theta))
        if isinstance(self.layout, Layout):
            for term in self.layout.terms_of("B"):
                sizes[term.place] = typical[term.row, term.column]
            return sizes
        omega = self.angles / (self.layout.dt or 1)
        for cell, x in self.layout.system(theta).channels.items():
            sizes[self.layout.places[cell]] = x.natural_sizes(1 / omega.max())
            of_gain = np.abs(self.measured[:, cell[0], cell[1]] * omega**x.integrators).max()
            sizes[self.layout.places[cell].start] = max(abs(x.gain), of_gain, TINY)
        return sizes

    def sandwich(self, errors: Misfit) -> _Neighbours | None:
        neighbours = _Neighbours(self, errors)
        return neighbours if any(len(x) > 1 for x in neighbours.correlations.values()) else None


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
    """At the lags on both sides of 0; only 1 if there is none beyond chance.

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
