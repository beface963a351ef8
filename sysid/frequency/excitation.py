"""Test signals that put as much power as they can within a plant's limits."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.signal import max_len_seq

from sysid.arrays import Array, squeezed
from sysid.data.signals import as_sample_time

MOST_VALUES = 10**8  # of a signal, which then takes 800 MB
_MOST_SINES = 3 * 10**7  # values of a multisine, whose transforms take ten times their room
_INTO_SEQUENCE = 0.382  # of its period; a register's first outputs hold long runs
_CLIPPINGS = 20, 300  # at least and at most; the crest factor gains little beyond them
_CLIPPED_VALUES = 10**7  # in all rounds together, which takes a fraction of a second
_CLIP_LEVELS = 0.7, 0.95  # of the peak, from the first round to the last
_ROUNDING = 1e-9  # of a line's spacing


def prbs(n: int, *, hold: int = 1, levels: ArrayLike = (-1, 1), channels: int = 1) -> Array:
    """A pseudo-random binary signal: ``(n,)``, or ``(channels, n)``.

    It is the head of the shortest maximum-length sequence that is long enough. Its spectrum is
    flattest for a whole period, when ``n / hold`` is one less than a power of 2.

    Parameters
    ----------
    n : int
        The number of samples.
    hold : int
        The samples between possible switches. Most power lies below ``π / hold`` rad/sample.
    levels : pair of floats, or a pair for each channel
    channels : int
        They are shifts of one sequence, and uncorrelated at lags below ``n / channels``.
    """
    _check_counts(MOST_VALUES, n=n, hold=hold, channels=channels)
    values = _as_numbers(levels, "levels")
    is_misshapen = values.shape not in ((2,), (channels, 2))
    if is_misshapen or not np.isfinite(values).all() or not np.diff(values).all():
        raise ValueError(
            f"levels must be two different numbers, or two for each channel; got {levels!r}."
        )
    switches = -(-n // hold)
    if switches == 1 < n:
        raise ValueError(f"With hold={hold}, a signal of {n} samples would never move.")
    sequence = max_len_seq(max(int(max(switches, channels)).bit_length(), 2))[0]
    starts = (len(sequence) * (_INTO_SEQUENCE + np.arange(channels) / channels)).astype(int)
    bits = sequence.take(starts[:, None] + np.arange(n) // hold, mode="wrap")
    return squeezed(np.where(bits, values[..., 1:], values[..., :1]))


def multisine(
    n: int, *, band: ArrayLike, dt: float = 1, amplitude: ArrayLike = 1, channels: int = 1
) -> Array:
    """One period of a sum of equally strong sines, with phases that keep its peaks low.

    It is ``(n,)``, or ``(channels, n)``. Repeat it with ``np.tile``; `estimate_frf` then finds the
    period by itself.

    Parameters
    ----------
    n : int
        The samples in a period. The sines are ``2π / (n dt)`` apart.
    band : (low, high)
        In radians per unit of time.
    dt : float
    amplitude : float, or one for each channel
        The largest absolute value.
    channels : int
        They take turns at the sines, so they are uncorrelated at every lag.
    """
    _check_counts(_MOST_SINES, n=n, channels=channels)
    limits, peaks = _as_numbers(band, "band"), _as_numbers(amplitude, "amplitude")
    spacing = 2 * np.pi / (n * as_sample_time(dt))
    if limits.shape != (2,) or not 0 <= limits[0] <= limits[1] <= spacing * (n / 2 + _ROUNDING):
        raise ValueError(
            f"band must be (low, high), in radians per unit of time from 0 to the Nyquist "
            f"frequency {np.pi / dt:g}; got {band!r}."
        )
    if peaks.shape not in ((), (channels,)) or not (np.isfinite(peaks) & (peaks > 0)).all():
        raise ValueError(
            f"amplitude must be above 0, or one such for each channel; got {amplitude!r}."
        )
    low, high = limits / spacing
    lowest = max(math.ceil(low - _ROUNDING), 1)
    lines = np.arange(lowest, min(int(high + _ROUNDING), (n - 1) // 2) + 1)
    if len(lines) < channels:
        raise ValueError(
            f"The band holds {len(lines)} sine(s) for {channels} channel(s), as they are "
            f"{spacing:g} apart. Raise n, or widen the band."
        )
    signals = np.array([_flattened(n, lines[k::channels]) for k in range(channels)])
    return squeezed(signals * peaks[..., None])


def _flattened(n: int, lines: Array) -> Array:
    """A multisine with a peak of 1, clipped and restored by turns from Schroeder's phases."""
    count = np.arange(len(lines))
    spectrum = np.zeros(n // 2 + 1, complex)
    phases = -np.pi * count * (count + 1) / len(lines)
    best = np.full(n, np.inf)
    for level in np.linspace(*_CLIP_LEVELS, int(np.clip(_CLIPPED_VALUES // n, *_CLIPPINGS))):
        spectrum[lines] = np.exp(1j * phases)
        signal = irfft(spectrum, n)
        peak = np.abs(signal).max()
        best = signal if peak < np.abs(best).max() else best
        phases = np.angle(rfft(signal.clip(-level * peak, level * peak))[lines])
    return np.asarray(best / np.abs(best).max())


def _as_numbers(values: ArrayLike, name: str) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold numbers, in rows of one length; got {values!r}."
        ) from None


def _check_counts(most: int, **counts: int) -> None:
    for name, value in counts.items():
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
            raise ValueError(f"{name} must be a whole number from 1; got {value!r}.")
    if (values := int(counts["n"]) * int(counts["channels"])) > most:
        raise ValueError(f"The signal would have {values} values; the limit is {most}.")
