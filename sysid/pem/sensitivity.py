"""The derivatives of the prediction errors, as a regression that is never held whole."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE, divide, filtered, multiply, on_channel, ratio
from sysid.algebra.least_squares import mixed, orthonormal, triangular_factor
from sysid.arrays import Array
from sysid.pem.gaps import Gaps, variance_rows
from sysid.pem.predictor import PredictionErrors, Predictor, Run
from sysid.progress import advance

_BLOCK_VALUES = 2**16  # a block of the regression stays in the cache
_KEPT_VALUES = 30_000  # the blocks of no more errors take little memory, so they are made once
_MIN_BLOCK_SAMPLES = 512  # with fewer, the time goes to Python
_ROUNDING = 1e-9  # of a regressor's length, after a projection
_NOTHING = 1e-80  # the squared length of a regressor that is made of rounding errors alone


class Lagged(NamedTuple):
    """Regressors that are shifts of one signal ``(outputs, time)``."""

    signal: Array
    lags: range
    sign: float = 1.0
    by_observation: bool = False  # its lags skip the instants at which no output was observed


def sensitivities(
    predictor: Predictor, errors: PredictionErrors, run: Run, letters: str
) -> list[Lagged]:
    """The whitened derivatives ``-∂e/∂θ``, for the parameters of these polynomials."""
    A, _, C, D, F = errors.polynomials
    y, w = run.y, run.w
    e = errors.of_run(run)
    terms = predictor.layout.terms_of(letters)
    result = []
    for letter, i, j, lags, _ in terms:
        if letter == "C" and run.gaps:
            signal = np.zeros_like(y)  # C acts through the Kalman filter alone
        elif letter in "CD":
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
    if run.response and run.window.drive and "B" in letters:
        derivative = divide(C, multiply(D, run.response.derivative(run.window.drive, run.amounts)))
        result += [Lagged(signal, range(1)) for signal in mixed(errors.whitener, derivative)]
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
        self._predictor, self._errors, self._letters = predictor, errors, letters
        self._prefilter = prefilter
        self._scale = math.sqrt(errors.loss / errors.variance) if predictor.has_gaps else 1
        self._removed: dict[int, Array] = {}  # by run, the squares that the transients took
        self._regressors: list[list[Lagged]] = []
        self._gap_blocks: dict[int, Array] = {}
        self._spreads: dict[int, Array] = {}
        for k, run in enumerate(errors.runs):
            effects = [Lagged(effect, range(1)) for effect in run.whitened[1:]]
            own = sensitivities(predictor, errors, run, letters)
            others = [*(extra[k] if extra else ()), Lagged(run.whitened[0], range(1))]
            if run.gaps:
                self._gap_blocks[k] = self._through_gaps(run, run.gaps, effects, own, others)
            self._regressors.append([] if run.gaps else self._filtered([*effects, *own, *others]))

    def _filtered(self, regressors: list[Lagged]) -> list[Lagged]:
        if self._prefilter is None:
            return regressors
        return [x._replace(signal=multiply(self._prefilter, x.signal)) for x in regressors]

    def _through_gaps(
        self, run: Run, gaps: Gaps, effects: list[Lagged], own: list[Lagged], others: list[Lagged]
    ) -> Array:
        """A whole run's block. The Kalman filter varies in time, so shifts cannot be shared."""
        predictor, samples, instants = self._predictor, run.y.shape[1], gaps.instants
        of_noise = predictor.mask("ACD")
        chosen = np.flatnonzero(predictor.mask(self._letters))
        parameters = [k if of_noise[k] else None for k in chosen.tolist()]
        parts = [x.signal[None] for x in effects]
        if own:
            derivatives, self._spreads[id(run)] = gaps.linearise(
                _block(own, 0, samples), parameters
            )
            parts.append(derivatives)
        for x in others:
            if x.by_observation:
                parts.append(np.zeros((len(x.lags), *run.y.shape)))
                closed_up = x._replace(signal=x.signal[:, instants])
                parts[-1][..., instants] = _block([closed_up], 0, len(instants))
            else:
                parts.append(_block([x], 0, samples))
        block = np.concatenate(parts)
        if self._prefilter is not None:
            block[..., instants] = multiply(self._prefilter, block[..., instants])
        block *= gaps.scored
        return self._without_transients(run, block).take(instants, axis=-1)

    @cached_property
    def variance_rows(self) -> Array:
        """The rows for the sizes of the innovations, in the order of a block's; see `Gaps`."""
        runs = self._errors.runs
        count = len(next(iter(self._gap_blocks.values())))
        masks = [x.gaps.scored if x.gaps else np.ones(x.y.shape, bool) for x in runs]
        scored = [x.whitened[0][mask] for x, mask in zip(runs, masks, strict=True)]
        whitened = np.concatenate(scored)
        spreads = np.zeros((count - 1, len(whitened)))
        start = 0
        for run, mask in zip(runs, masks, strict=True):
            if (own := self._spreads.get(id(run))) is not None:
                spreads[self.offsets :][: len(own), start : start + own.shape[1]] = own
            start += mask.sum()
        outputs = np.concatenate([np.nonzero(mask)[0] for mask in masks])
        return self._scale * variance_rows(spreads, whitened, outputs, self._errors.variance)

    @cached_property
    def _factor(self) -> Array:
        if not self._gap_blocks:
            if self._predictor.values > _KEPT_VALUES:
                return triangular_factor(self._flat_blocks)
            return triangular_factor([*self._flat_blocks()].copy)
        blocks = [self._scale * block for block in self._flat_blocks()]
        factor = triangular_factor(lambda: [*blocks, self.variance_rows])
        # Those rows inform the step, but their own squares are no part of the loss.
        left = factor[-1, -1] ** 2 - np.sum(self.variance_rows[-1] ** 2)
        factor[-1, -1] = math.sqrt(max(left, 0))
        return factor

    def factor(self) -> Array:
        """R with ``RᵀR = [ψ e]ᵀ [ψ e]``, after the offsets too are projected out."""
        left = self._factor[self.offsets :, self.offsets :]
        # A regressor that states and offsets explain leaves rounding errors, which mean nothing.
        before = np.einsum("ij,ij->j", self._factor, self._factor) + sum(self._removed.values())
        real = np.einsum("ij,ij->j", left, left) > _ROUNDING**2 * before[self.offsets :] + _NOTHING
        real[-1] = True
        return np.asarray(left * real)

    def combined(self, weights: Array) -> Iterator[Array]:
        """Each experiment's ``weightsᵀ ψ``, with states and offsets projected out."""
        k, R = self.offsets, self._factor
        if k:
            weights = np.vstack([-np.linalg.pinv(R[:k, :k]) @ R[:k, k:-1] @ weights, weights])
        weights = self._scale * weights
        return (np.tensordot(weights.T, block[:-1], 1) for block in self._blocks(split=False))

    def orthonormal_regressors(self) -> Iterator[Array]:
        """An orthonormal basis of the regressors and the transients, part by part."""
        _, mixing = orthonormal(self._factor[:-1, :-1].T / self._scale)
        for run, block in zip(self._errors.runs, self._blocks(split=False), strict=True):
            if len(mixing):
                yield np.tensordot(mixing, block[:-1], 1)
            if run.transients and len(run.transients.basis):
                yield run.transients.basis.reshape(-1, len(run.y), run.transients.length)

    def _flat_blocks(self) -> Iterator[Array]:
        return (block.reshape(len(block), -1) for block in self._blocks())

    def _blocks(self, split: bool = True) -> Iterator[Array]:
        by_run = zip(self._errors.runs, self._regressors, strict=True)
        for k, (run, regressors) in enumerate(by_run):
            if run.gaps:
                yield self._gap_blocks[k]
                continue
            outputs, samples = run.y.shape
            rows = outputs * sum(len(regressor.lags) for regressor in regressors)
            step = max(_BLOCK_VALUES // rows, _MIN_BLOCK_SAMPLES) if split else samples
            head = min(max(step, run.transients.length if run.transients else 0), samples)
            yield self._without_transients(run, _block(regressors, 0, head))
            for start in range(head, samples, step):
                advance()
                yield _block(regressors, start, min(start + step, samples))

    def _without_transients(self, run: Run, block: Array) -> Array:
        if run.transients:
            self._removed[id(run)] = (run.transients.remove(block) ** 2).sum(axis=1)
        return self._predictor.scored(run, block)


def _block(regressors: Sequence[Lagged], start: int, stop: int) -> Array:
    count = sum(len(regressor.lags) for regressor in regressors)
    block = np.empty((count, len(regressors[0].signal), stop - start))
    rows = iter(block)
    for signal, lags, sign, _ in regressors:
        for lag, row in zip(lags, rows, strict=False):
            if lag > start:
                row[:, : lag - start] = 0
                np.multiply(signal[:, : max(stop - lag, 0)], sign, out=row[:, lag - start :])
            else:
                np.multiply(signal[:, start - lag : stop - lag], sign, out=row)
    return block
