"""The distance between a model and a measured frequency response."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.signal import fftconvolve

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, triangular_factor
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import TINY, Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.errors import SysidWarning
from sysid.estimation.response_weights import Points, correlation_of, magnitudes
from sysid.pem.fit import Fit
from sysid.pem.objective import Objective, unbiasing

_ROUNDING = 1e-15  # of the largest singular value; high powers of s need all the others
_EXACT = 1e-6  # of a response
_LEAST_SHARE = 0.5  # of the variance for independent errors; a cut-off correlation can give less


Cell = tuple[int, int]
"""An output and an input."""


class Misfit(NamedTuple):
    """A model's weighted errors from a response, as ``(point, output, input)``."""

    theta: Array
    loss: float
    errors: Array
    derivative: Array
    response: Array  # the model's own


ResponseFit: TypeAlias = Fit[Any, Misfit]


class Rational(NamedTuple):
    """A channel as a ratio of polynomials in `points`, once it is multiplied by `factor`."""

    points: Array
    factor: Array
    degrees: tuple[int, int]  # of the numerator and of the denominator


@dataclass(frozen=True, eq=False)
class ResponseObjective(Objective[Misfit]):
    """The weighted distance to a response.

    `measured` and `weights` are ``(point, output, input)``. A weight of 0 marks a gap.
    """

    layout: Any
    angles: Array  # in rad/sample, or per unit of time if nothing is sampled
    measured: Array
    weights: Array
    allowed: Allowed
    std_err: Array | None = None
    is_stable: bool = False  # the poles must be
    is_clear: Array | None = None  # which points show more than noise; by default all
    shared: Array | None = None  # the share of each point's variance that is the model's error

    singular: ClassVar[float] = 1e-14  # no filter adds to the rounding, and high orders need this

    @classmethod
    def of(
        cls, layout: Any, constraints: Constraints, data: FrequencyData, is_stable: bool
    ) -> Self:
        """The objective in which all the measured points count alike."""
        response, std_err = (x if x is None else np.moveaxis(x, -1, 0) for x in channels_of(data))
        assert response is not None
        is_known = ~np.isnan(response) & (data.omega > 0)[:, None, None]
        measured = np.where(is_known, response, 0)
        angles = data.omega * (data.dt or 1)
        return cls(
            layout, angles, measured, 1.0 * is_known, Allowed(constraints), std_err, is_stable
        )

    @cached_property
    def known(self) -> dict[Cell, Array]:
        """The positions of the measured points, in each channel that has some."""
        cells = np.argwhere(self.weights.any(axis=0)).tolist()
        return {(i, j): np.flatnonzero(self.weights[:, i, j]) for i, j in cells}

    def beside(self, errors: Misfit) -> dict[Cell, Points]:
        """The points of each channel beside the response of a model."""
        pairs = self.points().items()
        return {(i, j): x.beside(errors.response[self.known[i, j], i, j]) for (i, j), x in pairs}

    def points(self) -> dict[Cell, Points]:
        def of(k: Array, i: int, j: int) -> Points:
            std_err = None if self.std_err is None else self.std_err[k, i, j]
            return Points(self.angles[k], self.measured[k, i, j], std_err)

        return {cell: of(k, *cell) for cell, k in self.known.items()}

    def weighted(self, points: Mapping[Cell, Points]) -> Self:
        """The objective with the weights that these points deserve."""
        weights = self.spread({cell: x.weights for cell, x in points.items()})
        is_clear = self.spread({cell: x.is_clear for cell, x in points.items()}) > 0
        shared = self.spread({cell: (x.shared * x.weights) ** 2 for cell, x in points.items()})
        return replace(self, weights=weights, is_clear=is_clear, shared=shared)

    def weighted_like(self, other: ResponseObjective) -> Self:
        return replace(self, weights=other.weights, is_clear=other.is_clear, shared=other.shared)

    def spread(self, values: Mapping[Cell, Array]) -> Array:
        """Values of the measured points, shaped like the weights."""
        full = np.zeros(self.weights.shape)
        for (i, j), own in values.items():
            full[self.known[i, j], i, j] = own
        return full

    def slopes(self, errors: Misfit, i: int, j: int) -> tuple[Array, Array]:
        """The parameters that move a channel, and the weighted derivatives of its response."""
        return np.arange(len(errors.theta)), errors.derivative[..., i, j]

    def poles_in_s(self, theta: Array) -> tuple[Array, Array]:
        """The poles, and their derivatives by θ."""
        poles, derivative = self.layout.system(theta).poles_in_s()
        return poles, derivative

    def open_ends(self, fit: ResponseFit) -> Iterable[SysidWarning]:
        """Warnings of the parameters that a fit leaves open, for a kind that users read them of."""
        return ()

    def published(self, theta: Array, root: Array) -> tuple[Parametrisation, Array, Array]:
        """The parametrisation that users see, with this θ and root of its covariance."""
        return self.layout, theta, root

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
        return self.misfit(within, response, self.weighted_slopes(response, derivative))

    def misfit(self, theta: Array, response: Array, slopes: Array) -> Misfit | None:
        errors = self.weights * (self.measured - response) / np.sqrt(self._growth(response))
        loss = float(np.sum(np.abs(errors) ** 2)) / self.values + NEGLIGIBLE_VARIANCE
        is_finite = np.isfinite(loss) and np.isfinite(slopes).all()
        return Misfit(theta, loss, errors, slopes, response) if is_finite else None

    def is_exact(self, errors: Misfit) -> bool:
        """Whether a model follows the response to more digits than any measurement has."""
        gaps = np.abs(self.measured - errors.response)
        return bool(((gaps < _EXACT * self._sizes) | (self.weights == 0)).all())

    def weighted_slopes(self, response: Array, derivative: Array, part: Any = ...) -> Array:
        """How the weighted errors fall with a response, in this `part` of the points."""
        if self.shared is None or not self.shared.any():
            return np.asarray(self.weights[part] * derivative)
        growth, sizes = self._growth(response, part), self._sizes[part]
        slope = self.shared[part] / 2 * (self.measured[part] - response) / sizes / growth
        derivative = derivative + slope * (derivative * (response / sizes).conj()).real
        return np.asarray(self.weights[part] / np.sqrt(growth) * derivative)

    def _growth(self, response: Array, part: Any = ...) -> Array:
        """The factor on each variance, by which a model that is too high errs as one too low."""
        if self.shared is None:
            return np.ones(1)
        return np.asarray(
            1 + self.shared[part] * (np.abs(response / self._sizes[part]) ** 2 - 1) / 2
        )

    @cached_property
    def _sizes(self) -> Array:
        return magnitudes(self.measured)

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


class ChannelObjective(ResponseObjective):
    """The objective of a plant whose channels have their own poles, in s or in z."""

    def of_channel(self, i: int, j: int) -> tuple[Self, Array]:
        """The objective of one channel alone, and a mask of its parameters."""
        layout, mask = self.layout.of_channel(i, j)
        cell = np.s_[:, i : i + 1, j : j + 1]
        part = replace(
            self,
            layout=layout,
            measured=self.measured[cell],
            weights=self.weights[cell],
            allowed=Allowed(self.allowed.constraints.within(mask)),
            std_err=None if self.std_err is None else self.std_err[cell],
        )
        return part, mask

    # What the search asks of one channel

    @abstractmethod
    def rational(self, angles: Array, dead_time: float) -> Rational:
        """The form in which the null-space fit finds the denominator."""

    def poles_at(self, roots: Array) -> Array:
        """The poles that belong to these roots of that denominator."""
        return roots

    def without_dead_time(self) -> Self | None:
        """The objective with the dead time held at 0; None if there is none to hold."""
        return None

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
        return np.asarray(
            np.linalg.lstsq(rows.T / norms, target.view(float), rcond=_ROUNDING)[0] / norms
        )


class _Neighbours:
    """Points from overlapping windows share their errors, as the residuals show."""

    def __init__(self, objective: ResponseObjective, misfit: Misfit) -> None:
        self.factor = objective.linearise(misfit)
        self._objective, self._misfit = objective, misfit
        self.correlations = {
            (i, j): correlation_of(misfit.errors[k, i, j]) for (i, j), k in objective.known.items()
        }

    def around(self, root: Array) -> Array:
        objective, total = self._objective, np.zeros((root.shape[1],) * 2)
        for (i, j), correlation in self.correlations.items():
            known = objective.known[i, j]
            moving, slopes = objective.slopes(self._misfit, i, j)
            own, triangle = np.linalg.qr(root[moving].T)
            rows = triangle @ slopes[:, known]
            if objective.std_err is not None:  # the weights are only roughly its inverse
                sizes = (objective.std_err * objective.weights)[known, i, j]
                rows = rows * sizes / np.sqrt(np.mean(sizes**2))
            products = (fftconvolve(rows, correlation[None], "same", axes=1) @ rows.conj().T).real
            total += own @ products @ own.T
        # The fit takes as much from the residuals' size as from their width.
        shared = np.mean([x.sum() for x in self.correlations.values()]) - 1
        values = objective.values
        total *= unbiasing(values, min(round(2 * shared * len(total)), values // 2))
        shares, vectors = np.linalg.eigh((total + total.T) / 2)
        return np.asarray(root @ vectors * np.sqrt(np.maximum(shares, _LEAST_SHARE)))
