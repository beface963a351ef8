"""Read a record from a text, Excel or MATLAB file."""

import csv
import os
from pathlib import Path
from typing import Literal

from sysid.data.readers import excel, matlab
from sysid.data.readers.table import Keys, as_keys
from sysid.data.readers.text import decode, parse
from sysid.data.record import Data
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
) -> Data:
    """Read a record from a log file, as it was saved.

    The encoding, the separator, the decimal mark and the header are found from the file.
    Empty cells, and rows that the time column skips, become gaps (NaN).

    Parameters
    ----------
    path : str or path
        Text separated by commas, semicolons, tabs, bars or blanks; ``.xlsx``; or ``.mat``.
    outputs, inputs : str, int or a list of them
        Columns by name, whatever its case, or by 0-based position. In a ``.mat`` file, variables.
    time : str, int or a pair of them, optional
        The column of time stamps, or a column of dates and one of clock times. Numbers give
        `dt` in their own unit; dates and clocks give it in seconds.
    dt : float, optional
        The sample time, 1 by default. With `time` it is the nominal value, and the stamps
        must agree with it within 5 %.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as ``1,234`` leave it open.
    sheet : str or int, optional
        The worksheet, where several hold the columns.

    Raises
    ------
    DataError
        If the file is ambiguous, a cell is no number, or time is irregular or runs backwards.
        Rows are counted from 1, as in an editor.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ","; got {decimal!r}.')
    file = Path(path).expanduser()
    raw = file.read_bytes()
    outputs, inputs, time = as_keys(outputs), as_keys(inputs), as_keys(time)
    wanted = [key for key in outputs + inputs + time if isinstance(key, str)]
    try:
        if raw.startswith(b"PK\x03\x04"):
            text = excel.sheet_text(raw, wanted, sheet, decimal or ".")
            table = parse(text, wanted, timed=bool(time), decimal=decimal, separator="\t")
        elif sheet is not None:
            raise DataError("Only an .xlsx file has sheets; leave out sheet=.")
        elif raw.startswith(b"MATLAB ") or (file.suffix.lower() == ".mat" and b"\0" in raw[:20]):
            table, matrices = matlab.variables(raw)
            outputs, inputs = (matlab.expanded(keys, matrices) for keys in (outputs, inputs))
        else:
            table = parse(decode(raw, wanted), wanted, timed=bool(time), decimal=decimal)
        return Data(**table.record(outputs, inputs, time, dt))
    except csv.Error as error:
        raise DataError(f"{file.name} is not a table; export it again as CSV.") from error
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from error.__cause__
