"""A plant in continuous time with a sampled noise model, as a `Parametrisation` and a `System`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, delayed, impulse
from sysid.algebra.layout import Layout, output_error_system
from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import from_roots
from sysid.algebra.rational import Matrices, Ratio, balanced, observer_form, parallel, series
from sysid.algebra.roots import Roots, on_branch, phase_guide
from sysid.algebra.system import NEARLY_ZERO, PolynomialSystem
from sysid.algebra.unsampling import Unsampled
from sysid.arrays import Array
from sysid.structures.continuous.laplace import HeldChannel, LaplaceChannel, pade

_STEP = 1e-4  # standard errors, over which the polynomials change in a straight line
_CROWDED = 1e-13  # F(1) beside the sizes of its coefficients, which are rounded to 1e-16
_DECADE, _MOST_DECADES = 10.0, 140  # of a power of s, whose square must be a float
_LOST_POLES = (
    "The poles are so close to z = 1 that a sampled transfer function loses them to rounding. "
    "Use to_ss() or to_continuous(), which are exact."
)
_LOST_DEAD_TIME = (
    "The dead time is too long for a Padé factor to hold over the data's band. Use "
    "to_continuous(), which gives it apart."
)

Cell = tuple[int, int]
"""An output and an input."""


class ContinuousOrders(NamedTuple):
    """The orders of every channel, each as an array ``(outputs, inputs)``."""

    poles: Array
    zeros: Array
    integrators: Array
    dead_time: Array


@dataclass(frozen=True, eq=False)
class ContinuousLayout:
    """The places in θ of the coefficients of C and D, and then of each channel's parameters.

    With ``dt == 0`` nothing is sampled: frequencies are per unit of time, and polynomials are in
    powers of 1/s, with a Padé factor for the dead time.
    """

    orders: ContinuousOrders
    dt: float
    noise: Layout  # of C and D alone
    highest: float = 0.0  # the frequency up to which Padé factors must hold, if nothing is sampled
    scale: float = 1.0  # the frequency in whose unit the coefficients of B and F are

    def for_band(self, lowest: float, highest: float) -> ContinuousLayout:
        """The layout for a response, scaled if its coefficients' squares would not be floats."""
        centre = np.log10(lowest * highest) / 2
        degree = max(self.orders.poles.max(), self.orders.zeros.max())
        is_extreme = degree * max(abs(np.log10([lowest, highest]))) > _MOST_DECADES
        return replace(self, highest=highest, scale=_DECADE ** round(centre) if is_extreme else 1.0)

    @staticmethod
    def with_white_noise(orders: ContinuousOrders, dt: float) -> ContinuousLayout:
        return ContinuousLayout(orders, dt, Layout.of_noise(*orders.poles.shape))

    @cached_property
    def blanks(self) -> dict[Cell, LaplaceChannel]:
        """Each channel's form."""
        poles, zeros, integrators, dead_time = self.orders
        return {
            (i, j): LaplaceChannel(
                0.0,
                impulse(int(zeros[i, j]) + 1),
                impulse(int(poles[i, j]) + 1),
                int(integrators[i, j]),
                has_dead_time=bool(dead_time[i, j]),
                scale=self.scale,
            )
            for i, j in np.ndindex(poles.shape)
        }

    @cached_property
    def places(self) -> dict[Cell, slice]:
        stops = self.noise.size + np.cumsum([x.size for x in self.blanks.values()])
        pairs = zip(self.blanks.items(), stops.tolist(), strict=True)
        return {cell: slice(stop - x.size, stop) for (cell, x), stop in pairs}

    @cached_property
    def size(self) -> int:
        return self.noise.size + sum(x.size for x in self.blanks.values())

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names: ``gain``, ``b1``, ``f1``, ``dead_time`` or ``gain_y1_u2``."""
        names = list(self.noise.names)
        for cell, x in self.blanks.items():
            own = ["gain", *(f"b{k}" for k in range(1, len(x.B)))]
            own += [*(f"f{k}" for k in range(1, len(x.F))), *["dead_time"] * x.has_dead_time]
            names += [name + self.noise.suffix(("B", *cell)) for name in own]
        return names

    @property
    def reported(self) -> Array:
        return np.arange(self.noise.size, self.size)

    def scales(self, y_size: Array, u_size: Array) -> Array:
        scales = np.append(self.noise.scales(y_size, u_size), np.ones(len(self.reported)))
        for (i, j), place in self.places.items():
            scales[place.start] = y_size[i] / u_size[j]
        return scales

    def system(self, theta: Array) -> ContinuousSystem:
        return ContinuousSystem(self, theta)

    def jacobian(self, theta: Array) -> Array:
        return np.eye(self.size)

    def dead_times(self, smoothness: int) -> list[int]:
        """The positions of those whose channel has so many more poles than zeros."""
        return [
            self.places[cell].stop - 1
            for cell, x in self.blanks.items()
            if x.has_dead_time and x.order + 1 - len(x.B) == smoothness
        ]

    def of_channel(self, row: int, column: int) -> tuple[ContinuousLayout, Array]:
        """One channel on its own, and which of the parameters are its."""
        orders = ContinuousOrders(*(x[row : row + 1, column : column + 1] for x in self.orders))
        mask = np.zeros(self.size, bool)
        mask[self.places[row, column]] = True
        return replace(self, orders=orders, noise=Layout.of_noise(1, 1)), mask

    def of_output(self, row: int) -> ContinuousLayout:
        orders = ContinuousOrders(*(x[[row]] for x in self.orders))
        return ContinuousLayout(orders, self.dt, self.noise.of_output(row))


def plant_parameters(channels: Mapping[Cell, LaplaceChannel]) -> Array:
    return np.concatenate([x.parameters for x in channels.values()])


@dataclass(frozen=True, eq=False)
class ContinuousSystem(System):
    """The system ``y = G u + C/D e``, where G is continuous and its inputs are held."""

    layout: ContinuousLayout
    coefficients: Array

    @cached_property
    def channels(self) -> dict[Cell, LaplaceChannel]:
        return {
            cell: x.with_parameters(self.coefficients[self.layout.places[cell]])
            for cell, x in self.layout.blanks.items()
        }

    @cached_property
    def held(self) -> dict[Cell, HeldChannel]:
        return {cell: HeldChannel(x, self._step) for cell, x in self.channels.items()}

    @cached_property
    def noise(self) -> PolynomialSystem:
        return self.layout.noise.system(self.coefficients[: self.layout.noise.size])

    @property
    def _step(self) -> float:
        return self.layout.dt or 1.0

    def plausible(self, step: Array) -> ContinuousSystem:
        """A draw around this system. A lag or a dead time that the draw makes negative is not."""
        moved = self.moved(step)
        drawn = moved.channels
        for cell, x in drawn.items():
            is_stable = (self.channels[cell].poles.real < 0).all()
            F = np.abs(x.F) if is_stable else x.F
            drawn[cell] = replace(x, F=F, dead_time=max(x.dead_time, 0))
        noise = moved.coefficients[: self.layout.noise.size]
        return ContinuousSystem(self.layout, np.append(noise, plant_parameters(drawn)))

    def at_rate(self, dt: float) -> ContinuousSystem:
        for channel in self.channels.values() if dt else ():
            channel.check_is_proper()
        return ContinuousSystem(replace(self.layout, dt=dt), self.coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.noise.outputs, self.layout.noise.inputs

    @property
    def delays(self) -> Array:
        return np.reshape([x.delay for x in self.held.values()], self.shape)

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        angles = np.maximum(angles, NEARLY_ZERO)
        G = np.zeros((len(angles), *self.shape), complex)
        derivative = np.zeros((self.layout.size, *G.shape), complex)
        for (i, j), place in self.layout.places.items():
            G[:, i, j], derivative[place, :, i, j] = (
                self.held[i, j].response(angles)
                if self.layout.dt
                else self.channels[i, j].response(1j * angles)
            )
        return G, derivative

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        H, derivative = self.noise.noise_response(angles)
        return H, np.concatenate([derivative, np.zeros((len(self.layout.reported), *H.shape))])

    def noise_pulses(self, length: int) -> Array:
        return self.noise.noise_pulses(length)

    def simulated(self, u: Array) -> Array:
        y = np.zeros((self.shape[0], u.shape[1]))
        for (i, _), x, drive in self._drives(u):
            y[i] += x.simulated(drive)
        return y

    def simulation_derivative(self, u: Array) -> Array:
        derivative = np.zeros((self.layout.size, self.shape[0], u.shape[1]))
        for cell, x, drive in self._drives(u):
            derivative[self.layout.places[cell], cell[0]] = x.derivative(drive)
        return derivative

    def _drives(self, u: Array) -> Iterator[tuple[Cell, HeldChannel, Array]]:
        for cell, x in self.held.items():
            if u[cell[1]].any():
                yield cell, x, delayed(u[cell[1]], x.delay)

    def free_responses(self, longest: int, in_full: bool = False) -> Array:
        memory = longest if in_full else max(x.memory for x in self.held.values())
        length = max(int(min(memory, longest)), 1)
        free = np.zeros((sum(x.states for x in self.held.values()), self.shape[0], length))
        first = 0
        for (i, _), x in self.held.items():
            free[first : first + x.states, i] = x.free_responses(length)
            first += x.states
        return free

    def resting(self, inputs: Array) -> Array:
        trend = np.zeros((self.shape[0], self.layout.orders.integrators.max() + 1))
        for (i, j), x in self.held.items():
            trend[i, : x.channel.integrators + 1] += x.channel.resting() * inputs[j]
        return trend

    def poles_in_s(self, dt: float = 1) -> tuple[Array, Array]:
        """The poles with those of the integrators, and their derivatives."""
        values, derivatives = [], []
        for cell, x in self.channels.items():
            derivative = np.zeros((self.layout.size, len(x.poles) + x.integrators), complex)
            derivative[self.layout.places[cell], : len(x.poles)] = x.root_derivatives()
            values.append(np.r_[x.poles, np.zeros(x.integrators)])
            derivatives.append(derivative)
        return np.concatenate(values), np.hstack(derivatives)

    def zeros_in_s(self, root: Array, dt: float) -> tuple[Array, Array]:
        """One channel's own zeros. Those of several come from the sampled plant and its delays."""
        if self.shape == (1, 1):
            x = self.channels[0, 0]
            return x.zeros, root[self.layout.places[0, 0]].T @ x.root_derivatives(of_zeros=True)
        if not dt:
            return self.at_rate(1 / self.layout.highest).zeros_in_s(root, 1 / self.layout.highest)
        zeros, changes = super().zeros_in_s(root, dt)
        is_own = np.abs(zeros) * dt < np.pi  # the others come from the sampling
        return zeros[is_own], changes[:, is_own]

    def poles(self) -> tuple[Array, Array]:
        values, derivatives = self.poles_in_s()
        sampled = np.exp(values * self._step)
        return sampled, derivatives * sampled * self._step

    def radius(self) -> float:
        return max(float(np.abs(x.poles).max(initial=0)) for x in self.held.values())

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        if noise:
            return self.noise.roots(noise)
        outputs, inputs = map(range, self.shape)
        return [[self.held[i, j].roots() for j in inputs] for i in outputs]

    def static_gain(self, root: Array) -> tuple[Array, Array]:
        first = [x.start for x in self.layout.places.values()]
        gains = self.coefficients[first].reshape(self.shape)
        errors = np.linalg.norm(root[first], axis=1).reshape(self.shape)
        grows = (self.layout.orders.integrators > 0) & (gains != 0)
        return np.where(grows, np.copysign(np.inf, gains), gains), np.where(grows, np.nan, errors)

    def unsampled(self, dt: float) -> list[list[Unsampled]]:
        outputs, inputs = map(range, self.shape)
        rows = ([self.channels[i, j] for j in inputs] for i in outputs)
        return [[Unsampled(*x.fraction(), x.dead_time) for x in row] for row in rows]

    @property
    def inexact_ratios(self) -> str:
        """Empty if `ratios` keeps the static gains and the dead times to well within 1 %."""
        if not self.layout.dt:
            turns = (x.dead_time * self.layout.highest for x in self.channels.values())
            return "" if all(pade(x)[1] for x in turns) else _LOST_DEAD_TIME
        lags = (x.poles[x.poles != 1] for x in self.held.values())
        are_apart = all(np.prod(np.abs(1 - z) / (1 + np.abs(z))) > _CROWDED for z in lags)
        return "" if are_apart else _LOST_POLES

    def phases(self, angles: Array, response: Array) -> Array:
        if self.layout.dt:
            return super().phases(angles, response)
        guides = [
            phase_guide(angles, x.poles, x.zeros, x.integrators) - x.dead_time * angles
            for x in self.channels.values()
        ]
        return on_branch(response, np.reshape(guides, response.shape))

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        if noise:
            return self.noise.ratios(noise)
        outputs, inputs = map(range, self.shape)
        if not self.layout.dt:
            highest = self.layout.highest
            return [[self.channels[i, j].ratio(highest) for j in inputs] for i in outputs]
        return [[self.held[i, j].ratio() for j in inputs] for i in outputs]

    def matrices(self, noise: bool = False) -> Matrices:
        if not self.layout.dt:
            return self._in_s(noise)
        if self.shares_poles:
            return self.in_polynomials().matrices(noise)
        outputs, inputs = self.shape
        rows = np.eye(outputs)
        columns = np.eye(inputs + noise * outputs)
        parts = [
            (rows[:, [i]], series(_delay_line(x.matrices[1]), x.matrices[0]), columns[[j]])
            for (i, j), x in self.held.items()
        ]
        _, _, C, D, _ = self.noise.polynomials
        return parallel(parts + [(rows, observer_form(D, C), columns[inputs:])] * noise)

    def _in_s(self, noise: bool) -> Matrices:
        """The continuous matrices, by way of a unit of time that suits the coefficients."""
        scale = self.layout.scale
        layout = replace(self.layout, highest=self.layout.highest / scale, scale=1.0)
        channels = {cell: x.in_unit(1 / scale) for cell, x in self.channels.items()}
        scaled = layout.system(plant_parameters(channels))
        A, B, C, D = balanced(scaled.in_polynomials().matrices(noise))
        return A * scale, B * scale, C, D

    def kalman_gain(self) -> Array:
        """The noise reaches only those states of the plant that grow."""
        if self.shares_poles:
            return self.in_polynomials().kalman_gain()
        return np.zeros((len(self.matrices()[0]), self.shape[0]))

    @property
    def shares_poles(self) -> bool:
        """Whether the plant is unstable, and the noise model holds its growing poles too."""
        return bool(self.layout.noise.size and self.shape == (1, 1) and self.radius() > 1)

    def predictor_root(self, root: Array) -> Array:
        if not self.shares_poles:
            return root
        own = self.in_polynomials().coefficients
        moved = [self.moved(_STEP * x).in_polynomials().coefficients for x in root.T]
        columns = [(x - own) / _STEP for x in moved if x.shape == own.shape]
        return np.reshape(columns, (len(columns), len(own))).T

    def _in_armax(self) -> PolynomialSystem:
        """The form ``A y = B u + C e``, whose predictor is stable whatever the plant."""
        (((num, den),),), growing = self.ratios(), growing_part(self)
        _, _, C, D, _ = (x[0, 0] for x in self.noise.polynomials)
        own, fading = (np.polydiv(P, growing)[0] for P in (D, den))
        A, B, C = (np.convolve(*x)[None, None] for x in ((den, own), (num, own), (C, fading)))
        plant = output_error_system([[Ratio(B[0, 0], ONE)]])
        layout = plant.layout.changed(A=np.full((1, 1), A.size - 1), C=np.full((1, 1), C.size - 1))
        return layout.system(layout.parameters(plant.polynomials._replace(A=A, C=C)))

    def in_polynomials(self) -> PolynomialSystem:
        for channel in self.channels.values():
            channel.check_is_proper()
        if self.shares_poles:
            return self._in_armax()
        plant = output_error_system(self.ratios())
        noise = self.noise
        layout = plant.layout.changed(C=noise.layout.orders["C"], D=noise.layout.orders["D"])
        _, _, C, D, _ = noise.polynomials
        return layout.system(layout.parameters(plant.polynomials._replace(C=C, D=D)))


def growing_part(system: ContinuousSystem) -> Array:
    """The sampled polynomial of one channel's unstable poles and integrators."""
    poles = system.held[0, 0].poles
    return from_roots(poles[np.abs(poles) >= 1])


def _delay_line(samples: int) -> Matrices:
    return observer_form(ONE[None, None], np.eye(1, samples + 1, samples)[None])
