"""The moments of a stream's lagged signals, with old samples forgotten."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sysid.algebra.least_squares import covariance_root
from sysid.arrays import TINY, Array
from sysid.wnsf.moments import Moments

_RESTING = 0.01  # of an input's usual squared changes; less is the jitter of its measurement
_ROUNDING = 1e-12  # of a mean square
_ANSWERED = 5.0  # standard errors of that answer
_DEPENDENT = 1e-9  # the variance of a mix of inputs of unit size
_GRACE = 0.25  # of the memory; a shorter pause is part of the test, and shows the static gain


class Stream:
    """Sums of products of ``[z(t), ..., z(t - order), 1]``, where z is as in `Moments`.

    Signals are ``(time, channel)``, the outputs first. Each block comes with the `reach` samples
    before it.
    """

    def __init__(self, outputs: int, delays: Sequence[int], order: int, forgetting: float) -> None:
        self.outputs = outputs
        self.channels = outputs + len(delays)
        self.order = order
        self.delays = list(delays)
        shifts = np.array([0] * outputs + [x - 1 for x in delays])
        lags = np.maximum(np.arange(order + 1)[:, None] + shifts, 0)
        self.reach = int(lags.max())
        self._forgetting = forgetting
        self._places = ((self.reach - lags) * self.channels + np.arange(self.channels)).ravel()
        self._sums = np.zeros((lags.size + 1,) * 2)
        self._weights = np.zeros(2)  # their sum, and that of their squares
        self._changes, self._rested = np.zeros((2, len(delays)))

    def of_output(self, row: int) -> Stream:
        """The stream as if it had only ever held this output and the inputs."""
        own = Stream(1, self.delays, self.order, self._forgetting)
        channels = np.r_[row, self.outputs : self.channels]
        kept = np.append(np.add.outer(np.arange(self.order + 1) * self.channels, channels), -1)
        own._sums, own._weights = self._sums[np.ix_(kept, kept)], self._weights
        own._changes, own._rested = self._changes, self._rested
        return own

    @property
    def memory(self) -> float:
        return 1 / (1 - self._forgetting + TINY)

    @property
    def rested(self) -> float:
        """The samples since any input last moved."""
        return float(self._rested.min()) if self._rested.size else 0.0

    def rows(self, signals: Array) -> Array:
        """The lagged signals and a 1, for each sample after the first `reach`."""
        count = len(signals) - self.reach
        flat = signals.ravel()
        shape = count, (self.reach + 1) * self.channels
        windows = as_strided(flat, shape, (flat.itemsize * self.channels, flat.itemsize))
        rows = np.ones((count, len(self._sums)))
        rows[:, :-1] = windows.take(self._places, axis=1)
        return rows

    def add(self, signals: Array, is_scored: Array, to_errors: Array | None) -> int:
        """Rows that hold a gap are left out. Nothing is forgotten without new rows in its place.

        `to_errors` turns rows into prediction errors of unit size. Returns how many were usable.
        """
        rows = self.rows(signals)
        if not is_scored.all() or np.isnan(signals).any():
            rows = rows[is_scored & ~np.isnan(rows.sum(axis=1))]
        if not len(rows):
            return 0
        inputs = rows[:, self.channels :][:, self.outputs : self.channels]
        earlier = rows[:, 2 * self.channels :][:, self.outputs : self.channels]
        changes = np.sum((inputs - earlier) ** 2, axis=0)
        moves = changes / len(rows) > _RESTING * self._changes / (self._weights[0] + TINY)
        for j in np.flatnonzero(~moves & (changes > 0)) if to_errors is not None else ():
            moves[j] = self._is_answered(rows, self.outputs + int(j), to_errors)
        self._rested = np.where(moves, 0, self._rested + len(rows))
        if self.is_held:
            return len(rows)
        weights = self._forgetting ** np.arange(len(rows))[::-1]
        kept = self._forgetting ** len(rows)
        rows *= np.sqrt(weights)[:, None]
        self._sums = self._forgotten(kept) + rows.T @ rows
        self._weights = self._weights * [kept, kept**2] + [weights.sum(), weights @ weights]
        updated = kept * self._changes + changes * weights.mean()
        self._changes = np.where(self._rests, self._changes, updated)

        return len(rows)

    def _is_answered(self, rows: Array, channel: int, to_errors: Any) -> bool:
        """The outputs follow the small moves of an input, so those are not its noise."""
        own = slice(channel, -1, self.channels)
        effect = rows[:, own] @ to_errors[own]
        effect -= effect.mean(axis=0)
        without = rows @ to_errors - effect
        spread = max(float(without.std()), 1)
        return bool(abs(np.vdot(without, effect)) > _ANSWERED * spread * np.linalg.norm(effect))

    @property
    def _rests(self) -> Array:
        return np.asarray((self._rested - self.order) * (1 - self._forgetting) > _GRACE)

    @property
    def is_held(self) -> bool:
        """Whether all inputs have rested so long that forgetting would lose the plant."""
        return bool(self._rests.size and self._rests.all())

    def _forgotten(self, kept: float) -> Array:
        """The part of all signals that a resting input explained, and no other input, stays."""
        if not self._rests.any():
            return kept * self._sums
        lag, channel = np.divmod(np.arange(len(self._sums)), self.channels)
        is_regressor, is_output = (lag > 0) & (lag <= self.order), channel < self.outputs
        stays = is_regressor & np.r_[np.zeros(self.outputs, bool), self._rests][channel]
        comes_last = (is_output | (lag == 0)) & (lag <= self.order)
        order = np.argsort(2 * comes_last + stays, kind="stable")
        root = covariance_root(self._sums[np.ix_(order, order)])[np.argsort(order)]
        return np.asarray(root * np.where(stays[order], 1, kept) @ root.T)

    @property
    def effective(self) -> float:
        """The number of equally weighted samples that would tell as much."""
        return float(self._weights[0] ** 2 / (self._weights[1] + TINY))

    @property
    def means(self) -> Array:
        """The means of the lagged signals, as ``(lag, channel)``."""
        means = np.asarray(self._sums[-1, :-1] / (self._sums[-1, -1] + TINY))
        return means.reshape(-1, self.channels)

    @property
    def have_moved(self) -> Array:
        mean_squares = self._sums.diagonal()[:-1] / (self._sums[-1, -1] + TINY)
        squares = mean_squares.reshape(-1, self.channels)
        return np.asarray((squares - self.means**2 > _ROUNDING * squares).any(axis=0))

    @property
    def inputs_are_dependent(self) -> bool:
        inputs = slice(self.channels + self.outputs, 2 * self.channels)
        covariance = self.moments(1)[0].matrix[inputs, inputs]
        return len(covariance) > 1 and bool(np.linalg.eigvalsh(covariance)[0] < _DEPENDENT)

    def moments(self, order: int, origin: Array | None = None) -> tuple[Moments, Array]:
        """The moments of unit signals about their means or this `origin`, and their sizes."""
        size = (order + 1) * self.channels
        means = self.means.ravel()[:size]
        matrix = self._sums[:size, :size] / self._sums[-1, -1] - means[:, None] * means
        if origin is not None:
            apart = means - np.tile(origin, order + 1)
            matrix += apart[:, None] * apart
        sizes = np.sqrt(np.maximum(matrix.diagonal().reshape(-1, self.channels).max(axis=0), TINY))
        scales = np.tile(sizes, order + 1)
        inputs = self.channels - self.outputs
        scaled = matrix / scales / scales[:, None]
        return Moments(scaled, self.outputs, inputs, [round(self.effective)]), sizes
