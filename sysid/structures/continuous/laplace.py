"""One channel in continuous time: ``gain B(s) / (s^integrators F(s)) exp(-dead_time s)``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from sysid.algebra.polynomials import roots
from sysid.algebra.rational import Ratio
from sysid.arrays import TINY, Array

_PADE_ERROR = 1e-3  # radians; far less than any measurement shows
_MOST_PADE = 30  # the order, which holds for seven turns of the phase; rounding spoils higher ones


@dataclass(frozen=True, eq=False)
class LaplaceChannel:
    """One channel in s, whose B and F are in ascending powers and begin with 1.

    Its parameters are the gain, the rest of B, the rest of F, and the dead time if it has one.
    Derivatives have those on their first axis.
    """

    gain: float
    B: Array
    F: Array
    integrators: int = 0
    dead_time: float = 0.0
    has_dead_time: bool = False

    @property
    def parameters(self) -> Array:
        dead_time = [self.dead_time] * self.has_dead_time
        return np.concatenate([[self.gain], self.B[1:], self.F[1:], dead_time])

    @property
    def size(self) -> int:
        return len(self.B) + len(self.F) - 1 + self.has_dead_time

    @property
    def of_b(self) -> slice:
        return slice(1, len(self.B))

    @property
    def of_f(self) -> slice:
        return slice(len(self.B), len(self.B) + len(self.F) - 1)

    @property
    def order(self) -> int:
        return len(self.F) - 1 + self.integrators

    @property
    def time_powers(self) -> Array:
        """The power of time in each parameter's unit."""
        b = np.arange(1, len(self.B))
        f = np.arange(1, len(self.F))
        return np.concatenate([[-self.integrators], b, f, [1.0] * self.has_dead_time])

    def with_parameters(self, values: Array) -> LaplaceChannel:
        B, F = (np.concatenate([[1], values[part]]) for part in (self.of_b, self.of_f))
        dead_time = float(values[-1]) if self.has_dead_time else 0.0
        return LaplaceChannel(
            float(values[0]), B, F, self.integrators, dead_time, self.has_dead_time
        )

    def in_unit(self, time: float) -> LaplaceChannel:
        """The channel with this much time as its unit."""
        return self.with_parameters(self.parameters / time**self.time_powers)

    @cached_property
    def poles(self) -> Array:
        """The roots of F, from the slowest up."""
        return roots_in_s(self.F)

    @cached_property
    def zeros(self) -> Array:
        return roots_in_s(self.B)

    def root_derivatives(self, of_zeros: bool = False) -> Array:
        """The derivatives of the poles, or of the zeros, as ``(parameter, root)``."""
        values, P, part = (
            (self.zeros, self.B, self.of_b) if of_zeros else (self.poles, self.F, self.of_f)
        )
        derivative = np.zeros((self.size, len(values)), complex)
        slope = polyval(values, polyder(P))
        derivative[part] = -(values ** np.arange(1, len(P))[:, None]) / np.where(slope, slope, TINY)
        return derivative

    def natural_sizes(self, shortest: float) -> Array:
        """How large each parameter would be if its roots were real, on signals of unit size."""
        lags = np.maximum(np.r_[1 / np.abs(self.poles), [shortest] * self.size], shortest)
        products = np.cumprod(lags)
        gain = max(abs(self.gain), lags[0] ** -self.integrators)
        b = np.maximum(products[: len(self.B) - 1], np.abs(self.B[1:]))
        return np.concatenate([[gain], b, products[: len(self.F) - 1], lags[: self.has_dead_time]])

    def response(self, s: Array) -> tuple[Array, Array]:
        """The transfer function at these points, and its derivative."""
        powers = s ** np.arange(max(len(self.B), len(self.F)))[:, None]
        F = self.F @ powers[: len(self.F)]
        lagging = np.exp(-self.dead_time * s) / (F * s**self.integrators)
        shape = self.B @ powers[: len(self.B)] * lagging
        G = self.gain * shape
        by_b = self.gain * lagging * powers[1 : len(self.B)]
        by_f = -G / F * powers[1 : len(self.F)]
        return G, np.vstack([shape, by_b, by_f, *[-s * G] * self.has_dead_time])

    def fraction(self) -> tuple[Array, Array]:
        """Numerator and monic denominator, in descending powers of s."""
        den = np.concatenate([np.trim_zeros(self.F, "b")[::-1], np.zeros(self.integrators)])
        return self.gain * self.B[::-1] / den[0], den / den[0]

    def ratio(self, highest: float) -> Ratio:
        """The channel in powers of 1/s, with a Padé factor that holds up to `highest`."""
        (num, den) = self.fraction()
        (lagging, _) = pade(self.dead_time * highest)
        powers = np.arange(len(lagging))[::-1]
        lagging = lagging[::-1] / lagging[-1] / self.dead_time ** powers[::-1]
        num = np.convolve(num, lagging * (-1.0) ** powers)
        den = np.convolve(den, lagging)
        return Ratio(np.pad(num, (len(den) - len(num), 0)), den)

    def resting(self) -> Array:
        """What a constant input of 1 sustains, as coefficients of 1, t, ..."""
        return np.append(np.zeros(self.integrators), self.gain / math.factorial(self.integrators))


def pade(turn: float) -> tuple[Array, bool]:
    """The least P with ``exp(-x) ≈ P(-x) / P(x)`` up to ``x = j turn``, and if there is one."""
    for order in range(_MOST_PADE + 1):
        k = np.arange(order)
        P = np.cumprod(np.r_[1, (order - k) / ((2 * order - k) * (k + 1))])
        x = 1j * turn * np.linspace(0, 1, _MOST_PADE)
        if np.abs(polyval(-x, P) / polyval(x, P) - np.exp(-x)).max() <= _PADE_ERROR * bool(order):
            return P, True
    return P, False


def roots_in_s(P: Array) -> Array:
    """The roots of ``1 + p1 s + ...``, from the smallest up. Their inverses are those in q⁻¹."""
    inverses = roots(P)
    inverses = inverses[inverses != 0]
    return np.asarray(1 / inverses[np.argsort(-np.abs(inverses), kind="stable")])


def from_roots_in_s(values: Array) -> Array:
    return np.atleast_1d(np.poly(1 / values)).real
