"""One channel in continuous time, on its own and behind a zero-order hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander
from scipy.linalg import expm

from sysid.algebra.polynomials import from_roots, roots
from sysid.algebra.rational import Matrices, Ratio
from sysid.algebra.recursion import observability, responses
from sysid.algebra.roots import Roots, channel_roots
from sysid.arrays import TINY, Array
from sysid.errors import StructureError

_PADE_ERROR = 1e-3  # radians; far less than any measurement shows
_MOST_PADE = 30  # the order, which holds for seven turns of the phase; rounding spoils higher ones
_ON_SAMPLE = 1e-9  # of a sample: 0.3 / 0.1 is not quite 3
_DECAY = 40  # time constants until a free response is below rounding


@dataclass(frozen=True, eq=False)
class LaplaceChannel:
    """One channel, whose B and F are in ascending powers of ``s / scale`` and begin with 1.

    Its parameters are the gain, the rest of B, the rest of F, and the dead time if it has one.
    Derivatives have those on their first axis.
    """

    gain: float
    B: Array
    F: Array
    integrators: int = 0
    dead_time: float = 0.0
    has_dead_time: bool = False
    scale: float = 1.0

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
        gain = float(values[0])
        return LaplaceChannel(
            gain, B, F, self.integrators, dead_time, self.has_dead_time, self.scale
        )

    def with_poles(self, poles: Array) -> LaplaceChannel:
        return replace(self, F=from_roots_in_s(poles / self.scale))

    def with_scale(self, scale: float) -> LaplaceChannel:
        B, F = (x * (scale / self.scale) ** np.arange(len(x)) for x in (self.B, self.F))
        return replace(self, B=B, F=F, scale=scale)

    def in_unit(self, time: float) -> LaplaceChannel:
        """The channel with this much time as its unit."""
        return replace(self.with_parameters(self.parameters / self.units(time)), scale=1.0)

    def units(self, time: float) -> Array:
        """What each parameter is divided by when this much time becomes the unit."""
        times = np.full(self.size, float(time))
        times[1 : self.of_f.stop] *= self.scale
        return np.asarray(times**self.time_powers)

    @cached_property
    def poles(self) -> Array:
        """The roots of F, from the slowest up."""
        return self.scale * roots_in_s(self.F)

    @cached_property
    def zeros(self) -> Array:
        return self.scale * roots_in_s(self.B)

    def root_derivatives(self, of_zeros: bool = False) -> Array:
        """The derivatives of the poles, or of the zeros, as ``(parameter, root)``."""
        values, P, part = (
            (self.zeros, self.B, self.of_b) if of_zeros else (self.poles, self.F, self.of_f)
        )
        derivative = np.zeros((self.size, len(values)), complex)
        values = values / self.scale
        slope = polyval(values, polyder(P)) / self.scale
        derivative[part] = -(values ** np.arange(1, len(P))[:, None]) / np.where(slope, slope, TINY)
        return derivative

    def natural_sizes(self, shortest: float) -> Array:
        """How large each parameter would be if its roots were real, on signals of unit size."""
        lags = np.maximum(np.r_[1 / np.abs(self.poles), [shortest] * self.size], shortest)
        products = np.cumprod(lags * self.scale)
        gain = max(abs(self.gain), lags[0] ** -self.integrators)
        b = np.maximum(products[: len(self.B) - 1], np.abs(self.B[1:]))
        return np.concatenate([[gain], b, products[: len(self.F) - 1], lags[: self.has_dead_time]])

    def response(self, s: Array) -> tuple[Array, Array]:
        """The transfer function at these points, and its derivative."""
        powers = polyvander(s / self.scale, max(len(self.B), len(self.F)) - 1).T
        F = self.F @ powers[: len(self.F)]
        lagging = np.exp(-self.dead_time * s) / (F * s**self.integrators)
        shape = self.B @ powers[: len(self.B)] * lagging
        G = self.gain * shape
        by_b = self.gain * lagging * powers[1 : len(self.B)]
        by_f = -G / F * powers[1 : len(self.F)]
        return G, np.vstack([shape, by_b, by_f, *[-s * G] * self.has_dead_time])

    def fraction(self) -> tuple[Array, Array]:
        """Numerator and monic denominator, in descending powers of s."""
        F = np.trim_zeros(self.F, "b")
        with np.errstate(over="ignore", invalid="ignore"):
            B, F = (
                x / F[-1] * self.scale ** (len(F) - 1.0 - np.arange(len(x))) for x in (self.B, F)
            )
            num, den = self.gain * B[::-1], np.append(F[::-1], np.zeros(self.integrators))
        if not np.isfinite(np.r_[num, den]).all():
            raise StructureError(
                "In this unit of time the coefficients of a transfer function are too large for "
                "floats. Use to_ss() or modes(), or give omega in a larger unit."
            )
        return num, den

    def ratio(self, highest: float) -> Ratio:
        """The channel in powers of 1/s, with a Padé factor that holds up to `highest`."""
        (num, den) = self.fraction()
        (lagging, _) = pade(self.dead_time * highest)
        powers = np.arange(len(lagging))[::-1]
        lagging = lagging[::-1] / lagging[-1] / self.dead_time ** powers[::-1]
        num = np.convolve(num, lagging * (-1.0) ** powers)
        den = np.convolve(den, lagging)
        length = max(len(num), len(den))
        return Ratio(*(np.pad(x, (length - len(x), 0)) for x in (num, den)))

    def check_is_proper(self) -> None:
        if len(self.B) > self.order + 1:
            raise StructureError(
                "This model has more zeros than poles and integrators, so it differentiates its "
                "input. It has no step response, no state-space form and no response to a record. "
                "Use G, to_continuous() or bode_plot, or fit as many poles as zeros."
            )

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
    P = np.trim_zeros(P, "b")
    # Eigenvalues lose the roots of a high degree unless their mean size is about 1.
    time = 2.0 ** np.round(np.log2(np.abs(P[-1])) / max(len(P) - 1, 1))
    inverses = time * roots(P / time ** np.arange(len(P)))
    inverses = inverses[inverses != 0]
    return np.asarray(1 / inverses[np.argsort(-np.abs(inverses), kind="stable")])


def from_roots_in_s(values: Array) -> Array:
    return np.atleast_1d(np.poly(1 / values)).real


class HeldChannel:
    """A continuous channel behind a zero-order hold, in state space.

    The states are ``sᵏ ξ`` in ``s^integrators F(s) ξ = u``, then ``sᵏ η`` in ``F(s) η = y``.
    Those of η give the derivatives by F. Time is in samples. A dead time is `delay` whole samples,
    less a part of one, which is made up by reading the output that much after each sample.
    """

    def __init__(self, channel: LaplaceChannel, dt: float) -> None:
        channel.check_is_proper()
        self.channel = channel.in_unit(dt)
        self._per_sample = 1 / channel.units(dt)
        self.states = channel.order
        dead_time = max(self.channel.dead_time, 0)
        if len(channel.B) > self.states:  # the output jumps with the input
            self.delay = math.ceil(dead_time - _ON_SAMPLE)
        else:
            self.delay = math.floor(dead_time + _ON_SAMPLE) + 1
        self._late = self.delay - dead_time

    @cached_property
    def _continuous(self) -> tuple[Array, Array]:
        """The generator of the states and the held input, and the rows of the derivatives."""
        channel, states = self.channel, self.states
        F = np.trim_zeros(channel.F, "b")
        rates = np.abs(channel.poles)
        size = states + len(channel.F)
        generator = np.zeros((size, size))
        unit = np.eye(size)

        def chain(first: int, integrators: int, drive: Array) -> Array:
            """Fill in the states of ``drive / (s^integrators F)``. Returns sᵏ times that."""
            steps = np.r_[[rates.min(initial=1)] * integrators, rates]
            count = len(steps)
            scales = np.cumprod(np.r_[1, steps])[:count] / np.prod(steps[:integrators])
            powers = scales[:, None] * unit[first : first + count]
            highest = (drive - F[:-1] @ powers[integrators:]) / F[-1]
            powers = np.vstack([powers, highest])
            generator[first : first + count] = powers[1:] / scales[:, None]
            return np.vstack([powers, np.zeros((len(channel.F) - len(F), size))])

        of_xi = chain(0, channel.integrators, unit[-1])
        shape = channel.B @ of_xi[: len(channel.B)]
        by_f = -chain(states, 0, shape)[1:]
        by_dead_time = [-shape @ generator] * channel.has_dead_time
        others = np.vstack([of_xi[1 : len(channel.B)], by_f, *by_dead_time])
        return generator, np.vstack([shape, channel.gain * others])

    @cached_property
    def _sampled(self) -> tuple[Array, Array, Array]:
        """A and b of all the states, and rows on them and the input. The first is for unit gain."""
        generator, rows = self._continuous
        whole = expm(generator)
        rows = rows @ (whole if self._late == 1 else expm(self._late * generator))
        return whole[:-1, :-1], whole[:-1, -1], rows

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        """A, b and the output's row for unit gain, on the plant's own states ξ alone."""
        (A, b, rows), n = self._sampled, self.states
        return A[:n, :n], b[:n], np.concatenate([rows[:1, :n], rows[:1, -1:]], axis=1)

    def simulated(self, drive: Array) -> Array:
        """The output from a zero state. `drive` is the input, already late by `delay`."""
        response = responses(*self._own, drive, np.zeros(self.states))
        return np.asarray(self.channel.gain * response[0])

    def derivative(self, drive: Array, amounts: Array | None = None) -> Array:
        """The derivative of `simulated`, with these `amounts` of the free responses added."""
        initial = np.zeros(len(self._sampled[0]))
        if amounts is not None and abs(self.channel.gain) > TINY:
            initial[: self.states] = amounts / self.channel.gain
        return self._per_sample[:, None] * responses(*self._sampled, drive, initial)

    @property
    def memory(self) -> float:
        """The samples for which a free response lasts."""
        decay = 0 if self.channel.integrators else -self.channel.poles.real.max(initial=-np.inf)
        return _DECAY / decay + 2 * self.states if decay > 0 else math.inf

    def free_responses(self, length: int) -> Array:
        """The output from each initial state, as ``(state, time)``."""
        A, _, row = self._own
        return observability(A, row[:, :-1], length)[:, 0].T

    def response(self, angles: Array) -> tuple[Array, Array]:
        """The response at frequencies in rad/sample, and its derivative."""
        A, b, rows = self._sampled
        change = A - np.eye(len(A))
        identity = np.eye(len(A))
        systems = np.expm1(1j * angles)[:, None, None] * identity - change
        # With fewer axes, NumPy 1 would read the right side as a stack of vectors.
        states = np.linalg.solve(systems, b[None, :, None])
        undelayed = rows[:, :-1] @ states[..., 0].T + rows[:, -1:]
        values = undelayed * np.exp(-1j * self.delay * angles)
        return self.channel.gain * values[0], self._per_sample[:, None] * values

    @property
    def poles(self) -> Array:
        return np.append(np.exp(self.channel.poles), np.ones(self.channel.integrators))

    @cached_property
    def matrices(self) -> tuple[Matrices, int]:
        """The sampled matrices, and the fewest samples of delay that come before them."""
        (A, b, row), delay = self._own, self.delay
        if self._late > 1 - _ON_SAMPLE:
            row, delay = np.r_[self._continuous[1][0, : self.states], 0][None], delay - 1
        C, D = np.split(self.channel.gain * row, [self.states], axis=1)
        return (A, b[:, None], C, D), delay

    def roots(self) -> Roots:
        (A, b, C, D), delay = self.matrices
        found, _ = channel_roots(A, b[:, 0], C[0], D[0, 0])
        return Roots(self.poles, found.zeros, found.delay + delay)

    def ratio(self) -> Ratio:
        (A, b, C, D), delay = self.matrices
        den = from_roots(self.poles)
        pulses = np.r_[D[0], (observability(A, C, self.states) @ b).ravel()]
        num = np.convolve(pulses, den)[: len(den)]
        return Ratio(np.r_[np.zeros(delay), num], den)
