"""A model in words and tables."""

import textwrap
from collections.abc import Iterator
from itertools import product

import numpy as np

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array
from sysid.display import Section, Table
from sysid.model.estimate import Estimate, Report
from sysid.model.modes import modes, static_gain
from sysid.model.source import Source
from sysid.model.uncertainty import quantile
from sysid.model.wording import digits, formula, of_continuous, of_sampled, with_error
from sysid.structures.continuous.system import ContinuousSystem
from sysid.structures.hammerstein.curves import Curve
from sysid.structures.state_space.system import StateSpaceSystem

_WIDTH = 96  # characters, which a notebook cell shows without scrolling
_LEVEL = 0.95  # of the intervals


def _heading(structure: object, source: Source) -> str:
    channels = f"outputs: {', '.join(source.output_names)}"
    channels += f"; inputs: {', '.join(source.input_names)}" if source.input_names else ""
    extent = "frequencies from {:.4g} to {:.4g}".format(*source.band) if source.band else "samples"
    return f"{structure!r}\n{channels}; dt = {source.dt:g}; {source.samples} {extent}"


def _remarks(report: Report) -> list[str]:
    notes = [*report.notes, *(f"Warning: {message}" for message in report.warnings)]
    return [textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes]


def nonlinear_sections(
    structure: object, linear: Estimate, source: Source, curves: dict[str, Curve], parameters: Table
) -> list[Section]:
    layout = linear.system.in_polynomials().layout
    lines = [
        f"y = output_map(B/F input_map(u) + offset) + {'C/D e' if layout.has_noise_model else 'e'}"
    ]
    lines += [f"  {x}" for x in _polynomials(linear, linear.system.in_polynomials())]
    for name, curve in curves.items():
        if curve.is_flexible:
            knots = ", ".join(f"{x:.4g}" for x in curve.knots)
            lines.append(f"  The values of the map of {name} are at {knots}")
    closing = [*_channels(linear, source), _levels(linear, source), *_method(linear.report, True)]
    of_block = "\n".join(["The linear block:", *closing])
    return [
        _heading(structure, source),
        "\n".join(lines),
        parameters,
        of_block,
        *_remarks(linear.report),
    ]


def sections(structure: object, estimate: Estimate, source: Source, criteria: str) -> list[Section]:
    report = estimate.report
    closing = [_levels(estimate, source)] * (not source.band)
    closing += [criteria, *_method(report, is_in_time=not source.band)]
    if isinstance(estimate.system, StateSpaceSystem):
        body = [*_in_state_space(estimate, source), "\n".join(closing)]
    elif isinstance(estimate.system, ContinuousSystem):
        formulas = _in_continuous_time(estimate, estimate.system, source)
        body = ["\n".join(formulas), _parameters(estimate), "\n".join(closing)]
    else:
        equations = "\n".join(_equations(estimate, estimate.system.in_polynomials()))
        body = [
            equations,
            _parameters(estimate),
            "\n".join([*_channels(estimate, source), *closing]),
        ]
    return [_heading(structure, source), *body, *_remarks(report)]


def _in_state_space(estimate: Estimate, source: Source) -> Iterator[Section]:
    """The matrices depend on the basis, so the modes and the gains stand in for them."""
    system, root = estimate.system, estimate.system_root
    driven = " + B u" * bool(source.input_names)
    direct = " + D u" * (0 in system.delays)
    yield f"x⁺ = A x{driven} + K e\ny{' - offset' * bool(estimate.offset.any())} = C x{direct} + e"
    table = modes(system, root, source.dt)
    names = ("time_constant", "frequency", "damping")
    columns = [map(with_error, table[x], table[f"{x}_std_err"]) for x in names]
    rows = [(str(k), *row) for k, row in enumerate(zip(*columns, strict=True), 1)]
    yield Table(
        ("mode", "time constant", "frequency, rad per unit of time", "damping"), rows, "<<<<"
    )
    if system.radius() > 1 + ROOT_ROUNDING:
        yield "The plant is unstable: a mode with a negative time constant grows."
    elif source.input_names:
        by_output = zip(source.output_names, *static_gain(system, root), strict=True)
        gains = [(name, *map(with_error, values, errors)) for name, values, errors in by_output]
        yield Table(("static gain", *source.input_names), gains, "<" * len(gains[0]))
    dead_times = np.maximum(system.delays.max(axis=0) - 1, 0) * source.dt
    if source.input_names:
        pairs = zip(source.input_names, dead_times, strict=True)
        yield f"Dead time: {', '.join(f'{x:g} from {name}' for name, x in pairs)}"


def _in_continuous_time(
    estimate: Estimate, system: ContinuousSystem, source: Source
) -> Iterator[str]:
    noise, root = system.layout.noise, estimate.system_root
    left = "y - offset" if estimate.offset.any() else "y"
    orders = (", ".join(map(str, noise.orders[x].diagonal())) for x in "CD")
    of_noise = "C/D e, where the data chose nc = {} and nd = {}".format(*orders)
    yield f"{left} = G u + {of_noise if noise.size else 'e'}"
    for (i, j), channel in system.channels.items():
        yield f"\nFrom {source.input_names[j]} to {source.output_names[i]}:"
        yield f"  G = {formula(system, root, (i, j)) if channel.gain else 0}"
        yield from (f"  {x}" for x in of_continuous(system, root, (i, j)) if channel.gain)


def _equations(estimate: Estimate, system: PolynomialSystem) -> list[str]:
    layout = system.layout
    A, B, C, D, F = (bool(layout.terms_of(letter)) for letter in "ABCDF")
    noises = {(True, True): "C/D e", (True, False): "C e", (False, True): "1/D e"}
    noise = "v" if layout.free_noise else noises.get((C, D), "e")
    plant = ("B/F u + " if F else "B u + ") if B else ""
    if estimate.offset.any():
        left = "A (y - offset)" if A else "y - offset"
    else:
        left = "A y" if A else "y"
    lines = [f"{left} = {plant}{noise}"]
    if layout.free_noise:
        lines.append(f"  v is autoregressive, of order {layout.degree['D']}")
    if layout.outputs == 1:
        lines += [f"  {line}" for line in _polynomials(estimate, system)]
    return lines


def _polynomials(estimate: Estimate, system: PolynomialSystem) -> Iterator[str]:
    layout, values = system.layout, system.coefficients
    errors = np.linalg.norm(estimate.system_root, axis=1)
    for term in layout.terms_of("ABCF" if layout.free_noise else "ABCDF"):
        text = "" if term.letter == "B" else "1"
        for lag, value, error in zip(
            term.lags, values[term.place], errors[term.place], strict=True
        ):
            if text:
                text += " - " if value < 0 else " + "
            elif value < 0:
                text = "-"
            text += digits(abs(value), error) + (f" q^-{lag}" if lag else "")
        yield f"{term.letter}{layout.suffix(term.entry)} = {text}"


def _parameters(estimate: Estimate) -> Table:
    shown = estimate.parametrisation.reported
    names = [estimate.parametrisation.names[k] for k in shown]
    return parameter_table(
        names, estimate.theta[shown], np.linalg.norm(estimate.root[shown], axis=1)
    )


def parameter_table(names: list[str], values: Array, errors: Array) -> Table:
    rows = []
    for name, value, error in zip(names, values.tolist(), errors.tolist(), strict=True):
        margin = quantile(_LEVEL) * error
        limits = f"{digits(value - margin, error)} to {digits(value + margin, error)}"
        uncertainty = (f"± {error:.2g}", limits) if error else ("fixed", "")
        rows.append((name, digits(value, error), *uncertainty))
    return Table(("", "estimate", "std. error", f"{100 * _LEVEL:g} % interval"), rows, "<><<")


def _channels(estimate: Estimate, source: Source) -> Iterator[str]:
    system, root = estimate.system, estimate.system_root
    if not source.input_names:
        return
    (gain, error) = static_gain(system, root)
    ratios = system.ratios()
    for i, j in product(*map(range, gain.shape)):
        between = f"{source.input_names[j]} to {source.output_names[i]}"
        if system.radius() < 1 - ROOT_ROUNDING:
            value = digits(gain[i, j], error[i, j])
            yield f"Static gain from {between}: {value} ± {error[i, j]:.2g}"
        else:
            yield f"From {between}:{'' if ratios[i][j].num.any() else ' no effect'}"
        if ratios[i][j].num.any():
            words = "; ".join(of_sampled(system, root, ratios[i][j], source.dt))
            yield textwrap.fill(words, _WIDTH, initial_indent="  ", subsequent_indent="  ")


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
