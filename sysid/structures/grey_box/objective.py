"""The likelihood of a grey box, by the innovations of its Kalman filter."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy.signal import fftconvolve

from sysid.algebra.least_squares import (
    NEGLIGIBLE_VARIANCE,
    covariance_root,
    gram,
    triangular_factor,
)
from sysid.algebra.recursion import applied, varying_states
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.pem.colour import Colour
from sysid.pem.fit import Fit
from sysid.pem.gaps import variance_rows
from sysid.pem.sandwich import score_covariance
from sysid.structures.grey_box.box import Boxed
from sysid.structures.grey_box.linear import Hold, Sampled
from sysid.structures.grey_box.noise import Disturbances, Form, Gains, KalmanFilter, Noise
from sysid.structures.grey_box.parameters import Parameters, neighbours, smooth_slope

_NOISE_STEP = 2.0  # nepers; a source that hardly shows would else take long and erratic steps
_PLANT_STEP = 5.0  # and a parameter that hardly shows would run off to where no slope leads back
_WINDOW = 0.5  # times the root of the samples, over which the errors may depend on each other
_BY_CHANCE = 1.8  # times the variance of a score, which its estimate in such windows seldom exceeds


class Motion(Protocol):
    """The equations at some values of the parameters."""

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next states and the present outputs, at each sample of a trajectory."""


class Run(NamedTuple):
    """The filter on one experiment."""

    states: Array  # of the plant and of the noise, before each sample's outputs are known
    predictions: Array
    innovations: Array  # 0 in a gap
    whitened: Array
    gains: Gains
    free: Array | None = None  # a basis of what a free initial state adds to the whitened ones


@dataclass(frozen=True, eq=False)
class Innovations:
    """The errors of one θ. The noise parameters set their variances up to the factor `variance`."""

    theta: Array
    loss: float
    variance: float
    plant: Any
    filter: KalmanFilter
    runs: list[Run]

    @property
    def states(self) -> list[Array]:
        return [x.states for x in self.runs]


class Slopes(NamedTuple):
    """The derivatives of one experiment's run, by the entries `places` of θ."""

    places: Array
    predictions: Array
    whitened: Array  # with the sign of ψ
    spreads: Array  # of the logarithms of the innovations' standard deviations


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood(Boxed[Innovations]):
    """θ is the parameters' coordinates, then the noise parameters, then any initial states.

    The experiments are in the user's units. The loss is for outputs divided by `y_sizes`.
    """

    parameters: Parameters
    experiments: Sequence[Experiment]
    y_sizes: Array
    dt: float
    hold: Hold
    initial: Initial
    noise: Noise
    noise_box: tuple[Array, Array]
    is_damped: bool = True
    is_rough: bool = (
        True  # the gains change through gaps as the steady ones do, which is far quicker
    )

    is_optimal: ClassVar[bool] = True  # the filter is, so its innovations have a constant variance

    @abstractmethod
    def plant(self, z: Array) -> Any:
        """The `Motion` at these coordinates."""

    @abstractmethod
    def linear(self, plant: Any) -> Sampled:
        """The linear plant for which the filter is optimal."""

    @abstractmethod
    def equilibrium(self, plant: Any, u: Array) -> Array:
        """The state that constant inputs sustain."""

    @abstractmethod
    def run(
        self, plant: Any, form: Form, gains: Gains, k: int, theta: Array, near: Array | None
    ) -> Run | None:
        """The filter on experiment k. `near` are the states for a θ close by, if any are known."""

    @abstractmethod
    def jacobians(self, errors: Innovations, k: int) -> tuple[Array, Array]:
        """The A and C of the form along the run on experiment k, with an axis of time."""

    def state_slopes(self, k: int) -> tuple[Array, Array]:
        """The entries of θ that hold experiment k's initial state, and its derivative by them."""
        return np.empty(0, int), np.empty((0, self.noise.states + self.noise.own_states))

    # The parts of θ

    @property
    def size(self) -> int:
        """How many entries of θ are no initial states."""
        return len(self.parameters) + self.noise.size

    def split(self, theta: Array) -> list[Array]:
        return np.split(theta, [len(self.parameters), self.size], axis=-1)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        low, high = map(np.append, self.parameters.box, self.noise_box)
        return low, high

    def is_known(self, k: int) -> bool:
        """Whether experiment k's initial state is."""
        return self.initial != "estimate" and not self.experiments[k].resumed

    @property
    def unknown_states(self) -> int:
        """How many experiments have an initial state to fit."""
        return sum(not self.is_known(k) for k in range(len(self.experiments)))

    @property
    def free_states(self) -> int:
        """How many numbers those states have in all."""
        return self.unknown_states * (self.noise.states + self.noise.own_states)

    def known_state(self, plant: Any, k: int) -> Array:
        state = np.zeros(self.noise.states + self.noise.own_states)
        if self.initial == "steady" and self.is_known(k):
            state[: self.noise.states] = self.equilibrium(plant, self.experiments[k].u[:, 0])
        return state

    def with_noise(self, disturbances: Disturbances, z: Array) -> tuple[Self, Array]:
        """The objective with these disturbances, and noise parameters to start from at z."""
        noise = replace(self.noise, disturbances=disturbances)
        start, *box = noise.start(self.linear(self.plant(z)), self.y_sizes, self.samples)
        return replace(self, noise=noise, noise_box=(box[0], box[1])), start

    def started(
        self, disturbances: Disturbances, z: Array, fit: GreyFit | None = None
    ) -> tuple[Self, Innovations | None]:
        """The objective with these disturbances, and its errors at z from the states of a fit."""
        objective, noise = self.with_noise(disturbances, z)
        return objective, objective.errors(np.append(z, noise))

    @cached_property
    def samples(self) -> int:
        return sum(x.y.shape[1] for x in self.experiments)

    @cached_property
    def values(self) -> int:
        return int(sum(x.mask.sum() for x in self.experiments))

    # The errors

    def evaluate(self, theta: Array, previous: Innovations) -> Innovations | None:
        return self.errors(theta, previous.states)

    def errors(self, theta: Array, near: Sequence[Array] = ()) -> Innovations | None:
        theta = theta.clip(*self.box)
        z, of_noise, _ = self.split(theta)
        plant = self.plant(z)
        linear = self.linear(plant)
        form = self.noise.form(linear.A, linear.M, linear.C, of_noise)
        runs, log_size = [], 0.0
        if not all(np.isfinite(x).all() for x in (*linear, theta)):
            return None
        try:
            kalman = KalmanFilter(form)
            for k, part in enumerate(self.experiments):
                gains = kalman.through(part.observed)
                run = self.run(plant, form, gains, k, theta, near[k] if near else None)
                if run is None:
                    return None
                runs.append(run)
                log_size += np.sum(np.log(gains.deviations / self.y_sizes).T * part.mask)
        except np.linalg.LinAlgError:
            return None
        variance = sum(float(np.sum(x.whitened**2)) for x in runs) / self.values
        variance += NEGLIGIBLE_VARIANCE
        loss = variance * float(np.exp(2 * log_size / self.values))
        return (
            Innovations(theta, loss, variance, plant, kalman, runs) if 0 < loss < np.inf else None
        )

    def colour(self, errors: Innovations) -> Colour:
        pairs = zip(errors.runs, self.experiments, strict=True)
        size = math.sqrt(errors.loss / errors.variance)
        closed_up = [size * run.whitened[:, part.mask.any(axis=0)] for run, part in pairs]
        return Colour(closed_up, errors.loss, self.noise.disturbances is not Disturbances.NONE)

    # Their derivatives

    def slopes(self, errors: Innovations) -> list[Slopes]:
        low, high = (x[: self.size] for x in self.box)
        points, widths = neighbours(errors.theta[: self.size], low, high)
        places = np.flatnonzero(low < high)
        count = np.count_nonzero(places < len(self.parameters))
        z, of_noise, _ = self.split(points[:, places])
        plants = [[self.plant(x) for x in side[:count]] for side in z]
        own, idle = self.linear(errors.plant), [errors.plant] * (len(places) - count)
        linear = [self.linear(x) for side in plants for x in side + idle]
        A, M, C = (
            np.reshape([getattr(x, name) for x in linear], (2, -1, *getattr(own, name).shape))
            for name in "AMC"
        )
        moved = KalmanFilter(self.noise.form(A, M, C, of_noise))
        return [
            self._slopes(errors, k, places, widths[places], plants, moved)
            for k in range(len(self.experiments))
        ]

    def _slopes(
        self,
        errors: Innovations,
        k: int,
        places: Array,
        widths: Array,
        plants: list[list[Motion]],
        moved: KalmanFilter,
    ) -> Slopes:
        run, part, n = errors.runs[k], self.experiments[k], self.noise.states
        of_states, first = self.state_slopes(k)
        own = slice(len(places))

        def slope(pair: Array) -> Array:
            return np.asarray((pair[0] - pair[1]).T / widths).T

        by_gain, by_unmixing, by_deviation = map(
            slope, moved.through(None if self.is_rough else part.observed)
        )
        forcing = np.zeros((len(places) + len(first), *run.states.shape))
        direct = np.zeros((len(forcing), *part.y.shape))
        change = applied(by_gain, run.innovations) + slope(moved.form.A)[..., n:] @ run.states[n:]
        centre = np.vstack(errors.plant.step(run.states[:n], part.u))
        for j, pair in enumerate(zip(*plants, strict=True)):
            after, before = (np.vstack(x.step(run.states[:n], part.u)) for x in pair)
            by_state, direct[j] = np.split(smooth_slope(after, centre, before, widths[j]), [n])
            change[j] -= applied(run.gains.K, direct[j])
            change[j, :n] += by_state
            if self.is_known(k):
                forcing[j, :, 0] = np.subtract(*(self.known_state(x, k) for x in pair)) / widths[j]
        forcing[own, :, 1:], forcing[len(places) :, :, 0] = change[..., :-1], first
        A, C = self.jacobians(errors, k)
        predictions = applied(C, varying_states(A - run.gains.K @ C, forcing)) + direct
        whitened = applied(run.gains.unmixing, predictions * part.mask)
        whitened[own] -= applied(by_unmixing, run.innovations)
        whitened *= part.mask / run.gains.deviations.T
        if run.free is not None:
            flat = whitened.reshape(len(whitened), -1)
            whitened -= (flat @ run.free.T @ run.free).reshape(whitened.shape)
        spreads = np.zeros(whitened.shape)
        spreads[own] = (by_deviation / run.gains.deviations).swapaxes(1, 2)
        return Slopes(np.append(places, of_states), predictions, whitened, spreads)

    def regression(self, errors: Innovations) -> Array:
        return _Regression(self, errors).factor

    def sizes(self, errors: Innovations) -> Array:
        own = self.parameters.sizes(self.split(errors.theta)[0])
        return np.pad(own, (0, len(errors.theta) - len(own)), constant_values=1)

    def least_damping(self, errors: Innovations) -> Array:
        weights = np.zeros(len(errors.theta))
        weights[: len(self.parameters.names)] = (
            self.parameters.keeps_sign[: len(self.parameters.names)] / _PLANT_STEP
        )
        weights[len(self.parameters) : self.size] = 1 / _NOISE_STEP
        return weights * math.sqrt(errors.loss)

    def sandwich(self, errors: Innovations) -> _Regression | None:
        return (
            _Regression(self, errors) if self.colour(errors).order or not self.is_optimal else None
        )


GreyFit: TypeAlias = Fit[Any, Innovations]


def whitened(innovations: Array, gains: Gains) -> Array:
    return np.asarray(applied(gains.unmixing, innovations) / gains.deviations.T)


class _Regression:
    """Fisher's scoring as a regression, with rows for the errors and for their variances."""

    def __init__(self, objective: Likelihood, errors: Innovations) -> None:
        self._objective, self._errors = objective, errors
        self._slopes = objective.slopes(errors)
        self._size = math.sqrt(errors.loss / errors.variance)
        parts = list(zip(self._slopes, errors.runs, objective.experiments, strict=True))
        shared = self._slopes[0].places[self._slopes[0].places < objective.size]
        spreads = np.hstack([x.spreads[: len(shared), part.mask] for x, _, part in parts])
        every = np.concatenate([run.whitened[part.mask] for _, run, part in parts])
        of_variances = variance_rows(spreads, every, np.zeros(len(every)), errors.variance)
        self._of_variances = self._factor(of_variances, shared)
        factors = [
            self._factor(np.vstack([x.whitened, run.whitened[None]]), x.places)
            for x, run, _ in parts
        ]
        square = np.zeros((len(errors.theta) + 1,) * 2)
        self.factor = np.asarray(
            np.linalg.qr(np.vstack([*factors, self._of_variances, square]), "r")
        )

    def _factor(self, rows: Array, places: Array) -> Array:
        flat = np.nan_to_num(rows.reshape(len(rows), -1), copy=False, posinf=0, neginf=0)
        factor = np.zeros((len(rows), len(self._errors.theta) + 1))
        factor[:, np.append(places, -1)] = self._size * triangular_factor(lambda: [flat])
        return factor

    def around(self, root: Array) -> Array:
        """A root of the covariance, for errors that are coloured or vary in size."""
        objective, errors = self._objective, self._errors
        slopes = [np.tensordot(self._size * root[x.places].T, x.whitened, 1) for x in self._slopes]
        pairs = zip(slopes, objective.experiments, strict=True)
        total = score_covariance(
            objective.colour(errors), (x[..., y.mask.any(axis=0)] for x, y in pairs)
        )
        of_variances = gram(root.T @ self._of_variances[:, :-1].T)
        spread = covariance_root(total + of_variances)
        if objective.is_optimal or not objective.noise.disturbances:
            return np.asarray(root @ spread)
        # Newey and West's estimate needs no model of the errors, but is noisy, so it only widens.
        width = round(_WINDOW * math.sqrt(objective.samples))
        scores = (
            (x * run.whitened).sum(axis=1) for x, run in zip(slopes, errors.runs, strict=True)
        )
        sums = np.hstack([fftconvolve(x, np.ones((1, width))) for x in scores])
        observed = np.linalg.solve(spread, sums / math.sqrt(width * errors.variance))
        shares, axes = np.linalg.eigh(gram(observed))
        return np.asarray(root @ spread @ axes * np.sqrt(np.where(shares > _BY_CHANCE, shares, 1)))
