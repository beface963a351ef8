"""How much likelier than white noise two smooth signals are to resemble each other by chance."""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.arrays import TINY, Array

_PARTS = 4  # lags beyond one such part of the record are mostly noise


def _samples_per_look(first: Array, second: Array) -> float:
    """How many samples tell as much about two signals' correlation as one of white noise.

    This is Bartlett's formula: the sum over all lags of the two autocorrelations' product.
    """
    known = ~np.isnan(first + second)
    signals = np.array([np.where(known, x - x[known].mean(), 0) for x in (first, second)])
    size = next_fast_len(2 * len(first), real=True)
    lags = max(len(first) // _PARTS, 1)
    covariances = irfft(np.abs(rfft(signals, size)) ** 2, size)[:, :lags]
    products = covariances.prod(axis=0) / (covariances[:, 0].prod() + TINY)
    return max(2 * float(products @ np.linspace(1, 0, lags, endpoint=False)) - 1, 1)


def redundancy(worse: Array, better: Array) -> float:
    """How many samples count as one, in telling which of two series of errors is smaller.

    The worse holds the difference itself, and the better has been fitted; the truth lies between.
    """
    difference = worse - better
    return math.sqrt(_samples_per_look(difference, worse) * _samples_per_look(difference, better))


def evidence(worse: Array, better: Array) -> float:
    """The evidence in chi-squared that one series of coloured errors is smaller than another."""
    looks = np.count_nonzero(~np.isnan(worse)) / redundancy(worse, better)
    return float(looks * np.log(np.nanvar(worse) / (np.nanvar(better) + TINY)))
