"""Tests of what a model leaves unexplained."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from scipy.signal import correlate

from sysid.algebra.least_squares import row_norms
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.frequency import Measured
from sysid.data.record import references_of
from sysid.diagnostics.residuals import Residuals
from sysid.display import Displayed, Section, Table
from sysid.errors import DataError
from sysid.model import Model
from sysid.model.base import FittedModel, estimate_of, sampled_for, source_of
from sysid.model.estimate import TWO_STAGE
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import distrusted
from sysid.model.uncertainty import quantile
from sysid.plots.traces import Correlation, plot_correlations
from sysid.preprocess.faults.screen import Outliers, without

_LEAST_VARIANCE = 0.1  # Bartlett's sum, cut short, can come out near zero or below


@dataclass(frozen=True, eq=False, repr=False)
class ResidualCheck(Displayed):
    """The result of `check_residuals`. Prints as a table.

    Attributes
    ----------
    white_pvalue, independent_pvalue, linear_pvalue
        How likely a right model is to leave this much structure. The last two are 1 without inputs.
    level
        The share of right models that each test passes.
    """

    white_pvalue: float
    independent_pvalue: float
    level: float
    _correlations: list[list[Correlation]]
    linear_pvalue: float = 1.0
    _drivers: str = "inputs"

    @property
    def white(self) -> bool:
        """Whether the residuals are unrelated to their own past, so the noise model will do."""
        return self.white_pvalue > 1 - self.level

    @property
    def independent(self) -> bool:
        """Whether the residuals are unrelated to past inputs, so that the plant model will do."""
        return self.independent_pvalue > 1 - self.level

    @property
    def linear(self) -> bool:
        """Whether the residuals show no static curve on an input or an output."""
        return self.linear_pvalue > 1 - self.level

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw the autocorrelation of the residuals, and their correlation with each input."""
        return plot_correlations(self._correlations, ax)

    def _sections(self) -> list[Section]:
        tests = [
            ("white", self.white, self.white_pvalue, "the noise model misses something"),
            (
                f"independent of past {self._drivers}",
                self.independent,
                self.independent_pvalue,
                "the plant model misses something",
            ),
            (
                "free of static curves",
                self.linear,
                self.linear_pvalue,
                "see HammersteinWiener and NARX",
            ),
        ][: None if len(self._correlations[0]) > 1 else 1]
        rows = [
            (name, "yes" if ok else "no", f"{p:.2g}", "" if ok else hint)
            for name, ok, p, hint in tests
        ]
        return [Table(("The residuals are", "", "p-value", ""), rows, "<<><")]


def check_residuals(
    model: Model | NonlinearModel,
    data: Data,
    *,
    lags: int | None = None,
    level: float = 0.95,
    outliers: Outliers = "set_aside",
) -> ResidualCheck:
    """Test whether the one-step errors are white, independent of past inputs, and free of curves.

    The first two tests regress the errors on `lags` past values, by default up to 20, and for
    inputs as many again around the delay. The third regresses them on what the squares and cubes
    of the signals would add. Feedback makes only later inputs depend on the errors, so it
    disturbs none. All allow for the uncertainty of the parameters, on the data that the model was
    fitted to and on fresh data. The errors of a two-stage fit are tested against the
    record's references in the place of its inputs. `outliers` is as for `compare`.
    """
    if not isinstance(model, FittedModel):
        raise TypeError("check_residuals takes the model first and then the Data.")
    if isinstance(data, Measured):
        raise DataError("check_residuals needs a record in time. For a response, use compare.")
    model = sampled_for(model, data)
    source = source_of(model)
    estimate = estimate_of(model)
    margin = quantile(level)
    source.signals(data)
    set_aside = distrusted(data, [(source, estimate.report)], estimate.system.delays, outliers)
    signals = source.signals(without(data, set_aside) if set_aside else data)
    references, names = references_of(data)
    on_references = bool(names) and estimate.report.method == TWO_STAGE
    names = names if on_references else model.input_names
    drivers = "references" if on_references else "inputs"
    is_fresh = not source.includes(data)
    left = Residuals(model, *signals, is_fresh, lags, references if on_references else None)
    p_values = [1.0, 1.0, 1.0]
    if left.are_noisy:
        p_values = [left.test.whiteness(left.lags), left.independence(), 1.0]
        p_values[2] = 1.0 if on_references else left.linearity()[0]  # input noise would pass for it
    residuals = np.hstack(left.errors.residuals())
    inputs = np.hstack(left.inputs)
    correlations = _correlations(model, names, residuals, inputs, left.lags, left.reach, margin)
    return ResidualCheck(p_values[0], p_values[1], level, correlations, p_values[2], drivers)


def _correlations(
    model: FittedModel,
    names: Sequence[str],
    e: Array,
    u: Array,
    lags: int,
    reach: list[list[range]],
    margin: float,
) -> list[list[Correlation]]:
    """Each output's correlations to draw, with the bounds that independence would give."""
    samples, rows = e.shape[1], []
    near = np.arange(-lags, lags + 1)
    for name, own in zip(model.output_names, e, strict=True):
        auto = _correlation(own, own, near)
        bound = margin / math.sqrt(samples)
        row = [Correlation(name, None, near[lags + 1 :], auto[lags + 1 :], bound)]
        for other, signal, ranges in zip(names, u, reach, strict=True):
            shown = np.arange(-lags, min(ranges[-1].stop, samples))
            variance = max(auto @ _correlation(signal, signal, near), _LEAST_VARIANCE) / samples
            values = _correlation(own, signal, shown)
            row.append(Correlation(name, other, shown, values, margin * math.sqrt(variance)))
        rows.append(row)
    return rows


def _correlation(now: Array, past: Array, lags: Array) -> Array:
    pair = np.array([now - now.mean(), past - past.mean()])
    pair /= row_norms(pair)[:, None]
    return np.asarray(correlate(*pair)[len(now) - 1 + lags])
