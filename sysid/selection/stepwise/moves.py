"""The neighbours of a fitted model, each with a start that keeps what the fit has found.

A move is a list of starts, of which only the best is polished.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.algebra.filters import ONE
from sysid.algebra.layout import Entry
from sysid.algebra.polynomials import (
    from_roots,
    integrates,
    radius,
    roots,
    time_constant,
    without_integrators,
)
from sysid.arrays import TINY, Array
from sysid.preprocess.first_order import Lag
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.polynomial_model import Channel, PolynomialModel

Move = list[PolynomialModel]

_DIFFERENCE = np.array([1.0, -1.0])


def with_lag(
    model: PolynomialModel, channel: Channel, lag: Lag, has_poles: bool
) -> PolynomialModel:
    pole = lag.pole * has_poles
    polynomials = {("B", *channel): np.array([lag.gain * (1 - pole)])}
    polynomials[("F", *channel)] = np.array([1, -pole]) if has_poles else ONE
    return model.with_polynomials(polynomials).with_delay(channel, lag.delay)


def like_its_neighbours(model: PolynomialModel, channel: Channel, earliest: int) -> Move:
    """A new channel with the poles of another to its output. Its gain starts at zero."""
    others: list[Channel] = [x for x in model.channels if x[0] == channel[0]]
    slowest = sorted(others, key=lambda x: radius(model.polynomial(("F", x[0], x[1]))))[-1:]
    return [
        model.with_polynomials(
            {("B", *channel): np.zeros(1), ("F", *channel): model.polynomial(("F", *x))}
        ).with_delay(channel, max(model.delays[x], earliest))
        for x in slowest
    ]


def of_numerator(model: PolynomialModel, channel: Channel) -> Iterator[Move]:
    """A coefficient more or less at either end, or no effect at all."""
    entry, delay = ("B", *channel), model.delays[channel]
    B = model.polynomial(entry)
    if len(B) < thresholds.MAX_ORDER or "F" not in model.letters:
        yield [model.with_polynomials({entry: np.r_[B, 0]})]
        yield [model.with_polynomials({entry: np.r_[0, B]}).with_delay(channel, delay - 1)]
    if len(B) > 1:
        yield [model.with_polynomials({entry: np.r_[B[:-2], B[-2:].sum()]})]
        later = model.with_polynomials({entry: np.r_[B[:2].sum(), B[2:]]})
        yield [later.with_delay(channel, delay + 1)]
    if len(model.channels) > 1:
        yield [model.with_polynomials({entry: B[:0], ("F", *channel): ONE})]


def to_other_inputs(
    model: PolynomialModel, channel: Channel, correlations: Array
) -> Iterator[Move]:
    """Credit the response to an absent input that moves much like this one."""
    i, j = channel
    B = model.polynomial(("B", i, j))
    F = model.polynomial(("F", i, j))
    for k in np.flatnonzero(np.abs(correlations[j]) > thresholds.COLLINEAR).tolist():
        if (i, k) not in model.channels:
            polynomials = {("B", i, j): B[:0], ("F", i, j): ONE, ("F", i, k): F}
            polynomials["B", i, k] = B * np.sign(correlations[j, k])
            yield [model.with_polynomials(polynomials).with_delay((i, k), model.delays[i, j])]


def of_poles(model: PolynomialModel, channel: Channel, samples: int) -> Iterator[Move]:
    """A lag in place of some dead time, or the reverse; a pole with a zero; an integrator."""
    numerator, entry, delay = ("B", *channel), ("F", *channel), model.delays[channel]
    B = model.polynomial(numerator)
    F = model.polynomial(entry)
    free, integrators = without_integrators(F)
    poles = roots(free)
    memory = min(time_constant(np.abs(poles).max(initial=0)), samples / 2)
    memory = samples / thresholds.SLOW if integrators else memory

    def changed(B: Array, F: Array) -> PolynomialModel:
        return model.with_polynomials({numerator: B, entry: F})

    if len(F) <= thresholds.MAX_ORDER:
        series = []
        for lag in {0, 1, *(round(min(memory, delay) * x) for x in thresholds.LAG_SHARES)}:
            pole = lag / (1 + lag)
            earlier = delay - min(lag, max(delay - 1, 0))
            slower = changed(B * (1 - pole), np.convolve(F, [1, -pole]))
            series.append(slower.with_delay(channel, earlier))
        yield series
        for share in thresholds.PARALLEL_LAGS:
            factor = np.array([1, -math.exp(-1 / min(share * max(memory, 1), samples / 2))])
            yield [changed(np.convolve(B, factor), np.convolve(F, factor))]
    for pole in _least_needed(poles, B):
        factor = from_roots(np.array([pole, pole.conjugate()] if pole.imag else [pole]))
        fewer = np.polydiv(F, factor)[0]
        gain = factor.sum() + TINY
        lag = round(float(np.clip(-(factor @ np.arange(len(factor))) / gain, 0, samples)))
        yield [changed(B / gain, fewer).with_delay(channel, delay + k) for k in {0, lag}]
        if len(B) >= len(factor):
            yield [changed(np.polydiv(B, factor)[0], fewer)]
    yield from of_integrator(model, entry, samples)


def from_drift(model: PolynomialModel, channel: Channel, samples: int) -> Iterator[Move]:
    """An integrator beside the channel, if the noise drifts: the input may explain that."""
    entries = ("B", *channel), ("F", *channel)
    F, D = (model.polynomial(x) for x in (entries[1], ("D", channel[0], channel[0])))
    drifts = (1 - radius(D)) * samples < thresholds.SLOW
    if drifts and not integrates(F) and len(F) <= thresholds.MAX_ORDER:
        polynomials = {x: np.convolve(model.polynomial(x), _DIFFERENCE) for x in entries}
        held = model.integrators | {entries[1]}
        yield [replace(model.with_polynomials(polynomials), integrators=held)]


def _least_needed(poles: Array, B: Array) -> set[complex]:
    """The fastest pole, and the one that is closest to being cancelled."""
    upper = poles[poles.imag >= 0]
    if not len(upper):
        return set()
    zeros = np.roots(B)
    nearest = np.abs(upper[:, None] - zeros).min(axis=1, initial=np.inf)
    distances = nearest / (1 - np.abs(upper) + TINY)
    fastest = complex(upper[np.abs(upper).argmin()])
    return {fastest, complex(upper[distances.argmin()]) if len(zeros) else fastest}


def of_integrator(model: PolynomialModel, entry: Entry, samples: int) -> Iterator[Move]:
    """Hold a slow pole at 1, or set it free."""
    P = model.polynomial(entry)
    poles = roots(P)
    if not len(poles) or (integrates(P) and entry not in model.integrators):  # the user holds it
        return
    slowest = np.abs(poles - 1).argmin()
    if abs(poles[slowest] - 1) < thresholds.UNSETTLED / samples:
        is_held = entry in model.integrators
        pole = 1 - is_held * 2 / samples
        moved = model.with_polynomials({entry: np.convolve(_without(poles, slowest), [1, -pole])})
        yield [replace(moved, integrators=model.integrators ^ {entry})]


def with_modes(model: PolynomialModel, channel: Channel, modes: Array) -> Iterator[Move]:
    """A resonance more, which starts cancelled by a pair of zeros."""
    entries = ("B", *channel), ("F", *channel)
    if model.order(entries[1]) + 2 <= thresholds.MAX_ORDER:
        for mode in modes:
            factor = from_roots(np.array([mode, mode.conjugate()]))
            polynomials = {x: np.convolve(model.polynomial(x), factor) for x in entries}
            yield [model.with_polynomials(polynomials)]


def of_noise(model: PolynomialModel, output: int, letters: str) -> Iterator[Move]:
    """Other orders of C and of the denominator with which it makes the noise model."""
    entries = [(letter, output, output) for letter in letters]
    C, D = map(model.polynomial, entries)
    is_own = letters[1] == "D"
    highest = thresholds.MAX_NOISE_ORDER if is_own else thresholds.MAX_ORDER

    def changed(C: Array, D: Array) -> PolynomialModel:
        return model.with_polynomials(dict(zip(entries, (C, D), strict=True)))

    if len(C) <= highest:
        yield [changed(np.r_[C, 0], D)]
    if len(D) <= thresholds.MAX_ORDER:
        yield [changed(C, np.r_[D, 0])]
    if len(C) > 1:
        yield [changed(_shorter(C), D), changed(C[:-1], D)]
    if len(D) > 1:
        yield [changed(C, _shorter(D))]
    if is_own and max(len(C), len(D)) <= highest:
        zero, pole = thresholds.DRIFT_START
        yield [changed(np.convolve(C, [1, -zero]), np.convolve(D, [1, -pole]))]
    if is_own and len(C) + len(D) > 2:
        yield [changed(ONE, ONE)]


def _shorter(P: Array) -> Array:
    """The polynomial without its fastest root."""
    values = roots(P)
    return _without(values, int(np.abs(values).argmin()))


def _without(values: Array, k: int) -> Array:
    """The polynomial with these roots but the kth, whose conjugate becomes real."""
    kept = np.delete(values, k)
    return from_roots(np.where(kept == values[k].conjugate(), kept.real, kept))
