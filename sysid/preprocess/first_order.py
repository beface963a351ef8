"""A first picture of one output: for each input a lag and a dead time, or no effect.

Each input is filtered through a bank of lags, and correlation scores every delay of each at once.
The inputs take turns, with the others' responses projected out and the noise whitened.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import find_peaks, lfilter

from sysid.algebra.filters import ONE, delayed, filtered
from sysid.algebra.least_squares import orthonormal, regress
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment, Initial
from sysid.pem.objective import EXACT
from sysid.preprocess import thresholds
from sysid.progress import advance

_ROUNDING = 1e-9  # of a regressor's energy; what a projection leaves of one that it holds


class Lag(NamedTuple):
    """The channel ``gain (1 - pole) q^-delay / (1 - pole q⁻¹)``."""

    delay: int
    pole: float
    gain: float


class FirstOrderEstimate(NamedTuple):
    lags: list[Lag | None]  # by input; of delays that fit about as well, the shortest
    strongest: list[Lag | None]  # the same with the delays that fit best
    whitening: Array  # the monic filter that makes the rest of the output white
    explained: Array  # the output at the observed samples is the sum of these two
    rest: Array


def reach_of(experiments: Sequence[Experiment], from_rest: bool) -> int:
    """The longest delay that is sought. From rest, a long delay costs no samples."""
    longest = max(x.y.shape[1] for x in experiments)
    return max(min(longest * (1 + from_rest) // thresholds.PARTS, thresholds.MAX_DELAY), 1)


def first_order_estimates(
    experiments: Sequence[Experiment],
    earliest: Sequence[int],
    initial: Initial,
    whiten: bool = True,
) -> list[FirstOrderEstimate]:
    """The first-order estimate of each output. `earliest` is the least delay of each input."""
    outputs = range(len(experiments[0].y))
    by_output = ([x.part(slice(i, i + 1)) for x in experiments] for i in outputs)
    return [_LagBank(x, earliest, initial).estimate(whiten) for x in by_output]


class _LagBank:
    """Experiments of one output, end to end. Each is led in by its first inputs, held.

    A delay thus pays for the samples that it leaves unexplained at the head of each.
    """

    def __init__(
        self, experiments: Sequence[Experiment], earliest: Sequence[int], initial: Initial
    ) -> None:
        reach = reach_of(experiments, initial != "estimate")
        self._experiments, self._earliest, self._reach = experiments, earliest, reach
        self._initial, lead = initial, (reach + thresholds.WHITENING_LAGS, 0)
        self._y = np.concatenate([np.pad(x.y[0], lead) for x in experiments])
        self._observed = np.concatenate([np.pad(x.mask[0], lead) for x in experiments])
        self._lead = lead[0]
        self._size = next_fast_len(len(self._y), real=True)
        longest = max(x.y.shape[1] for x in experiments)
        count = 1 + round(math.log(2 * longest / thresholds.FASTEST_LAG, thresholds.LAG_RATIO))
        time_constants = np.geomspace(thresholds.FASTEST_LAG, 2 * longest, count)
        self._poles = np.r_[0, np.exp(-1 / time_constants)]

    def estimate(self, whiten: bool) -> FirstOrderEstimate:
        inputs = range(len(self._earliest))
        lags: list[Lag | None] = [None for _ in inputs]
        strongest, whitening = lags.copy(), ONE
        for sweep in range(1 + whiten + (len(inputs) > 1)):
            for j in inputs:
                # Until its turn, an input keeps any prompt response from being taken by another.
                later = () if sweep else inputs[j + 1 :]
                coarse = self._poles[1 :: thresholds.COARSE_BANK]
                waiting = [self._response(k, pole) for k in later for pole in coarse]
                known = self._explained(lags, without=j) + [delayed(x, 1) for x in waiting]
                lags[j], strongest[j] = self._best(j, self._y, known, whitening)
            gains, rest = self._regression(lags, whitening)
            whitening = self._whitening(rest) if whiten else ONE
        lags = [x and x._replace(gain=gain) for x, gain in zip(lags, gains, strict=True)]
        explained = (self._y - rest)[self._observed]
        return FirstOrderEstimate(
            lags, strongest, self._whitening(rest), explained, rest[self._observed]
        )

    def _response(self, j: int, pole: float) -> Array:
        """The response to input j of a lag of unit gain, before its delay."""
        parts = []
        for x in self._experiments:
            rest = 0 if self._initial == "zero" and not x.resumed else x.u[j, 0]
            moved = lfilter([1 - pole], [1, -pole], x.u[j] - rest)
            parts += [np.full(self._lead, rest), rest + moved]
        return np.concatenate(parts)

    def _explained(self, lags: Sequence[Lag | None], without: int = -1) -> list[Array]:
        """Each input's response, then the offset and the free responses of the lags."""
        others = ((j, lag) for j, lag in enumerate(lags) if lag and j != without)
        responses = [delayed(self._response(j, lag.pole), lag.delay) for j, lag in others]
        known = [*responses, np.ones(len(self._y))]
        start = 0
        for x in self._experiments[: thresholds.MOST_EXPERIMENTS]:
            time = np.arange(x.y.shape[1])
            start = start + self._lead + x.y.shape[1]
            if self._initial == "estimate" or x.resumed:
                place = start - len(time), len(self._y) - start
                known += [np.pad(lag.pole**time, place) for lag in lags if lag]
        return known

    def _scored(self, lags: int) -> Array:
        """The samples that were observed, as were so many before them."""
        return np.asarray(np.all([delayed(self._observed, k) for k in range(lags + 1)], axis=0))

    def _regression(self, lags: Sequence[Lag | None], whitening: Array) -> tuple[Array, Array]:
        """The gains, and what they leave of the output."""
        known = np.array(self._explained(lags))
        scored = self._scored(len(whitening) - 1)
        rows = lfilter(whitening, ONE, [*known, self._y])[:, scored]
        weights = regress(rows[:-1], rows[-1])
        gains = np.zeros(len(lags))
        acts = np.array([lag is not None for lag in lags], bool)
        gains[acts] = weights[: acts.sum()]
        return gains, self._y - weights @ known

    def _whitening(self, rest: Array) -> Array:
        """The longest autoregression that keeps most of the samples between the gaps."""
        for lags in range(thresholds.WHITENING_LAGS, 0, -1):
            scored = self._scored(lags)
            if 2 * scored.sum() > self._observed.sum():
                past = np.array([delayed(rest, k)[scored] for k in range(1, lags + 1)])
                past -= past.mean(axis=1, keepdims=True)
                return np.concatenate([ONE, -regress(past, rest[scored])])
        return ONE

    def _best(
        self, j: int, y: Array, known: list[Array], whitening: Array
    ) -> tuple[Lag | None, Lag | None]:
        """The earliest lag of input j that explains `y` about best, and the very best."""
        advance()
        scored = self._scored(len(whitening) - 1)
        size = self._size
        basis = orthonormal(lfilter(whitening, ONE, known) * scored)[0]
        rest = filtered(whitening, ONE, y) * scored
        rest -= basis @ rest @ basis
        bank = lfilter(whitening, ONE, [self._response(j, pole) for pole in self._poles])
        bank -= bank[:, scored].mean(axis=1, keepdims=True)
        delays = np.arange(self._earliest[j], self._reach + 1)
        spectra = rfft(bank, size).conj()

        def correlation(signal: Array, spectra: Array = spectra) -> Array:
            return np.asarray(irfft(rfft(signal, size) * spectra, size)[:, delays])

        energy = correlation(scored, rfft(bank**2, size).conj())
        own = energy - sum(correlation(row) ** 2 for row in basis)
        is_real = own > _ROUNDING * energy.max(axis=1, keepdims=True)
        cross = correlation(rest)
        gains = is_real * cross / np.where(is_real, own, 1)
        poles = (gains * cross).argmax(axis=0)
        columns = np.arange(len(delays))
        explained = (gains * cross)[poles, columns]
        total = float(rest @ rest) + TINY
        left = np.maximum(total - explained, EXACT * total)
        evidence = scored.sum() * np.log(total / left) - thresholds.delay_penalty(delays)
        best = int(evidence.argmax())
        if evidence[best] < thresholds.LAG_EVIDENCE:
            return None, None
        peaks = find_peaks(np.r_[0, explained, 0], prominence=explained[best] / 2)[0] - 1
        as_good = (explained[peaks] > thresholds.ALIAS_SHARE * explained[best]) & (
            left[peaks] < thresholds.ALIAS_RATIO * left[best] + thresholds.BANK_MISFIT * total
        )
        first = int(peaks[as_good].min(initial=best))
        earliest, strongest = (
            Lag(int(delays[k]), float(self._poles[poles[k]]), float(gains[poles[k], k]))
            for k in (first, best)
        )
        return earliest, strongest
