"""What a model leaves of a record, and what a static curve would take from that."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from sysid.algebra.filters import multiply, on_channel
from sysid.algebra.least_squares import orthonormal, whitener_of
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.experiments import Experiment
from sysid.data.moves import may_be_step_test
from sysid.data.record import signals_of
from sysid.diagnostics.score_test import ScoreTest
from sysid.errors import DataError
from sysid.model.base import FittedModel, dynamics_of, estimate_of
from sysid.model.dynamics import check_steps
from sysid.pem.predictor import PredictionErrors

_ROUNDING = 1e-13  # residuals this small beside the outputs are no evidence of anything
_LAGS = 20  # by default; more would dilute the evidence of the first few
_SAMPLES_PER_LAG = 5  # of each channel, so that a short record gets fewer
_FEWEST_SAMPLES_PER_LAG = 3  # below this the F distribution no longer holds
_CURVED_LEVEL, _CURVED = 1e-4, 0.05  # of the response; its slope then varies by about ±15 %
Whiten = Callable[[Sequence[Experiment]], list[Array]]
"""The whitened errors of a linear model on each of these experiments."""

_PLAYS = 0.1, 0.25, 0.5  # of an input's spread; a valve that sticks by more would hardly move
_STICKY = 0.03  # of the response; a limit cycle then passes for a resonance
_POWERS = (2, 3)  # a bend, and a limit or a dead zone on both sides
_NEW = 0.02  # of a power, that lower ones must leave; a signal of two levels has no curve to show


class Residuals:
    """A model's prediction errors on a record, with the signals scaled to unit size.

    With `references`, the errors are tested against those and not against the inputs.
    """

    def __init__(
        self,
        model: FittedModel,
        y: Array,
        u: Array,
        is_fresh: bool,
        lags: int | None = None,
        references: Array | None = None,
    ) -> None:
        estimate = estimate_of(model)
        self._dynamics = dynamics_of(model)
        y_size = _sizes(y)
        u_size = _sizes(u)
        system = self._dynamics.predicting
        scales = system.layout.scales(y_size, u_size)
        self._theta = system.coefficients / scales
        self._whitener = whitener_of(estimate.noise_covariance / np.outer(y_size, y_size))
        stretches, parts, _ = zip(*self._dynamics.experiments(y, u), strict=True)
        self._experiments = [
            x._replace(y=x.y / y_size[:, None], u=x.u / u_size[:, None]) for x in parts
        ]
        nonlinear = self._dynamics.tested_predictor(y, u)
        self._unit = y_size[0] if nonlinear else 1  # of the errors
        if nonlinear:
            predictor, theta, root = nonlinear
        else:
            predictor = self._dynamics.predictor(self._experiments, offset=True)
            theta = self._theta
            root = estimate.system.predictor_root(estimate.system_root) / scales[:, None]
        self.errors = predictor.errors(theta, self._whitener)
        if lags is None:
            lags = max(min(_LAGS, predictor.samples // (_SAMPLES_PER_LAG * (len(y) + len(u)))), 1)
        check_steps(lags, "lags")
        freedom = predictor.samples - (estimate.free + predictor.nuisances) / len(y)
        if freedom <= _FEWEST_SAMPLES_PER_LAG * lags * max(len(y), len(u)):
            raise DataError(f"{predictor.samples} samples are too few to test {lags} lag(s).")
        pairs = zip(self._experiments, self.errors.runs, strict=True)
        self.lags = lags
        self.inputs = [x.u[:, -run.y.shape[1] :] for x, run in pairs]
        delays = (min((x for x in own if x >= 0), default=1) for own in system.delays.T.tolist())
        self.reach = [_input_lags(delay, lags) for delay in delays]
        if references is not None:
            r = (
                np.ma.masked_invalid(references).anom(axis=1).filled(0)
                / _sizes(references)[:, None]
            )
            self.inputs = [
                r[:, x][:, -own.shape[1] :] for x, own in zip(stretches, self.inputs, strict=True)
            ]
            self.reach = [_input_lags(int(system.delays.max()), lags)] * len(r)
            root = root[:, :0]  # a step along it would lead back to the direct fit
        self.test = ScoreTest(predictor, self.errors, root, is_fresh)
        self.are_noisy = bool((self.errors.covariance.diagonal() > _ROUNDING).any())

    def independence(self) -> float:
        return self.test.independence(self.inputs, self.reach) if self.reach else 1.0

    def linearity(self) -> tuple[float, float]:
        """The p-value, and the size of the distortion beside that of the linear response."""
        found = distortions(self._whitened, self._experiments, self.errors) if self.reach else [[]]
        if not found[0]:
            return 1.0, 0.0
        return self._explained_by(found)

    def has_play(self, column: int) -> bool:
        """Whether backlash on this input would explain some errors, as it does under stiction."""
        if not self.are_noisy:
            return False
        found = []
        for width in _PLAYS:
            plays = (
                on_channel(column, len(x.u), _play(x.u[column], width)) for x in self._experiments
            )
            pairs = zip(self._experiments, plays, strict=True)
            found.append(self._whitened([x._replace(y=0 * x.y, u=u) for x, u in pairs]))
        p_value, size = self._explained_by([*map(list, zip(*found, strict=True))])
        return p_value < _CURVED_LEVEL and size > _STICKY

    def _explained_by(self, found: list[list[Array]]) -> tuple[float, float]:
        p_value, squares = self.test.linearity(found, self.inputs, self.reach)
        colour = self.errors.colour
        prefilter = colour.models.model(colour.whitening_order).A
        response = self._unit**2 * response_squares(self._whitened, self._experiments, prefilter)
        return p_value, math.sqrt(squares / (response + TINY))

    @property
    def curvature(self) -> str:
        """How much a static curve would add, in words; empty unless that is sure and matters."""
        # After a few steps, a curve cannot be told from a further lag or from drift.
        is_tested = self.are_noisy and not may_be_step_test(self._experiments)
        p_value, size = self.linearity() if is_tested else (1, 0)
        if p_value > _CURVED_LEVEL or size < _CURVED:
            return ""
        share = f"{100 * size:.0f}" if size < 1 else "over 100"
        return f"a static curve would change its response by {share} %"

    def _whitened(self, experiments: Sequence[Experiment]) -> list[Array]:
        predictor = self._dynamics.predictor(experiments, offset=True)
        return [x.whitened[0] for x in predictor.errors(self._theta, self._whitener).runs]


def curvature(model: FittedModel, records: list[Data]) -> str:
    """The curvature of the residuals on a model's longest record, if that is long enough."""
    try:
        return Residuals(model, *signals_of(max(records, key=len)), is_fresh=False).curvature
    except DataError:
        return ""


def _play(signal: Array, width: float) -> Array:
    """How far a part with so much backlash to either side trails behind the signal."""
    trailing = accumulate(signal.tolist(), lambda x, u: min(max(x, u - width), u + width))
    return np.asarray(np.array([*trailing]) - signal)


def _sizes(signals: Array) -> Array:
    sizes = np.nanstd(signals, axis=1)
    return np.where(sizes > 0, sizes, 1)


def _input_lags(delay: int, lags: int) -> list[range]:
    """The first lags, and those around the delay."""
    around = range(max(delay - lags // 2, lags + 1), delay + lags)
    return [range(1, lags + 1)] + [around] * bool(around)


def distortions(
    whiten: Whiten, experiments: Sequence[Experiment], errors: PredictionErrors
) -> list[list[Array]]:
    """The signals that each power of an input or a predicted output would add, by experiment.

    All are known a sample ahead, so feedback cannot correlate them with a right model's errors.
    """
    predicted = [
        np.pad(run.y - e, [(0, 0), (x.y.shape[1] - e.shape[1], 0)], mode="edge")
        for x, run, e in zip(experiments, errors.runs, errors.residuals(), strict=True)
    ]
    found = []
    for side, signals in (("u", [x.u for x in experiments]), ("y", predicted)):
        stops = np.cumsum([x.shape[1] for x in signals])[:-1]
        joined = np.hstack(signals)
        for k, signal in enumerate(joined):
            for power in _powers(signal):
                parts = np.split(on_channel(k, len(joined), power), stops, axis=1)
                pairs = zip(experiments, parts, strict=True)
                alone = [
                    x._replace(y=0 * x.y, u=own) if side == "u" else x._replace(y=own, u=0 * x.u)
                    for x, own in pairs
                ]
                found.append(whiten(alone))
    return [[x[k] for x in found] for k in range(len(experiments))]


def response_squares(whiten: Whiten, experiments: Sequence[Experiment], prefilter: Array) -> float:
    """The size of the linear response, by which that of a distortion is judged."""
    responses = whiten([x._replace(y=0 * x.y) for x in experiments])
    return float(sum(np.sum(multiply(prefilter, x) ** 2) for x in responses))


def _powers(signal: Array) -> Iterator[Array]:
    signal = (signal - signal.mean()) / (signal.std() + TINY)
    known = [np.ones(len(signal)), signal]
    for power in (signal**k for k in _POWERS):
        basis = orthonormal(np.array(known))[0]
        new = power - basis @ power @ basis
        if np.linalg.norm(new) > _NEW * np.linalg.norm(power):
            known.append(new)
            yield new
