"""The response to periodic inputs, at the lines that they excite.

The bins between the lines hold only leakage and noise, so they show both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import percentile_filter

from sysid.algebra.hermitian import adjoint
from sysid.arrays import TINY, Array
from sysid.frequency import local
from sysid.frequency.local import POWERS, TERMS, Points, Spectrum

_REPEATS = 0.01  # of a signal's power, by which it may differ from itself a period later
_AS_CLOSE = 2.0  # times the best match, within which a shorter lag is the period
_ROUNDING = 1e-12  # of the strongest line's power, or of a sum of products
_FLOOR_PERCENTILE, _FLOOR_BINS = 30, 21  # below the half of all bins that two periods leave empty
_STANDS_OUT = 100  # times that floor, which a bin of noise reaches once in 10¹⁵
_IN_LINES = 0.95  # of each driver's power
_NEIGHBOURS = 14  # bins between lines; more would reach too far for a parabola
_SPARE_LINES = 2  # in a window of lines, beyond those that its parabolas need
_APART = 1e-3  # of the strongest mix of drivers at a line, which the weakest must reach
_SAME_LINE = 10  # decimals of an angle


class _Lines(NamedTuple):
    angles: Array
    signals: Array  # (line, channel): the drivers and then the targets, without their leakage
    noise: Array


def periods_of(signals: Array) -> list[int]:
    """The shortest shift after which all these signals repeat, and the one that matches best."""
    samples = signals.shape[1]
    size = next_fast_len(samples + samples // 2, real=True)
    lags = np.arange(1, samples // 2 + 1)
    products = irfft((np.abs(rfft(signals, size)) ** 2).sum(axis=0), size)[lags]
    power = (signals**2).sum(axis=0)
    energies = power.cumsum()[-1 - lags] + power[::-1].cumsum()[-1 - lags]
    mismatch = 1 - 2 * products / (energies + TINY)
    mismatch[~np.logical_or.accumulate(mismatch > 1)] = np.inf  # it has not yet moved away
    if (best := mismatch.min(initial=np.inf)) > _REPEATS:
        return []
    first = int(np.argmax(mismatch < _AS_CLOSE * max(best, _ROUNDING)))
    shortest = first + mismatch[first : first + first // 2 + 1].argmin()
    return [int(lags[shortest]), int(lags[mismatch.argmin()])]


def excited_lines(spectrum: Spectrum) -> Array | None:
    """Which bins are lines; None if the drivers have no line spectrum."""
    each = np.abs(spectrum.drivers) ** 2
    power = each.sum(axis=1)
    floor = percentile_filter(power, _FLOOR_PERCENTILE, _FLOOR_BINS) + _ROUNDING * power.max()
    is_line = power > _STANDS_OUT * floor
    needed = _IN_LINES * each.sum(axis=0) - _ROUNDING * power.sum()
    holds_all = (each[is_line].sum(axis=0) >= needed).all()
    has_noise_lines = np.count_nonzero(~is_line) >= _NEIGHBOURS
    return is_line if holds_all and is_line.any() and has_noise_lines else None


def at_lines(spectra: Sequence[Spectrum], masks: Sequence[Array]) -> Points | None:
    """The response at the excited lines; None if they are too few to tell the drivers apart."""
    parts = (_without_leakage(*pair) for pair in zip(spectra, masks, strict=True))
    lines = _Lines(*map(np.concatenate, zip(*parts, strict=True)))
    drivers = spectra[0].drivers.shape[1]
    _, first, group, counts = np.unique(lines.angles.round(_SAME_LINE), True, True, True)
    angles, sums, noise = (
        lines.angles[first],
        *(_summed(x, group) for x in (local.products(lines.signals), lines.noise)),
    )
    noise /= counts[:, None, None]
    own = sums[:, :drivers, :drivers]
    sizes = np.sqrt(local.diagonal(own)) + TINY
    is_apart = (np.linalg.eigvalsh(own / sizes[:, None] / sizes[..., None])[:, 0] > _APART).all()
    if is_apart and (sizes.min(axis=1) > _APART * sizes.max(axis=1)).all():
        response, spread, _ = local.solve(sums, drivers, 0 * angles, terms=1)
        return _points(angles, response, spread, _of_errors(response, noise))
    return _across_lines(angles, sums, noise, counts, drivers)


def _summed(values: Array, group: Array) -> Array:
    total = np.zeros((group.max() + 1, *values.shape[1:]), complex)
    np.add.at(total, group, values)
    return total


def _windows(angles: Array, around: Array, width: int) -> tuple[Array, Array, Array]:
    """The nearest of `angles`, their places from -1 to 1, and the place of each of `around`."""
    first = (np.searchsorted(angles, around) - width // 2).clip(0, len(angles) - width)
    index = first[:, None] + np.arange(width)
    low, high = angles[index[:, :1]], angles[index[:, -1:]]
    places = 2 * (np.c_[angles[index], around] - low) / (high - low) - 1
    return index, places[:, :-1], places[:, -1]


def _without_leakage(spectrum: Spectrum, is_line: Array) -> _Lines:
    angles, signals = spectrum.angles, np.c_[spectrum.drivers, spectrum.targets]
    index, places, at = _windows(angles[~is_line], angles[is_line], _NEIGHBOURS)
    basis = places[..., None] ** np.arange(TERMS)
    between = signals[~is_line][index]
    solver = np.linalg.solve(adjoint(basis) @ basis, adjoint(basis))
    weights = (at[:, None] ** np.arange(TERMS))[:, None] @ solver
    left = between - basis @ (solver @ between)
    noise = (adjoint(left) @ left).conj() / (_NEIGHBOURS - TERMS - 1)
    noise *= 1 + weights @ adjoint(weights)
    return _Lines(angles[is_line], signals[is_line] - (weights @ between)[:, 0], noise)


def _across_lines(
    angles: Array, sums: Array, noise: Array, counts: Array, drivers: int
) -> Points | None:
    """The response from neighbouring lines, where one alone cannot tell the drivers apart."""
    width = (TERMS * drivers + _SPARE_LINES) | 1
    if len(angles) < width:
        return None
    index, places, at = _windows(angles, angles, width)
    moments = np.einsum("kwp,kwij->kpij", places[..., None] ** np.arange(POWERS), sums[index])
    response, spread, squares = local.solve(local.normal_matrix(moments, drivers), drivers, at)
    noise = _of_errors(response, noise[index].mean(axis=1))
    misfit = squares / (counts[index].sum(axis=1) - TERMS * drivers)[:, None, None]
    is_curved = (local.diagonal(misfit) > 2 * local.diagonal(noise)).any(axis=1)
    noise[is_curved] = misfit[is_curved]
    return _points(angles, response, spread, noise)


def _of_errors(response: Array, noise: Array) -> Array:
    """The covariance of ``target - response · driver``, as a measured driver has noise too."""
    mixing = np.concatenate([-response, np.tile(np.eye(response.shape[1]), (len(noise), 1, 1))], 2)
    return np.asarray(mixing @ noise @ adjoint(mixing))


def _points(angles: Array, response: Array, spread: Array, noise: Array) -> Points:
    power = 1 / local.diagonal(spread)
    return Points(angles, response, spread, noise, power / power.max(axis=0))
