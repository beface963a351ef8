"""Least squares in a window of frequencies, across which the response is a parabola.

Discrete Fourier transforms obey ``target = response · driver + leakage + noise``. The leakage comes
from the states at both ends of the record, and is as smooth as the response.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from sysid.algebra.hermitian import adjoint
from sysid.arrays import TINY, Array

TERMS = 3
"""Of a parabola."""

POWERS = 2 * TERMS - 1
"""Of the distance from a window's centre, in the normal equations."""

_RIDGE = 1e-13  # of the strongest regressor in a window
_ROUNDING = 1e-13  # of a target's energy, which the normal equations cannot resolve


class Spectrum(NamedTuple):
    """The transform of one experiment, without the real bins at both ends: ``(bin, channel)``."""

    angles: Array
    drivers: Array
    targets: Array
    leaks: bool = True

    @staticmethod
    def of(drivers: Array, targets: Array, leaks: bool = True) -> Spectrum:
        samples = drivers.shape[1]
        bins = np.arange(1, (samples + 1) // 2)
        transforms = (rfft(x, norm="ortho").T[bins] for x in (drivers, targets))
        return Spectrum(2 * np.pi * bins / samples, next(transforms), next(transforms), leaks)

    @staticmethod
    def of_step(drivers: Array, targets: Array, falls: Array) -> Spectrum:
        """The spectrum of a move from one rest to another, with the last levels continued."""
        angles, *transforms, _ = Spectrum.of(drivers, targets)
        of_last_levels = falls / np.expm1(-1j * angles)[:, None]
        whole = np.hstack(transforms) + of_last_levels / np.sqrt(drivers.shape[1])
        return Spectrum(angles, whole[:, : len(drivers)], whole[:, len(drivers) :], leaks=False)


class Points(NamedTuple):
    """The covariance of ``response[k, i, j]`` with ``[k, l, m]`` is noise times spread."""

    angles: Array
    response: Array  # (point, target, driver)
    spread: Array  # (point, driver, driver)
    noise: Array  # (point, target, target)
    power: Array  # (point, driver): what each has apart from the other regressors, over its peak


class Solution(NamedTuple):
    response: Array
    spread: Array
    squares: Array  # (point, target, target), of what the fit leaves


def products(signals: Array) -> Array:
    """The products of each pair of channels, as ``(row, channel, channel)``."""
    return np.asarray(signals.conj()[:, :, None] * signals[:, None])


def normal_matrix(moments: Array, regressors: int) -> Array:
    """The normal matrix of local fits, from moments ``(point, power, channel, channel)``."""
    targets = moments.shape[-1] - regressors
    channel = np.r_[np.repeat(np.arange(regressors), TERMS), regressors + np.arange(targets)]
    power = np.r_[np.tile(np.arange(TERMS), regressors), np.zeros(targets, int)]
    return np.asarray(moments[:, power[:, None] + power, channel[:, None], channel])


def _inverse(matrix: Array) -> Array:
    ridge = _RIDGE * matrix.diagonal(axis1=1, axis2=2).real.max(axis=1) + np.sqrt(TINY)
    return np.asarray(np.linalg.inv(matrix + ridge[:, None, None] * np.eye(matrix.shape[-1])))


def without_leakage(normal: Array) -> Array:
    """The normal matrix with the terms of the first regressor projected out."""
    first, cross = normal[:, :TERMS, :TERMS], normal[:, :TERMS, TERMS:]
    return np.asarray(normal[:, TERMS:, TERMS:] - adjoint(cross) @ _inverse(first) @ cross)


def solve(normal: Array, drivers: int, at: Array, terms: int = TERMS) -> Solution:
    """The polynomials `at` each point's place in its window, which runs from -1 to 1."""
    size = drivers * terms
    inverse = _inverse(normal[:, :size, :size])
    cross = normal[:, :size, size:]
    total = normal[:, size:, size:]
    coefficients = inverse @ cross
    squares = total - adjoint(cross) @ coefficients
    own = np.arange(total.shape[-1])
    floor = _ROUNDING * np.abs(total[:, own, own]) + TINY
    squares[:, own, own] = np.maximum(squares[:, own, own].real, floor)
    reading = np.kron(np.eye(drivers), (at[:, None] ** np.arange(terms))[:, None])
    response = (reading @ coefficients).swapaxes(1, 2)
    return Solution(response, reading @ inverse @ adjoint(reading), squares.conj())


def diagonal(matrices: Array) -> Array:
    return np.asarray(matrices.diagonal(axis1=-2, axis2=-1).real)
