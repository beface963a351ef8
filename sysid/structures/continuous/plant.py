"""A continuous plant as the predictor sees it, without polynomials that would lose its poles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.states import shortest_record
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.model.dynamics import Dynamics
from sysid.model.forecast import with_gap_after
from sysid.pem.plant import Drive
from sysid.pem.predictor import Predictor
from sysid.structures.continuous.laplace import LaplaceChannel, from_roots_in_s
from sysid.structures.continuous.system import (
    Cell,
    ContinuousLayout,
    ContinuousOrders,
    ContinuousSystem,
    plant_parameters,
)

FASTEST = 20.0  # the decay of a pole in one sample; e⁻²⁰ is left of it, which no record shows
_JUMPS = (-4, -1, 1, 4)  # samples, by which a dead time is moved where the loss has no slope
_NEAR = 1.001  # times a bound, within which a pole is at it
_NYQUIST_MARGIN = 0.999  # a faster oscillation would only be an alias


@dataclass(frozen=True, eq=False)
class ContinuousPlant:
    """A plant in s whose poles decay by `slowest` a sample, and whose delays end by `latest`."""

    orders: ContinuousOrders
    dt: float
    slowest: float = 0.0
    latest: float = math.inf

    @cached_property
    def layout(self) -> ContinuousLayout:
        return ContinuousLayout.with_white_noise(self.orders, self.dt)

    @property
    def size(self) -> int:
        return self.layout.size

    @cached_property
    def states(self) -> list[int]:
        return list((self.orders.poles + self.orders.integrators).sum(axis=1).tolist())

    @cached_property
    def integrators(self) -> list[int]:
        return list(self.orders.integrators.max(axis=1).tolist())

    def channels(self, parameters: Array) -> dict[Cell, LaplaceChannel]:
        return self.layout.system(parameters).channels

    def at(self, parameters: Array) -> "_Response":
        return _Response(self.layout.system(parameters))

    def admissible(self, parameters: Array) -> Array:
        return plant_parameters({k: self._within(x) for k, x in self.channels(parameters).items()})

    def _within(self, channel: LaplaceChannel) -> LaplaceChannel:
        dead_time = min(max(channel.dead_time, 0), self.latest * self.dt)
        channel, poles = replace(channel, dead_time=dead_time), channel.poles * self.dt
        lost = len(channel.F) - 1 - len(poles)
        decay = -poles.real
        if len(poles) and poles[-1].real > 0 and not poles[-1].imag and (decay[:-1] > 0).all():
            decay[-1] = FASTEST  # the last coefficient fell through zero, by way of infinity
        turn = poles.imag.clip(-_NYQUIST_MARGIN * np.pi, _NYQUIST_MARGIN * np.pi)
        moved = np.r_[-decay.clip(self.slowest, FASTEST) + 1j * turn, [-FASTEST] * lost]
        is_inside = not lost and (moved == poles).all()
        return channel if is_inside else replace(channel, F=from_roots_in_s(moved / self.dt))

    def normals(self, parameters: Array) -> Iterator[Array]:
        for cell, x in self.channels(parameters).items():
            decay = -x.poles.real * self.dt
            sides = (decay < _NEAR * self.slowest) * 1.0 - (decay > FASTEST / _NEAR)
            kept = (sides != 0) & (x.poles.imag >= 0)
            own = list((x.root_derivatives().real * sides).T[kept]) if kept.any() else []
            if x.has_dead_time and not 0 < x.dead_time < self.latest * self.dt:
                own.append(np.eye(x.size)[-1] * (1 if x.dead_time else -1))
            for direction in own:
                normal = np.zeros(self.size)
                normal[self.layout.places[cell]] = direction
                yield normal

    def over_jumps(self, parameters: Array) -> Iterator[Array]:
        """Parameters with the dead time of a channel with feedthrough moved by whole samples."""
        for k, step in product(self.layout.dead_times(smoothness=0), _JUMPS):
            moved = parameters.copy()
            moved[k] = (math.ceil(parameters[k] / self.dt) - 1 / 2 + step) * self.dt
            if moved[k] > 0:
                yield moved

    def sizes(self, parameters: Array) -> Array:
        channels = self.channels(parameters).values()
        return np.concatenate([x.natural_sizes(self.dt) for x in channels])

    def radius(self, parameters: Array) -> float:
        return self.layout.system(parameters).radius()


class _Response:
    def __init__(self, system: ContinuousSystem) -> None:
        self._system = system
        self.memory = max(x.memory for x in system.held.values())

    def output(self, drive: Drive) -> Array:
        y = np.zeros((self._system.shape[0], drive.u.shape[1] - drive.start))
        for (i, j), x in self._system.held.items():
            y[i] += x.simulated(_late(drive, j, x.delay))
            if drive.is_settled:
                y[i] += x.channel.gain * _sustained(drive, j, x.channel)
        return y

    def free(self, length: int) -> Array:
        return self._system.free_responses(length, in_full=True)

    def derivative(self, drive: Drive, amounts: Array | None) -> Array:
        layout, first = self._system.layout, 0
        derivative = np.zeros((layout.size, layout.noise.outputs, drive.u.shape[1] - drive.start))
        for (i, j), x in self._system.held.items():
            own = None if amounts is None else amounts[first : first + x.states]
            place, first = layout.places[i, j], first + x.states
            derivative[place, i] = x.derivative(_late(drive, j, x.delay), own)
            if drive.is_settled:
                per_sample = layout.dt**x.channel.integrators
                derivative[place.start, i] += per_sample * _sustained(drive, j, x.channel)
        return derivative


def _late(drive: Drive, j: int, delay: int) -> Array:
    """Input j delayed, with its first value standing in for those before the record."""
    u = drive.u[j] - drive.u[j, 0] if drive.is_settled else drive.u[j]
    before = np.full(min(max(delay - drive.start, 0), len(u)), 0 if drive.is_known else u[0])
    return np.concatenate([before, u[max(drive.start - delay, 0) :]])[: len(u) - drive.start]


def _sustained(drive: Drive, j: int, channel: LaplaceChannel) -> Array:
    """The output that the first value of input j sustains, for a gain of 1."""
    time = np.arange(drive.start, drive.u.shape[1], dtype=float)
    power = channel.integrators
    return np.asarray(drive.u[j, 0] * time**power / math.factorial(power))


class ContinuousDynamics(Dynamics):
    """Simulates the plant in state space, and predicts the noise by its polynomials."""

    system: ContinuousSystem

    @property
    def unpredictable(self) -> int:
        """A dead time between two samples reaches back one sample further."""
        return super().unpredictable + int(self.system.delays.max() > 1)

    @property
    def predicting(self) -> System:
        return self.system

    @property
    def noise(self) -> PolynomialSystem:
        return self.system.noise

    def predictor(self, experiments: Sequence[Experiment], offset: bool) -> Predictor:
        layout = self.system.layout
        plant = ContinuousPlant(layout.orders, layout.dt)
        start = self.unpredictable
        return Predictor(layout.noise, experiments, "estimate", offset, start, plant=plant)

    @property
    def _shortest(self) -> int:
        layout = self.system.layout
        states = (layout.orders.poles + layout.orders.integrators).sum(axis=1).max()
        return shortest_record(layout.noise) + self.unpredictable + int(states)

    def _continued(self, experiment: Experiment, inputs: Array, steps: int) -> Array:
        (run,) = self.errors(with_gap_after(experiment, inputs, steps)).runs
        return run.y[:, -steps:]
