"""What goes wrong in a log, and what only looks as if it had. Each kind edits y and u in place."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Case, Rng, System, binary, held

N = 1500
Kind = Callable[[Rng, Array, Array], None]


def logged(rng: Rng) -> Case:
    """A plant of first or second order under random steps, in raw units, with 3 % noise."""
    lag = rng.uniform(10, 30)
    den = [[lag, 1], np.polymul([lag, 1], [lag / 4, 1]), [lag**2 / 4, lag / 2, 1]][rng.integers(3)]
    system = System(*held(den, 1, rng.uniform(0.5, 5), rng.integers(12)))
    run = system.record(binary(rng, N + 300, rng.integers(17, 40)), np.zeros(N + 300))[300:]
    y = run.y + rng.normal(rng.uniform(40, 80), 0.03 * run.y.std(), N)
    return Case(system, sysid.Data(y=y, u=run.u + rng.uniform(20, 60)))


def _some(rng: Rng, share: float) -> Array:
    return rng.random(N) < share


def _stretch(rng: Rng, shortest: int, longest: int) -> slice:
    start = rng.integers(N - longest)
    return slice(start, start + rng.integers(shortest, longest + 1))


def _round(y: Array, step: float) -> None:
    y[:] = step * np.round(y / step)


def spikes(rng: Rng, y: Array, u: Array) -> None:
    y += _some(rng, 0.02) * rng.normal(0, 5 * y.std(), N)


def spikes_among_gaps(rng: Rng, y: Array, u: Array) -> None:
    spikes(rng, y, u)
    missing_outputs(rng, y, u)


def overflows(rng: Rng, y: Array, u: Array) -> None:
    y[_some(rng, 0.15)] = 9.9e37


def sentinels_at_the_ends(rng: Rng, y: Array, u: Array) -> None:
    y[: rng.integers(1, 80)] = y[-1] = -9999


def burst(rng: Rng, y: Array, u: Array) -> None:
    part = _stretch(rng, 5, 50)
    y[part] += rng.normal(0, 5 * y.std(), N)[part]


def plateau(rng: Rng, y: Array, u: Array) -> None:
    y[_stretch(rng, 5, 50)] += 3 * y.std()


def output_dropout(rng: Rng, y: Array, u: Array) -> None:
    y[_stretch(rng, 1, 150)] = 0


def input_dropout(rng: Rng, y: Array, u: Array) -> None:
    u[_stretch(rng, 1, 150)] = 0


def input_spikes(rng: Rng, y: Array, u: Array) -> None:
    u += _some(rng, 0.01) * rng.normal(0, 10, N)


def rows_of_zeros(rng: Rng, y: Array, u: Array) -> None:
    rows = _some(rng, 0.01)
    y[rows] = u[rows] = 0


def missing_outputs(rng: Rng, y: Array, u: Array) -> None:
    y[_some(rng, 0.3)] = np.nan


def missing_rows(rng: Rng, y: Array, u: Array) -> None:
    rows = _some(rng, 0.08)
    y[rows] = u[rows] = np.nan


def laboratory_samples(rng: Rng, y: Array, u: Array) -> None:
    y[_some(rng, 0.95)] = np.nan


def held_sensor(rng: Rng, y: Array, u: Array) -> None:
    interval = rng.integers(2, 11)
    y[:] = y[np.arange(N) // interval * interval]


def held_coarse_sensor(rng: Rng, y: Array, u: Array) -> None:
    _round(y, 0.1 * y.std())
    y[:] = y[np.arange(N) // 7 * 7]


def frozen_sensor(rng: Rng, y: Array, u: Array) -> None:
    part = _stretch(rng, 20, 300)
    y[part] = y[part.start]


def frozen_coarse_sensor(rng: Rng, y: Array, u: Array) -> None:
    _round(y, 0.2 * y.std())
    part = _stretch(rng, 100, 200)
    y[part] = y[part.start]


def frozen_logger(rng: Rng, y: Array, u: Array) -> None:
    part = _stretch(rng, 100, 200)
    y[part], u[part] = y[part.start], u[part.start]


def coarse_sensor(rng: Rng, y: Array, u: Array) -> None:
    _round(y, rng.choice([0.03, 0.1, 0.4]) * y.std())


def student_noise(rng: Rng, y: Array, u: Array) -> None:
    y += 0.1 * y.std() * rng.standard_t(3, N)


def laplace_noise(rng: Rng, y: Array, u: Array) -> None:
    y += 0.1 * y.std() * rng.laplace(size=N)


def load_step(rng: Rng, y: Array, u: Array) -> None:
    y += lfilter([0.3], [1, -0.7], 2 * y.std() * (np.arange(N) > rng.integers(100, N - 100)))


def _by_name(*kinds: Kind) -> dict[str, Kind]:
    return {kind.__name__: kind for kind in kinds}


DAMAGE = _by_name(
    *(spikes, spikes_among_gaps, overflows, sentinels_at_the_ends, burst, plateau),
    *(output_dropout, input_dropout, input_spikes, rows_of_zeros),
    *(missing_outputs, missing_rows, laboratory_samples, held_sensor, held_coarse_sensor),
    *(frozen_sensor, frozen_coarse_sensor, frozen_logger),
)
HARMLESS = _by_name(coarse_sensor, student_noise, laplace_noise, load_step)
