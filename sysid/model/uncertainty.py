"""Confidence bands, by carrying the covariance of the parameters through to first order."""

from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sysid.algebra.rational import Ratio, noise_ratios, plant_ratios
from sysid.algebra.response import noise_response, plant_response, simulated, simulation_derivative
from sysid.arrays import Array
from sysid.model.estimate import Estimate

_WIDEST = 50.0  # in nepers: keeps the band of an undetermined model finite


class Band(NamedTuple):
    """An estimate and its pointwise confidence limits, ``(output, input, point)``."""

    centre: Array
    lower: Array
    upper: Array

    def limits(self) -> tuple[Array, Array]:
        """As users see them: 1-D for one channel."""
        single = self.centre.shape[:2] == (1, 1)
        return (self.lower[0, 0], self.upper[0, 0]) if single else (self.lower, self.upper)


class FrequencyBand(NamedTuple):
    """``(lower, upper)`` limits of the magnitude, as a ratio, and of the phase, in radians."""

    magnitude: tuple[Array, Array]
    phase: tuple[Array, Array]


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


def _deviation(estimate: Estimate, derivative: Array) -> Array:
    return np.asarray(np.linalg.norm(np.tensordot(estimate.root.T, derivative, 1), axis=0))


def plant_bands(estimate: Estimate, angles: Array, level: float) -> tuple[Band, Band]:
    """The magnitude and phase of G at frequencies in rad/sample."""
    layout, theta = estimate.layout, estimate.theta
    G, derivative = (np.moveaxis(x, -3, -1) for x in plant_response(layout, theta, angles))
    relative = derivative / np.where(G == 0, 1, G)
    phase = _phases(plant_ratios(layout.polynomials(theta)), angles, G)
    return _bands(
        np.abs(G),
        _deviation(estimate, relative.real),
        phase,
        _deviation(estimate, relative.imag),
        level,
    )


def noise_bands(estimate: Estimate, angles: Array, level: float) -> tuple[Band, Band]:
    """The root of each output's noise spectrum, and the phase of H's diagonal."""
    layout, theta = estimate.layout, estimate.theta
    H, derivative = noise_response(layout, theta, angles)
    weighted = H.conj() @ estimate.noise_covariance
    spectrum = (H * weighted).sum(-1).real
    relative = (derivative * weighted).sum(-1).real / spectrum
    spread = np.sqrt(_deviation(estimate, relative) ** 2 + 0.5 / estimate.report.samples)
    own = H.diagonal(axis1=1, axis2=2)
    turn = _deviation(estimate, (derivative.diagonal(axis1=2, axis2=3) / own).imag)
    ratios = [[row[i]] for i, row in enumerate(noise_ratios(layout.polynomials(theta)))]
    phase = _phases(ratios, angles, own.T[:, None])
    return _bands(np.sqrt(spectrum).T[:, None], spread.T[:, None], phase, turn.T[:, None], level)


def _phases(ratios: list[list[Ratio]], angles: Array, response: Array) -> Array:
    return np.array(
        [
            [r.phase(angles, response[i, j]) for j, r in enumerate(row)]
            for i, row in enumerate(ratios)
        ]
    )


def _bands(
    magnitude: Array, spread: Array, phase: Array, turn: Array, level: float
) -> tuple[Band, Band]:
    """The magnitude's band is symmetric in its logarithm, and so stays positive."""
    factor = np.exp(np.minimum(quantile(level) * spread, _WIDEST))
    margin = np.minimum(quantile(level) * turn, np.pi)
    return (
        Band(magnitude, magnitude / factor, magnitude * factor),
        Band(phase, phase - margin, phase + margin),
    )


def step_band(estimate: Estimate, samples: Array, level: float) -> Band:
    """The response to a unit step on each input, at these sample numbers."""
    layout, theta = estimate.layout, estimate.theta
    centre, spread = np.zeros((2, layout.outputs, layout.inputs, len(samples)))
    for j, unit in enumerate(np.eye(layout.inputs)):
        u = np.outer(unit, np.ones(samples.max(initial=0) + 1))
        centre[:, j] = simulated(layout, theta, u)[:, samples]
        spread[:, j] = _deviation(estimate, simulation_derivative(layout, theta, u)[..., samples])
    return Band(centre, centre - quantile(level) * spread, centre + quantile(level) * spread)


def static_gain(estimate: Estimate) -> tuple[Array, Array]:
    """G(1) and its standard error."""
    gain, derivative = plant_response(estimate.layout, estimate.theta, np.zeros(1))
    return gain[0].real, _deviation(estimate, derivative[:, 0].real)
