"""The candidates of an order selection."""

from typing import Any

from control import ControlPlot

from sysid.arrays import Array
from sysid.plots.canvas import Canvas


def plot_ranking(sizes: Array, excess: Array, best: str, criterion: str, ax: Any) -> ControlPlot:
    """Each candidate's score above the best one's, which is first, against its size."""
    canvas = Canvas(ax, 1, 1)
    others = canvas.line((0, 0), sizes[1:], excess[1:], color="0.55", marker=".", linestyle="")
    colour = canvas.colour(0)
    first = canvas.line((0, 0), sizes[:1], excess[:1], color=colour, marker="o", linestyle="")
    axes = canvas.axes[0, 0]
    axes.set_yscale("symlog", linthresh=10)
    axes.set_ylim(-1, 2 * max(excess.max(), 10))
    canvas.whole_ticks((0, 0))
    canvas.label((0, 0), x="Parameters", y=f"{criterion} above the best")
    canvas.legend((0, 0), [first, others], [best, "other candidates"], below=True)
    return canvas.finish()
