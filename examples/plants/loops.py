"""Plants of higher order than a simple model, with records and the truth about their loops."""

from typing import NamedTuple

import control
import numpy as np
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Rng, System, binary

s = control.tf("s")


class Loop(NamedTuple):
    """A sampled plant, a record of it, and the frequencies that a design needs."""

    plant: control.TransferFunction
    data: sysid.Data
    omega: Array

    def peak(self, controller: control.TransferFunction) -> float:
        """The true sensitivity peak; infinite if the loop is unstable."""
        closed = control.feedback(control.ss(self.plant) * control.ss(controller))
        if np.abs(closed.poles()).max() >= 1:
            return np.inf
        z = np.exp(1j * np.geomspace(1e-4, np.pi, 3000))
        return float(np.abs(1 / (1 + self.plant(z) * controller(z))).max())

    def distance(self, G: control.LTI) -> Array:
        z = np.exp(1j * self.omega)
        return np.abs(G(z) - self.plant(z))


def logged(
    rng: Rng, plant: control.TransferFunction, delay: int, r: Array, noise: float, gain: float = 0
) -> tuple[control.TransferFunction, sysid.Data]:
    """The plant sampled every second behind a delay, and its record under ``u = r - gain y``."""
    sampled = plant.sample(1) * control.tf([1], np.eye(delay + 1)[0], 1)
    num, den = sampled.num[0][0], sampled.den[0][0]
    white, load = noise * rng.standard_normal((2, len(r)))
    disturbance = white + lfilter([0.1], [1, -0.99], load)
    data = System(np.pad(num, (len(den) - len(num), 0)), den).record(r, disturbance, gain)
    return sampled, sysid.Data(y=data.y + 50, u=data.u + 20)


def five_lags(rng: Rng) -> Loop:
    plant = 2 / (40 * s + 1) / (10 * s + 1) / (4 * s + 1) / (2 * s + 1) / (s + 1)
    return Loop(*logged(rng, plant, 3, binary(rng, 3000, 20), 0.05), np.geomspace(0.01, 0.15))


def long_dead_time(rng: Rng) -> Loop:
    plant = -3 / (8 * s + 1) / (3 * s + 1) / (s + 1)
    return Loop(*logged(rng, plant, 60, binary(rng, 4000, 15), 0.1), np.geomspace(0.005, 0.1))


def swelling_level(rng: Rng) -> Loop:
    """An integrator with an inverse response, under proportional control."""
    plant = 0.02 * (1 - 6 * s) / s / (5 * s + 1) / (2 * s + 1)
    record = logged(rng, plant, 1, binary(rng, 4000, 30), 0.03, gain=1)
    return Loop(*record, np.geomspace(0.015, 0.2))


def flexible_drive(rng: Rng) -> Loop:
    plant = 1 / (60 * s + 1) / (s + 1) * (9 * s**2 + 0.2 * s + 1) / (4 * s**2 + 0.1 * s + 1)
    record = logged(rng, plant, 1, 5 * binary(rng, 6000, 3), 0.02, gain=1)
    return Loop(*record, np.geomspace(0.02, 1))


def runaway(rng: Rng) -> Loop:
    """An unstable lag with two fast ones, under proportional control."""
    plant = 1 / (50 * s - 1) / (2 * s + 1) / (s + 1)
    record = logged(rng, plant, 1, binary(rng, 4000, 15), 0.02, gain=3)
    return Loop(*record, np.geomspace(0.02, 0.3))


def one_step(rng: Rng) -> Loop:
    plant = 1.5 / (30 * s + 1) / (6 * s + 1) / (2 * s + 1)
    record = logged(rng, plant, 4, 5.0 * (np.arange(400) >= 30), 0.02)
    return Loop(*record, np.geomspace(0.02, 0.12))


LOOPS = five_lags, long_dead_time, swelling_level, flexible_drive, runaway, one_step
