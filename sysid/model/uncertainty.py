"""Confidence bands, by carrying the covariance of the parameters through to first order."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.algebra.roots import unwrapped_phases
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.model.estimate import Estimate

_ON_SAMPLE = 1e-6  # of a sample: 0.3 / 0.1 is not quite 3
_AT_ONCE = 10**7  # derivatives, which then take a few hundred megabytes
_SETTLED = 100  # time constants, after which even a multiple pole leaves only rounding
_MOST_VALUES = 5 * 10**7  # of a response and its derivatives, which take a few times 400 MB
_WIDEST = 50.0  # in nepers: keeps the band of an undetermined model finite


class Band(NamedTuple):
    """An estimate and its pointwise confidence limits, ``(output, input, point)``."""

    centre: Array
    lower: Array
    upper: Array

    def limits(self) -> tuple[Array, Array]:
        """The lower and upper limits as users see them, which is 1-D for one channel."""
        single = self.centre.shape[:2] == (1, 1)
        return (self.lower[0, 0], self.upper[0, 0]) if single else (self.lower, self.upper)


class FrequencyBand(NamedTuple):
    """The ``(lower, upper)`` limits of the magnitude, as a ratio, and of the phase, in radians."""

    magnitude: tuple[Array, Array]
    phase: tuple[Array, Array]


class Interval(NamedTuple):
    """An estimate and its confidence limits."""

    value: Any
    lower: Any
    upper: Any


def as_points(values: ArrayLike, name: str) -> Array:
    points = np.atleast_1d(np.asarray(values, float))
    if points.ndim != 1 or not (np.isfinite(points) & (points >= 0)).all():
        raise ValueError(f"{name} must be a list of finite numbers from 0.")
    return points


def quantile(level: float) -> float:
    """The half-width of a two-sided normal interval, in standard errors."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + float(level)) / 2))


def plant_bands(system: System, root: Array, angles: Array, level: float) -> tuple[Band, Band]:
    """The magnitude and phase of G at frequencies in rad/sample."""

    def at(angles: Array) -> Array:
        G, derivative = (np.einsum("...wij->...ijw", x) for x in system.plant_response(angles))
        relative = derivative / np.where(G == 0, 1, G)
        return np.array([G, deviation(root, relative.real) + 1j * deviation(root, relative.imag)])

    pieces = len(angles) * len(root) * math.prod(system.shape) // _AT_ONCE + 1
    G, errors = np.concatenate([at(part) for part in np.array_split(angles, pieces)], axis=-1)
    phase = system.phases(angles, G)
    return bands_around(np.abs(G), errors.real, phase, errors.imag, level)


def noise_bands(estimate: Estimate, angles: Array, level: float) -> tuple[Band, Band]:
    """The root of each output's noise spectrum, and the phase of H's diagonal."""
    system, root = estimate.system, estimate.system_root
    H, derivative = system.noise_response(angles)
    weighted = H.conj() @ estimate.noise_covariance
    spectrum = (H * weighted).sum(-1).real
    relative = (derivative * weighted).sum(-1).real / spectrum
    of_noise_size = 1 / (2 * estimate.report.samples)  # the variance of log σ
    spread = np.sqrt(deviation(root, relative) ** 2 + of_noise_size)
    own = H.diagonal(axis1=1, axis2=2)
    turn = deviation(root, (derivative.diagonal(axis1=-2, axis2=-1) / own).imag)
    phase = unwrapped_phases(system.roots(noise=True), angles, own.T[:, None])
    magnitude = np.sqrt(spectrum).T[:, None]
    return bands_around(magnitude, spread.T[:, None], phase, turn.T[:, None], level)


def bands_around(
    magnitude: Array, spread: Array, phase: Array, turn: Array, level: float
) -> tuple[Band, Band]:
    """The bands of magnitude and phase. The first is symmetric in its logarithm."""
    factor = np.exp(np.minimum(quantile(level) * spread, _WIDEST))
    margin = np.minimum(quantile(level) * turn, np.pi)
    of_magnitude = Band(magnitude, magnitude / factor, magnitude * factor)
    return of_magnitude, Band(phase, phase - margin, phase + margin)


def step_band(system: System, root: Array, samples: Array, level: float) -> Band:
    """The response to a unit step on each input, at these sample numbers."""
    outputs, inputs = system.shape
    if (decay := 1 - system.radius()) > 0:  # later samples are all alike
        settled = system.delays.max() + len(system.coefficients) + _SETTLED / decay
        samples = np.minimum(samples, min(settled, samples.max(initial=0))).astype(int)
    check_horizon(samples.max(initial=0), _MOST_VALUES // (outputs * (len(root) + inputs + 1)))
    centre, spread = np.zeros((2, outputs, inputs, len(samples)))
    for j, unit in enumerate(np.eye(inputs)):
        u = np.outer(unit, np.ones(samples.max(initial=0) + 1))
        centre[:, j] = system.simulated(u)[:, samples]
        if root.size:
            spread[:, j] = deviation(root, system.simulation_derivative(u)[..., samples])
    return Band(centre, centre - quantile(level) * spread, centre + quantile(level) * spread)


def check_horizon(samples: float, most: int = _MOST_VALUES) -> None:
    if samples > most:
        raise StructureError(
            f"That time is {samples:,.0f} samples ahead, past the limit of {most:,} for a response "
            "of this model. Give a shorter one, in the unit of the data's dt."
        )


def continuous_step_band(system: System, root: Array, times: Array, level: float) -> Band:
    """The step response at any times, each found as one sample of a system at that rate."""
    bands = [step_band(system.at_rate(t or 1), root, np.array([int(t > 0)]), level) for t in times]
    return Band(*np.concatenate(bands, axis=-1))


def samples_at(times: Array, dt: float) -> Array:
    """The number of the last sample at or before each time."""
    return np.asarray(np.floor(times / dt + _ON_SAMPLE).astype(int))
