"""The static maps of a nonlinear model."""

from collections.abc import Sequence
from typing import Any

from control import ControlPlot

from sysid.model.source import Source
from sysid.plots.canvas import Canvas
from sysid.structures.hammerstein.dynamics import MapBand


def plot_maps(
    bands: Sequence[MapBand | None], source: Source, level: float, ax: Any
) -> ControlPlot:
    """Draw one panel for each signal that has a map."""
    labels = [(name, "Into the linear block") for name in source.input_names]
    labels.append(("Out of the linear block", source.output_names[0]))
    drawn = [(*x, band) for x, band in zip(labels, bands, strict=True) if band]
    canvas = Canvas(ax, 1, len(drawn), height=3.4, width=3.8, sharex=False)
    for k, (before, after, (grid, values, margin)) in enumerate(drawn):
        canvas.curve((0, k), grid, (values, values - margin, values + margin), canvas.colour(0))
        canvas.label((0, k), x=before, y=after)
        reach = (values.max() - values.min()) / 2  # an undetermined limit would flatten the curve
        low, high = canvas.axes[0, k].get_ylim()
        canvas.axes[0, k].set_ylim(max(low, values.min() - reach), min(high, values.max() + reach))
    return canvas.finish(f"Static maps, with {100 * level:g} % confidence")
