"""Worksheets of Excel files."""

import csv
import datetime
import io
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any
from zipfile import BadZipFile

from sysid.data.limits import MAX_CELLS
from sysid.data.readers.cells import UNCALCULATED, marks_of
from sysid.data.readers.names import Key, matches
from sysid.data.readers.text import HEAD
from sysid.errors import DataError

_MAX_ROWS = 1_048_576  # of a worksheet in Excel
_LONGEST_RUN = 366  # days; a later moment is a date, not a clock that has run past 24 h


def sheet_text(raw: bytes, wanted: list[str], sheet: str | int | None, decimal: str) -> str:
    """A worksheet as tab-separated text, so that one reader finds the table in either."""
    try:
        from openpyxl import load_workbook
        from openpyxl.utils.datetime import MAC_EPOCH
    except ImportError as error:
        raise ImportError('Reading .xlsx needs openpyxl: pip install "openpyxl>=3.1"') from error
    try:
        with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            # Only this calendar has no false leap day, which would stop a clock on its 60th day.
            epoch, book.epoch = book.epoch, MAC_EPOCH
            heads = {x.title: list(islice(_rows(x, decimal, epoch), HEAD)) for x in book.worksheets}
            name = _sheet_name(heads, wanted, sheet)
            rows = list(_rows(book[name], decimal, epoch))
        if any(UNCALCULATED in row for row in rows):
            with closing(load_workbook(io.BytesIO(raw), read_only=True)) as book:
                _keep_formulas(rows, book[name])
    except DataError:
        raise
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise DataError("The file is damaged or not .xlsx. Save it as .xlsx or CSV.") from error
    for row in rows:
        while row and not row[-1]:
            row.pop()
    width = max(map(len, rows), default=0)
    _check_extent(len(rows), width)
    text = io.StringIO()
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return text.getvalue()


def _check_extent(rows: int, width: int) -> None:
    if rows > _MAX_ROWS or rows * width > MAX_CELLS:
        raise DataError(
            f"A sheet reaches to {rows:,} rows and {width:,} columns, past the limit of "
            f"{MAX_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
        )


def _rows(sheet: Any, decimal: str, epoch: datetime.datetime) -> Iterator[list[str]]:
    """The cells as text. One that is stored without a value may be a formula, and is marked so."""
    from openpyxl.cell.read_only import EMPTY_CELL
    from openpyxl.utils.datetime import to_excel

    def text(cell: Any) -> str:
        value = cell.value
        if value is None:
            return UNCALCULATED if cell.data_type == "n" else ""
        if isinstance(value, datetime.time | datetime.timedelta):
            clocks.add(cell.column)
        if cell.column in clocks and cell.is_date:
            days = to_excel(value, sheet.parent.epoch)
            if days < _LONGEST_RUN:
                return _clock_text(datetime.timedelta(days=days))
        if isinstance(value, datetime.datetime):
            value += epoch - sheet.parent.epoch
        return _cell_text(value, decimal)

    clocks: set[int] = set()
    cells = 0
    sheet.reset_dimensions()  # programs often state them wrongly
    for count, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        _check_extent(count, cells // count)
        yield ["" if cell is EMPTY_CELL else text(cell) for cell in row]


def _keep_formulas(rows: list[list[str]], formulas: Any) -> None:
    """Unmark the cells that are merely formatted."""
    formulas.reset_dimensions()
    for row, stored in zip(rows, formulas.iter_rows(values_only=True), strict=True):
        row[:] = ["" if x is None else cell for cell, x in zip(row, stored, strict=True)]


def _clock_text(elapsed: datetime.timedelta) -> str:
    minutes, seconds = divmod(round(elapsed.total_seconds(), 3), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"


def _cell_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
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
