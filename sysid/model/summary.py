"""A model in words and tables."""

import math
import textwrap
from itertools import product

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import plant_radius
from sysid.display import Section, Table
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.model.uncertainty import quantile, static_gain


def sections(structure: object, estimate: Estimate, source: Source, criteria: str) -> list[Section]:
    report = estimate.report
    channels = f"outputs: {', '.join(source.output_names)}"
    channels += f"; inputs: {', '.join(source.input_names)}" if source.input_names else ""
    heading = [repr(structure), f"{channels}; dt = {source.dt:g}; {source.samples} samples"]
    notes = [*report.notes, *(f"Warning: {message}" for message in report.warnings)]
    return [
        "\n".join(heading),
        "\n".join(_equations(estimate)),
        _parameters(estimate),
        "\n".join([*_levels(estimate, source), criteria, *_method(report)]),
        *(textwrap.fill(note, 96, break_on_hyphens=False) for note in notes),
    ]


def _digits(value: float, error: float) -> str:
    """Enough digits to show two of the standard error."""
    digits = (
        2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        if value and error
        else 6
    )
    return f"{value:#.{min(max(digits, 3), 9)}g}".rstrip(".")


def _equations(estimate: Estimate) -> list[str]:
    layout = estimate.layout
    A, B, C, D, F = (bool(layout.terms_of(letter)) for letter in "ABCDF")
    noise = (
        "v" if layout.free_noise else "C/D e" if C and D else "C e" if C else "1/D e" if D else "e"
    )
    plant = ("B/F u + " if F else "B u + ") * B
    centred = "y - offset" if estimate.offset.any() else "y"
    left = centred if not A else f"A ({centred})" if estimate.offset.any() else "A y"
    lines = [f"{left} = {plant}{noise}"]
    if layout.free_noise:
        lines.append(f"  v is autoregressive, of order {layout.degree['D']}")
    if layout.outputs == 1:
        lines += [f"  {line}" for line in _polynomials(estimate, layout)]
    return lines


def _polynomials(estimate: Estimate, layout: Layout) -> list[str]:
    lines, errors = [], np.linalg.norm(estimate.root, axis=1)
    for term in layout.terms_of("ABCF" if layout.free_noise else "ABCDF"):
        text = "" if term.letter == "B" else "1"
        for lag, value, error in zip(
            term.lags, estimate.theta[term.place], errors[term.place], strict=True
        ):
            sign = (" - " if value < 0 else " + ") if text else "-" * int(value < 0)
            text += sign + _digits(abs(value), error) + (f" q^-{lag}" if lag else "")
        lines.append(f"{term.letter}{layout.suffix(term.entry)} = {text}")
    return lines


def _parameters(estimate: Estimate) -> Table:
    rows = []
    for k in estimate.layout.reported:
        value, error = estimate.theta[k], float(np.linalg.norm(estimate.root[k]))
        limits = " to ".join(_digits(value + s * quantile(0.95) * error, error) for s in (-1, 1))
        uncertainty = (f"± {error:.2g}", limits) if error else ("fixed", "")
        rows.append((estimate.layout.names[k], _digits(value, error), *uncertainty))
    return Table(("", "estimate", "std. error", "95 % interval"), rows, "<><<")


def _levels(estimate: Estimate, source: Source) -> list[str]:
    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.5g}" for value in values)

    lines = []
    if source.input_names and plant_radius(estimate.layout.polynomials(estimate.theta)) < 1 - 1e-7:
        gain, error = static_gain(estimate)
        error[error < 1e-12 * np.abs(gain)] = 0
        for i, j in product(*map(range, gain.shape)):
            lines.append(
                f"Static gain from {source.input_names[j]} to {source.output_names[i]}: "
                f"{_digits(gain[i, j], error[i, j])} ± {error[i, j]:.2g}"
            )
    variances = estimate.noise_covariance.diagonal()
    line = f"Offset: {listed(estimate.offset)}; noise variance: {listed(variances)}"
    return [
        *lines,
        line
        + (
            f"; drift: {listed(estimate.drift[:, 0] / source.dt)}"
            if estimate.drift[:, :1].any()
            else ""
        ),
    ]


def _method(report: Report) -> list[str]:
    steps = []
    if report.arx_order is not None:
        steps.append(f"ARX order {report.arx_order}, {report.iterations} weighted step(s)")
    if report.starts:
        steps.append(f"{report.refinements} Gauss-Newton step(s), {report.starts} start(s)")
    lines = [
        f"{report.method}: {', '.join(steps)}",
        f"Initial state: {report.initial}; stopped: {report.stop_reason}",
    ]
    return (
        lines + ["The residuals are coloured; the standard errors allow for it."] * report.sandwich
    )
