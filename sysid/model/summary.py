"""A model in words and tables."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sysid.algebra.polynomials import ROOT_ROUNDING, without_integrators
from sysid.algebra.rational import Ratio
from sysid.algebra.unsampling import from_zero_order_hold
from sysid.arrays import Array
from sysid.display import Section, Table
from sysid.errors import StructureError
from sysid.model.estimate import Estimate, Report
from sysid.model.modes import described_modes
from sysid.model.source import Source
from sysid.model.uncertainty import quantile

WIDTH = 96  # characters, which a notebook cell shows without scrolling
_LEVEL = 0.95  # of the intervals

_FEWEST_DIGITS, _EXACT_DIGITS, _MOST_DIGITS = 3, 6, 9  # the second for a value with no error
_MAIN_MODES = 3  # of a sampled channel; faster ones seldom matter in a design


class Body(NamedTuple):
    """The parts of a summary that a kind of model writes."""

    overview: Iterable[Section]  # gains, time constants and dead times
    details: Iterable[Section]  # equations and parameters


def _heading(structure: object, source: Source) -> str:
    channels = f"outputs: {', '.join(source.output_names)}"
    channels += f"; inputs: {', '.join(source.input_names)}" if source.input_names else ""
    extent = "frequencies from {:.4g} to {:.4g}".format(*source.band) if source.band else "samples"
    return f"{structure!r}\n{channels}; dt = {source.dt:g}; {source.samples} {extent}"


def _remarks(report: Report) -> list[str]:
    notes = [*(f"Warning: {message}" for message in report.warnings), *report.notes]
    return [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes]


def sections(
    structure: object, estimate: Estimate, source: Source, criteria: str, body: Body
) -> list[Section]:
    """The whole summary, around the `body` that the model's kind writes."""
    closing = [] if source.band else [_levels(estimate, source)]
    closing += [criteria, *_method(estimate.report, is_in_time=not source.band)]
    lead = [_heading(structure, source), *body.overview, *_remarks(estimate.report)]
    return [*filter(None, lead), *body.details, "\n".join(closing)]


def parameter_table(estimate: Estimate) -> Table:
    """Each parameter with its standard error and its confidence interval."""
    shown = estimate.parametrisation.reported
    names = [estimate.parametrisation.names[k] for k in shown]
    values = estimate.theta[shown]
    errors = np.linalg.norm(estimate.root[shown], axis=1)
    rows = []
    for name, value, error in zip(names, values.tolist(), errors.tolist(), strict=True):
        margin = quantile(_LEVEL) * error
        limits = f"{digits(value - margin, error)} to {digits(value + margin, error)}"
        uncertainty = (f"± {error:.2g}", limits) if error else ("fixed", "")
        rows.append((name, digits(value, error), *uncertainty))
    return Table(("", "estimate", "std. error", f"{100 * _LEVEL:g} % interval"), rows, "<><<")


def _levels(estimate: Estimate, source: Source) -> str:
    def listed(values: Array) -> str:
        return ", ".join(f"{value:.5g}" for value in values)

    variances = estimate.noise_covariance.diagonal()
    line = f"Offset: {listed(estimate.offset)}; noise variance: {listed(variances)}"
    if estimate.drift[:, :1].any():
        line += f"; drift: {listed(estimate.drift[:, 0] / source.dt)}"
    return line


def _method(report: Report, is_in_time: bool) -> Iterator[str]:
    steps = []
    if report.arx_order is not None:
        steps.append(f"ARX order {report.arx_order}, {report.iterations} weighted step(s)")
    if report.starts:
        steps.append(f"{report.refinements} Gauss-Newton step(s), {report.starts} start(s)")
    yield f"{report.method}: {', '.join(steps)}"
    if not is_in_time:
        yield f"Stopped: {report.stop_reason}"
        yield from [
            "Neighbouring errors are correlated; the standard errors allow for it."
        ] * report.sandwich
        return
    yield f"Initial state: {report.initial}; stopped: {report.stop_reason}"
    if report.sandwich:
        yield "The residuals are coloured; the standard errors allow for it."


def digits(value: float, error: float) -> str:
    """The value as text, with enough digits to show two of its standard error."""
    digits = _EXACT_DIGITS
    if value and error:
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS)}g}".rstrip(".")


def with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:g}"
    return digits(value, error) + f" ± {error:.2g}" * bool(error)


def modes_with_errors(
    roots: Array, derivatives: Array, root: Array
) -> Iterator[tuple[bool, list[tuple[float, float]]]]:
    """Whether each is real, and its time constant, frequency and damping with their errors."""
    kept = roots.imag >= 0
    columns = np.array(list(described_modes(roots[kept], derivatives[:, kept], root).values()))
    for s, mode in zip(roots[kept], columns.T, strict=True):
        yield not s.imag, list(zip(*mode.reshape(2, -1).tolist(), strict=True))


def in_words(roots: Array, derivatives: Array, root: Array, of: str = "") -> Iterator[str]:
    """The time constants, frequencies and dampings of these roots in s, as phrases.

    They are poles, unless `of` says otherwise.
    """
    lags, others = [], []
    for is_real, (lag, frequency, damping) in modes_with_errors(roots, derivatives, root):
        is_unstable = lag[0] < 0 and not of
        if not is_real:
            pair = f"frequency {with_error(*frequency)} with damping {with_error(*damping)}"
            others.append(f"unstable poles of {pair}" if is_unstable else of + pair)
        elif is_unstable:
            others.append(f"unstable pole at s = {with_error(*frequency)}")
        else:
            lags.append(with_error(*lag))
    if lags:
        yield f"{of}time constant{'s' * (len(lags) > 1)} {', '.join(lags)}"
    yield from others


def of_sampled(estimate: Estimate, ratio: Ratio, dt: float, cell: tuple[int, int]) -> list[str]:
    """The dead time of one channel, its slowest modes, and any that are unstable."""
    own = ratio.roots().poles
    own = own[(np.abs(own - 1) >= ROOT_ROUNDING) & (own.imag >= 0) & (own != 0)]
    is_unstable = np.abs(own) > 1
    own = own[is_unstable | (own.imag > 0) | (own.real > 0)]
    own = own[np.argsort(np.abs(np.log(own)))]
    own = own[(np.arange(len(own)) < _MAIN_MODES) | (np.abs(own) > 1)]
    poles, derivatives = estimate.system.poles()
    index = [int(np.abs(poles - z).argmin()) for z in own]
    longest = estimate.report.longest_dead_times
    dead_time = with_limits(_dead_time(ratio, dt), longest[cell[0]][cell[1]] if longest else 0, dt)
    return [
        *_integrators(ratio, dt),
        *in_words(np.log(own) / dt, derivatives[:, index] / (own * dt), estimate.system_root),
        f"dead time {dead_time}",
    ]


def _integrators(ratio: Ratio, dt: float) -> Iterator[str]:
    rest, count = without_integrators(ratio.den)
    if count:
        gain = ratio.num.sum() / rest.sum() / dt**count
        yield f"integrates as {gain:.3g}/s{f'^{count}' * (count > 1)}"


def with_limits(dead_time: float, longest: float, dt: float) -> str:
    """A dead time as text, with its limits if the `longest` that the data allow is known.

    A response that takes so long to show could as well have begun that much earlier.
    """
    if not longest:
        return f"{dead_time:.3g}"
    first, upper = sorted([dead_time, longest])
    lower = max(first - max(upper - first, dt), 0)
    return f"{dead_time:.3g} (the data allow {lower:.3g} to {upper:.3g})"


def _dead_time(ratio: Ratio, dt: float) -> float:
    """The channel's dead time, without the sample that the hold takes."""
    try:
        return from_zero_order_hold(ratio, dt).dead_time
    except StructureError:
        return max(ratio.delay - 1, 0) * dt
