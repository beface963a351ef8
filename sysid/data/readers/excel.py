"""Worksheets of Excel files."""

import csv
import datetime
import io
import zlib
from contextlib import suppress
from typing import Any
from zipfile import BadZipFile

from sysid.data.readers.cells import marks_of
from sysid.data.readers.table import Key, matches
from sysid.data.readers.text import HEAD
from sysid.errors import DataError


def sheet_text(raw: bytes, wanted: list[str], sheet: str | int | None, decimal: str) -> str:
    """A worksheet as tab-separated text, so that one reader finds the table in either."""
    import pandas as pd

    try:
        book = pd.read_excel(
            io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except ImportError as error:
        raise ImportError('Reading .xlsx needs openpyxl: pip install "openpyxl>=3.1"') from error
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError, zlib.error) as error:
        raise DataError("The file is damaged or not .xlsx. Save it as .xlsx or CSV.") from error
    sheets = {
        name: [[_cell_text(cell, decimal) for cell in row] for row in frame.to_numpy()]
        for name, frame in book.items()
    }
    text = io.StringIO()
    rows = sheets[_sheet_name(sheets, wanted, sheet)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if not isinstance(cell, float):
        return " ".join(str(cell).splitlines())
    # A fourth decimal keeps 1.234 from being read as a thousand and more.
    text = f"{cell}0" if marks_of(str(cell)) == ".," and "e" not in str(cell) else str(cell)
    return text.replace(".", decimal)


def _sheet_name(sheets: dict[str, list[list[str]]], wanted: list[str], sheet: Key | None) -> str:
    """The sheet asked for, else the only one that holds numbers under the names asked for."""
    names = list(sheets)
    if sheet is not None:
        with suppress(IndexError):
            return names[matches(sheet, names)[0] if isinstance(sheet, str) else sheet]
        raise DataError(f"There is no sheet {sheet!r}. The sheets are {names}.")
    ranks = {}
    for name, rows in sheets.items():
        numeric_rows = sum(any(map(marks_of, row)) for row in rows[:HEAD])
        hits = (sum(bool(matches(key, row)) for key in wanted) for row in rows[:HEAD])
        ranks[name] = numeric_rows > 1, max(hits, default=0)
    best = [name for name in names if ranks[name] == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]][0]:
        raise DataError(f"The sheets {best} all hold data; choose one with sheet=.")
    return best[0]
