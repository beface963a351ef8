"""The static maps of a nonlinear model."""

from typing import Any

from control import ControlPlot

from sysid.model.nonlinear import NonlinearModel, map_bands
from sysid.plots.canvas import Canvas


def plot_maps(model: NonlinearModel, level: float, ax: Any) -> ControlPlot:
    labels = [(name, "Into the linear block") for name in model.input_names]
    labels.append(("Out of the linear block", model.output_names[0]))
    drawn = [(*x, band) for x, band in zip(labels, map_bands(model, level), strict=True) if band]
    canvas = Canvas(ax, 1, len(drawn), height=3.4, width=3.8, sharex=False)
    for k, (before, after, (grid, values, margin)) in enumerate(drawn):
        canvas.curve((0, k), grid, (values, values - margin, values + margin), canvas.colour(0))
        canvas.label((0, k), x=before, y=after)
        reach = (values.max() - values.min()) / 2  # an undetermined limit would flatten the curve
        low, high = canvas.axes[0, k].get_ylim()
        canvas.axes[0, k].set_ylim(max(low, values.min() - reach), min(high, values.max() + reach))
    return canvas.finish(f"Static maps, with {100 * level:g} % confidence")
