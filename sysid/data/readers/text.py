"""Tables in text files: decode them, and have pandas parse the rows of data."""

from __future__ import annotations

import codecs
import io
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from sysid.data.limits import MAX_CELLS, check_rows
from sysid.data.readers.cells import CLOCK, DATE, MISSING, evident_marks, marks_of
from sysid.data.readers.header import (
    BLANKS,
    COMMENT,
    Row,
    Shape,
    find_header,
    find_separator,
    split,
    warn_left_out,
)
from sysid.data.readers.table import Table
from sysid.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

HEAD = 500  # lines in which the table must start

_CHUNK = 50_000  # rows; as quick as low_memory=True, which would warn of mixed types
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark starts alike
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_CODE_PAGES += ["mac-roman", "cp850"]


def decode(raw: bytes, wanted: list[str]) -> str:
    """The text of a file, with Unix line ends."""
    text = raw.decode(_encoding(raw, wanted), errors="replace").lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(
            "The file is damaged, or of a format not read here. Export it again as CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _encoding(raw: bytes, wanted: list[str]) -> str:
    """Code pages agree on numbers, so the right one is that which spells the names asked for."""
    for mark, encoding in _MARKED.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:100_000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    with suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8"

    def spelled(page: str) -> int:
        text = head.decode(page, errors="replace").casefold()
        return sum(name.strip().casefold() in text for name in wanted)

    return max(_CODE_PAGES, key=spelled)


def parse(
    text: str, wanted: list[str], *, timed: bool, decimal: str | None, separator: str | None = None
) -> Table:
    """The table in a text, indexed by line number. `wanted` are the names to look for."""
    check_rows(text.count("\n"))
    lines = _head(text)
    separator = separator or find_separator(lines, decimal)
    shape = Shape.of(lines, separator)
    rows = [shape.row(line) for line in lines]
    names, start, dt, units = find_header(rows, shape, wanted)
    if wanted and not names and separator == BLANKS:
        # One name may stand over a date and a clock.
        joined = re.sub(rf"({DATE}) +(?={CLOCK})", r"\1T", text)
        if joined != text:
            return parse(joined, wanted, timed=timed, decimal=decimal, separator=separator)
    body = _body(text, start, shape)
    names = names or [""] * shape.width
    mark = decimal or _decimal_mark(rows[start:], separator)
    frame = read_rows(body, start, separator, len(names), mark)
    frame = _without_blank_lines(frame, body, shape, timed)
    return Table(names, [frame[label] for label in frame], mark, dt=dt, units=units)


def _head(text: str) -> list[str]:
    lines = text[: 2000 * HEAD].split("\n", HEAD)[:HEAD]
    for i, line in enumerate(lines):
        if re.search(r'(?:^|[,;\t])"[^"]*$', line) and line.count('"') % 2:
            # Join a cell that wraps inside its quotes; comments keep the lines' numbers.
            last = next((j for j in range(i + 1, len(lines)) if lines[j].count('"') % 2), i)
            lines[i : last + 1] = [" ".join(lines[i : last + 1])] + ["#"] * (last - i)
    return lines


def _body(text: str, start: int, shape: Shape) -> str:
    """The lines from the first row of data to the last, with comments blanked."""
    body = text.split("\n", start)[-1]
    end, footers = len(body.rstrip("\n")), []
    while end > 0:
        begin = body.rfind("\n", 0, end)
        row = shape.row(body[begin + 1 : end])
        cut_short = end == len(body) and len(row.cells) <= max(shape.values)
        # An odd quote ends a cell of several lines.
        if not (shape.is_footer(row) or cut_short) or row.line.count('"') % 2:
            break
        if row.has_numbers:
            footers.append((start + 1 + body.count("\n", 0, end), row))
        end = max(begin, 0)
    for number, row in reversed(footers):
        warn_left_out(row, number)
    return _without_comments(body[:end], shape)


def _without_comments(body: str, shape: Shape) -> str:
    """Blank the comments. A line inside a quoted cell is none, however it starts."""
    if not any(mark in body for mark in "#%/") or not re.search(rf"\n{COMMENT}", body):
        return body
    quoted = rf'(?<![^\s{re.escape(shape.separator)}])"[^"]*(?:""[^"]*)*"'

    pattern = re.compile(rf"{quoted}|(?<=\n)({COMMENT}.*)")
    kept, start, position = [], 0, 0
    while match := pattern.search(body, position):
        position = match.end()
        if match[1] and shape.row(match[1]).is_comment:
            kept.append(body[start : match.start()])
            start = match.end()
        elif match[1]:
            position = match.start() + 1  # a row of data, which may open a quoted cell
    return "".join(kept) + body[start:]


def _decimal_mark(rows: list[Row], separator: str) -> str | None:
    """The mark that the first rows agree on. None leaves the choice to each column."""
    cells = [cell for row in rows if not row.is_comment for cell in row.cells if marks_of(cell)]
    if evident := evident_marks(cells):
        return evident[0] if len(evident) == 1 else None
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    return "," if separator == ";" and any("," in cell for cell in cells) else None


def read_rows(body: str, start: int, separator: str, width: int, mark: str | None) -> pd.DataFrame:
    """The rows of data that follow line `start`, indexed by line number."""
    import pandas as pd

    # Short rows are padded, whereas a cell that is really there takes at least one character.
    if body.count("\n") * width > max(MAX_CELLS, 2 * len(body)):
        raise DataError(
            f"Most rows lack most of the {width:,} columns, and filling them would pass the limit "
            f"of {MAX_CELLS:,} cells. Export only the columns that hold data."
        )
    # One column more than there are names catches the rows that an extra separator has shifted.
    header = separator.join(map(str, range(width + 1)))
    try:
        chunks = pd.read_csv(
            io.BytesIO(f"{header}\n{body}\n".encode()),
            sep=r"\s+" if separator == BLANKS else separator,
            decimal=mark or ".",
            usecols=range(width + 1),
            index_col=False,
            na_values=MISSING,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=_CHUNK,
        )
        frame = pd.concat(chunks)
    except pd.errors.ParserError as error:
        row = next((i for i, line in enumerate(body.split("\n")) if line.count('"') % 2), 0)
        raise DataError(
            f"A quote opens in row {start + 1 + row} and never closes; remove it."
        ) from error
    frame.index = pd.RangeIndex(start + 1, start + 1 + len(frame))
    for row, cell in frame.pop(str(width)).dropna().items():
        if marks_of(str(cell)):
            raise DataError(
                f"Row {row} has more values than the {width} column(s) of the table, so they "
                "cannot be told apart. Name every column, and quote cells that hold the separator."
            )
    return frame


def _without_blank_lines(frame: pd.DataFrame, body: str, shape: Shape, timed: bool) -> pd.DataFrame:
    """Look again at the rows in which pandas cannot tell an absent cell from an empty one."""
    by_blanks = shape.separator == BLANKS
    needed = max(shape.values) + 1
    doubtful = frame.iloc[:, needed - 1].isna()
    if not by_blanks and doubtful.any():
        doubtful = frame.isna().all(axis=1) & (not timed)
    numbers = set(frame.index[doubtful])
    lines = split(io.StringIO(body), shape.separator) if numbers else ()
    blank: list[int] = []
    empty: list[int] = []
    for number, cells in zip(frame.index, lines, strict=False):
        if number not in numbers:
            continue
        if not "".join(cells).strip():
            (blank if len(cells) <= 1 < shape.width else empty).append(number)
        elif by_blanks and len(cells) < needed:
            raise DataError(
                f"Row {number} has {len(cells)} of {shape.width} values, and blanks do not show "
                "which column lacks one. Write NaN for a missing value."
            )
    if empty and not timed:
        warn(
            DataWarning(
                f"{len(empty)} empty row(s) became gaps, the first at row {empty[0]}. "
                "If no sample is missing there, delete them or name the time column with time=."
            )
        )
    return frame.drop(index=blank) if blank else frame
