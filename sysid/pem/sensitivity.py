"""The derivatives of the prediction errors, as a regression that is never held whole."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, divide, filtered, multiply, on_channel, ratio
from sysid.algebra.least_squares import mixed, triangular_factor
from sysid.arrays import Array
from sysid.pem.predictor import PredictionErrors, Predictor, Run

_BLOCK_VALUES = 2**16  # a block of the regression stays in the cache
_MIN_BLOCK_SAMPLES = 512  # with fewer, the time goes to Python
_ROUNDING = 1e-9  # of a regressor's length, after a projection
_NOTHING = 1e-80  # the squared length of a regressor that is made of rounding errors alone


class Lagged(NamedTuple):
    """Regressors that are shifts of one signal ``(outputs, time)``."""

    signal: Array
    lags: range
    sign: float = 1.0


def sensitivities(
    predictor: Predictor, errors: PredictionErrors, run: Run, letters: str
) -> list[Lagged]:
    """``-∂e/∂θ``, whitened, for the parameters of these polynomials."""
    A, _, C, D, F = errors.polynomials
    y, w = run.y, run.w
    e = errors.of_run(run)
    terms = predictor.layout.terms_of(letters)
    result = []
    for letter, i, j, lags, _ in terms:
        if letter in "CD":
            signal = divide(
                C, on_channel(i, len(y), e[j] if letter == "C" else run.disturbance(A)[j])
            )
        elif letter == "A":
            signal = ratio(D, C, on_channel(i, len(y), y[j]))
        else:
            source = run.window.drives[i, j] if letter == "B" else w[i, j]
            signal = ratio(D, C, on_channel(i, len(y), filtered(ONE, F[i, j], source)))
        shifts = range(len(lags)) if letter == "B" else lags  # the drive holds the delay
        result.append(Lagged(mixed(errors.whitener, signal), shifts, 1 if letter in "BC" else -1))
    if run.window.resting_inputs is None or not result:
        return result
    # The resting level G(1) u moves with the parameters too, and differently with each.
    levels = predictor.resting_outputs(errors.theta, run.window.resting_inputs)[1]
    steps = levels[predictor.layout.mask(letters)][..., None] * np.ones(y.shape[1])
    total = _block(result, 0, y.shape[1]) + errors.whitener @ ratio(D, C, multiply(A, steps))
    return [Lagged(signal, range(1)) for signal in total]


class Regression:
    """The errors regressed on their sensitivities, with the initial states projected out.

    The rows of a block are the offsets' effects, the sensitivities, any `extra` regressors
    (a list for each experiment) and last the errors. A `prefilter` is applied to them all.
    """

    def __init__(
        self,
        predictor: Predictor,
        errors: PredictionErrors,
        letters: str = "ABCDF",
        extra: Sequence[Sequence[Lagged]] | None = None,
        prefilter: Array | None = None,
    ) -> None:
        self.offsets = len(errors.constants)
        self._predictor, self._runs = predictor, errors.runs
        self._removed: dict[int, Array] = {}  # by run, the squares that the transients took
        self._regressors = [
            [
                *(Lagged(effect, range(1)) for effect in run.whitened[1:]),
                *sensitivities(predictor, errors, run, letters),
                *(extra[k] if extra else ()),
                Lagged(run.whitened[0], range(1)),
            ]
            for k, run in enumerate(errors.runs)
        ]
        if prefilter is not None:
            self._regressors = [
                [x._replace(signal=multiply(prefilter, x.signal)) for x in regressors]
                for regressors in self._regressors
            ]

    @cached_property
    def _factor(self) -> Array:
        return triangular_factor(lambda: (b.reshape(len(b), -1) for b in self._blocks()))

    def factor(self) -> Array:
        """R with ``RᵀR = [ψ e]ᵀ [ψ e]``, after the offsets too are projected out."""
        left = self._factor[self.offsets :, self.offsets :]
        # A regressor that states and offsets explain leaves rounding errors, which mean nothing.
        before = np.einsum("ij,ij->j", self._factor, self._factor) + sum(self._removed.values())
        real = np.einsum("ij,ij->j", left, left) > _ROUNDING**2 * before[self.offsets :] + _NOTHING
        real[-1] = True
        return np.asarray(left * real)

    def combined(self, weights: Array) -> Iterator[Array]:
        """For each experiment, ``weightsᵀ ψ`` with states and offsets projected out."""
        k, R = self.offsets, self._factor
        if k:
            weights = np.vstack([-np.linalg.pinv(R[:k, :k]) @ R[:k, k:-1] @ weights, weights])
        return (np.tensordot(weights.T, block[:-1], 1) for block in self._blocks(split=False))

    def _blocks(self, split: bool = True) -> Iterator[Array]:
        for run, regressors in zip(self._runs, self._regressors, strict=True):
            outputs, samples = run.y.shape
            rows = outputs * sum(len(regressor.lags) for regressor in regressors)
            step = max(_BLOCK_VALUES // rows, _MIN_BLOCK_SAMPLES) if split else samples
            head = min(max(step, run.transients.length if run.transients else 0), samples)
            block = _block(regressors, 0, head)
            if run.transients:
                self._removed[id(run)] = (run.transients.remove(block) ** 2).sum(axis=1)
            yield self._predictor.scored(run, block)
            for start in range(head, samples, step):
                yield _block(regressors, start, min(start + step, samples))


def _block(regressors: Sequence[Lagged], start: int, stop: int) -> Array:
    count = sum(len(regressor.lags) for regressor in regressors)
    block = np.empty((count, len(regressors[0].signal), stop - start))
    rows = iter(block)
    for signal, lags, sign in regressors:
        for lag, row in zip(lags, rows, strict=False):
            if lag > start:
                row[:, : lag - start] = 0
                np.multiply(signal[:, : max(stop - lag, 0)], sign, out=row[:, lag - start :])
            else:
                np.multiply(signal[:, start - lag : stop - lag], sign, out=row)
    return block
