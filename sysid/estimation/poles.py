"""Take the roots out of a parameter vector, change them, and put them back."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import find_peaks

from sysid.algebra.layout import Term
from sysid.algebra.polynomials import from_roots, roots
from sysid.arrays import TINY, Array
from sysid.estimation import thresholds


def roots_of(theta: Array, term: Term) -> Array:
    return roots(np.concatenate([[1], theta[term.place]]))


def with_roots(theta: Array, term: Term, values: Array) -> Array:
    theta = theta.copy()
    theta[term.place] = from_roots(values)[1:]
    return theta


def at_finer_rate(poles: Array, factor: int) -> Array:
    """Poles found at a rate `factor` times lower. A negative one was too fast to show there."""
    aliased = (poles.imag == 0) & (poles.real <= 0)
    return np.asarray(np.where(aliased, complex(thresholds.FAST_POLE), poles) ** (1 / factor))


def with_conjugates(poles: Array) -> Array:
    return np.column_stack([poles, poles.conj()])


def without_pairs(poles: Array) -> Iterator[Array]:
    """What remains when any one pair goes, either complex or two neighbours on the real axis."""
    real = np.flatnonzero(poles.imag == 0)
    pairs = list(itertools.pairwise(real[np.argsort(poles.real[real])]))
    upper = np.flatnonzero(poles.imag > 0)
    pairs += [(k, np.argmin(np.abs(poles - poles[k].conj()))) for k in upper]
    return (np.delete(poles, pair) for pair in pairs if pair[0] != pair[1])


def likely_resonances(errors: Array, source: Array, least: float = 0.0) -> Array:
    """The lightly damped poles through which `source` would explain most of `errors`.

    The score test for one more mode, at all frequencies at once: the cross-correlation, faded
    at the rate of the mode, over the source's power in the mode's band. Only modes whose
    chi-squared exceeds `least` are returned, the likeliest first.
    """
    size = next_fast_len(2 * len(errors))
    spectrum = np.fft.rfft(source - source.mean(), size)
    lags = np.arange(min(len(errors) // 2, thresholds.MODE_LAGS))
    cross = np.fft.irfft(np.fft.rfft(errors, size) * spectrum.conj(), size)[lags] * (lags > 0)
    own = np.fft.irfft(np.abs(spectrum) ** 2, size)[lags]
    bins, found = thresholds.MODE_BINS, dict[complex, float]()
    for radius in thresholds.MODE_RADII:
        power = 2 * np.fft.rfft(own * radius**lags, 2 * bins).real - own[0]
        score = np.abs(np.fft.rfft(cross * radius**lags, 2 * bins)) ** 2 / (np.abs(power) + TINY)
        score *= 2 * (1 - radius**2) / (errors.var() + TINY)
        peaks = find_peaks(score, height=least, distance=thresholds.MODE_SEPARATION)[0]
        highest = peaks[np.argsort(-score[peaks])[: thresholds.MODES_PER_RADIUS]]
        found |= {radius * np.exp(1j * np.pi * k / bins): score[k] for k in highest}
    return np.array(sorted(found, key=found.__getitem__, reverse=True)[: thresholds.MODES], complex)
