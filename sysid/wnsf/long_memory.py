"""A high-order ARX model that remembers the whole record, and the region of its response.

Plain lags hold the recent past. Older samples enter through a bank of orthonormal filters whose
time constants double, so a few more terms reach the slowest dynamics that the record can show.
It is still a one-step predictor at the full rate, and so stays unbiased under feedback.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from sysid.algebra.hermitian import adjoint, power
from sysid.algebra.least_squares import covariance_root, triangular_factor
from sysid.algebra.region import UNBOUNDED, Region
from sysid.algebra.system import shifts
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.errors import DataError
from sysid.progress import advance
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of

_LEAST_ORDER = 20  # AIC stops where the bias is as large as the noise, and a bound needs less
_REGRESSORS = 400  # plain lags in all; 20,000 samples of these take a tenth of a second
DETERMINED = 3.0  # standard errors of A; a loop with no excitation passes less by chance
_ROWS_PER_TERM = 16  # of A; with fewer, it is seldom determined so well even in open loop
_ROWS_PER_REGRESSOR = 4  # with fewer, the covariance is itself too uncertain
_MEMORIES = 64  # of the slowest filter in a record; a slower one fits the few slow waves of noise
_BLOCK = 4096  # samples whose regressors are written out at once
_DITHER = 1e-6  # of unit outputs: with less noise, their lags would be linearly dependent
_SEED = 2**61 - 1  # of the dither; a simulated record's own noise may well have the seed 0
_RIDGE = 1e-10  # of unit regressors: far below the dither, so what is not excited stays unknown


class Memory(NamedTuple):
    """The regressors of each channel, outputs first: its `lags`, and then each slow filter."""

    lags: Sequence[Array]  # rising; the filters take the signal from its last lag on
    poles: Array

    @property
    def longest(self) -> int:
        return int(max(x[-1] for x in self.lags))

    @property
    def size(self) -> int:
        return sum(len(x) + len(self.poles) for x in self.lags)

    def freedom(self, experiment: Experiment, at_rest: bool) -> int:
        """The samples that an experiment has left, after its offset and its initial state."""
        is_known = at_rest and not experiment.resumed
        return len(experiment.y.T) - 1 - (0 if is_known else self.longest + 1 + len(self.poles))

    def responses(self, angles: Array) -> list[Array]:
        """The frequency response of each channel's regressors, as ``(regressor, frequency)``."""
        shift, poles = np.exp(-1j * angles), self.poles[:, None]
        all_passes = np.vstack([shift, (shift - poles) / (1 - poles * shift)]).cumprod(axis=0)
        slow = all_passes[:-1] * np.sqrt(1 - poles**2) / (1 - poles * shift)
        every = shifts(range(self.longest + 1), angles)
        return [np.vstack([every[lags], slow * every[lags[-1]]]) for lags in self.lags]


def memory_for(
    experiments: Sequence[Experiment], delays: Array, direct: Sequence[bool], at_rest: bool
) -> tuple[Memory, ArxStage]:
    """The regressors for these experiments, and the plain ARX models by whose AIC they were chosen.

    An input also gets lags around each of its `delays`, and lag 0 if it may be `direct`.
    """
    outputs, inputs = delays.shape
    slowest = max(x.y.shape[1] for x in experiments) / _MEMORIES

    def of_order(order: int) -> Memory:
        window = np.arange(-(order // 2), order + 1)
        lags = [np.arange(1, order + 1)] * outputs
        for own, first in zip(delays.T, np.logical_not(direct), strict=True):
            every = np.union1d(np.arange(order + 1), own[:, None] + window)
            lags.append(every[every >= first])
        count = max(int(np.log2(slowest / order)) + 2, 0)
        return Memory(lags, np.exp(-(2.0 ** np.arange(count)) / slowest)[::-1])

    def is_affordable(memory: Memory) -> bool:
        rows = sum(max(memory.freedom(x, at_rest), 0) for x in experiments)
        terms = len(memory.lags[0]) + len(memory.poles)
        return rows >= max(_ROWS_PER_REGRESSOR * memory.size, _ROWS_PER_TERM * terms)

    orders = range(max(_REGRESSORS // (outputs + inputs), _LEAST_ORDER), 0, -1)
    highest = next((n for n in orders if is_affordable(of_order(n))), 0)
    if not highest:
        raise DataError(
            "Too few samples to bound the model's error. That takes about 50 in a row after the "
            "dead time, and a useful bound takes a few hundred."
        )
    earliest = np.where(delays < 0, delays.max(), delays).min(axis=0) - _LEAST_ORDER // 2
    starts = earliest.clip(np.logical_not(direct)).tolist()
    initial: Initial = "steady" if at_rest else "estimate"
    stage = ArxStage(moments_of(experiments, starts, highest, initial, offset=True))
    return of_order(min(max(stage.best_order(), _LEAST_ORDER), highest)), stage


class LongMemoryArx:
    """The least-squares fit to experiments whose signals are of about unit size.

    Each experiment has its own offset and, unless they begin `at_rest`, its own initial state.
    """

    def __init__(self, experiments: Sequence[Experiment], memory: Memory, at_rest: bool) -> None:
        self.memory, self.outputs = memory, len(experiments[0].y)
        used = [x for x in experiments if memory.freedom(x, at_rest) > 0]
        parts = [_Regression(x, memory, at_rest) for x in used]
        rows, size = sum(memory.freedom(x, at_rest) for x in used), memory.size
        ridge = _RIDGE * np.sqrt(rows) * np.eye(size + self.outputs)
        factor = np.asarray(np.linalg.qr(np.vstack([*(x.factor() for x in parts), ridge]), "r"))
        self._root = np.linalg.inv(factor[:size, :size])  # of the covariance, for unit noise
        self._coefficients = self._root @ factor[:size, size:]
        errors = factor[size:, size:]
        self.freedom = rows - size
        self.noise_root = covariance_root(errors.T @ errors / self.freedom)

    def region(self, angles: Array, deviations: float) -> Region:
        """The responses G for which ``A G - B`` is within so many standard errors of zero.

        That is Fieller's region for a ratio. Unlike a linearised one it holds where A is itself
        uncertain, as under feedback with little excitation, and it is then wide or unbounded.
        """
        A, B, roots = self.polynomials(angles)
        G = np.linalg.solve(A, B)
        of_a = roots[..., : self.outputs]
        of_g = of_a @ G + roots[..., self.outputs :]
        whitened = np.linalg.solve(self.noise_root, A)
        size, variance = adjoint(whitened) @ whitened, adjoint(of_a) @ of_a
        lead = np.linalg.eigvalsh(size - max(deviations, DETERMINED) ** 2 * variance)
        is_bounded = lead[:, :1, None] > 0
        left = power(size - deviations**2 * variance, -1 / 2)
        shift = deviations**2 * left @ (adjoint(of_a) @ of_g) * is_bounded
        right = power(deviations**2 * adjoint(of_g) @ of_g + adjoint(shift) @ shift, 1 / 2)
        unbounded = UNBOUNDED * np.eye(self.outputs)
        return Region(G + left @ shift, np.where(is_bounded, left, unbounded), right)

    def polynomials(self, angles: Array) -> tuple[Array, Array, Array]:
        """A and B at each frequency, and the roots of their errors.

        The error of ``[-A, B]`` is ``noise_root @ Z @ roots``, for one real, standard normal Z.
        """
        responses = self.memory.responses(angles)
        stops = np.cumsum([len(x) for x in responses])[:-1]
        values = _by_channel(np.split(self._coefficients, stops), responses)
        roots = _by_channel(np.split(self._root, stops), responses)
        return (
            np.eye(self.outputs) - values[..., : self.outputs],
            values[..., self.outputs :],
            roots,
        )


def _by_channel(coefficients: list[Array], responses: list[Array]) -> Array:
    """The response of each column of coefficients, as ``(frequency, column, channel)``."""
    pairs = zip(coefficients, responses, strict=True)
    return np.array([(x.T @ response.view(float)).view(complex) for x, response in pairs]).T


class _Regression:
    """One experiment's rows: its offset and initial state, then the regressors and the outputs."""

    def __init__(self, experiment: Experiment, memory: Memory, at_rest: bool) -> None:
        y, first = experiment.y, memory.longest + 1
        dither = _DITHER * np.random.default_rng(_SEED).standard_normal(y.shape)
        signals = np.vstack([y + dither, experiment.u])
        self._at_rest = at_rest and not experiment.resumed
        if self._at_rest:
            signals = np.pad(signals - signals[:, :1], [(0, 0), (first, 0)])
        self._signals, self._outputs, self._memory = signals, len(y), memory
        self._nuisances = 1 + len(memory.poles) * (not self._at_rest)

    def factor(self) -> Array:
        """The triangular factor of the regressors and the outputs, without the nuisances."""
        return triangular_factor(self._blocks)[self._nuisances :, self._nuisances :]

    def _blocks(self) -> Iterator[Array]:
        signals, (lags, poles) = self._signals, self._memory
        first = self._memory.longest + 1
        bank = _FilterBank(poles, len(signals) + 1)
        for start in range(first, signals.shape[1], _BLOCK):
            advance()
            stop = min(start + _BLOCK, signals.shape[1])
            pairs = list(zip(signals, lags, strict=True))
            oldest = [x[start - own[-1] - 1 : stop - own[-1] - 1] for x, own in pairs]
            *slow, free = bank.filtered(np.array([*oldest, np.arange(start, stop) == first]))
            rows = [np.ones(stop - start), *free[: self._nuisances - 1]]
            for (x, own), filtered in zip(pairs, slow, strict=True):
                rows += [*(x[start - lag : stop - lag] for lag in own), *filtered]
            yield np.array([*rows, *signals[: self._outputs, start:stop]])


class _FilterBank:
    """Takenaka and Malmquist's orthonormal filters, which keep their state from block to block."""

    def __init__(self, poles: Array, channels: int) -> None:
        self._poles = poles
        self._states = np.zeros((len(poles), channels, 1))

    def filtered(self, signals: Array) -> Array:
        """Each signal through each filter, as ``(channel, filter, time)``."""
        outputs = np.empty((len(signals), len(self._poles), signals.shape[1]))
        for k, pole in enumerate(self._poles):
            lagged, self._states[k] = lfilter([1], [1, -pole], signals, zi=self._states[k])
            outputs[:, k] = np.sqrt(1 - pole**2) * lagged
            signals = (lagged - signals) / pole - pole * lagged  # through the all-pass factor
        return outputs
