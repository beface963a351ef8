"""Known systems and seeded records from them, for the examples, the benchmarks and the tests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd
from numpy.typing import ArrayLike, NDArray
from scipy.signal import cont2discrete, lfilter

import sysid

Array = NDArray[np.float64]
Rng = np.random.Generator


@dataclass(frozen=True)
class System:
    """``y = B/F u + C/D e``. With `shared_poles` it is ``F y = B u + C e``, an ARMAX system."""

    B: ArrayLike
    F: ArrayLike
    C: ArrayLike = (1.0,)
    D: ArrayLike = (1.0,)
    shared_poles: bool = False

    @property
    def delay(self) -> int:
        return int(np.flatnonzero(self.B)[0])

    @property
    def structure(self) -> sysid.ModelStructure:
        nb, nk = len(self.B) - self.delay, self.delay
        nf = len(self.F) - 1
        nc = len(self.C) - 1
        nd = len(self.D) - 1
        if self.shared_poles:
            return sysid.ARMAX(nf, nb, nc, nk) if nc else sysid.ARX(nf, nb, nk)
        return sysid.BJ(nb, nc, nd, nf, nk) if nc or nd else sysid.OE(nb, nf, nk)

    @property
    def params(self) -> Array:
        b, f, c, d = self.B[self.delay :], self.F[1:], self.C[1:], self.D[1:]
        return np.concatenate([f, b, c] if self.shared_poles else [b, c, d, f])

    def record(self, r: Array, e: Array, gain: float = 0.0) -> sysid.Data:
        """From rest, under the feedback ``u = r - gain * y``."""
        loop = polyadd(self.F, gain * np.asarray(self.B))
        noise = lfilter(self.C, self.D, e if self.shared_poles else lfilter(self.F, [1], e))
        y = lfilter(self.B, loop, r) + lfilter([1], loop, noise)
        return sysid.Data(y=y, u=r - gain * y)

    def fit(self, model: sysid.Model) -> float:
        """The paper's FIT of the impulse response, in percent and at least -100."""
        pulse = np.zeros(3000 if np.abs(np.roots(self.F)).max() < 1 - 1e-9 else 10)
        pulse[0] = 1
        true = lfilter(self.B, self.F, pulse)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(true - lfilter(model.B, np.convolve(model.A, model.F), pulse))
        return float(np.fmax(100 * (1 - error / np.linalg.norm(true - true.mean())), -100))

    def step_fit(self, model: sysid.Model, samples: int = 150) -> float:
        """The same for the step response, relative to its size."""
        step = np.ones(samples)
        true = lfilter(self.B, self.F, step)
        error = np.linalg.norm(true - lfilter(model.B, np.convolve(model.A, model.F), step))
        return float(np.fmax(100 * (1 - error / np.linalg.norm(true)), -100))


class Case(NamedTuple):
    system: System
    data: sysid.Data


def modes(*poles: complex) -> Array:
    """The monic polynomial with these roots and their conjugates."""
    return np.poly([*poles, *np.conj(poles)]).real


def held(den: ArrayLike, dt: float, gain: float = 1.0, delay: int = 0) -> tuple[Array, Array]:
    """B and F of a continuous all-pole plant behind a zero-order hold."""
    B, F, _ = cont2discrete(([gain * den[-1]], den), dt)
    return np.r_[np.zeros(delay + 1), B[0, 1:]], F


def binary(rng: Rng, samples: int, hold: int) -> Array:
    """A random signal of ±1 that may switch every `hold` samples."""
    return np.sign(rng.standard_normal(samples // hold + 1))[np.arange(samples) // hold]


# The paper's systems

PAPER = System([0, 1, 0.1], [1, -0.5, 0.75], [1, 0.7], [1, -0.9])


def closed_loop(rng: Rng, samples: int = 1000, system: System = PAPER) -> Case:
    """The efficiency study, under unit feedback."""
    return Case(system, system.record(*rng.standard_normal((2, samples)), gain=1))


def open_loop(rng: Rng, samples: int = 1000, system: System = PAPER) -> Case:
    """The efficiency study, with the input that the loop would give without noise."""
    r, e = rng.standard_normal((2, samples))
    return Case(system, system.record(lfilter(system.F, polyadd(system.F, system.B), r), e))


def non_convex(rng: Rng, samples: int = 2000) -> Case:
    """The comparison with PEM. The printed gain of 0.3 makes the loop unstable; this is 0.03."""
    system = System([0, 1, -1.2], [1, -2.5, 2.4, -0.88])
    r, e = rng.standard_normal((2, samples))
    return Case(system, system.record(lfilter([0.5, 0.35], [1, -0.9], r), 2 * e, gain=0.03))


def resonant(rng: Rng, samples: int = 2000) -> Case:
    """A stand-in for the resonant system, whose printed F is unstable. Not from rest."""
    F = modes(*np.array([0.98, 0.985, 0.98]) * np.exp([0.2j, 0.55j, 0.9j]))
    system = System([0, 1, -3.4, 4.8, -3.3, 0.96], F)
    r, e = rng.standard_normal((2, samples + 1000))
    return Case(system, system.record(lfilter([0.05], [1, -0.99], r), e, gain=-0.01)[1000:])


def random_system(rng: Rng, samples: int = 2000) -> Case:
    """The random sixth-order systems under integral control, at a signal-to-noise ratio of 2.

    The loop has the plant's poles, with the slowest pair's radius reduced to 80 %.
    """
    *poles, zero = rng.uniform(0.88, 0.98, 4) * np.exp(0.5j * np.pi * rng.random(4))
    noise = 0.95 * rng.random(2) * np.exp(1j * np.pi * rng.random(2))
    B = np.convolve(modes(zero), [0, 1, rng.uniform(-1.2, 1.2)])
    system = System(B, modes(*poles), modes(noise[0]), modes(noise[1]))
    slowest, *others = sorted(poles, key=abs, reverse=True)
    loop = modes(0.8 * slowest, *others)
    youla = loop.sum() / B.sum()
    r, e = rng.standard_normal((2, samples))
    r = lfilter([1, -1.273, 0.81], [1, -1.559, 0.81], r)
    v = lfilter(system.C, system.D, e)
    v *= np.sqrt(np.sum(lfilter(youla * B, loop, r) ** 2) / (2 * v @ v))
    drive = lfilter([youla], loop, r - v)
    return Case(system, sysid.Data(y=lfilter(B, [1], drive) + v, u=lfilter(system.F, [1], drive)))


# Records as plants give them


def fast_log(rng: Rng, samples: int = 5000) -> Case:
    """A third-order drive, logged some 300 times in each of its periods."""
    frequency, damping, lag = rng.uniform([1, 0.1, 0.5], [3, 0.6, 2])
    system = System(*held(np.polymul([1, 2 * damping * frequency, frequency**2], [lag, 1]), 0.01))
    return Case(system, system.record(binary(rng, samples, 50), 0.1 * rng.standard_normal(samples)))


def dead_time(rng: Rng, samples: int = 1500) -> Case:
    """A slow plant with a long delay and drifting noise, in raw units, cut from a longer run."""
    lags = np.polymul([rng.uniform(30, 80), 1], [rng.uniform(5, 15), 1])
    system = System(*held(lags, 1, rng.uniform(1, 3), rng.integers(5, 60)), [1, -0.6], [1, -0.97])
    total = samples + 500
    run = system.record(5 * binary(rng, total, 60), 0.1 * rng.standard_normal(total))[500:]
    return Case(system, sysid.Data(y=run.y + 350, u=run.u + 40))


def short_record(rng: Rng, samples: int = 120) -> Case:
    """Few samples, and not from rest."""
    F = modes(rng.uniform(0.7, 0.95) * np.exp(1j * rng.uniform(0.2, 1.2)))
    system = System([0, 1, 0.5], F, [1, 0.5], [1, -0.8])
    r, e = rng.standard_normal((2, samples + 200))
    return Case(system, system.record(r, e / 2)[200:])


def step_test(rng: Rng, samples: int = 600) -> Case:
    """One step from equilibrium, within the first few samples."""
    system = System(*held(np.polymul([rng.uniform(30, 100), 1], [rng.uniform(5, 20), 1]), 1, 2))
    run = system.record(1.0 * (np.arange(samples) > rng.integers(5)), rng.normal(0, 0.02, samples))
    return Case(system, sysid.Data(y=run.y + 20, u=run.u + 5))


def unstable_plant(rng: Rng, samples: int = 1000, pole: float = 1.05) -> Case:
    """A plant that only its feedback holds."""
    A = np.poly([pole, rng.uniform(0.3, 0.6)])
    system = System([0, 0.5, 0.2], A, [1, 0.6, 0.2], shared_poles=True)
    return Case(system, system.record(*rng.standard_normal((2, samples)), gain=0.3))


# Several channels


def three_inputs(rng: Rng, samples: int = 2000) -> tuple[sysid.ModelStructure, Array, sysid.Data]:
    """Correlated inputs with delays of 3, 0 and 9. Returns the structure, the truth and data."""
    plants = [
        ([0, 0, 0, 1, 0.5], [1, -0.8]),
        ([0.7], [1, -1.2, 0.6]),
        ([0] * 9 + [-0.6], [1, -0.5]),
    ]
    u = lfilter([1], [1, -0.5], (np.eye(3) + 0.5) @ rng.standard_normal((3, samples + 200)))
    y = sum(lfilter(*plant, signal) for plant, signal in zip(plants, u, strict=True))
    y += lfilter([1, 0.4], [1, -0.85], rng.standard_normal(samples + 200))
    truth = np.array([1, 0.5, 0.7, -0.6, 0.4, -0.85, -0.8, -1.2, 0.6, -0.5])
    return sysid.BJ([2, 1, 1], 1, 1, [1, 2, 1], [3, 0, 9]), truth, sysid.Data(y=y, u=u)[200:]


def matrix_armax(A: Array, B: Array, C: Array, r: Array, e: Array, gain: float = 0.0) -> sysid.Data:
    """``A y = B u + C e`` under ``u = r - gain * y``; arrays are [row, column, lag from 1]."""
    lags = max(P.shape[-1] for P in (A, B, C))
    y, u, e = (
        np.zeros((len(e), lags + e.shape[1])),
        *(np.pad(x, [(0, 0), (lags, 0)]) for x in (r, e)),
    )
    for t in range(lags, y.shape[1]):
        y[:, t] = e[:, t]
        for P, x in ((-A, y), (B, u), (C, e)):
            y[:, t] += np.einsum("ijk,jk->i", P, x[:, t - P.shape[-1] : t][:, ::-1])
        if gain:
            u[:, t] -= gain * y[:, t]
    return sysid.Data(y=y[:, lags:], u=u[:, lags:] if len(u) else None)


def coupled_loop(rng: Rng, samples: int = 2000) -> tuple[sysid.ModelStructure, Array, sysid.Data]:
    """A 2 by 2 ARMAX plant in closed loop with correlated noise. Returns as `three_inputs`."""
    A, B, C = np.array(
        [[[-0.8, 0.3], [-0.2, -0.6]], [[1.0, 0.4], [-0.3, 0.8]], [[0.5, -0.2], [0.1, 0.3]]]
    )[..., None]
    r, e = rng.standard_normal((2, 2, samples))
    data = matrix_armax(A, B, C, r, [[1, 0], [0.7, 0.5]] @ e, gain=0.3)
    return sysid.ARMAX(1, 1, 1), np.ravel([A, B, C]), data
