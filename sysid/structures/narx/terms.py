"""The terms of a polynomial in past outputs and in past and present inputs.

Signals are stacked as the outputs, the inputs and a row of ones. A term of lower degree than
others has that last row among its factors.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sysid.arrays import Array

ONE = -1
"""The channel of the row of ones."""

Signals = Array | list[Array]
"""The stacked signals, or a version of them for each lag."""

_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def stacked(y: Array, u: Array) -> Array:
    return np.vstack([y, u, np.ones(y.shape[1])])


def term_count(variables: int, degree: int) -> int:
    """How many products of up to so many variables there are, with the constant."""
    return math.comb(variables + degree, degree)


@dataclass(frozen=True, eq=False)
class Terms:
    """Products of delayed signals, each in the equation of one output."""

    outputs: Array  # (term,), rising
    channels: Array  # (term, factor)
    lags: Array  # (term, factor)

    @staticmethod
    def all_of(variables: Sequence[tuple[int, int]], degree: int) -> Terms:
        """Every product of up to `degree` of these channels and lags, with the constant first."""
        factors = np.array([*combinations_with_replacement([(ONE, 0), *variables], degree)])
        return Terms(np.zeros(len(factors), int), factors[..., 0], factors[..., 1])

    @staticmethod
    def joined(parts: Sequence[Terms]) -> Terms:
        degree = max(x.channels.shape[1] for x in parts)
        outputs = np.concatenate([x.outputs for x in parts])
        channels, lags = np.full((len(outputs), degree), ONE), np.zeros((len(outputs), degree), int)
        first = 0
        for x in parts:
            place = np.s_[first : (first := first + len(x)), : x.channels.shape[1]]
            channels[place], lags[place] = x.channels, x.lags
        return Terms(outputs, channels, lags)

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, which: Array | slice) -> Terms:
        return Terms(self.outputs[which], self.channels[which], self.lags[which])

    def of_output(self, output: int) -> Terms:
        """The same products, in that output's equation."""
        return Terms(np.full(len(self), output), self.channels, self.lags)

    def shown_by(self, levels: Sequence[int], outputs: int) -> Terms:
        """Those whose degree in each input is below the number of levels that it takes.

        Any other could bend as it liked between those levels.
        """
        is_shown = np.ones(len(self), bool)
        for channel, count in enumerate(levels, outputs):
            is_shown &= (self.channels == channel).sum(axis=1) < max(count, 2)
        return self[is_shown]

    @property
    def degree(self) -> int:
        return int((self.channels != ONE).sum(axis=1).max())

    @property
    def reach(self) -> int:
        """The longest lag."""
        return int(self.lags.max())

    def _factors(self, signals: Signals, times: Array) -> list[Array]:
        """Each factor of each term at these times."""
        span = self.reach + 1
        by_lag = signals if isinstance(signals, list) else [signals] * span
        keys = self.channels % len(by_lag[0]) * span + self.lags
        distinct, places = np.unique(keys, return_inverse=True)
        rows = np.array(
            [by_lag[lag][c, times - lag] for c, lag in zip(*divmod(distinct, span), strict=True)]
        )
        return [rows[x] for x in places.reshape(keys.shape).T]

    def values(self, signals: Signals, times: Array) -> Array:
        """The terms at these times, as ``(term, time)``."""
        product, *others = self._factors(signals, times)
        for factor in others:
            product *= factor
        return product

    def summed(self, values: Array) -> Array:
        """The sum of each output's rows."""
        return np.asarray(
            np.add.reduceat(values, np.flatnonzero(np.diff(self.outputs, prepend=-1)))
        )

    def slopes(
        self, coefficients: Array, signals: Array, times: Array, channels: int
    ) -> dict[tuple[int, int, int], Array]:
        """The equations' derivatives by the first `channels`, keyed by output, channel and lag."""
        factors = self._factors(signals, times)
        slopes: dict[tuple[int, int, int], Array] = {}
        for term, k in np.argwhere((self.channels != ONE) & (self.channels < channels)).tolist():
            key = int(self.outputs[term]), int(self.channels[term, k]), int(self.lags[term, k])
            others = (x[term] for j, x in enumerate(factors) if j != k)
            slopes[key] = slopes.get(key, np.zeros(len(times))) + math.prod(
                others, start=coefficients[term]
            )
        return slopes

    def names(self, signals: Sequence[str]) -> list[str]:
        """Each term as text, such as ``y(t-1)·u(t)²``."""

        def factor(channel: int, lag: int, power: int) -> str:
            return f"{signals[channel]}(t{f'-{lag}' * bool(lag)})" + str(power).translate(
                _POWERS
            ) * (power > 1)

        counts = (
            Counter(zip(*x, strict=True))
            for x in zip(self.channels.tolist(), self.lags.tolist(), strict=True)
        )
        return [
            "·".join(factor(c, lag, n) for (c, lag), n in sorted(x.items()) if c != ONE) or "1"
            for x in counts
        ]
