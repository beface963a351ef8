"""A continuous channel behind a zero-order hold, with any dead time, in a well-scaled state."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from sysid.algebra.observer import Matrices
from sysid.algebra.polynomials import from_roots
from sysid.algebra.rational import Ratio
from sysid.algebra.recursion import observability, responses
from sysid.algebra.roots import Roots, channel_roots
from sysid.arrays import TINY, Array
from sysid.structures.continuous.laplace import LaplaceChannel

_ON_SAMPLE = 1e-9  # of a sample: 0.3 / 0.1 is not quite 3
_DECAY = 40  # time constants until a free response is below rounding


class HeldChannel:
    """A continuous channel behind a zero-order hold, in state space.

    The states are ``sᵏ ξ`` in ``s^integrators F(s) ξ = u``, then ``sᵏ η`` in ``F(s) η = y``.
    Those of η give the derivatives by F. Time is in samples. A dead time is `delay` whole samples,
    less a part of one, which is made up by reading the output that much after each sample.
    """

    def __init__(self, channel: LaplaceChannel, dt: float) -> None:
        self.channel = channel.in_unit(dt)
        self._per_sample = dt**-channel.time_powers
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
        return np.asarray(
            self.channel.gain * responses(*self._own, drive, np.zeros(self.states))[0]
        )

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
        values = (rows[:, :-1] @ states[..., 0].T + rows[:, -1:]) * np.exp(
            -1j * self.delay * angles
        )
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
