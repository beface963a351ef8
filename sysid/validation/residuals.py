"""Tests of what a model leaves unexplained."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from scipy.signal import correlate
from scipy.special import fdtrc

from sysid.algebra.filters import on_channel
from sysid.algebra.least_squares import row_norms, whitener_of
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.frequency import Measured
from sysid.display import Displayed, Section, Table
from sysid.errors import DataError
from sysid.faults.screen import Outliers, without
from sysid.model import Model
from sysid.model.linear import estimate_of, sampled_for, source_of
from sysid.model.simulation import Dynamics, check_steps
from sysid.model.trust import distrusted
from sysid.model.uncertainty import quantile
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sensitivity import Lagged, Regression
from sysid.plots.traces import Correlation, plot_correlations

_ROUNDING = 1e-13  # residuals this small beside the outputs are no evidence of anything
_LAGS = 20  # by default; more would dilute the evidence of the first few
_SAMPLES_PER_LAG = 5  # of each channel, so that a short record gets fewer
_FEWEST_SAMPLES_PER_LAG = 3  # below this the F distribution no longer holds
_DEPENDENT = 1e-7  # a regressor that others explain this closely adds no degree of freedom
_LEAST_VARIANCE = 0.1  # Bartlett's sum, cut short, can come out near zero or below


@dataclass(frozen=True, eq=False, repr=False)
class ResidualCheck(Displayed):
    """The result of `check_residuals`. Prints as a table.

    Attributes
    ----------
    white_pvalue, independent_pvalue
        How likely a right model is to leave this much structure. The second is 1 without inputs.
    level
        The share of right models that each test passes.
    """

    white_pvalue: float
    independent_pvalue: float
    level: float
    _correlations: list[list[Correlation]]

    @property
    def white(self) -> bool:
        """The residuals cannot be predicted from their own past: the noise model will do."""
        return self.white_pvalue > 1 - self.level

    @property
    def independent(self) -> bool:
        """The residuals cannot be predicted from past inputs: the plant model will do."""
        return self.independent_pvalue > 1 - self.level

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw the autocorrelation of the residuals, and their correlation with each input."""
        return plot_correlations(self._correlations, ax)

    def _sections(self) -> list[Section]:
        tests = [
            ("white", self.white, self.white_pvalue, "the noise model misses something"),
            (
                "independent of past inputs",
                self.independent,
                self.independent_pvalue,
                "the plant model misses something",
            ),
        ][: len(self._correlations[0])]
        rows = [
            (name, "yes" if ok else "no", f"{p:.2g}", "" if ok else hint)
            for name, ok, p, hint in tests
        ]
        return [Table(("The residuals are", "", "p-value", ""), rows, "<<><")]


def check_residuals(
    model: Model,
    data: Data,
    *,
    lags: int | None = None,
    level: float = 0.95,
    outliers: Outliers = "set_aside",
) -> ResidualCheck:
    """Test whether the one-step errors are white, and independent of past inputs.

    Each test regresses the errors on `lags` past values, by default up to 20, and for inputs
    as many again around the delay. Feedback makes only later inputs depend on the errors, so it
    does not disturb them. Both allow for the uncertainty of the parameters, on the data that the
    model was fitted to and on fresh data. `outliers` is as for `compare`.
    """
    if not isinstance(model, Model):
        raise TypeError("check_residuals takes the model first and then the Data.")
    if isinstance(data, Measured):
        raise DataError("check_residuals needs a record in time. For a response, use compare.")
    model = sampled_for(model, data)
    source, estimate, margin = source_of(model), estimate_of(model), quantile(level)
    y, u = source.signals(data)
    dynamics = Dynamics.of(estimate)
    system = dynamics.predicting
    if set_aside := distrusted(data, [(source, estimate.report)], system.delays, outliers):
        y, u = source.signals(without(data, set_aside))
    # As in a fit, the signals are of unit size, so that no tolerance depends on their units.
    y_size, u_size = (_sizes(x) for x in (y, u))
    scales = system.layout.scales(y_size, u_size)
    experiments = [
        part._replace(y=part.y / y_size[:, None], u=part.u / u_size[:, None])
        for _, part, _ in dynamics.experiments(y, u)
    ]
    predictor = dynamics.predictor(experiments, offset=True)
    whitener = whitener_of(estimate.noise_covariance / np.outer(y_size, y_size))
    errors = predictor.errors(system.coefficients / scales, whitener)
    if lags is None:
        lags = max(min(_LAGS, predictor.samples // (_SAMPLES_PER_LAG * (len(y) + len(u)))), 1)
    check_steps(lags, "lags")
    freedom = predictor.samples - (estimate.free + predictor.nuisances) / len(y)
    if freedom <= _FEWEST_SAMPLES_PER_LAG * lags * max(len(y), len(u)):
        raise DataError(f"{predictor.samples} samples are too few to test {lags} lag(s).")
    residuals = errors.residuals()
    inputs = [part.u[:, -e.shape[1] :] for part, e in zip(experiments, residuals, strict=True)]
    delays = (min((x for x in own if x >= 0), default=1) for own in system.delays.T.tolist())
    reach = [_input_lags(delay, lags) for delay in delays]
    p_values = [1.0, 1.0]
    if (errors.covariance.diagonal() > _ROUNDING).any():
        test = _ScoreTest(
            predictor,
            errors,
            estimate.system.predictor_root(estimate.system_root) / scales[:, None],
            fresh=not source.includes(data),
        )
        p_values = [test.whiteness(lags), test.independence(inputs, reach) if len(u) else 1.0]
    correlations = _correlations(
        model, np.hstack(residuals), np.hstack(inputs), lags, reach, margin
    )
    return ResidualCheck(p_values[0], p_values[1], level, correlations)


def _sizes(signals: Array) -> Array:
    sizes = np.nanstd(signals, axis=1)
    return np.where(sizes > 0, sizes, 1)


def _input_lags(delay: int, lags: int) -> list[range]:
    """The first lags, and those around the delay."""
    around = range(max(delay - lags // 2, lags + 1), delay + lags)
    return [range(1, lags + 1)] + [around] * bool(around)


class _ScoreTest:
    """F-tests of further regressors, beside the model's own sensitivities.

    On the model's own data those may take up anything. On fresh data they may take up only what
    the covariance of the parameters allows, so that a plant which has changed is caught.
    """

    def __init__(
        self, predictor: Predictor, errors: PredictionErrors, root: Array, fresh: bool
    ) -> None:
        self._predictor, self._errors, self._root, self._fresh = predictor, errors, root, fresh
        self._whitened = [run.whitened[0] for run in errors.runs]

    def whiteness(self, lags: int) -> float:
        return self._p_value([self._own_past(e, lags) for e in self._whitened])

    def independence(self, inputs: list[Array], reach: list[list[range]]) -> float:
        """Coloured residuals are whitened first, and their own past is allowed for."""
        noise = self._errors.colour.models
        order = noise.whitening_order()
        regressors = [
            self._own_past(e, order) + self._past(u, reach)
            for e, u in zip(self._whitened, inputs, strict=True)
        ]
        return self._p_value(regressors, order * noise.outputs**2, noise.model(order).A)

    def _own_past(self, errors: Array, lags: int) -> list[Lagged]:
        regressors = self._past(errors, [[range(1, lags + 1)]] * len(errors))
        return [regressor._replace(by_observation=True) for regressor in regressors]

    def _past(self, signals: Array, reach: Sequence[Sequence[range]]) -> list[Lagged]:
        outputs = self._predictor.layout.outputs
        return [
            Lagged(on_channel(i, outputs, signal), lags)
            for signal, ranges in zip(signals, reach, strict=True)
            for lags in ranges
            for i in range(outputs)
        ]

    def _p_value(
        self, regressors: list[list[Lagged]], controls: int = 0, prefilter: Array | None = None
    ) -> float:
        factor = Regression(
            self._predictor, self._errors, extra=regressors, prefilter=prefilter
        ).factor()
        size, uncertain = self._root.shape
        system = np.hstack([factor[:, :size] @ self._root, factor[:, size:]])
        values = self._predictor.values - self._predictor.nuisances
        if self._fresh:
            prior = (
                np.linalg.norm(factor[:, -1]) / np.sqrt(values) * np.eye(uncertain, system.shape[1])
            )
            system, values = np.vstack([system, prior]), values + uncertain
        before, known = _unexplained(system[:, : uncertain + controls], system[:, -1])
        after, rank = _unexplained(system[:, :-1], system[:, -1])
        if rank == known:
            return 1.0
        ratio = max(before - after, 0) / (rank - known) / (after / (values - rank) + TINY)
        return float(fdtrc(rank - known, values - rank, ratio))


def _unexplained(columns: Array, target: Array) -> tuple[float, int]:
    scaled = columns / row_norms(columns.T)
    solution, _, rank, _ = np.linalg.lstsq(scaled, target, rcond=_DEPENDENT)
    return float(np.sum((target - scaled @ solution) ** 2)), int(rank)


def _correlations(
    model: Model, e: Array, u: Array, lags: int, reach: list[list[range]], margin: float
) -> list[list[Correlation]]:
    """For each output, the correlations to draw, with the bounds that independence would give."""
    samples, rows = e.shape[1], []
    near = np.arange(-lags, lags + 1)
    for name, own in zip(model.output_names, e, strict=True):
        auto = _correlation(own, own, near)
        row = [
            Correlation(name, None, near[lags + 1 :], auto[lags + 1 :], margin / math.sqrt(samples))
        ]
        for other, signal, ranges in zip(model.input_names, u, reach, strict=True):
            shown = np.arange(-lags, min(ranges[-1].stop, samples))
            variance = max(auto @ _correlation(signal, signal, near), _LEAST_VARIANCE) / samples
            row.append(
                Correlation(
                    name,
                    other,
                    shown,
                    _correlation(own, signal, shown),
                    margin * math.sqrt(variance),
                )
            )
        rows.append(row)
    return rows


def _correlation(now: Array, past: Array, lags: Array) -> Array:
    pair = np.array([now - now.mean(), past - past.mean()])
    pair /= row_norms(pair)[:, None]
    return np.asarray(correlate(*pair)[len(now) - 1 + lags])
