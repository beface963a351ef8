"""A model in words and tables."""

import textwrap
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sysid.arrays import Array
from sysid.display import Section, Table
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.model.uncertainty import quantile
from sysid.model.wording import digits

WIDTH = 96  # characters, which a notebook cell shows without scrolling
_LEVEL = 0.95  # of the intervals

Body = Callable[[Estimate, Source, str], Iterable[Section]]
"""Writes the equations and the parameters, and places the closing lines that it is given."""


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
