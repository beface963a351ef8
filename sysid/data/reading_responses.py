"""Read a frequency response from a table that an analyser or an oscilloscope has exported."""

import os
from typing import Literal

import numpy as np

from sysid.arrays import Array
from sysid.data.frequency import FrequencyData
from sysid.data.readers.names import Key, Keys, as_keys
from sysid.data.readers.table import Table
from sysid.data.readers.traces import (
    FORMS,
    UNITS,
    Heading,
    Stated,
    as_complex,
    columns_in,
    in_radians,
)
from sysid.data.reading import opened
from sysid.errors import DataError

_SAME = 1e-3  # of a response; a table that gives it in two forms rounds each by less


def read_frf(
    path: str | os.PathLike[str],
    *,
    columns: Keys | None = None,
    unit: Literal["Hz", "rad/s"] | None = None,
    form: Literal["dB", "magnitude", "complex"] | None = None,
    dt: float = 0,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
) -> FrequencyData:
    """Read a frequency response from a file, as it was saved. Several traces become outputs.

    The header supplies whatever is not given. Hertz and radians are never guessed between.

    Parameters
    ----------
    path : str or path
        A table in any format that `read_data` takes.
    columns : list of str or int, optional
        The column of frequencies, and then two for each response, by name or 0-based position.
    unit : {"Hz", "rad/s"}, optional
        That of the frequencies. A prefix in the header, as in kHz, is allowed for.
    form : {"dB", "magnitude", "complex"}, optional
        Decibels or plain magnitudes with phases in degrees, or real and imaginary parts.
    dt : float
        As for `FrequencyData`, in seconds.
    decimal, sheet
        As for `read_data`.
    """
    for name, given, allowed in ("unit", unit, UNITS), ("form", form, FORMS):
        if given is not None and given not in allowed:
            raise DataError(f"{name} must be one of {allowed}; got {given!r}.")
    keys = as_keys(columns)
    if columns is not None and not _is_whole(len(keys)):
        raise DataError(
            f"columns needs the frequencies and then two for each response; got {columns!r}."
        )
    with opened(path, keys, timed=True, decimal=decimal, sheet=sheet) as table:
        frequencies, *others = _chosen(table, keys)
        omega = in_radians(frequencies, unit)
        pairs = [*zip(others[::2], others[1::2], strict=True)]
        # A run of rows at 0 is the rest before the sweep.
        is_used = ~np.isnan(omega) & ((omega != 0) | (np.count_nonzero(omega == 0) == 1))
        responses = np.array([as_complex(*pair, form) for pair in pairs])[:, is_used]
        kept = [k for k, x in enumerate(responses) if keys or not _repeats(x, responses[:k])]
        names = [pairs[k][0].heading.trace for k in kept]
        return FrequencyData(
            response=responses[kept, None],
            omega=omega[is_used],
            dt=dt,
            output_names=names if all(names) and len(set(names)) == len(names) > 1 else None,
        )


def _is_whole(count: int) -> bool:
    return count > 1 and count % 2 == 1


def _chosen(table: Table, keys: list[Key]) -> list[Stated]:
    """The frequencies, and then the two columns of each response."""
    units = [*table.units, *[""] * len(table.names)]
    headings = [
        Heading(f"{name} ({x})" if x else name) for name, x in zip(table.names, units, strict=False)
    ]
    positions = [*map(table.position, keys)] or columns_in(headings)
    if not positions:
        positions = [k for k, cells in enumerate(table.columns) if cells.notna().any()]
        if not _is_whole(len(positions)) or (len(positions) > 3 and any(table.names)):
            raise DataError(
                "The names do not tell which columns hold the response. Give columns=, with the "
                f"frequencies and then two for each response. {table.listing()}"
            )
    found = [
        Stated(table.column(k).signal(), headings[k], table.column(k).title) for k in positions
    ]
    if len({len(x.values) for x in found}) > 1:
        raise DataError(f"Columns {[x.title for x in found]} differ in length.")
    others = (
        k
        for k, x in enumerate(headings)
        if x.role == "frequency" and x.unit == found[0].heading.unit
    )
    if not keys and any(not table.columns[k].equals(table.columns[positions[0]]) for k in others):
        raise DataError("The traces have different frequencies. Read each with its own columns=.")
    return found


def _repeats(response: Array, earlier: Array) -> bool:
    return any(np.allclose(response, x, rtol=_SAME, atol=0, equal_nan=True) for x in earlier)
