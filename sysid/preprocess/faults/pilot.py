"""A rough ARX model of one output, by whose predictions its samples are judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, delayed, filtered
from sysid.arrays import TINY, Array
from sysid.data.excerpts import excites_as_much
from sysid.data.experiments import Experiment
from sysid.pem.kalman import KalmanFilter
from sysid.preprocess.faults import thresholds
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.incomplete import refilled
from sysid.wnsf.moments import moments_of


class Channel(NamedTuple):
    """One output with NaN in its gaps, the inputs that act on it, and their delays."""

    y: Array
    u: Array
    delays: Sequence[int]

    def without(self, marks: Array) -> Channel:
        return self._replace(y=np.where(marks, np.nan, self.y))

    @property
    def lags(self) -> int:
        """The order of its pilot model; 0 if it has too few samples for one."""
        rows = int(np.count_nonzero(~np.isnan(self.y[max(self.delays, default=0) :])))
        lags = min(rows // (thresholds.ROWS_PER_REGRESSOR * (1 + len(self.u))), thresholds.LAGS)
        return lags if lags >= thresholds.FEWEST_LAGS else 0


@dataclass(frozen=True)
class Surprise:
    """How far each sample lies from its prediction, in the output's unit."""

    errors: Array  # NaN in gaps and in the head, where there is too little past to predict from
    spreads: Array | float  # their standard deviations, in those of an error far from any gap

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(np.abs(self.errors) / self.spreads)


class Pilot:
    """Fitted to a channel without its `marks`, which are the samples under suspicion."""

    def __init__(self, channel: Channel, marks: Array | None = None) -> None:
        self.channel, self.marks, self.lags = channel, marks, channel.lags
        self._delays = [max(nk - thresholds.EARLIER_LAGS, min(nk, 1)) for nk in channel.delays]
        self.head = self.lags + max([1, *self._delays]) - 1
        trusted = channel.y if marks is None else channel.without(marks).y
        filled = Experiment.of(trusted[None], channel.u)
        signals = np.vstack([filled.y, channel.u])
        self._centres = signals.mean(axis=1, keepdims=True)
        signals -= self._centres
        self._sizes = np.sqrt(np.einsum("it,it->i", signals, signals) / len(trusted)) + TINY
        signals /= self._sizes[:, None]
        self._scaled = filled._replace(y=signals[:1], u=signals[1:])
        training = refilled([self._scaled.part(samples=self._training(signals))], self._delays)
        moments = moments_of(training, self._delays, self.lags, "estimate", offset=True)
        model = ArxStage(moments).model(self.lags)
        self._A, self._B = model.A[0, 0], model.B[0, :, 1:]

    def _training(self, signals: Array) -> slice:
        """The head of a long record, if every signal moves there about as it does overall."""
        head = slice(thresholds.TRAINING_SAMPLES + self.head)
        if signals.shape[1] <= head.stop:
            return head
        varies = (2 * signals[:, head].std(axis=1) > 1).all()
        return head if varies and excites_as_much(signals[1:, head], signals[1:]) else slice(None)

    @property
    def size(self) -> float:
        """The standard deviation of the trusted outputs."""
        return float(self._sizes[0])

    @property
    def input_gains(self) -> Array:
        """The squared errors that a unit error in one sample of each input causes."""
        return np.asarray((self._B**2).sum(axis=1) * (self.size / self._sizes[1:]) ** 2)

    def surprise(self, *, u: Array | None = None, marks: Array | None = None) -> Surprise:
        """How far each sample is from its prediction. Marked ones predict no others.

        `u` replaces the channel's inputs, and `marks` add to the pilot's own.
        """
        (y,), observed = self._scaled.y, self._scaled.observed
        inputs = self._scaled.u if u is None else (u - self._centres[1:]) / self._sizes[1:, None]
        if marks is not None:
            observed = self._scaled.mask & ~marks
        w = filtered(self._A, ONE, y).copy()
        for B, delay, signal in zip(self._B, self._delays, inputs, strict=True):
            w -= filtered(B, ONE, delayed(signal, delay))
        w -= _median(w[self.head :])
        w[: self.head] = 0
        spreads: Array | float = 1.0
        if observed is not None:
            w, spreads = self._through_gaps(w, observed[0])
            w += (self.channel.y - self._centres[0]) / self.size - y
        w[: self.head] = np.nan
        return Surprise(w * self.size, spreads)

    def _through_gaps(self, w: Array, observed: Array) -> tuple[Array, Array]:
        """The innovations and their spreads. They differ from `w` only within `lags` of a gap."""
        near = np.flatnonzero(np.convolve(~observed, np.ones(self.lags + 1))[: len(w)])
        spreads = np.ones(len(w))
        if len(near):
            A, seen = self._A[None, None], observed[None, near]
            kalman = KalmanFilter(A, ONE[None, None], np.eye(1), seen)
            w[near] = (kalman.whiten(w[None, near]) * kalman.deviations)[0]
            spreads[near] = np.sqrt(np.maximum(kalman.prediction_variances()[0], 1))
        return w, spreads

    def noise(self, surprise: Surprise, resolution: float = 0.0) -> float:
        """The standard deviation of the errors, which faults do not inflate."""
        sizes = surprise.sizes if self.marks is None else surprise.sizes[~self.marks]
        typical = _median(sizes) / thresholds.NORMAL_MEDIAN
        # A coarse sensor at rest makes most errors zero, and then flickers by a whole step.
        return max(typical, resolution / 2, thresholds.LEAST_NOISE * self.size)


def known_of(values: Array) -> Array:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def _sample_of(values: Array) -> Array:
    """Enough of them, evenly spread, to show their quantiles."""
    return values[:: len(values) // thresholds.SCALE_SAMPLES + 1]


def _median(values: Array) -> float:
    sampled = _sample_of(values)
    known = sampled[~np.isnan(sampled)]
    if len(known) < len(sampled) / 2:  # the stride may fall in step with the gaps
        known = values[~np.isnan(values)]
    return float(np.partition(known, len(known) // 2)[len(known) // 2]) if known.size else 0


def usual_range(values: Array) -> tuple[float, float]:
    """The lowest and the highest value, but for the rarest."""
    ordered = np.sort(_sample_of(known_of(values)))
    low, high = (float(ordered[int(share * len(ordered))]) for share in thresholds.USUAL)
    return low, high


def far_out(signal: Array) -> Array:
    """The samples far outside the usual range. A sentinel may be frequent, but it is one value."""
    known = known_of(signal)
    sampled = _sample_of(known)
    marks = np.zeros(len(signal), bool)
    for extreme, side in ((known.min(), -1), (known.max(), 1)):
        others = sampled[sampled != extreme]
        low, high = usual_range(others) if others.size else (0, 0)
        limit = (high if side > 0 else low) + side * thresholds.FAR * (high - low)
        if high > low:
            marks |= signal > limit if side > 0 else signal < limit
    return marks


def resolution_of(y: Array) -> float:
    """The smallest change of a signal, which is its sensor's step if it has one."""
    changes = np.abs(np.diff(known_of(y)))
    return float(changes[changes > 0].min()) if changes.any() else 0.0
