"""The last check of a chosen model against its record: what to warn of, and what to point out."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import TINY, Array
from sysid.candidates import thresholds
from sysid.candidates.loop import Loop
from sysid.candidates.survey import Brief
from sysid.diagnostics.excitation import poor_inputs
from sysid.errors import (
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.model.linear import estimate_of
from sysid.selection.finalists import Finalist
from sysid.selection.steps import UNDETERMINED, Steps
from sysid.solvers.scaling import Scaling

_UNCERTAIN = 0.1  # standard error over size: a 95 % band of ±20 % is too wide to design on
_DIFFERENT = 0.2  # the gap between two step responses at which it matters which is right
_AS_GOOD = 6.0  # a rival's score above the winner's, up to which it is a twentieth as likely
_FIRST_ORDER = 3  # what a lag with a dead time has to determine
_REPEATS = 0.02  # of a response's variance, by which it may differ from itself a period later
_DOUBTFUL_DELAY = 2 / 3  # of that period; a delay so long might as well be a period longer


class Verdict:
    def __init__(self, brief: Brief, winner: Finalist, loops: Sequence[Loop]) -> None:
        self._winner, self._loops, self._estimate = winner, loops, estimate_of(winner.model)
        self._brief = brief
        self._system, self._scaling = self._estimate.system, Scaling(brief.problem, "estimate")
        scaling = Scaling(brief.problem, self._estimate.report.initial)
        self._problem, self._inputs = scaling.apply(brief.problem), brief.problem.input_names
        self._samples = max(x.y.shape[1] for x in self._problem.experiments)
        self._delays = np.where(self._system.delays < 0, np.inf, self._system.delays).min(axis=0)
        self._has_free_choice = brief.family.letters(True) and brief.family.letters(False)

    def warnings(self) -> list[SysidWarning]:
        """The fit's own warnings about orders are replaced, because the user did not choose those."""
        own = self._winner.warnings
        found: list[SysidWarning] = [x for x in own if isinstance(x, DataWarning)]
        if self._inputs:
            found += [*self._poor_inputs()] or [*self._uncertain()] or [*self._rivals()]
            found += [*self._doubtful_delays(), *self._instability()]
        if any(isinstance(x, PoorFitWarning) for x in own):
            found.append(
                PoorFitWarning(
                    "A high-order ARX model predicts this record clearly better than any candidate, so "
                    "this model misses something. The plant may be nonlinear, of very high order, or "
                    "have changed during the record. Look at compare and check_residuals."
                )
            )
        elif len(found) == sum(isinstance(x, DataWarning) for x in own):
            found += [
                x for x in own if isinstance(x, StabilityWarning) and not self._has_free_choice
            ]
        return found

    def notes(self) -> Iterator[str]:
        names = [
            repr(x) for x, delay in zip(self._inputs, self._delays, strict=True) if delay == np.inf
        ]
        if names:
            yield f"No effect was found of {', '.join(names)}, so the model leaves that out."
        if self._estimate.report.initial == "zero":
            yield "The plant seems to have started cold: at rest with no input, until the first sample."
        if (np.abs(self._system.poles()[0] - 1) < ROOT_ROUNDING).any():
            yield "The plant integrates, or has a lag that is too slow to settle within this record."
        for name, (period, sign) in self._periods.items():
            yield (
                f"The input {name!r} repeats, so a delay that is {period} samples longer fits as "
                f"well{', with the opposite gain' * (sign < 0)}. The shortest was taken."
            )
        for name, loop, delay in zip(self._inputs, self._loops, self._delays, strict=True):
            if loop.moves_with_outputs and not (loop.feeds_through or loop.is_doubtful):
                yield (
                    f"The input {name!r} moves with the outputs of the same sample. That was taken "
                    "for feedback, and not for direct feedthrough."
                )

    # The step responses

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self._brief.problem, self._estimate)

    def _uncertain(self) -> Iterator[SysidWarning]:
        for name, share in zip(self._problem.output_names, self._steps.uncertainty, strict=True):
            if share > UNDETERMINED:
                yield IdentifiabilityWarning(
                    f"The record does not determine how {name!r} responds to the inputs, or whether "
                    "it does. Move them further or for longer; in closed loop, move the setpoint."
                )
            elif share > _UNCERTAIN:
                yield IdentifiabilityWarning(
                    f"The step response of {name!r} is uncertain by {100 * share:.0f} % (one "
                    "standard error); step_plot shows the band. Larger or longer moves of the "
                    "inputs would narrow it."
                )

    def _rivals(self) -> Iterator[SysidWarning]:
        """The standard errors hold for one structure, and another may be as likely."""
        surveys = self._winner.surveys
        for k, survey in enumerate(surveys):
            rows = slice(k, k + 1) if len(surveys) > 1 else slice(None)
            rivals = [x.layout.system(x.theta) for x, margin in survey.rivals if margin < _AS_GOOD]
            gaps = [self._steps.gap(x, rows) for x in rivals]
            if (gap := np.max(gaps, initial=0)) > _DIFFERENT:
                names = ", ".join(map(repr, self._problem.output_names[rows]))
                yield IdentifiabilityWarning(
                    f"Another structure fits about as well, and its step response of {names} "
                    f"differs by {100 * gap:.0f} %, which the standard errors do not show. Record "
                    "for longer, or add what you know of the plant as constraints."
                )

    def _instability(self) -> Iterator[SysidWarning]:
        if (modulus := self._system.radius()) > 1 + ROOT_ROUNDING:
            yield StabilityWarning(
                f"The model is unstable, with a pole of modulus {modulus:.4g}, because no stable "
                "one fits as well. If you know the plant to be stable, give "
                "structures=[sysid.OE, sysid.BJ]."
            )

    # The inputs

    def _poor_inputs(self) -> Iterator[SysidWarning]:
        arx = self._problem.arx(self._problem.first_arx_order())
        for poor in poor_inputs(self._problem, arx, [_FIRST_ORDER] * len(self._inputs)):
            if len(poor.inputs) > 1:
                yield poor.warning
            else:
                yield IdentifiabilityWarning(
                    f"The input {self._inputs[poor.inputs[0]]!r} excites too little: one frequency "
                    "cannot tell a delay from a lag, or a gain from either. Use steps or a random "
                    "binary signal."
                )

    @cached_property
    def _periods(self) -> dict[str, tuple[int, float]]:
        """For each input that repeats, the shift after which it does, and with which sign."""
        u, periods = max(self._problem.experiments, key=lambda x: x.y.shape[1]).u, {}
        reach = min(self._samples // thresholds.PARTS, thresholds.MAX_DELAY)
        for j in np.flatnonzero(np.isfinite(self._delays)):
            drive = np.where(np.arange(len(u))[:, None] == j, u, 0) * self._scaling.u_size[:, None]
            signal = u[j]
            if self._system.radius() < 1:
                responses = self._system.simulated(drive) / self._scaling.y_size[:, None]
                signal = responses[
                    responses.std(axis=1).argmax(), min(self._steps.horizon, reach) :
                ]
            if period := _period(signal - signal.mean(), reach):
                periods[self._inputs[j]] = period
        return periods

    def _doubtful_delays(self) -> Iterator[SysidWarning]:
        for name, loop, delay in zip(self._inputs, self._loops, self._delays, strict=True):
            if name in self._periods and delay > _DOUBTFUL_DELAY * self._periods[name][0]:
                yield IdentifiabilityWarning(
                    f"The delay of {name!r} is in doubt: it came out as {delay:.0f} samples, and the "
                    f"input repeats after {self._periods[name][0]}. Test with a longer period."
                )
            if loop.is_doubtful and not (loop.feeds_through and delay):
                taken = "direct feedthrough" if loop.feeds_through else "feedback"
                yield DataWarning(
                    f"The input {name!r} moves with the outputs of the same sample. Feedthrough and "
                    f"feedback look alike here, and it was taken for {taken}. Give "
                    'focus="prediction" if a controller was running, and focus="simulation" if not.'
                )


def _period(signal: Array, reach: int) -> tuple[int, float] | None:
    size, lags = next_fast_len(2 * len(signal), real=True), np.arange(min(reach, len(signal) // 2))
    products = irfft(np.abs(rfft(signal, size)) ** 2, size)[lags]
    energies = np.cumsum(signal**2)[-1 - lags] * np.cumsum(signal[::-1] ** 2)[-1 - lags]
    correlations = products / np.sqrt(energies + TINY)
    is_alike = correlations**2 > 1 - _REPEATS
    has_differed = np.logical_or.accumulate(correlations < 0)
    for start in np.flatnonzero(is_alike & has_differed)[:1]:
        stop = start + np.r_[is_alike[start:], False].argmin()
        lag = int(start + np.abs(correlations[start:stop]).argmax())
        return lag, float(np.sign(correlations[lag]))
    return None
