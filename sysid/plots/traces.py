"""Records, comparisons and residual correlations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot

from sysid.arrays import Array
from sysid.data.record import Data, references_of, signals_of
from sysid.plots.canvas import Canvas

_MEASURED = "0.55"
_BAD = {"color": "tab:red", "linestyle": "", "clip_on": False, "markersize": 4, "zorder": 1.9}
_BAD_OUTPUT, _BAD_INPUT = _BAD | {"marker": "x"}, _BAD | {"marker": "^", "markersize": 6}


class Correlation(NamedTuple):
    """The correlation of an output's residuals with an input `lags` earlier, or with themselves."""

    output: str
    input: str | None
    lags: Array
    values: Array
    bound: float


def _dots(signal: Array) -> dict[str, Any]:
    """Markers for the samples between two gaps, which a line alone would not show."""
    missing = np.pad(np.isnan(signal), 1, constant_values=True)
    alone = ~missing[1:-1] & missing[:-2] & missing[2:]
    return {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}


def plot_record(data: Data, ax: Any) -> ControlPlot:
    y, u = signals_of(data)
    r, of_references = references_of(data)
    names = data.output_names + data.input_names + of_references
    canvas = Canvas(ax, len(names), 1, height=1.6)
    for row, (name, signal) in enumerate(zip(names, [*y, *u, *r], strict=True)):
        held = row >= len(y)
        canvas.line(
            (row, 0),
            data.time,
            signal,
            color=canvas.colour(held + (row >= len(y) + len(u))),
            linewidth=1,
            drawstyle="steps-post" if held else "default",
            **_dots(signal),
        )
        canvas.label((row, 0), y=name)
    canvas.label((-1, 0), x="Time")
    return canvas.finish()


def plot_comparison(
    data: Data,
    labels: Sequence[str],
    outputs: Array,
    fits: Array,
    kind: str,
    set_aside: Mapping[str, list[int]],
    ax: Any,
) -> ControlPlot:
    y, _ = signals_of(data)
    canvas = Canvas(ax, len(y), 1, height=2.8)
    for i, name in enumerate(data.output_names):
        trusted = y[i].copy()
        trusted[set_aside.get(name, [])] = np.nan
        lines = [
            canvas.line((i, 0), data.time, trusted, color=_MEASURED, linewidth=1, **_dots(trusted))
        ]
        low, high = np.nanmin(trusted), np.nanmax(trusted)
        for k, output in enumerate(outputs[:, i]):
            # An output that diverges leaves the picture, and the data stay visible.
            shown = np.where(np.abs(output - low) > 1e6 * (high - low), np.nan, output)
            line = canvas.line((i, 0), data.time, shown, color=canvas.colour(k), linewidth=1.2)
            lines.append(line)
        bottom, top = canvas.axes[i, 0].get_ylim()
        span = high - low or 1
        highest = min(top, high + span) + 0.1 * span * len(lines)
        canvas.axes[i, 0].set_ylim(max(bottom, low - span), highest)
        scores = ["diverges" if fit == -np.inf else f"{fit:.1f} %" for fit in fits[:, i]]
        entries = ["measured", *map(": ".join, zip(labels, scores, strict=True))]
        bottom, top = canvas.axes[i, 0].get_ylim()
        for signal in (name, *data.input_names):
            if samples := set_aside.get(signal):
                # A sample outside the picture is marked at its edge, and so is an input's.
                values = (
                    y[i, samples].clip(bottom, top) if signal == name else [bottom] * len(samples)
                )
                style = _BAD_OUTPUT if signal == name else _BAD_INPUT
                lines.append(canvas.line((i, 0), data.time[samples], np.array(values), **style))
                entries.append(f"{signal} set aside")
        canvas.legend((i, 0), lines, entries)
        canvas.label((i, 0), y=name)
    canvas.label((0, 0), title=kind)
    canvas.label((-1, 0), x="Time")
    return canvas.finish()


def plot_correlations(rows: Sequence[Sequence[Correlation]], ax: Any) -> ControlPlot:
    canvas = Canvas(ax, len(rows), len(rows[0]), sharex=False)
    for i, row in enumerate(rows):
        for j, (output, source, lags, values, bound) in enumerate(row):
            axes, tested = canvas.axes[i, j], lags > 0
            axes.axhspan(-bound, bound, color=canvas.colour(0), alpha=0.15, linewidth=0)
            for part, colour in ((tested, canvas.colour(0)), (~tested, _MEASURED)):
                if part.any():
                    axes.vlines(lags[part], 0, values[part], color=colour, linewidth=0.8)
                    line = canvas.line(
                        (i, j), lags[part], values[part], color=colour, marker=".", linestyle=""
                    )
            canvas.whole_ticks((i, j))
            title = f"Residuals of {output} with " + (
                f"{source} earlier" if source else "their own past"
            )
            canvas.label(
                (i, j),
                title=title,
                x="Lag [samples]" * (i == len(rows) - 1),
                y="Correlation" * (j == 0),
            )
    if len(rows[0]) > 1:
        canvas.legend(
            (0, -1), [line], ["lags up to 0 show feedback, and are not tested"], below=True
        )
    return canvas.finish()
