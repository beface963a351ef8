"""Read a record from a text, Excel, MATLAB or Parquet file."""

import csv
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from sysid.data.limits import check_size
from sysid.data.readers import excel, labview, matlab, packing, parquet
from sysid.data.readers.names import Key, Keys, as_keys
from sysid.data.readers.table import Table
from sysid.data.readers.text import decode, parse
from sysid.data.record import Data
from sysid.data.signals import Declared
from sysid.errors import DataError


def read_data(
    path: str | os.PathLike[str],
    *,
    outputs: Keys,
    inputs: Keys | None = None,
    time: Keys | None = None,
    dt: float | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    regrid: bool = False,
    reference: Keys | None = None,
    loop: Declared | Iterable[Declared] = None,
) -> Data:
    """Read a record from a log file, as it was saved.

    The encoding, the separator, the decimal mark and the header are found from the file.
    Empty cells, and rows that the time column skips, become gaps (NaN).

    Parameters
    ----------
    path : str or path
        Text separated by commas, semicolons, tabs, bars or blanks; ``.lvm``; ``.xlsx``; ``.mat``;
        or Parquet, also a folder of its parts. A file may be packed with gzip, bzip2, xz
        or zip.
    outputs, inputs : str, int or a list of them
        Columns by name, whatever its case, or by 0-based position. In a ``.mat`` file, variables
        or the labels of signals. In a long export of time, tag and value, tags.
    time : str, int or a pair of them, optional
        The column of time stamps, or a column of dates and one of clock times. Numbers give
        `dt` in their own unit; dates and clocks give it in seconds.
    dt : float, optional
        The sample time; by default what the file states, else 1. With `time` it is the nominal
        value, and the stamps must agree with it within 5 %. With `regrid` it is the grid's.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as ``1,234`` leave it open.
    sheet : str or int, optional
        The worksheet, where several hold the columns.
    regrid : bool
        Put uneven stamps, and signals that are logged only on change, on an even grid. Inputs
        are held. An output is interpolated between close samples, and is a gap elsewhere.
    reference : str, int or a list of them, optional
        The columns of setpoints, test signals or commands; see `Data`.
    loop : "open", "closed", or a list with one for each input, optional
        Whether a controller set the input; see `Data`.

    Raises
    ------
    DataError
        If the file is ambiguous or too large, a cell is no number, or time runs backwards or is
        irregular without `regrid`. Rows are counted from 1, as in an editor.
    ImportError
        If the format needs an optional package, which the message names.
    """
    outputs = as_keys(outputs)
    inputs = as_keys(inputs)
    time = as_keys(time)
    reference = as_keys(reference)
    with opened(path, outputs + inputs + reference + time, bool(time), decimal, sheet) as table:
        return Data(**table.record(outputs, inputs, time, dt, regrid, reference), loop=loop)


@contextmanager
def opened(
    path: str | os.PathLike[str],
    keys: list[Key],
    timed: bool,
    decimal: str | None,
    sheet: str | int | None,
) -> Iterator[Table]:
    """The table in a file. An error in reading or in using it is given the file's name."""
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ","; got {decimal!r}.')
    file = Path(path).expanduser()
    try:
        yield _table(file, keys, timed, decimal, sheet)
    except csv.Error as error:
        raise DataError(f"{file.name} is not a table; export it again as CSV.") from error
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from error.__cause__


def _table(
    file: Path, keys: list[Key], timed: bool, decimal: str | None, sheet: str | int | None
) -> Table:
    """The table in a file, whose first bytes tell its format."""
    if file.is_dir():
        return parquet.folder(file, keys, timed)
    packed = file.stat().st_size
    check_size(packed, packed)
    raw = packing.unpacked(file.read_bytes())
    wanted = [key for key in keys if isinstance(key, str)]
    if raw.startswith(packing.ZIP):
        text = excel.sheet_text(raw, wanted, sheet, decimal or ".")
        return parse(text, wanted, timed=timed, decimal=decimal, separator="\t")
    if sheet is not None:
        raise DataError("Only an .xlsx file has sheets; leave out sheet=.")
    if raw.startswith(b"MATLAB ") or (file.suffix.lower() == ".mat" and b"\0" in raw[:20]):
        return matlab.variables(raw, packed)
    if raw.startswith(parquet.SIGNATURE) and b"\0" in raw:
        return parquet.columns(raw, keys, packed)
    text = decode(raw, wanted)
    del raw  # a large file should not be in memory once more than it must
    if text.startswith(labview.SIGNATURE):
        return labview.measurements(text, decimal)
    return parse(text, wanted, timed=timed, decimal=decimal)
