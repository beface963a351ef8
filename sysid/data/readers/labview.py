"""LabVIEW measurement files, in which a header may stand before each block of rows."""

import re
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.clock import JITTER, simplest
from sysid.data.readers.header import split
from sysid.data.readers.table import Table
from sysid.data.readers.text import read_rows
from sysid.errors import DataError, DataWarning, warn

SIGNATURE = "LabVIEW Measurement"

_NUMBER = r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?"
_CUT = 5.01e-7  # seconds, by which Delta_X may be off
_SPECIAL = r"(?ms)^\*\*\*Start_Special\*\*\*.*?^\*\*\*End_Special\*\*\*"


class _Block(NamedTuple):
    rows: list[int]  # as an editor counts them
    start: float
    step: float


def measurements(text: str, decimal: str | None) -> Table:
    """The rows of all blocks. The first column is the time, from the headers if it is blank."""
    import pandas as pd

    separator = "," if text.startswith(f"{SIGNATURE},") else "\t"
    lines = re.sub(_SPECIAL, lambda block: "\n" * block[0].count("\n"), text).split("\n")
    names, blocks = _blocks(lines, separator)
    rows = [row for block in blocks for row in block.rows]
    if not rows:
        raise DataError("There are no rows of numbers under a line that starts with X_Value.")
    body = "\n".join(lines[row - 1] for row in rows)
    mark = decimal or ("," if separator != "," and re.search(r"\t-?\d+,\d", body) else ".")
    frame = read_rows(body, rows[0] - 1, separator, len(names), mark)
    frame.index = pd.Index(rows[: len(frame)])
    columns = [frame[label] for label in frame]
    if columns[0].isna().all():
        columns[0] = pd.Series(_times(blocks), index=rows)
    # Each channel may have a column of times before it.
    clocks = np.maximum.accumulate([i * (name == "X_Value") for i, name in enumerate(names)])
    timed = columns[0].notna().any()
    return Table(names, columns, mark, clocks=dict(enumerate(clocks.tolist())) if timed else {})


def _blocks(lines: list[str], separator: str) -> tuple[list[str], list[_Block]]:
    """The names of the columns, and the blocks that have rows."""
    names: list[str] = []
    blocks: list[_Block] = []
    settings = {"X0": 0.0, "Delta_X": np.nan}
    in_header, is_used = True, list[bool]()
    for row, line in enumerate(lines, 1):
        key, _, rest = line.partition(separator)
        if key == "X_Value":
            cells = next(split([line.rstrip(separator)], separator))
            if names and cells != names:
                raise DataError(f"The channels change in row {row}; save each run on its own.")
            names, in_header = cells, False
            blocks.append(_Block([], settings["X0"], settings["Delta_X"]))
        elif key in settings:
            pairs = zip_longest(rest.split(separator), is_used, fillvalue=True)
            settings[key] = _setting([str(x) for x, has_samples in pairs if has_samples], row)
        elif key == "Samples":
            is_used = [x.strip() != "0" for x in rest.split(separator)]
        elif key == "Channels":
            in_header = True
        elif not in_header and not key[:1].isalpha() and rest.strip(f" {separator}"):
            blocks[-1].rows.append(row)
    return names, [block for block in blocks if block.rows]


def _setting(cells: list[str], row: int) -> float:
    """The number that a line of a header gives for every channel."""
    numbers = re.findall(_NUMBER, " ".join(cells))
    values = {float(number.replace(",", ".")) for number in numbers}
    if len(values) > 1:
        raise DataError(f"The channels differ in their timing in row {row}; save them apart.")
    return values.pop() if values else np.nan


def _unrounded(step: float, blocks: list[_Block]) -> float:
    """The step that LabVIEW has cut to six decimals: by the blocks' starts, or by a round rate."""
    for block, following in pairwise(blocks):
        if abs((own := (following.start - block.start) / len(block.rows)) - step) <= _CUT:
            return own
    return simplest(step, _CUT) if step > _CUT and round(step, 6) == step else step


def _times(blocks: list[_Block]) -> Array:
    steps = {x: _unrounded(x, blocks) for x in {block.step for block in blocks}}
    blocks = [x._replace(step=steps.get(x.step, x.step)) for x in blocks]
    times, restarts, end = [], [], -np.inf
    for rows, start, step in blocks:
        if start < end - JITTER * step:
            restarts.append(rows[0])
            start = end
        times.append(start + step * np.arange(len(rows)))
        end = start + step * len(rows)
    if restarts:
        warn(
            DataWarning(
                f"Time starts again in {len(restarts)} block(s), first in row {restarts[0]}, and "
                "they were joined end to end. If they are separate runs, slice the record there."
            )
        )
    return np.concatenate(times)
