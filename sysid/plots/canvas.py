"""A grid of axes that collects its lines, and shows users' text as typed."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sysid.arrays import Array

_FEW_POINTS = 100
_BELOW = "sysid-legend"  # marks a legend of ours under all the axes of a figure
_LETTERS_PER_INCH, _LINE_HEIGHT = 14, 0.17  # of a label; the layout later widens the axes a little
_SHORTEST_LINE = 18  # letters; the plots' own labels stay whole


def _wrapped(text: str, inches: float) -> str:
    """Broken into lines that fit: after an arrow, and then between the parts of a name."""
    room = max(round(_LETTERS_PER_INCH * inches), _SHORTEST_LINE)
    if len(text) <= room:
        return text
    lines = []
    for half in re.split(r"(?<= → )", text):
        lines.append("")
        words = re.split(r"(?<=[ ._/:])|(?<=[a-z])(?=[A-Z])", half)
        for part in (x[k : k + room] for x in words for k in range(0, len(x), room)):
            if len(lines[-1] + part.rstrip()) > room:
                lines.append("")
            lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


class Canvas:
    """A new figure, or the user's `ax`, which must then have as many axes."""

    def __init__(
        self,
        ax: Any,
        rows: int,
        columns: int,
        height: float = 2.4,
        width: float = 4.2,
        sharex: bool = True,
    ) -> None:
        self._own = ax is None
        self._legends = list[Legend]()
        if ax is None:
            size = (max(7.0, width * columns), max(4.0, height * rows + 0.8))
            _, ax = plt.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")
        axes = np.array(ax, dtype=object)
        if axes.size != rows * columns or not all(isinstance(x, Axes) for x in axes.flat):
            raise ValueError(f"This plot needs ax= with {rows} by {columns} axes; got {axes.size}.")
        self.axes: Any = axes.reshape(rows, columns)
        self._lines = np.empty((rows, columns), object)
        for cell in np.ndindex(rows, columns):
            self._lines[cell] = []
        for one in axes.flat:
            one.grid(True, alpha=0.3)
        # On axes that already hold lines, go on with the next colour.
        colours = {x.get_color() for x in self.axes[0, 0].lines if str(x.get_color())[0] == "C"}
        self._first_colour = len(colours)
        for one in axes.flat if self._first_colour else ():
            one.autoscale(axis="y")  # the earlier plot's limits could hide the new lines

    def colour(self, k: int) -> str:
        return f"C{(self._first_colour + k) % 10}"

    def line(self, cell: tuple[int, int], x: Array, y: Array, **style: Any) -> Line2D:
        line: Line2D = self.axes[cell].plot(x, y, **style)[0]
        self._lines[cell].append(line)
        return line

    def band(
        self, cell: tuple[int, int], x: Array, lower: Array, upper: Array, **style: Any
    ) -> None:
        if (upper > lower).any():
            self.axes[cell].fill_between(x, lower, upper, alpha=0.25, linewidth=0, **style)

    def curve(self, cell: tuple[int, int], x: Array, y: Sequence[Array], colour: str) -> Line2D:
        """Draw a curve with its band. `y` is the centre and its lower and upper limits."""
        self.band(cell, x, y[1], y[2], color=colour)
        return self.line(cell, x, y[0], color=colour)

    def points(self, cell: tuple[int, int], x: Array, y: Sequence[Array], colour: str) -> Line2D:
        """Draw points with error bars, behind any curves. `y` is as for `curve`."""
        is_dense = len(x) > _FEW_POINTS
        if (y[2] > y[1]).any():
            faint = {"alpha": 0.2 if is_dense else 0.6, "linewidth": 0.8, "zorder": 1}
            self.axes[cell].vlines(x, y[1], y[2], color=colour, **faint)
        style = {"marker": ".", "linestyle": "", "markersize": 2.5 if is_dense else 5}
        return self.line(cell, x, y[0], color=colour, zorder=1.5, **style)

    def label(self, cell: tuple[int, int], *, x: str = "", y: str = "", title: str = "") -> None:
        axes = self.axes[cell]
        if self._first_colour:  # an earlier plot has named the signals
            y = y * (not axes.get_ylabel())
            title = title * (not axes.get_title())
        width, height = axes.bbox.size / axes.figure.dpi
        for write, text, room in ((axes.set_xlabel, x, width), (axes.set_ylabel, y, height)):
            if text:
                write(_wrapped(text, room), parse_math=False)
        if title:
            axes.set_title(_wrapped(title, width), parse_math=False, fontsize="medium")

    def legend(
        self,
        cell: tuple[int, int],
        lines: Sequence[Line2D],
        labels: Sequence[str],
        below: bool = False,
    ) -> None:
        """A legend in these axes or, if the figure is ours, `below` them all.

        It keeps the entries of one that is already there.
        """
        axes = self.axes[cell]
        handles = list[Any](lines)
        texts = list(labels)
        under = [x for x in axes.figure.legends if below and x.get_gid() == _BELOW]
        if earlier := next(iter(under), axes.get_legend()):
            handles = [*earlier.legend_handles, *handles]
            texts = [*(text.get_text() for text in earlier.get_texts()), *texts]
            earlier.remove()
        if under or (below and self._own):
            legend = axes.figure.legend(
                handles,
                texts,
                loc="outside lower center",
                frameon=False,
                fontsize="small",
                ncols=min(len(handles), 2),
            )
            legend.set_gid(_BELOW)
        else:
            legend = axes.legend(handles, texts, loc="best", fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
        self._legends.append(legend)

    def whole_ticks(self, cell: tuple[int, int]) -> None:
        """Put the x axis's ticks at whole numbers, unless the user has set their own."""
        if isinstance(locator := self.axes[cell].xaxis.get_major_locator(), MaxNLocator):
            locator.set_params(integer=True)

    def finish(self, title: str = "") -> ControlPlot:
        figure = self.axes[0, 0].figure
        if self._own:
            breaks = sum(max(x.get_title().count("\n") for x in row) for row in self.axes)
            figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * breaks)
        if self._own and title:
            figure.suptitle(title, parse_math=False)
        legends = np.array(self._legends, object) if self._legends else None
        only = self._legends[0] if len(self._legends) == 1 else legends
        return ControlPlot(self._lines, self.axes, figure, legend=only)
