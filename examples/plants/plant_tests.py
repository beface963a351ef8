"""Tests as they are run on a plant, with the truth that `identify` should find from each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Case, Rng, System, binary, held


def process(rng: Rng) -> System:
    """One or two lags behind a dead time, with a gain of either sign."""
    lag = rng.uniform(8, 30)
    den = np.polymul([lag, 1], [lag * rng.uniform(0.1, 0.5), 1]) if rng.integers(2) else [lag, 1]
    return System(*held(den, 1, rng.choice([-1, 1]) * rng.uniform(1, 4), rng.integers(10)))


def recorded(rng: Rng, system: System, u: Array, skip: int = 0, load: Array | float = 0) -> Case:
    """In raw units and with 3 % noise. `load` is added in units of the response's size."""
    y = lfilter(system.B, system.F, u)[skip:]
    y = y + y.std() * (load + 0.03 * rng.standard_normal(len(y)))
    return Case(system, sysid.Data(y=y + 60, u=u[skip:] + 35))


def step(rng: Rng) -> Case:
    return recorded(rng, process(rng), 1.0 * (np.arange(350) > rng.integers(25, 60)))


def square_wave(rng: Rng) -> Case:
    half = rng.integers(80, 120)
    return recorded(rng, process(rng), (-1.0) ** (np.arange(1800) // half), skip=500)


def repeated_sequence(rng: Rng) -> Case:
    period = np.repeat(rng.permutation(np.arange(20) % 2), 8) - 0.5
    return recorded(rng, process(rng), np.tile(period, 10), skip=320)


def level(rng: Rng) -> Case:
    """A step on the valve of a tank, which was draining before it."""
    B, F = held([rng.uniform(2, 6), 1], 1, 0.02, rng.integers(8))
    u = 1.0 * (np.arange(300) > 70)
    system = System(B, np.convolve(F, [1, -1]))
    return recorded(rng, system, u, load=-rng.uniform(0, 1) * np.linspace(0, 1, 300))


def warming_room(rng: Rng) -> Case:
    return recorded(rng, process(rng), binary(rng, 1700, 25), 200, np.linspace(0, 3, 1500))


def wandering_load(rng: Rng) -> Case:
    load = 0.03 * rng.standard_normal(1500).cumsum()
    return recorded(rng, process(rng), binary(rng, 1700, 25), 200, load)


def in_a_loop(rng: Rng, system: System, law: Callable[[int, float], float], noise: Array) -> Case:
    """The controller sees the output in units of the plant's gain."""
    B, F = np.asarray(system.B), np.asarray(system.F)
    x, u = np.zeros((2, len(B) + len(noise)))
    for t in range(len(B), len(x)):
        x[t] = B[1:] @ u[t - 1 : t - len(B) : -1] - F[1:] @ x[t - 1 : t - len(F) : -1]
        u[t] = law(t - len(B), x[t] * F.sum() / B.sum() + noise[t - len(B)])
    y = x[len(B) :] + noise * B.sum() / F.sum()
    return Case(system, sysid.Data(y=y + 60, u=u[len(B) :] + 35)[200:])


def thermostat(rng: Rng) -> Case:
    state = {"u": 1.0}

    def relay(_: int, y: float) -> float:
        state["u"] = -np.sign(y) if abs(y) > 0.25 else state["u"]
        return state["u"]

    return in_a_loop(rng, process(rng), relay, rng.normal(0, 0.005, 1500))


def pi_loop(rng: Rng, moves: float = 1.0) -> Case:
    """Setpoint steps of this size, under a load that drifts."""
    setpoint = moves * np.repeat(rng.uniform(-1, 1, 10), 200)
    state = {"sum": 0.0}

    def controller(t: int, y: float) -> float:
        state["sum"] += (setpoint[t] - y) / 40
        return 0.6 * (setpoint[t] - y + state["sum"])

    noise = lfilter([0.005], [1, -0.99], rng.standard_normal(2000)) + rng.normal(0, 0.005, 2000)
    return in_a_loop(rng, process(rng), controller, noise)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(step, square_wave, repeated_sequence, level),
        *(warming_room, wandering_load, thermostat, pi_loop),
    )
}


class Channels(NamedTuple):
    """A plant with a system for each output and input, or None where there is no effect."""

    systems: list[list[System | None]]
    data: sysid.Data

    def step_fit(self, model: sysid.Model, samples: int = 150) -> float:
        """Over all the channels, in percent."""
        ones = np.ones(samples)
        inputs = len(self.systems[0])
        true = np.array(
            [[lfilter(x.B, x.F, ones) if x else 0 * ones for x in row] for row in self.systems]
        )
        steps = [model.simulate(np.outer(unit, ones)) for unit in np.eye(inputs)]
        own = np.reshape(steps - model.simulate(np.zeros((inputs, samples))), (inputs, -1, samples))
        return float(100 * (1 - np.linalg.norm(own.swapaxes(0, 1) - true) / np.linalg.norm(true)))


def channels(rng: Rng, present: list[list[int]], samples: int = 1200) -> Channels:
    """Each output under slow noise of a tenth of its size."""
    systems = [[process(rng) if acts else None for acts in row] for row in present]
    u = np.array([binary(rng, samples + 300, rng.integers(8, 25)) for _ in present[0]])
    y = np.array(
        [sum(lfilter(x.B, x.F, own) for x, own in zip(row, u, strict=True) if x) for row in systems]
    )
    y += lfilter([0.044], [1, -0.9], rng.standard_normal(y.shape)) * y.std(axis=1)[:, None]
    return Channels(systems, sysid.Data(y=y + 60, u=u + 35)[300:])


def cold_rig(rng: Rng) -> Channels:
    """Two slow heaters on a short record. One is on from the first sample, and the rig is cold."""
    systems: list[list[System | None]] = [
        [
            System(*held(np.polymul([rng.uniform(35, 60), 1], [lag, 1]), 1, gain))
            for gain, lag in row
        ]
        for row in ([(0.6, 6), (0.2, 20)], [(0.2, 20), (0.5, 6)])
    ]
    u = np.repeat(rng.uniform(10, 100, (2, 10)), 24, axis=1)
    u[1, :48] = 0
    y = np.array(
        [sum(lfilter(x.B, x.F, own) for x, own in zip(row, u, strict=True)) for row in systems]
    )
    return Channels(systems, sysid.Data(y=22 + y + rng.normal(0, 0.08, y.shape), u=u))


PLANTS: dict[str, Callable[[Rng], Channels]] = {
    "2 × 2": lambda rng: channels(rng, [[1, 1], [1, 1]]),
    "3 × 3, two channels absent": lambda rng: channels(rng, [[1, 1, 0], [1, 1, 1], [0, 1, 1]]),
    "six inputs, two of which act": lambda rng: channels(rng, [[0, 1, 0, 0, 1, 0]]),
    "2 × 2, short and started cold": cold_rig,
}


def shared_drift(rng: Rng, samples: int) -> tuple[sysid.Data, Array]:
    """Two lags with a gain from each input, and one random walk on both. Also those gains."""
    u = np.repeat(rng.choice([-1.0, 1.0], (2, samples // 10)), 10, axis=1)
    gains, poles = rng.uniform(0.5, 2, (2, 2)), rng.uniform(0.7, 0.95, 2)
    y = np.array([lfilter([0, 1 - p], [1, -p], x) for p, x in zip(poles, gains @ u, strict=True)])
    y += rng.normal(0, 0.1, y.shape)
    y += np.outer(rng.uniform(0.5, 1, 2), np.cumsum(rng.normal(0, 0.05, samples)))
    return sysid.Data(y=y, u=u), gains
