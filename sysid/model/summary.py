"""A model in words and tables."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import ROOT_ROUNDING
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

Body = Callable[[Estimate, Source, str], Iterable[Section]]
"""Writes the equations and the parameters, and places the closing lines that it is given."""
_FEWEST_DIGITS, _EXACT_DIGITS, _MOST_DIGITS = 3, 6, 9  # the second for a value with no error
_MAIN_MODES = 3  # of a sampled channel; faster ones seldom matter in a design


def _heading(structure: object, source: Source) -> str:
    channels = f"outputs: {', '.join(source.output_names)}"
    channels += f"; inputs: {', '.join(source.input_names)}" if source.input_names else ""
    extent = "frequencies from {:.4g} to {:.4g}".format(*source.band) if source.band else "samples"
    return f"{structure!r}\n{channels}; dt = {source.dt:g}; {source.samples} {extent}"


def _remarks(report: Report) -> list[str]:
    notes = [*report.notes, *(f"Warning: {message}" for message in report.warnings)]
    return [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes]


def sections(
    structure: object, estimate: Estimate, source: Source, criteria: str, body: Body
) -> list[Section]:
    """The whole summary, around the `body` that the model's kind writes."""
    closing = [] if source.band else [_levels(estimate, source)]
    closing += [criteria, *_method(estimate.report, is_in_time=not source.band)]
    own = body(estimate, source, "\n".join(closing))
    return [_heading(structure, source), *own, *_remarks(estimate.report)]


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
    """The time constants, frequencies and dampings of these roots in s, as phrases."""
    modes = list(modes_with_errors(roots, derivatives, root))
    if lags := [with_error(*mode[0]) for is_real, mode in modes if is_real]:
        yield f"{of}time constant{'s' * (len(lags) > 1)} {', '.join(lags)}"
    for is_real, (_, frequency, damping) in modes:
        if not is_real:
            yield f"{of}frequency {with_error(*frequency)} with damping {with_error(*damping)}"


def of_sampled(system: System, root: Array, ratio: Ratio, dt: float) -> list[str]:
    """The dead time and the slowest modes of one channel."""
    own = ratio.roots().poles
    is_integrator = np.abs(own - 1) < ROOT_ROUNDING
    own = own[~is_integrator & (own.imag >= 0) & ((own.imag > 0) | (own.real > 0))]
    own = own[np.argsort(np.abs(np.log(own)))][:_MAIN_MODES]
    poles, derivatives = system.poles()
    index = [int(np.abs(poles - z).argmin()) for z in own]
    return [
        f"dead time {_dead_time(ratio, dt):.3g}",
        *["integrates"] * bool(is_integrator.any()),
        *in_words(np.log(own) / dt, derivatives[:, index] / (own * dt), root),
    ]


def _dead_time(ratio: Ratio, dt: float) -> float:
    """The channel's dead time, without the sample that the hold takes."""
    try:
        return from_zero_order_hold(ratio, dt).dead_time
    except StructureError:
        return max(ratio.delay - 1, 0) * dt
