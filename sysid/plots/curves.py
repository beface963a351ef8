"""The numbers behind the Bode, step and pole-zero plots, on ranges chosen from the poles."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polysub
from numpy.typing import ArrayLike
from scipy.special import chdtri

from sysid.algebra.rational import Ratio
from sysid.arrays import Array
from sysid.model import uncertainty
from sysid.model.linear import estimate_of
from sysid.model.subjects import Subject
from sysid.model.uncertainty import Band, as_points, quantile

_LONGEST = 50_000  # samples of a step response, unless the user asks for more
_STILL = 1e-6  # per sample: a pole slower than this counts as an integrator


def _roots_in_s(subjects: Sequence[Subject]) -> Array:
    """Poles and zeros as continuous-time ones, without those of integrators and delays."""
    found = []
    for subject in subjects:
        for ratio in chain.from_iterable(subject.ratios()):
            roots = np.concatenate([ratio.poles(), ratio.zeros()])
            rates = np.log(roots[roots != 0])
            found += list(rates[np.abs(rates) > _STILL] / subject.dt)
    return np.array(found, complex)


def frequency_grid(subjects: Sequence[Subject], omega: ArrayLike | None) -> Array:
    """The user's frequencies, else from below the slowest root to past the fastest.

    Two frequencies are limits, as in python-control. Sharp resonances get points of their own.
    """
    roots, nyquist = _roots_in_s(subjects), np.pi / min(x.dt for x in subjects)
    if omega is None:
        high = min(nyquist, 30 * np.abs(roots).max()) if roots.size else nyquist
        low = min(np.abs(roots).min(initial=nyquist) / 10, high / 100)
    else:
        given = np.sort(as_points(omega, "omega"))
        if len(given) != 2:
            return given[given > 0]
        low, high = given[0] or given[1] / 1000, given[1]
    peaks = roots.imag[:, None] + roots.real[:, None] * np.linspace(-3, 3, 24)
    extra = peaks[(peaks > low) & (peaks < high)]
    return np.unique(np.concatenate([np.geomspace(low, high, 400), extra]))


def frequency_bands(subject: Subject, omega: Array, level: float) -> tuple[Array, Band, Band]:
    """The frequencies that the system has, with the magnitude and the phase there."""
    if subject.is_continuous and callable(subject.given):
        response = subject.given(1j * omega, squeeze=False)
        magnitude, phase = np.abs(response), np.unwrap(np.angle(response))
        return omega, Band(magnitude, magnitude, magnitude), Band(phase, phase, phase)
    omega = omega[omega <= np.pi / subject.dt * (1 + 1e-9)]
    angles = omega * subject.dt
    if subject.shows_noise:
        return omega, *uncertainty.noise_bands(estimate_of(subject.given), angles, level)
    return omega, *uncertainty.plant_bands(subject.system, subject.root, angles, level)


def settling_time(subjects: Sequence[Subject]) -> float:
    """Long enough for the delay to pass and the response to settle, or to show that it grows."""
    horizon = 0.0
    for subject in subjects:
        for ratio in chain.from_iterable(subject.ratios()):
            radii = np.abs(ratio.poles())
            rates = np.log(radii[radii > 0])
            decay = np.sort(-1 / rates[rates < -_STILL])[::-1]
            settling = 5 * decay[:1].sum() + decay[1:].sum() + 50 * (np.abs(rates) <= _STILL).any()
            if rates.max(initial=0) > _STILL:
                settling = min(3 / rates.max(), max(settling, 100))
            samples = 1.2 * len(ratio.num) + min(max(settling, 10), _LONGEST)
            horizon = max(horizon, samples * subject.dt)
    return horizon


def step_band(subject: Subject, horizon: float, level: float) -> tuple[Array, Band]:
    samples = np.arange(int(uncertainty.samples_at(np.asarray(horizon), subject.dt)) + 1)
    return samples * subject.dt, uncertainty.step_band(subject.system, subject.root, samples, level)


class Roots(NamedTuple):
    """Poles or zeros, and the outline of each one's confidence region."""

    values: Array
    outlines: list[Array]


def poles_and_zeros(subject: Subject, level: float) -> dict[tuple[int, int], tuple[Roots, Roots]]:
    """For each channel. A real root has an interval, and a complex one an ellipse."""
    centre = subject.ratios()
    steps = 1e-6 / np.maximum(np.abs(subject.root).max(axis=0, initial=0), 1e-2)
    moved = [subject.ratios(move) for move in (subject.root * steps).T]

    def located(ratio: Ratio, others: list[Ratio], part: int) -> Roots:
        P, values = ratio[part], np.roots(ratio[part]).astype(complex)
        changes: list[Array] = [
            np.pad(polysub(other[part], P), (0, len(P)))[: len(P)] for other in others
        ]
        slopes = np.polyval(np.polyder(P), values) + 1e-300 if len(P) > 1 else values
        shifts = [
            -np.polyval(dP, values) / (slopes * h) for dP, h in zip(changes, steps, strict=True)
        ]
        outlines = [
            _outline(x, dx, level) for x, dx in zip(values, np.transpose(shifts), strict=False)
        ]
        return Roots(values, outlines)

    return {
        (i, j): (
            located(ratio, [x[i][j] for x in moved], 1),
            located(ratio, [x[i][j] for x in moved], 0),
        )
        for i, row in enumerate(centre)
        for j, ratio in enumerate(row)
    }


def _outline(root: complex, shifts: Array, level: float) -> Array:
    if not root.imag:
        return np.asarray(root + np.array([-1, 1]) * quantile(level) * np.linalg.norm(shifts))
    axes, lengths, _ = np.linalg.svd(np.pad([shifts.real, shifts.imag], [(0, 0), (0, 1)]))
    angles = np.linspace(0, 2 * np.pi, 65)
    x, y = axes * lengths @ [np.cos(angles), np.sin(angles)] * np.sqrt(chdtri(2, 1 - level))
    return np.asarray(root + x + 1j * y)
