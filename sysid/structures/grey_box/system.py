"""A fitted grey box as a linear system, whose coefficients are its physical parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Matrices, Ratio
from sysid.algebra.roots import Roots, nonzero_eigenvalues
from sysid.algebra.system import PolynomialSystem
from sysid.algebra.unsampling import Unsampled
from sysid.arrays import Array
from sysid.structures.grey_box.linear import Hold, sampled
from sysid.structures.grey_box.noise import KalmanFilter, Noise
from sysid.structures.grey_box.parameters import Parameters, differences
from sysid.structures.state_space.continuous import (
    Channel,
    ContinuousStates,
    ContinuousStatesLayout,
)
from sysid.structures.state_space.system import StateSpaceLayout, StateSpaceSystem

_EXACT = 1e-9  # of a gain that no parameter changes, which is the rounding of the differences
_BESIDE_ORIGIN = 1e-13  # rad/sample, which stands for 0, where an integrator has no response


@dataclass(frozen=True, eq=False)
class Tangent:
    """The matrix ``[[A, B], [C, D]]`` near some values, for a model without its equations."""

    values: Array
    matrix: Array
    slopes: Array  # by each parameter

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.matrix + np.tensordot(values - self.values, self.slopes, 1))

    @staticmethod
    def of(matrix_of: Callable[[Array], Array], parameters: Parameters, values: Array) -> Tangent:
        z = parameters.coordinates(values)
        by_z = differences(lambda z: matrix_of(parameters.values(z)), z, *parameters.box)
        return Tangent(values, matrix_of(values), np.nan_to_num(by_z.T / parameters.slopes(z)).T)


class Trajectories(NamedTuple):
    """What a nonlinear model keeps of the states that it was fitted along."""

    initial_states: Array  # (experiment, state)
    centre: Array
    x_sizes: Array
    u_sizes: Array
    y_sizes: Array
    substeps: int
    is_simulator: bool  # the parameters minimise the simulation error
    probe: Array  # some inputs, and the rates and outputs at the centre, which mark the equations


@dataclass(frozen=True, eq=False)
class GreyLayout:
    """The `Parametrisation` by the user's parameters, and then by those of the noise.

    The system of a nonlinear model is its typical linearisation.
    """

    parameters: Parameters
    matrix_of: Callable[[Array], Array]
    noise: Noise
    dt: float
    hold: Hold
    trajectories: Trajectories | None = None

    @property
    def names(self) -> list[str]:
        return [*self.parameters.names, *self.noise.names]

    @property
    def reported(self) -> Array:
        return np.arange(len(self.parameters))

    def scales(self, y_size: Array, u_size: Array) -> Array:
        return np.ones(len(self.names))

    def system(self, theta: Array) -> GreySystem:
        return GreySystem(self, theta)

    def jacobian(self, theta: Array) -> Array:
        return np.eye(len(theta))


@dataclass(frozen=True, eq=False)
class GreySystem(System):
    """The plant in continuous time, the same behind its hold, and that with its Kalman filter."""

    layout: GreyLayout
    coefficients: Array

    @property
    def values(self) -> Array:
        return self.coefficients[: len(self.layout.parameters)]

    @cached_property
    def _matrix(self) -> Array:
        return self.layout.matrix_of(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.noise.outputs, self._matrix.shape[1] - self.layout.noise.states

    def _of(
        self, A: Array, B: Array, C: Array, D: Array, K: Array | None = None
    ) -> StateSpaceSystem:
        layout = StateSpaceLayout(len(A), len(C), [0] * B.shape[1])
        return layout.system(layout.parameters([A, B, C, D, 0 * C.T if K is None else K]))

    @cached_property
    def _in_s(self) -> ContinuousStates:
        n, M = self.layout.noise.states, self._matrix
        own = self._of(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])
        return ContinuousStatesLayout(own.layout, 0).system(own.coefficients)

    @cached_property
    def _sampled(self) -> tuple[Array, ...]:
        return sampled(self._matrix, self.layout.noise.states, self.layout.dt, self.layout.hold)

    @cached_property
    def _plant(self) -> System:
        if not self.layout.dt:
            return self._in_s
        A, B, C, D, *_ = self._sampled
        return self._of(A, B, C, D)

    @cached_property
    def innovation_form(self) -> StateSpaceSystem:
        """The sampled plant with the states of its noise, and the gain of its Kalman filter."""
        if not self.layout.dt:
            return self._in_s.own
        (A, B, C, D, M, _), noise = self._sampled, self.layout.noise
        form = noise.form(A, M, C, self.coefficients[len(self.values) :])
        K = KalmanFilter(form).steady.K[0]
        return self._of(form.A, np.pad(B, [(0, noise.own_states), (0, 0)]), form.C, D, K)

    # The derivatives of each of those by θ, as (θ, coefficient)

    @cached_property
    def _coordinates(self) -> tuple[Array, Array, Array, Array]:
        """The coordinates of θ, their limits, and θ's slopes by them."""
        parameters, of_noise = self.layout.parameters, self.coefficients[len(self.values) :]
        z = parameters.coordinates(self.values)
        low, high = map(np.append, parameters.box, (of_noise - 1, of_noise + 1))
        return np.append(z, of_noise), low, high, np.append(parameters.slopes(z), 1 + 0 * of_noise)

    def _at(self, z: Array) -> GreySystem:
        own, of_noise = np.split(z, [len(self.values)])
        return self.layout.system(np.append(self.layout.parameters.values(own), of_noise))

    def _slopes(self, form: Callable[[GreySystem], System]) -> Array:
        z, low, high, slopes = self._coordinates
        by_z = differences(lambda z: form(self._at(z)).coefficients, z, low, high)
        return np.nan_to_num(by_z / slopes[:, None])

    @cached_property
    def _in_s_slopes(self) -> Array:
        return self._slopes(lambda x: x._in_s)

    @cached_property
    def _plant_slopes(self) -> Array:
        return self._slopes(lambda x: x._plant)

    @cached_property
    def _noise_slopes(self) -> Array:
        return self._slopes(lambda x: x.innovation_form)

    def moved(self, step: Array) -> GreySystem:
        """The system after a step that keeps each parameter within its limits."""
        z, low, high, slopes = self._coordinates
        return self._at((z + step / slopes).clip(low, high))

    @property
    def is_admissible(self) -> bool:
        parameters = self.layout.parameters
        is_within = (parameters.low <= self.values) & (self.values <= parameters.high)
        return bool(is_within.all() and np.isfinite(self._matrix).all())

    def at_rate(self, dt: float) -> GreySystem:
        """A noise model holds only at the rate of its record."""
        is_same = dt == self.layout.dt
        return self if is_same else replace(self.layout, dt=dt).system(self.coefficients)

    # In continuous time

    @property
    def channels(self) -> dict[tuple[int, int], Channel]:
        return self._in_s.channels

    def poles_in_s(self, dt: float = 1) -> tuple[Array, Array]:
        poles, derivative = self._in_s.poles_in_s()
        n = len(poles)
        is_integrator = np.abs(poles).argsort().argsort() < n - len(
            nonzero_eigenvalues(self._matrix[:n, :n])
        )
        derivative = self._in_s_slopes @ np.where(is_integrator, 0, derivative)
        return np.where(is_integrator, 0, poles), derivative

    def poles(self) -> tuple[Array, Array]:
        values, derivatives = self.poles_in_s()
        step = self.layout.dt or 1 / (np.abs(values).max() or 1)
        return np.exp(values * step), derivatives * np.exp(values * step) * step

    def radius(self) -> float:
        return self._plant.radius() if self.layout.dt else float(np.abs(self.poles()[0]).max())

    def zeros_in_s(self, root: Array, dt: float) -> tuple[Array, Array]:
        return self._in_s.zeros_in_s(self._in_s_slopes.T @ root, dt)

    def static_gain(self, root: Array) -> tuple[Array, Array]:
        rate = np.abs(self.poles_in_s()[0]).max() or 1
        (gain,), derivative = self._in_s.plant_response(np.array([_BESIDE_ORIGIN * rate]))
        error = deviation(self._in_s_slopes.T @ root, derivative[:, 0].real)
        error[error < _EXACT * np.abs(gain)] = 0
        integrators = np.reshape([x.integrators for x in self.channels.values()], self.shape)
        infinite = np.copysign(np.inf, (gain * 1j**integrators).real)
        value = np.where(integrators > 0, infinite, gain.real * (integrators == 0))
        return value, np.where(integrators > 0, np.nan, error * (integrators == 0))

    def unsampled(self, dt: float) -> list[list[Unsampled]]:
        return self._in_s.unsampled(dt)

    # The plant

    @property
    def delays(self) -> Array:
        return np.where(self._plant.matrices()[-1] == 0, 1, 0)

    def frequency_response(self, angles: Array) -> Array:
        return self._plant.frequency_response(np.where(angles, angles, _BESIDE_ORIGIN))

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        G, derivative = self._plant.plant_response(np.where(angles, angles, _BESIDE_ORIGIN))
        return G, np.tensordot(self._plant_slopes, derivative, 1)

    def phases(self, angles: Array, response: Array) -> Array:
        return self._plant.phases(angles, response)

    def simulated(self, u: Array) -> Array:
        return self._plant.simulated(u)

    def simulation_derivative(self, u: Array) -> Array:
        return np.tensordot(self._plant_slopes, self._plant.simulation_derivative(u), 1)

    def free_responses(self, longest: int) -> Array:
        return self._plant.free_responses(longest)

    def resting(self, inputs: Array) -> Array | None:
        return self._plant.resting(inputs)

    def _form(self, noise: bool) -> System:
        return self.innovation_form if noise else self._plant

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        return self._form(noise).roots(noise)

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        return self._form(noise).ratios(noise)

    def matrices(self, noise: bool = False) -> Matrices:
        return self._form(noise).matrices(noise)

    # The noise

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        H, derivative = self.innovation_form.noise_response(
            np.where(angles, angles, _BESIDE_ORIGIN)
        )
        return H, np.tensordot(self._noise_slopes, derivative, 1)

    def noise_pulses(self, length: int) -> Array:
        return self.innovation_form.noise_pulses(length)

    def kalman_gain(self) -> Array:
        return self.innovation_form.kalman_gain()[: self.layout.noise.states]

    def in_polynomials(self) -> PolynomialSystem:
        return self.innovation_form.in_polynomials()

    def predictor_root(self, root: Array) -> Array:
        return self.innovation_form.predictor_root(self._noise_slopes.T @ root)
