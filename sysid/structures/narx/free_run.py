"""Free runs of polynomial equations, many at once, with their outputs clipped."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.structures.narx.terms import Signals, Terms

_MARGIN = 0.25  # of an output's range, beyond which a polynomial is a guess and soon diverges
_LINEAR_MARGIN = 1e3  # a linear equation holds anywhere, and is clipped only to stay finite
_LARGEST_INPUT = 1e6  # times its size, so that no power of it overflows


class Equations(NamedTuple):
    """Terms with their coefficients, for signals of unit size."""

    terms: Terms
    coefficients: Array

    @staticmethod
    def joined(parts: Sequence[Equations]) -> Equations:
        terms = Terms.joined([x.terms for x in parts])
        return Equations(terms, np.concatenate([x.coefficients for x in parts]))

    def of_output(self, output: int) -> Equations:
        own = self.terms.outputs == output
        return Equations(self.terms[own], self.coefficients[own])

    def limits(self, ranges: Array) -> Array:
        """Where each output is clipped, from the `ranges` ``(2, outputs)`` of a record."""
        margin = _MARGIN if self.terms.degree > 1 else _LINEAR_MARGIN
        return np.asarray(ranges + np.outer([-margin, margin], ranges[1] - ranges[0]))

    def one_step(self, signals: Signals, times: Array) -> Array:
        """The outputs at these times, from the signals as they are."""
        return self.terms.summed(self.coefficients[:, None] * self.terms.values(signals, times))


def free_runs(
    runs: Sequence[tuple[Equations, int]],
    signals: Array,
    ranges: Array,
    length: int,
    observed: Array | None = None,
) -> Array:
    """The outputs ``(run, output, time)`` of equations that each start at a sample of their own.

    A run that passes the end of the signals goes on with their last inputs. Where an output is
    `observed`, a run goes on from that and not from its own.
    """
    outputs, channels = ranges.shape[1], len(signals)
    whole = Equations.joined([x for x, _ in runs])
    terms, reach = whole.terms, whole.terms.reach
    times = np.arange(-reach, length)[:, None] + np.array([start for _, start in runs], int)
    # With time as the first axis, one array of positions serves every sample.
    buffer = signals.T[times.clip(0, signals.shape[1] - 1)].clip(-_LARGEST_INPUT, _LARGEST_INPUT)
    lanes = np.repeat(np.arange(len(runs)), [len(x.terms) for x, _ in runs])
    places = (
        ((reach - terms.lags) * len(runs) + lanes[:, None]) * channels + terms.channels % channels
    ).T.copy()
    firsts = np.flatnonzero(np.diff(lanes * outputs + terms.outputs, prepend=-1))
    low, high = np.stack([x.limits(ranges) for x, _ in runs], axis=1)
    result = np.empty((length, *low.shape))
    is_own = [True] * length if observed is None else ~observed.T[times[reach:]]
    for t, row in enumerate(result):
        values = buffer[t:].reshape(-1).take(places).prod(axis=0)
        sums = np.add.reduceat(values * whole.coefficients, firsts).reshape(low.shape)
        np.fmin(np.fmax(sums, low), high, out=row)
        np.copyto(buffer[reach + t, :, :outputs], row, where=is_own[t])
    return result.transpose(1, 2, 0)
