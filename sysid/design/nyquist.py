"""Stability and margins from a loop's frequency response, in which any dead time is exact.

Responses have frequency as their last axis, and any number of loops before it.
"""

import numpy as np

from sysid.arrays import TINY, Array

_UNDAMPED = 1e-7  # of a pole's frequency; the grid cannot tell a smaller real part from none


def is_stable(omega: Array, difference: Array, poles: Array) -> Array:
    """Nyquist's criterion, from the return difference ``det(I + L)`` and the poles of L in s.

    The contour passes to the right of the poles on the axis. Those that are slower than the
    lowest frequency count as integrators, whose number the slope there shows.
    """
    is_undamped = np.abs(poles.real) < _UNDAMPED * np.abs(poles.imag)
    undamped = poles.imag[is_undamped & (poles.imag > omega[0]) & (poles.imag < omega[-1])]
    for frequency in undamped:
        difference = difference * np.sign(frequency - omega)
    phase = np.angle(difference[..., 1:] * difference[..., :-1].conj()).sum(axis=-1)
    half_turns = phase / np.pi - len(undamped) - integrators(omega, difference) / 2
    return np.asarray(np.round(half_turns) == np.sum(is_unstable(omega, poles)))


def is_unstable(omega: Array, poles: Array) -> Array:
    """Which of these poles in s lie inside the contour."""
    return np.asarray((poles.real > _UNDAMPED * np.abs(poles.imag)) & (np.abs(poles) > omega[0]))


def integrators(omega: Array, response: Array) -> Array:
    """The slope at the lowest frequency, as a number of poles at the origin."""
    first, second = np.abs(response[..., 0]) + TINY, np.abs(response[..., 1]) + TINY
    return np.asarray(np.round(np.log(first / second) / np.log(omega[1] / omega[0])))


def gain_margins(omega: Array, loop: Array, is_sampled: bool) -> Array:
    """The factors on one loop's gain that would each take it through -1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = np.log(-loop)
    before, after = logarithm[:-1], logarithm[1:]
    is_left = np.abs(before.imag - after.imag) < np.pi / 2
    crosses = (before.imag * after.imag < 0) & is_left
    before, after = before[crosses], after[crosses]
    inside = before.real + (after - before).real * before.imag / (before - after).imag
    ends = loop[[0, -1]][[not integrators(omega, loop), is_sampled]]  # where it must be real
    return np.append(np.exp(-inside), 1 / np.abs(ends[ends.real < -np.abs(ends.imag)]))


def crossovers(omega: Array, loop: Array) -> tuple[Array, Array]:
    """The frequencies at which one loop has unit gain, and its angle from -1 at each."""
    gain = np.log(np.abs(loop) + TINY)
    k = np.flatnonzero((gain[:-1] > 0) != (gain[1:] > 0))
    share = gain[k] / (gain[k] - gain[k + 1])
    turn = np.angle(loop[k + 1] * loop[k].conj())
    angles = np.angle(-loop[k] * np.exp(1j * share * turn))
    return omega[k] * (omega[k + 1] / omega[k]) ** share, angles
