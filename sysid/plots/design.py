"""Plots of a model's error, and of a loop in its region of uncertainty."""

from typing import Any

import control
import numpy as np
from control import ControlPlot
from matplotlib.collections import PatchCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from sysid.arrays import TINY, Array
from sysid.model.uncertainty import Interval
from sysid.plots.canvas import Canvas
from sysid.plots.systems import LabelledSystem

_BEYOND = 30  # times the model's magnitude, at which a band leaves the plot
_IN_VIEW = 6  # a disc that is further from the origin does not show in a Nyquist plot
_DISCS = 4  # drawn for each frequency, so that they merge


def _frequency_axis(omega: Array) -> tuple[Array, str]:
    in_hertz = control.config.defaults["freqplot.Hz"]
    return omega / (2 * np.pi if in_hertz else 1), f"Frequency [{'Hz' if in_hertz else 'rad/s'}]"


def plot_model_error(
    model: LabelledSystem,
    omega: Array,
    magnitude: Array,
    radius: Array,
    relative: Array,
    trusted: tuple[float, float] | None,
    level: float,
    ax: Any,
) -> ControlPlot:
    """Each channel's magnitude in its bound, and a last row with the relative error."""
    _, outputs, inputs = magnitude.shape
    canvas = Canvas(ax, outputs + 1, inputs)
    x, unit = _frequency_axis(omega)
    for i, j in np.ndindex(outputs, inputs):
        own, bound = magnitude[:, i, j], radius[:, i, j]
        shown = own if own.any() else bound[np.isfinite(bound)]  # a channel that was left out
        low, high = shown.min(initial=np.inf) / _BEYOND, shown.max(initial=TINY) * _BEYOND
        low = min(max(low, high / _BEYOND**5), high / _BEYOND)
        limits = ((own + sign * bound).clip(low, high) for sign in (-1, 1))
        canvas.curve((i, j), x, [own.clip(low / 2), *limits], canvas.colour(0))
        canvas.axes[i, j].set(xscale="log", yscale="log", xlim=x[[0, -1]], ylim=(low, high))
        title = f"{model.input_names[j]} → {model.output_names[i]}"
        canvas.label((i, j), y="Magnitude" * (j == 0), title=title)
    for j in range(inputs):
        with np.errstate(divide="ignore", invalid="ignore"):
            by_input = (radius[..., j] / magnitude[..., j]).max(axis=1)
        axes = canvas.axes[-1, j]
        lines = [canvas.line((-1, j), x, 100 * relative, color=canvas.colour(1))]
        if outputs * inputs > 1:
            lines.append(canvas.line((-1, j), x, 100 * by_input, color=canvas.colour(0), lw=0.8))
        axes.set(xscale="log", yscale="log", ylim=(min(100 * relative.min() / 2, 3), 1000))
        if trusted:
            axes.axvspan(*_frequency_axis(np.array(trusted))[0], color="C2", alpha=0.15, lw=0)
        canvas.label((-1, j), x=unit, y="Relative error [%]" * (j == 0))
    labels = ["worst direction", "worst channel of this input"] if len(lines) > 1 else ["error"]
    if trusted:
        lines.append(Line2D([], [], color="C2", alpha=0.3, linewidth=8))
        labels.append("trusted band")
    canvas.legend((-1, 0), lines, labels, below=True)
    return canvas.finish(f"Model error, with {100 * level:g} % confidence")


def plot_nyquist(
    loop: Array, centres: Array, radii: Array, peak: Interval, level: float, ax: Any
) -> ControlPlot:
    """A loop's Nyquist curve over the discs that hold the true one, and its distance from -1."""
    canvas = Canvas(ax, 1, 1, height=5)
    axes, colour = canvas.axes[0, 0], canvas.colour(0)
    lines = [canvas.line((0, 0), loop.real, loop.imag, color=colour)]
    labels = ["model"]
    if radii.any():
        places = np.linspace(0, len(radii) - 1, _DISCS * len(radii))
        centres, radii = (np.interp(places, np.arange(len(x)), x) for x in (centres, radii))
        shown = np.abs(centres) - radii < _IN_VIEW
        pairs = zip(centres[shown], radii[shown], strict=True)
        pale = to_hex(tuple(0.78 + 0.22 * np.array(to_rgb(colour))))
        discs = [Circle((z.real, z.imag), radius) for z, radius in pairs]
        axes.add_collection(PatchCollection(discs, color=pale, zorder=0), autolim=False)
        lines.append(Line2D([], [], color=pale, linewidth=8))
        labels.append(f"{100 * level:g} % region")
    if np.isfinite(peak.upper):
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200)) / peak.upper - 1
        lines.append(canvas.line((0, 0), circle.real, circle.imag, color="C3", linestyle="--"))
        labels.append(f"sensitivity of {peak.upper:.3g}")
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.5", linewidth=0.8))
    axes.plot(-1, 0, "+", color="C3", markersize=10)
    axes.set(xlim=(-2.6, 1.6), ylim=(-2.1, 1.3), aspect="equal")
    canvas.label((0, 0), x="Real", y="Imaginary")
    canvas.legend((0, 0), lines, labels, below=True)
    return canvas.finish("Nyquist plot" + ", of an unstable loop" * bool(np.isinf(peak.value)))


def plot_sensitivity(
    omega: Array, gains: Array, peak: Interval, level: float, ax: Any
) -> ControlPlot:
    """The largest singular value of a loop's sensitivity, and the limit for its peak."""
    canvas = Canvas(ax, 1, 1, height=3.5)
    shown = omega >= omega[(gains > gains.max() / 100).argmax()]
    x, unit = _frequency_axis(omega[shown])
    lines = [canvas.line((0, 0), x, gains[shown], color=canvas.colour(0))]
    labels = ["model"]
    if np.isfinite(peak.upper):
        lines.append(canvas.line((0, 0), x[[0, -1]], np.full(2, peak.upper), color="C3", ls="--"))
        labels.append(f"upper {100 * level:g} % limit of the peak")
    canvas.axes[0, 0].set(xscale="log", yscale="log", xmargin=0)
    canvas.label((0, 0), x=unit, y="Largest singular value")
    canvas.legend((0, 0), lines, labels, below=True)
    unstable = ", which may be unstable" * bool(np.isinf(peak.upper))
    return canvas.finish(f"Sensitivity of the loop{unstable}")
