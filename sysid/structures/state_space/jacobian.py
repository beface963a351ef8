"""The derivatives of a state-space model's errors, as the triangular factor of their regression.

In the coordinates of a `LocalCoordinates`, with ``W = C (qI - A)⁻¹``::

    Δŷ = (Q_c + W Q_a) Z x + W ΔB z + ΔD u

So each derivative is one filter of a small bank, applied to one of the signals x and z.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft

from sysid.algebra.least_squares import (
    SAFE_PIVOT,
    cholesky,
    covariance_root,
    gram,
    solve_upper,
    triangular_factor,
)
from sysid.algebra.recursion import memory, observability, propagate
from sysid.arrays import Array
from sysid.structures.state_space.predictor_form import LocalCoordinates

_FADED = 1e-12  # of the filters, where the derivatives are written out
_NEARLY_FADED = 1e-8  # where they are correlated, which keeps only half of the digits anyway
_QUICKER = 2  # times the filters' length; from this length of record, correlating takes less time
_AFFORDABLE = 3 * 10**7  # numbers, which with their copies take about a gigabyte


class Trajectory(NamedTuple):
    """One experiment inside the predictor. All but the signals are ``(..., outputs, time)``."""

    signals: Array  # x, and below it z
    errors: Array  # whitened
    transients: Array  # an orthonormal basis of what its initial state could add to them
    constants: Array  # what each constant adds, with the transients projected out


def linearised(coordinates: LocalCoordinates, trajectories: Sequence[Trajectory]) -> Array:
    """R with ``RᵀR = [ψ e]ᵀ [ψ e]``, after the initial states and the offsets are projected out."""
    samples = sum(x.errors.shape[1] for x in trajectories)
    (filters, signals) = _pairs(coordinates)
    longest = _AFFORDABLE // (filters.max() ** 2 + signals.max() ** 2)
    lags = memory(coordinates.form.A, _NEARLY_FADED, longest)
    is_affordable = len(filters) * len(coordinates.form.C) * samples <= _AFFORDABLE
    if (_QUICKER * lags * len(trajectories) < samples and lags < longest) or not is_affordable:
        products = _correlated(coordinates, trajectories, lags)
        if lags < longest:  # otherwise the filters are cut short, and this is an approximation
            products -= _not_scored(coordinates, trajectories)
        factor = cholesky(products)
        least = SAFE_PIVOT * np.sqrt(products.diagonal())
        is_safe = factor is not None and (factor.diagonal() > least).all()
        if is_safe or not is_affordable:
            factor = covariance_root(products).T if factor is None else factor
            with_errors = sum(_products(coordinates, x.signals, x.errors) for x in trajectories)
            return _bordered(factor, with_errors, trajectories)
    blocks = list(_written_out(coordinates, trajectories, filters, signals))
    constants = len(trajectories[0].constants)
    return triangular_factor(lambda: blocks)[constants:, constants:]


def _pairs(coordinates: LocalCoordinates) -> tuple[Array, Array]:
    """The filter in the bank and the signal that belong to each coordinate."""
    (states, channels) = coordinates.form.B.shape
    outputs = len(coordinates.form.C)
    groups = [
        (np.arange(outputs), np.arange(states)),
        (outputs + np.arange(states), states + np.arange(channels)),
        (
            outputs + states + np.arange(outputs),
            states + outputs + np.flatnonzero(coordinates.feeds_through),
        ),
    ]
    filters = np.concatenate([np.repeat(a, len(b)) for a, b in groups])
    return filters, np.concatenate([np.tile(b, len(a)) for a, b in groups])


def _bank(coordinates: LocalCoordinates, lags: int) -> Array:
    """The impulse responses of ``Q_c + W Q_a``, W and the identity: ``(filter, output, lag)``."""
    (A, _, C, _) = coordinates.form
    outputs = len(coordinates.form.C)
    W = np.pad(observability(A, coordinates.whitener @ C, lags).T, [(0, 0), (0, 0), (1, 0)])
    of_a = np.tensordot(coordinates.Q_a.T, W, 1)
    bank = np.concatenate([of_a, W, np.zeros((outputs, *W.shape[1:]))])
    bank[:outputs, :, 0], bank[-outputs:, :, 0] = coordinates.Q_c.T, np.eye(outputs)
    return bank


def _written_out(
    coordinates: LocalCoordinates,
    trajectories: Sequence[Trajectory],
    filters: Array,
    signals: Array,
) -> Iterator[Array]:
    for own, errors, transients, constants in trajectories:
        samples = errors.shape[1]
        bank = _bank(coordinates, memory(coordinates.form.A, _FADED, samples))
        size = next_fast_len(samples + bank.shape[-1], real=True)
        spectra = rfft(bank, size)[filters]
        spectra *= rfft(own, size)[signals, None]
        psi = irfft(spectra, size)[..., :samples]
        head = psi[..., : transients.shape[-1]]
        head -= np.tensordot(np.tensordot(head, transients, ((1, 2), (1, 2))), transients, 1)
        block = np.concatenate([constants, psi, errors[None]])
        yield block.reshape(len(block), -1)


def _correlated(
    coordinates: LocalCoordinates, trajectories: Sequence[Trajectory], lags: int
) -> Array:
    """ψᵀψ from the filters' and the signals' correlations, as if zeros followed each record."""
    bank = _bank(coordinates, lags)
    (filters, signals) = _pairs(coordinates)
    size = next_fast_len(2 * lags + 2, real=True)
    spectra = rfft(bank, size).transpose(2, 0, 1)
    of_filters = irfft(spectra.conj() @ spectra.swapaxes(1, 2), size, axis=0)[: lags + 1]
    of_signals = np.zeros((lags + 1, *(len(trajectories[0].signals),) * 2))
    for trajectory in trajectories:
        of_signals += _correlations(trajectory.signals, lags)
    of_filters[0] /= 2  # negative lags give the transpose
    whole = np.tensordot(of_filters, of_signals, (0, 0))
    half = whole[filters[:, None], filters, signals[:, None], signals]
    return np.asarray(half + half.T)


def _correlations(x: Array, lags: int) -> Array:
    """The sums ``Σ x(t + lag) x(t)ᵀ`` by lag, from the spectra of blocks."""
    length = next_fast_len(max(lags, 1), real=True)
    count = -(-x.shape[1] // length)
    blocks = np.pad(x, [(0, 0), (0, (count + 1) * length - x.shape[1])]).reshape(len(x), -1, length)
    spectra = rfft(blocks, 2 * length).transpose(2, 0, 1)
    signs = (-1.0) ** np.arange(length + 1)[:, None, None]
    with_next = spectra[..., :-1] + signs * spectra[..., 1:]
    conjugate = np.ascontiguousarray(spectra[..., :-1].conj().swapaxes(1, 2))
    cross = np.ascontiguousarray(with_next) @ conjugate
    return np.asarray(irfft(cross, 2 * length, axis=0)[: lags + 1])


def _not_scored(coordinates: LocalCoordinates, trajectories: Sequence[Trajectory]) -> Array:
    """The part of `_correlated` that lies after the records, or that states and offsets explain."""
    (A, _, C, _) = coordinates.form
    (filters, signals) = _pairs(coordinates)
    entries = np.hstack([coordinates.Q_a, np.eye(len(A)), np.zeros_like(C.T)])
    direct = np.hstack([coordinates.Q_c, np.zeros_like(C), np.eye(len(C))])
    static = coordinates.whitener @ C @ np.linalg.inv(np.eye(len(A)) - A)
    gains, rows, with_constants = (static @ entries + direct)[:, filters], [], []
    for own, errors, transients, constants in trajectories:
        head = memory(A, _FADED, errors.shape[1])
        # The filters' last states. In this basis their squares are those of all that follows.
        powers = observability(A.T, entries.T, head)
        last = np.tensordot(powers, own[:, ::-1][:, :head], (0, 1))[filters, :, signals].T
        rows += [last, _products(coordinates, own[:, : transients.shape[-1]], transients)]
        sums = gains * own.sum(axis=1)[signals] - static @ last
        level = constants[..., -1]
        early = _products(coordinates, own[:, :head], constants[..., :head] - level[..., None])
        with_constants.append(level @ sums + early)
    if count := len(trajectories[0].constants):
        of_constants = sum(gram(x.constants.reshape(count, -1)) for x in trajectories)
        rows.append(np.linalg.solve(covariance_root(np.asarray(of_constants)), sum(with_constants)))
    return gram(np.concatenate(rows).T)


def _products(coordinates: LocalCoordinates, own: Array, others: Array) -> Array:
    """The products of ψ with signals ``(..., outputs, time)``, by one pass backwards in time."""
    (A, _, C, _) = coordinates.form
    (filters, signals) = _pairs(coordinates)
    adjoint = propagate(A.T, (coordinates.whitener @ C).T @ others[..., :0:-1])[..., ::-1]
    of_states, of_outputs = adjoint @ own[:, :-1].T, others @ own.T
    of_moves = coordinates.Q_a.T @ of_states + coordinates.Q_c.T @ of_outputs
    return np.concatenate([of_moves, of_states, of_outputs], axis=-2)[..., filters, signals]


def _bordered(factor: Array, gradient: ArrayLike, trajectories: Sequence[Trajectory]) -> Array:
    explained = solve_upper(factor, np.asarray(gradient)[:, None], transposed=True)
    left = sum(np.vdot(x.errors, x.errors) for x in trajectories) - np.sum(explained**2)
    return np.block([[factor, explained], [np.zeros(len(factor)), np.sqrt(max(left, 0))]])
