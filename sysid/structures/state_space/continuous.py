"""A state-space plant in continuous time, on its own and behind a zero-order hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Matrices, Ratio, ratio_of
from sysid.algebra.roots import Roots, channel_roots, on_branch, phase_guide
from sysid.algebra.system import PolynomialSystem
from sysid.algebra.unsampling import Unsampled
from sysid.arrays import Array
from sysid.structures.state_space.system import StateSpaceLayout, StateSpaceSystem

_SAME_POLE = 1e-8  # per sample; the difference of closer poles is rounding


class Channel(NamedTuple):
    """The roots in s from one input to one output."""

    poles: Array
    zeros: Array
    integrators: int
    dead_time: float = 0.0


@dataclass(frozen=True, eq=False)
class ContinuousStatesLayout:
    """The entries of A, B, C and D in continuous time. With ``dt == 0`` nothing is sampled."""

    matrices: StateSpaceLayout
    dt: float

    @property
    def states(self) -> int:
        return self.matrices.states

    @property
    def names(self) -> list[str]:
        return self.matrices.names

    @property
    def reported(self) -> Array:
        return self.matrices.reported

    def scales(self, y_size: Array, u_size: Array) -> Array:
        return self.matrices.scales(y_size, u_size)

    def system(self, theta: Array) -> ContinuousStates:
        return ContinuousStates(self, theta)

    def jacobian(self, theta: Array) -> Array:
        return np.eye(len(theta))


@dataclass(frozen=True, eq=False)
class ContinuousStates(System):
    """The system ``dx/dt = A x + B u``, ``y = C x + D u + e``, whose poles are distinct."""

    layout: ContinuousStatesLayout
    coefficients: Array

    @cached_property
    def _in_s(self) -> StateSpaceSystem:
        return self.layout.matrices.system(self.coefficients)

    @cached_property
    def _matrices(self) -> list[Array]:
        return self.layout.matrices.matrices(self.coefficients)

    @property
    def _generator(self) -> Array:
        """How the states and the held inputs change in one sample."""
        A, B, *_ = self._matrices
        return np.pad(np.hstack([A, B]) * self.layout.dt, [(0, B.shape[1]), (0, 0)])

    @cached_property
    def own(self) -> StateSpaceSystem:
        """The sampled system or, if nothing is sampled, the matrices as they are."""
        if not self.layout.dt:
            return self._in_s
        n, layout = self.layout.states, self.layout.matrices
        held = np.split(expm(self._generator)[:n], [n], axis=1)
        return layout.system(layout.parameters([*held, *self._matrices[2:]]))

    def _by_coefficients(self, derivative: Array) -> Array:
        """A derivative by the sampled matrices as one by the continuous, through their modes."""
        n, m = self._matrices[1].shape
        rates, V = np.linalg.eig(self._generator)
        gaps = rates[:, None] - rates
        is_same = np.abs(gaps) < _SAME_POLE
        grown = np.exp(rates)
        slopes = np.where(is_same, grown, (grown[:, None] - grown) / np.where(is_same, 1, gaps))
        flat = derivative.reshape(len(derivative), -1).T
        by_a, by_b = (
            flat[:, : n * n].reshape(-1, n, n),
            flat[:, n * n : n * (n + m)].reshape(-1, n, m),
        )
        inverse = np.linalg.inv(V)
        modal = V[:n].T @ np.concatenate([by_a, by_b], axis=2) @ inverse.T
        by_both = (inverse.T @ (modal * slopes) @ V.T)[:, :n] * self.layout.dt
        parts = [x.reshape(len(flat), -1) for x in np.split(by_both, [n], axis=2)]
        changed = np.hstack([*parts, flat[:, n * (n + m) :]]).T.reshape(derivative.shape)
        return changed if np.iscomplexobj(derivative) else changed.real

    def at_rate(self, dt: float) -> ContinuousStates:
        return ContinuousStates(replace(self.layout, dt=dt), self.coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        return self._in_s.shape

    @property
    def delays(self) -> Array:
        return self._in_s.delays

    @cached_property
    def channels(self) -> dict[tuple[int, int], Channel]:
        A, B, C, D, _ = self._matrices
        unit = np.abs(np.linalg.eigvals(A)).max() or 1

        def channel(i: int, j: int) -> Channel:
            roots, integrators = channel_roots(A / unit, B[:, j] / unit, C[i], D[i, j])
            return Channel(roots.poles * unit, roots.zeros * unit, integrators)

        return {(i, j): channel(i, j) for i, j in np.ndindex(self.shape)}

    def frequency_response(self, angles: Array) -> Array:
        if self.layout.dt:
            return self.own.frequency_response(angles)
        return self._in_s.values_at(1j * angles)

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        if not self.layout.dt:
            return self._in_s.response_at(1j * angles)
        response, derivative = self.own.plant_response(angles)
        return response, self._by_coefficients(derivative)

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        H = np.tile(np.eye(self.shape[0], dtype=complex), (len(angles), 1, 1))
        return H, np.zeros((len(self.coefficients), *H.shape), complex)

    def noise_pulses(self, length: int) -> Array:
        return self.own.noise_pulses(length)

    def simulated(self, u: Array) -> Array:
        return self.own.simulated(u)

    def simulation_derivative(self, u: Array) -> Array:
        return self._by_coefficients(self.own.simulation_derivative(u))

    def free_responses(self, longest: int) -> Array:
        return self.own.free_responses(longest)

    def resting(self, inputs: Array) -> Array | None:
        return self.own.resting(inputs)

    def poles_in_s(self, dt: float = 1) -> tuple[Array, Array]:
        return self._in_s.poles()

    def poles(self) -> tuple[Array, Array]:
        values, derivatives = self.poles_in_s()
        step = self.layout.dt or 1 / np.abs(values).max()
        return np.exp(values * step), derivatives * np.exp(values * step) * step

    def radius(self) -> float:
        return float(np.abs(self.poles()[0]).max())

    def zeros_in_s(self, root: Array, dt: float) -> tuple[Array, Array]:
        return self._in_s.zeros(root)

    def static_gain(self, root: Array) -> tuple[Array, Array]:
        gain, derivative = self._in_s.response_at(np.zeros(1))
        return gain[0].real, deviation(root, derivative[:, 0].real)

    def phases(self, angles: Array, response: Array) -> Array:
        if self.layout.dt:
            return super().phases(angles, response)
        guides = [
            phase_guide(angles, x.poles, x.zeros, x.integrators) for x in self.channels.values()
        ]
        return on_branch(response, np.reshape(guides, response.shape))

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        return self.own.roots(noise)

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        return self.own.ratios(noise)

    def unsampled(self, dt: float) -> list[list[Unsampled]]:
        A, B, C, D, _ = self._matrices
        outputs, inputs = map(range, self.shape)
        return [
            [Unsampled(*ratio_of(A, B[:, j], C[i], D[i, j]), 0) for j in inputs] for i in outputs
        ]

    def matrices(self, noise: bool = False) -> Matrices:
        return self.own.matrices(noise)

    def kalman_gain(self) -> Array:
        return self.own.kalman_gain()

    def in_polynomials(self) -> PolynomialSystem:
        return self.own.in_polynomials()
