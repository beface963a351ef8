"""The numbers behind the Bode, step and pole-zero plots, on ranges chosen from the poles."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter
from scipy.special import chdtri

from sysid.algebra.roots import on_branch, phase_guide
from sysid.arrays import TINY, Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.model import uncertainty
from sysid.model.base import estimate_of, source_of
from sysid.model.uncertainty import Band, as_points, quantile
from sysid.plots.systems import LabelledSystem

_LONGEST = 50_000  # samples of a step response, unless the user asks for more
_SMOOTH = 1000  # points of a continuous step response, at least
_TURN = 0.2  # radians that its fastest oscillation may turn between two of them
_STILL = 1e-6  # per sample: a pole slower than this counts as an integrator
_MOST_STEPS = 10_000  # of a continuous response, which is several to each pixel
_CLEAR_PHASE = 0.2  # radians of error; noisier points would make the unwrapped phase wander
_NEIGHBOURS = 15  # points; among noisy ones, one may look clear by chance
_STEP = 1e-5  # standard errors, over which a root moves in a straight line


class _Channel(NamedTuple):
    """Poles and zeros in continuous time, without those of integrators and delays."""

    poles: Array
    zeros: Array
    integrates: bool
    delay: float


def _channels(labelled: LabelledSystem) -> Iterator[_Channel]:
    if labelled.is_measured:
        return
    if labelled.is_continuous and not labelled.shows_noise:
        for cell in np.ndindex(len(labelled.output_names), len(labelled.input_names)):
            roots, integrators = labelled.continuous_roots(*cell)
            delay = labelled.in_s.channels[cell[0], cell[1]].dead_time if labelled.in_s else 0
            yield _Channel(roots.poles, roots.zeros, integrators > 0, delay)
        return
    for roots in chain.from_iterable(labelled.roots()):
        poles, zeros = (np.log(x[x != 0]) for x in (roots.poles, roots.zeros))
        moving = [x[np.abs(x) > _STILL] / labelled.dt for x in (poles, zeros)]
        delay = (roots.delay + len(zeros) + 1) * labelled.dt
        yield _Channel(moving[0], moving[1], len(moving[0]) < len(poles), delay)


def roots_in_s(systems: Sequence[LabelledSystem]) -> Array:
    found = [x for labelled in systems for c in _channels(labelled) for x in (*c.poles, *c.zeros)]
    return np.array(found, complex)


def _frequency_range(labelled: LabelledSystem) -> tuple[float, float]:
    if labelled.is_measured:
        omega = labelled.given.omega[labelled.given.omega > 0]
        return omega.min(), omega.max()
    if labelled.is_model and (band := source_of(labelled.given).band):
        return band[0] or band[1] / 1000, band[1]
    sizes = np.abs(roots_in_s([labelled]))
    nyquist = np.pi / labelled.dt
    if not sizes.size:
        return nyquist / 100, nyquist
    high = 30 * sizes.max() if labelled.is_continuous else min(nyquist, 30 * sizes.max())
    return min(sizes.min() / 10, high / 100), high


def frequency_grid(systems: Sequence[LabelledSystem], omega: ArrayLike | None) -> Array:
    """The user's frequencies, else from below the slowest root to past the fastest.

    Measured responses set the range if there are any. Two frequencies are limits, as in
    python-control. Sharp resonances get points of their own.
    """
    roots = roots_in_s(systems)
    if omega is None:
        leading = [x for x in systems if x.is_measured] or systems
        lows, highs = np.transpose([_frequency_range(labelled) for labelled in leading])
        low, high = lows.min(), highs.max()
    else:
        given = np.sort(as_points(omega, "omega"))
        if len(given) != 2:
            return given[given > 0]
        low, high = given[0] or given[1] / 1000, given[1]
    peaks = roots.imag[:, None] + roots.real[:, None] * np.linspace(-3, 3, 24)
    extra = peaks[(peaks > low) & (peaks < high)]
    return np.unique(np.concatenate([np.geomspace(low, high, 400), extra]))


def frequency_bands(
    labelled: LabelledSystem, omega: Array, level: float
) -> tuple[Array, Band, Band]:
    """The frequencies that the system has, with the magnitude and the phase there."""
    if labelled.is_measured:
        return _measured_bands(labelled.given, omega, level)
    if labelled.is_continuous and labelled.in_s:
        return omega, *uncertainty.plant_bands(labelled.in_s, labelled.root, omega, level)
    if labelled.is_continuous and not labelled.is_model:
        response = labelled.given(1j * omega, squeeze=False)
        return omega, *_certain(response, _continuous_phase(labelled, omega, response))
    omega = omega[omega <= np.pi / labelled.dt * (1 + 1e-9)]
    angles = omega * labelled.dt
    if labelled.shows_noise:
        return omega, *uncertainty.noise_bands(estimate_of(labelled.given), angles, level)
    return omega, *uncertainty.plant_bands(labelled.system, labelled.root, angles, level)


def _measured_bands(data: FrequencyData, omega: Array, level: float) -> tuple[Array, Band, Band]:
    """Half of a complex error's variance is in the magnitude, and half in the phase."""
    low = omega.min(initial=np.inf) * (1 - 1e-9)
    high = omega.max(initial=0) * (1 + 1e-9)
    kept = (data.omega >= low) & (data.omega <= high)
    response, std_err = channels_of(data)
    response = response[..., kept]
    error = np.zeros(response.shape) if std_err is None else std_err[..., kept] / np.sqrt(2)
    error = error / (np.abs(response) + TINY)
    phase = np.full(response.shape, np.nan)
    for cell in np.ndindex(response.shape[:2]):
        known = ~np.isnan(response[cell])
        typical = median_filter(np.where(known, error[cell], 0), _NEIGHBOURS)
        clear = known & (np.maximum(error[cell], typical) < _CLEAR_PHASE)
        leading = clear if clear.any() else known
        if leading.any():
            unwrapped = _measured_phase(data.omega[kept][leading], response[cell][leading])
            guide = np.interp(data.omega[kept], data.omega[kept][leading], unwrapped)
            phase[cell] = on_branch(response[cell], guide)
    return data.omega[kept], *uncertainty.bands_around(np.abs(response), error, phase, error, level)


def beside(measured: Band, omega: Array, model: Band, grid: Array) -> Band:
    """A measured phase on the branch next to that of its model, where noise cannot make it slip."""
    guide = np.apply_along_axis(lambda x: np.interp(omega, grid, x), -1, model.centre)
    turns = 2 * np.pi * np.round((guide - measured.centre) / (2 * np.pi))
    with np.errstate(invalid="ignore"):
        apart = np.abs(guide - measured.centre - turns) - (measured.upper - measured.centre)
        is_same_plant = np.mean(apart > np.pi / 4) < 0.25
    return Band(*(x + turns * is_same_plant for x in measured))


def _certain(response: Array, phase: Array) -> tuple[Band, Band]:
    magnitude = np.abs(response)
    return Band(magnitude, magnitude, magnitude), Band(phase, phase, phase)


def _continuous_phase(labelled: LabelledSystem, omega: Array, response: Array) -> Array:
    """The phase of a continuous system, on the branch that its sampled version has."""
    guide = np.empty(response.shape)
    for cell in np.ndindex(response.shape[:2]):
        roots, integrators = labelled.continuous_roots(*cell)
        guide[cell] = phase_guide(omega, roots.poles, roots.zeros, integrators)
    return on_branch(response, guide)


def _measured_phase(omega: Array, response: Array) -> Array:
    """The phase of a measured response, on the branch that its slope at the low end suggests."""
    phase = np.unwrap(np.angle(response))
    later = len(omega) // 10 + 1
    if later >= len(omega):
        return phase
    rise = np.log((np.abs(response[..., [later]]) + TINY) / (np.abs(response[..., :1]) + TINY))
    guide = np.round(rise / np.log(omega[later] / omega[0])) * np.pi / 2
    return np.asarray(phase + on_branch(response[..., :1], guide) - phase[..., :1])


def settling_time(systems: Sequence[LabelledSystem]) -> float:
    """Long enough for the delay to pass and the response to settle, or to show that it grows."""
    horizon = 0.0
    for labelled in systems:
        for channel in _channels(labelled):
            rates, dt = channel.poles.real, labelled.dt
            is_undamped = np.abs(rates) <= _STILL * np.abs(channel.poles)
            decay = np.sort(-1 / rates[~is_undamped & (rates < 0)])[::-1]
            settling = 5 * decay[:1].sum() + decay[1:].sum() + 50 * dt * channel.integrates
            settling = max(settling, 30 / np.abs(channel.poles[is_undamped]).min(initial=np.inf))
            if (growth := rates[~is_undamped].max(initial=0)) > 0:
                sampled = min(3 / growth, max(settling, 100 * dt))
                settling = 3 / growth if labelled.is_continuous else sampled
            if not labelled.is_continuous:
                settling = min(max(settling, 10 * dt), _LONGEST * dt)
            horizon = max(horizon, 1.2 * channel.delay + settling)
    return horizon or 1.0


def step_band(labelled: LabelledSystem, horizon: float, level: float) -> tuple[Array, Band]:
    if labelled.is_continuous and horizon:  # a step is held, so its samples are exact at any rate
        fastest = np.abs(roots_in_s([labelled]).imag).max(initial=0)
        points = min(max(round(horizon * fastest / _TURN), _SMOOTH), _LONGEST)
        labelled = replace(labelled, dt=horizon / points)
    if labelled.is_continuous and horizon > _MOST_STEPS * labelled.dt:
        labelled = replace(labelled, dt=horizon / _MOST_STEPS)
    uncertainty.check_horizon(horizon / labelled.dt)
    samples = np.arange(int(uncertainty.samples_at(np.asarray(horizon), labelled.dt)) + 1)
    band = uncertainty.step_band(labelled.system, labelled.root, samples, level)
    return samples * labelled.dt, band


class Located(NamedTuple):
    """Roots of one kind, the outline of each one's confidence region, and their marker."""

    values: Array
    outlines: list[Array]
    marker: str


def poles_and_zeros(
    labelled: LabelledSystem, level: float, in_s: bool = False
) -> dict[tuple[int, int], list[Located]]:
    """The roots of each channel. A real root has an interval, and a complex one an ellipse."""
    roots_of = labelled.roots_in_s if in_s else labelled.roots
    moved = [roots_of(_STEP * column) for column in labelled.root.T]

    def located(values: Array, others: list[Array], marker: str) -> Located:
        nearest = [x[np.abs(values[:, None] - x).argmin(axis=1)] for x in others if x.size]
        shifts = (np.reshape(nearest, (len(nearest), len(values))) - values) / _STEP
        return _located(values, shifts, level, marker)

    shared = [*_transmission_zeros(labelled, level, in_s)]
    return {
        (i, j): [
            located(roots.zeros, [x[i][j].zeros for x in moved], "o"),
            located(roots.poles, [x[i][j].poles for x in moved], "x"),
            *shared,
        ]
        for i, row in enumerate(roots_of(None))
        for j, roots in enumerate(row)
    }


def _transmission_zeros(labelled: LabelledSystem, level: float, in_s: bool) -> Iterator[Located]:
    """Those of a plant with several channels, if it has any."""
    if labelled.shows_noise or len(labelled.output_names) * len(labelled.input_names) == 1:
        return
    system, root = labelled.system, labelled.root
    values, shifts = system.zeros_in_s(root, labelled.dt) if in_s else system.zeros(root)
    if len(values):
        yield _located(values, shifts, level, "D")


def _located(values: Array, shifts: Array, level: float, marker: str) -> Located:
    """Roots that each independent error of one standard deviation moves by a row of `shifts`."""
    pairs = zip(values, shifts.T, strict=True) if len(shifts) else ()
    return Located(values, [_outline(x, dx, level) for x, dx in pairs], marker)


def _outline(root: complex, shifts: Array, level: float) -> Array:
    if not root.imag:
        return np.asarray(root + np.array([-1, 1]) * quantile(level) * np.linalg.norm(shifts))
    axes, lengths, _ = np.linalg.svd(np.pad([shifts.real, shifts.imag], [(0, 0), (0, 1)]))
    angles = np.linspace(0, 2 * np.pi, 65)
    x, y = axes * lengths @ [np.cos(angles), np.sin(angles)] * np.sqrt(chdtri(2, 1 - level))
    return np.asarray(root + x + 1j * y)
