"""Continuous plants, recorded by a simulation that is far finer than the record's sample time."""

from typing import NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Rng, binary

FINE = 20  # steps of the simulation in one sample


class Process(NamedTuple):
    """``gain B(s) / (s^integrators F(s)) exp(-dead_time s)``, in ascending powers of s."""

    gain: float
    F: ArrayLike
    B: ArrayLike = (1.0,)
    dead_time: float | None = None
    integrators: int = 0

    @property
    def structure(self) -> sysid.Continuous:
        has_dead_time = self.dead_time is not None
        orders = np.size(self.F) - 1, np.size(self.B) - 1
        return sysid.Continuous(*orders, dead_time=has_dead_time, integrators=self.integrators)

    @property
    def params(self) -> Array:
        dead_time = [] if self.dead_time is None else [self.dead_time]
        return np.r_[self.gain, np.asarray(self.B)[1:], np.asarray(self.F)[1:], dead_time]

    @property
    def rational(self) -> control.TransferFunction:
        den = np.r_[np.flip(self.F), np.zeros(self.integrators)]
        return control.tf(self.gain * np.flip(self.B), den)

    def response(self, omega: Array) -> Array:
        return self.rational(1j * omega) * np.exp(-1j * omega * (self.dead_time or 0))

    def outputs(self, u: Array, dt: float = 1.0, fine: int = FINE) -> Array:
        """From rest. Each mode is simulated on its own, so the poles must differ."""
        num, den = (np.ravel(x) for x in control.tfdata(self.rational))
        poles, step = np.roots(den), dt / fine
        residues = np.polyval(num, poles) / np.polyval(np.polyder(den), poles)
        late = round((self.dead_time or 0) / step)
        held = np.r_[np.zeros(late), np.repeat(u, fine)][: len(u) * fine]
        y = held * (num[0] / den[0] if len(num) == len(den) else 0)
        for pole, residue in zip(poles, residues, strict=True):
            gain = residue * (np.expm1(pole * step) / pole if pole else step)
            y = y + lfilter([0, gain], [1, -np.exp(pole * step)], held).real
        return y[::fine]

    def in_loop(self, setpoint: Array, noise: Array, gain: float, reset: float) -> sysid.Data:
        """Under a PI controller that runs once a sample."""
        pulse = self.outputs(np.eye(1, len(setpoint))[0])
        u = np.zeros(len(setpoint))
        y = noise.copy()
        total = 0.0
        for t in range(len(u)):
            y[t] += pulse[1 : t + 1] @ u[:t][::-1]
            total += setpoint[t] - y[t]
            u[t] = gain * (setpoint[t] - y[t] + total / reset)
        return sysid.Data(y=y + 60, u=u + 35)


SHAPES = {
    "two lags and a dead time": Process(2, [1, 31, 150], dead_time=4.35),
    "inverse response": Process(-1.5, [1, 27, 140], [1, -9], dead_time=2.6),
    "overshoot from a zero": Process(1, [1, 19, 60], [1, 40]),
    "resonance and a dead time": Process(3, [1, 1.2, 16], dead_time=6.8),
    "integrator, lag and dead time": Process(0.02, [1, 9], dead_time=3.45, integrators=1),
    "two resonances": Process(1, np.convolve([1, 1, 36], [1, 0.2, 2]), [1, 0.5, 9]),
}


def lags(*time_constants: float) -> Array:
    return np.poly(-np.array(time_constants))


def coloured(rng: Rng, samples: int, size: float, pole: float = 0.9) -> Array:
    """A wandering disturbance of this size, and a sensor's white noise of a third of it."""
    wander = lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(samples))
    return size * (wander + rng.standard_normal(samples) / 3)


def first_order(rng: Rng) -> Process:
    """Its dead time lies between samples."""
    dead_time = rng.integers(1, 9) + rng.integers(2, FINE - 1) / FINE
    return Process(rng.uniform(1, 4), lags(rng.uniform(8, 25)), dead_time=dead_time)


def open_loop(rng: Rng, process: Process, samples: int = 2000, pole: float = 0.9) -> sysid.Data:
    """In raw units, and cut from a longer test."""
    u = binary(rng, samples + 200, 15)
    y = process.outputs(u)
    return sysid.Data(y=y + coloured(rng, len(y), 0.1 * y.std(), pole) + 60, u=u + 35)[200:]


def pi_loop(rng: Rng, process: Process, samples: int = 2000, pole: float = 0.9) -> sysid.Data:
    """Tuned by Skogestad's rule, with steps of the setpoint."""
    lag = np.asarray(process.F)[1]
    delay = (process.dead_time or 0) + 1
    gain = lag / (3 * delay * process.gain)
    reset = min(lag, 12 * delay)
    noise = coloured(rng, samples + 200, 0.1, pole)
    return process.in_loop(binary(rng, samples + 200, 60), noise, gain, reset)[200:]


def ten_modes(rng: Rng, points: int = 1500) -> tuple[Array, sysid.FrequencyData]:
    """The frequencies of lightly damped modes over three decades, and a response with 2 % noise."""
    modes = np.geomspace(10, 10_000, 10) * rng.uniform(0.85, 1.15, 10)
    s = 1j * np.geomspace(4, 25_000, points)[:, None] / modes
    parts = (
        rng.choice([-1, 1], 10)
        * rng.uniform(0.3, 1, 10)
        / (1 + 2 * rng.uniform(0.005, 0.03, 10) * s + s**2)
    )
    return modes, measured(rng, parts.sum(axis=1), s[:, 0].imag * modes[0], 0.02)


def measured(rng: Rng, response: Array, omega: Array, noise: float) -> sysid.FrequencyData:
    """With independent errors of this relative size, which are not stated."""
    errors = np.array([1, 1j]) @ rng.normal(0, noise / np.sqrt(2), (2, len(omega)))
    return sysid.FrequencyData(response=response * (1 + errors), omega=omega)


def fast_log(rng: Rng, samples: int = 200_000) -> tuple[Process, sysid.Data]:
    """Of fifth order, with 500 samples to its fastest time constant and 1 % noise."""
    slow = 500 * np.cumprod(rng.uniform(1.5, 2.2, 4))
    F = lags(500, *slow)
    if rng.integers(2):  # a resonance in place of two lags
        F = np.convolve(
            lags(500, *slow[2:]), [1, 2 * rng.uniform(0.15, 0.4) * slow[0], slow[0] ** 2]
        )
    process = Process(2.0, F)
    u = binary(rng, samples, 1500)
    y = process.outputs(u, fine=1)
    return process, sysid.Data(y=y + 0.01 * y.std() * rng.standard_normal(samples), u=u)
