"""The last check of a chosen model against its record: what to warn of, and what to point out."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.algebra.filters import on_channel
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import TINY, Array
from sysid.data.record import signals_of
from sysid.diagnostics.residuals import Residuals
from sysid.errors import (
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.estimation.scaling import Scaling
from sysid.model.base import estimate_of
from sysid.preprocess.feedback import Loop
from sysid.preprocess.first_order import reach_of
from sysid.progress import is_overdue
from sysid.selection.finalists import Finalist
from sysid.selection.steps import UNDETERMINED, Steps
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.space import SearchSpace

_UNCERTAIN = 0.1  # standard error over size: a 95 % band of ±20 % is too wide to design on
_DIFFERENT = 0.2  # the gap between two step responses at which it matters which is right
_AS_GOOD = 8.0  # a rival's score above the winner's, up to which it is a fiftieth as likely
_DEVIATIONS = 4  # standard errors, by which two models must differ for it to be no chance
_SHORTEST_SEASON = 6  # samples; a shorter one is a resonance like any other
_SEASONAL = 0.15  # the share of a sample that must return a season later, for it to be named
_REPEATS = 0.02  # of a response's variance, by which it may differ from itself a period later
_DOUBTFUL_DELAY = 2 / 3  # of that period; a delay so long might as well be a period longer


class FinalChecks:
    def __init__(self, space: SearchSpace, winner: Finalist, loops: Sequence[Loop]) -> None:
        self._space, self._winner, self._loops = space, winner, loops
        self._estimate = estimate_of(winner.model)
        self._system, self._inputs = self._estimate.system, space.problem.input_names
        self._scaling = Scaling(space.problem, self._estimate.report.initial)
        self._problem = self._scaling.apply(space.problem)
        self._delays = np.where(self._system.delays < 0, np.inf, self._system.delays).min(axis=0)

    def warnings(self) -> list[SysidWarning]:
        """The warnings of the winner's own fit, and those that only the search can give."""
        found = list(self._winner.warnings)
        if not self._inputs:
            return found
        if not any(isinstance(x, IdentifiabilityWarning) for x in found):
            found += [*self._uncertain()] or [*self._rivals()]
        found += [*self._doubtful_delays(), *self._instability()]
        if is_overdue() and any(isinstance(x, PoorFitWarning) for x in found):
            return found
        if curved := [*self._nonlinearity()]:  # the cause of any poor fit
            return [*(x for x in found if not isinstance(x, PoorFitWarning)), *curved]
        return found

    def _nonlinearity(self) -> Iterator[SysidWarning]:
        record = max(self._space.screened.records, key=len)
        try:
            residuals = Residuals(self._winner.model, *signals_of(record), is_fresh=False)
        except DataError:  # too few samples
            return
        if curved := residuals.curvature:
            yield of_curvature(curved)
        elif names := _listed(
            self._inputs, (x.is_closed and residuals.has_play(j) for j, x in enumerate(self._loops))
        ):
            yield PoorFitWarning(
                f"The response to {names} depends on the direction of its last move, as with a "
                "sticky valve, backlash or friction. A linear model takes that for lags or a "
                "resonance. Use moves that are large beside the play, or log the valve's position."
            )

    def notes(self) -> Iterator[str]:
        if absent := _listed(self._inputs, np.isinf(self._delays)):
            yield f"No effect was found of {absent}, so the model leaves that out."
        if self._estimate.report.initial == "zero":
            yield "The plant seems to have started cold: it had no input before the first sample."
        poles = self._system.poles()[0]
        if not self._space.family.constraints and (np.abs(poles - 1) < ROOT_ROUNDING).any():
            yield "The plant integrates, or has a lag that is too slow to settle in this record."
        yield from self._season()
        for name, (period, sign) in self._periods.items():
            yield (
                f"The input {name!r} repeats, so a delay that is {period} samples longer fits as "
                f"well{', with the opposite gain' * (sign < 0)}. The shortest was taken."
            )
        is_feedback = [
            x.moves_with_outputs and not (x.feeds_through or x.is_doubtful or declared)
            for x, declared in zip(self._loops, self._problem.declared, strict=True)
        ]
        if names := _listed(self._inputs, is_feedback):
            yield (
                f"The outputs move with {names} in the same sample. That was taken for feedback, "
                'and not for direct feedthrough. If no controller ran, give the Data loop="open".'
            )

    def _season(self) -> Iterator[str]:
        """A note on the season that a long autoregression shows in its late coefficients."""
        for result in self._winner.results:
            P = result.best.polynomial(("D" if self._inputs else "A", 0, 0))
            late = max(len(P) // 2, _SHORTEST_SEASON)
            if len(P) > late and P[late:].min() < -_SEASONAL:
                yield f"The noise model holds a season of {late + P[late:].argmin()} samples."

    # The step responses

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self._space.problem, self._estimate)

    def _uncertain(self) -> Iterator[SysidWarning]:
        shares, outputs = self._steps.uncertainty, self._problem.output_names
        if names := _listed(outputs, shares > UNDETERMINED):
            yield IdentifiabilityWarning(
                f"The record does not determine the step response of {names}, or shows none. Move "
                "the inputs further or for longer; in closed loop, move the setpoint."
            )
        elif names := _listed(outputs, shares > _UNCERTAIN):
            yield IdentifiabilityWarning(
                f"The step response of {names} is uncertain by {100 * shares.max():.0f} % (one "
                "standard error); step_plot shows the band. Larger or longer moves of the inputs "
                "would narrow it."
            )

    def _rivals(self) -> Iterator[SysidWarning]:
        """A warning if another structure is about as likely, and responds differently."""
        results = self._winner.results
        for k, result in enumerate(results):
            rows = slice(k, k + 1) if len(results) > 1 else slice(None)
            rivals = [x.layout.system(x.theta) for x, margin in result.rivals if margin < _AS_GOOD]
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
                f"The model is unstable, with a pole of modulus {modulus:.6g}, because no stable "
                "one fits as well. If you know the plant to be stable, give "
                "structures=[sysid.OE, sysid.BJ], or constraints=[sysid.Stable()]."
            )

    # The inputs

    @cached_property
    def _periods(self) -> dict[str, tuple[int, float]]:
        """The shift after which each periodic input repeats, and with which sign."""
        u = max(self._problem.experiments, key=lambda x: x.y.shape[1]).u
        periods = {}
        reach = reach_of(self._problem.experiments, from_rest=False)
        for j in np.flatnonzero(np.isfinite(self._delays)).tolist():
            signal = u[j]
            if self._system.radius() < 1:  # the plant smooths away the jitter of a limit cycle
                responses = self._system.simulated(on_channel(j, len(u), u[j]))
                loudest = (responses.std(axis=1) / self._scaling.y_size).argmax()
                signal = responses[loudest, min(self._steps.horizon, reach) :]
            if period := period_of(signal - signal.mean(), reach):
                periods[self._inputs[j]] = period
        return periods

    def _doubtful_delays(self) -> Iterator[SysidWarning]:
        for name, (period, _) in self._periods.items():
            if (delay := self._delays[self._inputs.index(name)]) > _DOUBTFUL_DELAY * period:
                yield IdentifiabilityWarning(
                    f"The delay of {name!r} is in doubt: it came out as {delay:.0f} samples, and "
                    f"the input repeats after {period}. Test with a longer period."
                )
        pairs = list(zip(self._loops, self._delays, strict=True))
        taken = {
            "direct feedthrough": [x.is_doubtful and not delay for x, delay in pairs],
            "feedback": [x.is_doubtful and not x.feeds_through for x, _ in pairs],
        }
        for cause, inputs in taken.items():
            if names := _listed(self._inputs, inputs):
                yield DataWarning(
                    f"The outputs move with {names} in the same sample. Feedthrough and feedback "
                    f'look alike here, and it was taken for {cause}. Give the Data loop="closed" '
                    'if a controller was running, and loop="open" if not.'
                )


def of_curvature(curved: str) -> PoorFitWarning:
    """The warning that a chosen linear model leaves this much to a static curve."""
    return PoorFitWarning(
        f"The plant seems nonlinear: {curved}, so this model's gain is only an average over the "
        "record. Use smaller moves, or try identify(data, structures=[sysid.BJ, sysid.SS, "
        "sysid.NARX, sysid.HammersteinWiener])."
    )


def contradiction(space: SearchSpace, constrained: Finalist, free: Finalist) -> SysidWarning | None:
    """Whether the best model without the constraints is clearly another."""
    steps = Steps(space.problem, estimate_of(free.model))
    gap = steps.gap(estimate_of(constrained.model).system, slice(None))
    gain, own = free.model.static_gain, constrained.model.static_gain
    differs = (gap > np.maximum(_UNCERTAIN, _DEVIATIONS * steps.uncertainty)).any()
    if gain and own and (steps.uncertainty < _UNCERTAIN).all():  # it may differ only much later
        margin = np.maximum(_DIFFERENT * np.abs(gain.value), _DEVIATIONS * np.array(gain.std_err))
        differs |= np.any(np.abs(np.nan_to_num(own.value) - np.nan_to_num(gain.value)) > margin)
    if not (differs or constrained.score > free.score + 2 * thresholds.CLOSE):
        return None
    return PoorFitWarning(
        f"The data contradict the constraints: without them, {free.model.structure!r} fits "
        "better or responds quite differently. Check their values, signs and units."
    )


def _listed(names: Sequence[str], chosen: Iterable[bool]) -> str:
    return ", ".join(map(repr, compress(names, chosen)))


def period_of(signal: Array, reach: int) -> tuple[int, float] | None:
    """The shift, within `reach`, after which a signal of zero mean repeats, and with which sign."""
    size = next_fast_len(2 * len(signal), real=True)
    lags = np.arange(min(reach, len(signal) // 2))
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
