"""Bode, step and pole-zero plots with confidence regions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np
from control import ControlPlot
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.model.uncertainty import as_points, quantile
from sysid.plots import curves
from sysid.plots.canvas import Canvas
from sysid.plots.systems import LabelledSystem, ModelOrSystem, labelled_systems

_CROWDED = 0.06  # from z = 1, which is about the width of a marker


def bode_plot(
    *models: ModelOrSystem,
    omega: ArrayLike | None = None,
    level: float = 0.95,
    noise: bool = False,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> ControlPlot:
    """Draw the frequency response of each model, with pointwise confidence bands.

    The units follow ``freqplot.dB``, ``freqplot.Hz`` and ``freqplot.deg`` in
    ``control.config.defaults``.

    Parameters
    ----------
    *models : Model, FrequencyData or python-control system
        A measured response is drawn as points, with error bars.
    omega : array_like, optional
        Frequencies in radians per unit of time, or their two limits.
    level : float
        The confidence level of the bands.
    noise : bool
        Draw the root of each output's noise spectrum, and the phase of H; always so for a time
        series. A plain system is drawn as it is.
    labels : sequence of str, optional
    ax : array of Axes, optional
        Magnitude above phase for each output, and a column for each input.
    """
    dB, Hz, deg = (control.config.defaults[f"freqplot.{name}"] for name in ("dB", "Hz", "deg"))
    systems = _labelled(models, labels, level, noise)
    grid = curves.frequency_grid(systems, omega)
    # Whatever can fail comes before the figure is opened.
    bands = [curves.frequency_bands(labelled, grid, level) for labelled in systems]
    guide = next((x for x, own in zip(bands, systems, strict=True) if own.is_model), None)
    outputs, inputs = _names(systems)
    canvas = Canvas(ax, 2 * len(outputs), len(inputs), height=2.2 if len(outputs) == 1 else 1.8)
    lines = []
    for k, (frequencies, magnitude, phase) in enumerate(bands):
        x = frequencies / (2 * np.pi if Hz else 1)
        is_measured = systems[k].is_measured
        if is_measured and guide and len(guide[0]) and len(x):
            phase = curves.beside(phase, frequencies, guide[2], guide[0])
        for i, j in np.ndindex(len(outputs), len(inputs)):
            limits = [np.where(limit[i, j] > 0, limit[i, j], np.nan) for limit in magnitude]
            gains = np.array(limits)
            angles = np.array([limit[i, j] for limit in phase])
            shown = (20 * np.log10(gains) if dB else gains, np.degrees(angles) if deg else angles)
            for row, (centre, lower, upper) in enumerate(shown, 2 * i):
                draw = canvas.points if is_measured else canvas.curve
                line = draw((row, j), x, (centre, lower, upper), canvas.colour(k))
        lines.append(line)
    for (row, j), axes in np.ndenumerate(canvas.axes):
        is_phase = row % 2 == 1
        axes.set(xscale="log", xmargin=0)
        if not (is_phase or dB):
            _log_scale(axes)
        elif not is_phase:
            _keep_lines_visible(axes, 40)
        elif deg:
            axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 9, 10]))
        unit = f"Phase [{'deg' if deg else 'rad'}]" if is_phase else "Magnitude" + " [dB]" * dB
        title = "" if is_phase else f"{inputs[j]} → {outputs[row // 2]}"
        canvas.label((row, j), y=unit * (j == 0), title=title)
        canvas.label((-1, j), x=f"Frequency [{'Hz' if Hz else 'rad/s'}]")
    noise = noise or any(labelled.shows_noise for labelled in systems)
    title = "Noise spectrum, as amplitude" if noise else "Frequency response"
    return _finish(canvas, lines, systems, title, level)


def _log_scale(axes: Any) -> None:
    values = _drawn(axes)
    if values.size:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        low = max(low, values.min() / 100)
        high = min(high, values.max() * 100)
        widen = max(np.sqrt(101 * low / high), 1)  # two decades always hold two labels
        axes.set_ylim(low / widen, high * widen)


def _keep_lines_visible(axes: Any, margin: float) -> None:
    """Stop a very wide band from flattening the lines."""
    if (values := _drawn(axes)).size:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))


def _drawn(axes: Any) -> Array:
    values = np.concatenate([line.get_ydata() for line in axes.lines])
    return np.asarray(values[np.isfinite(values)])


def step_plot(
    *models: ModelOrSystem,
    horizon: float | None = None,
    level: float = 0.95,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> ControlPlot:
    """Draw the response of each model to a unit step, with pointwise confidence bands.

    `horizon` is the final time, by default when the slowest model has settled. `ax` has a row for
    each output and a column for each input. The rest is as for `bode_plot`.
    """
    systems = _labelled(models, labels, level, noise=False)
    if any(labelled.shows_noise for labelled in systems):
        raise StructureError("A time series has no step response; bode_plot draws its spectrum.")
    end = curves.settling_time(systems) if horizon is None else as_points(horizon, "horizon").max()
    bands = [curves.step_band(labelled, end, level) for labelled in systems]
    outputs, inputs = _names(systems)
    canvas = Canvas(ax, len(outputs), len(inputs))
    lines = []
    for k, labelled in enumerate(systems):
        time, (centre, lower, upper) = bands[k]
        style = "default" if labelled.is_continuous else "steps-post"
        for i, j in np.ndindex(len(outputs), len(inputs)):
            line = canvas.line((i, j), time, centre[i, j], color=canvas.colour(k), drawstyle=style)
            canvas.band((i, j), time, lower[i, j], upper[i, j], color=canvas.colour(k), step="post")
        lines.append(line)
    for (i, j), axes in np.ndenumerate(canvas.axes):
        axes.set_xmargin(0)
        _keep_lines_visible(axes, 2 * np.abs(_drawn(axes)).max() or 1)
        canvas.label((i, j), y=outputs[i] * (j == 0), title=f"{inputs[j]} → {outputs[i]}")
        canvas.label((-1, j), x="Time")
    return _finish(canvas, lines, systems, "Step response", level)


def pole_zero_plot(
    *models: ModelOrSystem,
    level: float = 0.95,
    noise: bool = False,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> ControlPlot:
    """Draw each channel's poles (x) and zeros (o), with confidence regions.

    Regions that overlap point to too high an order. With several channels, each panel also has
    the plant's transmission zeros (◇). `Continuous` models are shown in the s-plane, unless a
    sampled system is drawn with them. In the z-plane, the delay's poles at the origin are left
    out, and an inset magnifies roots that crowd at 1. The arguments are as for `step_plot`; with
    `noise` the roots are those of H.
    """
    systems = _labelled(models, labels, level, noise)
    in_s = any(x.in_s for x in systems) and all(x.in_s or x.is_continuous for x in systems)
    roots = [curves.poles_and_zeros(labelled, level, in_s) for labelled in systems]
    outputs, inputs = _names(systems)
    canvas = Canvas(ax, len(outputs), len(inputs), height=4.2, sharex=False)
    for (i, j), axes in np.ndenumerate(canvas.axes):
        marked = [(canvas.colour(k), x) for k, own in enumerate(roots) for x in own[i, j]]
        _mark(axes, marked, partial(canvas.line, (i, j)))
        (_frame_in_s if in_s else _frame_in_z)(axes)
        if not in_s:
            _magnify_at_one(axes, marked)
        canvas.label((i, j), y="Imaginary" * (j == 0), title=f"{inputs[j]} → {outputs[i]}")
        canvas.label((-1, j), x="Real")
    lines = [Line2D([], [], color=canvas.colour(k), marker="x", ls="") for k in range(len(roots))]
    systems = [
        replace(x, label=f"{x.label}, sampled at {x.dt:.3g}") if x.is_continuous and not in_s else x
        for x in systems
    ]
    has_shared = any(x.marker == "D" for own in roots for x in own[0, 0])
    title = "Poles and zeros" + " in s" * in_s + " (◇ transmission zero)" * has_shared
    return _finish(canvas, lines, systems, title, level)


def _mark(axes: Any, marked: list[tuple[str, curves.Located]], draw: Callable[..., Any]) -> None:
    """Draw roots, each in its colour, over their confidence regions."""
    for colour, (values, outlines, marker) in marked:
        draw(values.real, values.imag, color=colour, marker=marker, linestyle="", fillstyle="none")
        for outline in outlines:
            width = 4 if len(outline) == 2 else 0.5
            axes.fill(outline.real, outline.imag, color=colour, alpha=0.3, linewidth=width)


def _magnify_at_one(axes: Any, marked: list[tuple[str, curves.Located]]) -> None:
    """Add an inset around z = 1, if roots there cannot be told from each other or from 1."""
    distances = np.abs(np.concatenate([x.values for _, x in marked]) - 1)
    crowded = distances[(distances < _CROWDED) & (distances > ROOT_ROUNDING)]
    if not len(crowded):
        return
    reach = 1.25 * crowded.max()
    inset = axes.inset_axes([0.16, 0.62, 0.36, 0.33])
    _mark(inset, marked, inset.plot)
    angles = np.linspace(-reach, reach)
    inset.plot(np.cos(angles), np.sin(angles), color="0.5", linewidth=0.8)
    right = max(x.values.real[np.abs(x.values - 1) < reach].max(initial=1) for _, x in marked)
    inset.set(xlim=(1 - reach, right + reach / 5), ylim=(-reach, reach))
    inset.locator_params(nbins=3)
    inset.ticklabel_format(useOffset=False)
    inset.tick_params(labelsize="x-small")
    inset.set_title("around z = 1", fontsize="x-small", pad=2)


def _frame_in_z(axes: Any) -> None:
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.5", linewidth=0.8))
    farthest = max(np.hypot(*line.get_data()).max(initial=1) for line in axes.lines)
    reach = 1.15 * min(farthest, 5)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


def _frame_in_s(axes: Any) -> None:
    x, y = np.hstack([line.get_data() for line in axes.lines])
    reach = np.abs(x).max(initial=0) or np.abs(y).max(initial=0) or 1
    height = 1.2 * (np.abs(y).max(initial=0) or reach / 2)
    xlim = x.min(initial=0) - reach / 5, x.max(initial=0) + reach / 5
    axes.set(xlim=xlim, ylim=(-height, height))
    axes.vlines(0, -height, height, color="0.5", linewidth=0.8)


def _labelled(
    models: Sequence[ModelOrSystem], labels: Sequence[str] | None, level: float, noise: bool
) -> list[LabelledSystem]:
    """The systems, as their noise models if that is asked for or one is a time series."""
    quantile(level)  # checks it
    systems = labelled_systems(models, labels)
    if noise or any(not labelled.input_names for labelled in systems):
        systems = [labelled.as_noise() for labelled in systems]
    if len(shapes := {(len(x.output_names), len(x.input_names)) for x in systems}) > 1:
        raise ValueError(f"The systems differ in their (outputs, inputs): {sorted(shapes)}.")
    return systems


def _names(systems: Sequence[LabelledSystem]) -> tuple[Sequence[str], Sequence[str]]:
    named = next((x for x in systems if x.is_model), systems[0])
    return named.output_names, named.input_names


def _finish(
    canvas: Canvas, lines: list[Any], systems: list[LabelledSystem], title: str, level: float
) -> ControlPlot:
    canvas.legend((0, 0), lines, [labelled.label for labelled in systems], below=True)
    uncertain = any(labelled.root.size for labelled in systems)
    return canvas.finish(title + f", with {100 * level:g} % confidence" * uncertain)
