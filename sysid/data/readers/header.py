"""Find the table among titles, comments, units and totals, from its first and last lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from sysid.data.readers.cells import Kind, kind_of, marks_of
from sysid.data.readers.names import matches
from sysid.errors import DataError, DataWarning, warn

BLANKS = " "
# Spreadsheet errors such as #N/A and #DIV/0! start like comments.
COMMENT = r"[ \t]*(?:#(?!\d|N/?A\b|NV\b|[A-Z/0]+[!?]|#+[,;\t])|%|//)"

_SEVERAL = 3  # different labels make a header, even if each trace repeats them
_INCREMENT = "Increment"  # an oscilloscope writes the sample time under this name
_STEP = re.compile(r"\+?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_LOOSE_NUMBER = re.compile(r"(?<![\w^/-])\d+(?![\w/])")


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each line, as pandas will see them."""
    if separator == BLANKS:
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that cuts the lines into values; of several, the least likely by chance."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    filled = [line.rstrip() for line in lines if line.strip()]
    lines = [line for line in filled if not re.match(COMMENT, line)]
    if len(lines) <= 1 and not any(map(marks_of, re.split(r"[\s,;|]", "".join(lines)))):
        lines = filled  # every row of data starts like a comment
    counts = {mark: sum(_cuts(line, mark) for line in lines) for mark in ("\t", *";|,", BLANKS)}
    # One column with decimal commas looks like two, but for its name or its whole numbers.
    start = next((i for i, line in enumerate(lines) if marks_of(line.strip('"'))), len(lines))
    numbers = [line for line in lines[start:] if marks_of(line.strip('"'))]
    if len(numbers) >= max(counts.values()):
        whole = any("," not in line for line in lines[:start][-1:] or numbers)
        if whole or decimal == ",":
            return ";"
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _cuts(line: str, separator: str) -> bool:
    cells = [cell.strip() for cell in next(split([line], separator))]
    texts = [cell.split() for cell in cells if kind_of(cell) == Kind.TEXT]
    uncut = any(all(kind_of(word) == Kind.VALUE for word in words) for words in texts)
    return (
        len(cells) > 1
        and Kind.VALUE in map(kind_of, cells)
        and not any(cell.endswith((",", ";")) for cell in cells)
        and not (uncut and separator in "\t,")
    )


class Row:
    """One line, and which of its cells hold values and which text."""

    def __init__(self, line: str, separator: str, *, literal: bool = False) -> None:
        self.is_comment = not literal and bool(re.match(COMMENT, line))
        self.line = line.lstrip(" #%/") if self.is_comment else line
        self.cells = [cell.strip() for cell in next(split([self.line], separator))]
        kinds = [kind_of(cell) for cell in self.cells]
        self.values = frozenset(i for i, kind in enumerate(kinds) if kind == Kind.VALUE)
        self.texts = frozenset(i for i, kind in enumerate(kinds) if kind == Kind.TEXT)
        self.is_quoted = self.line.startswith('"')
        self.has_numbers = bool(self.values or _LOOSE_NUMBER.search(self.line))


@dataclass(frozen=True)
class Shape:
    """What a usual row of data looks like."""

    separator: str
    width: int
    values: frozenset[int]
    may_be_named: bool = field(default=False, compare=False)  # as R starts a row with its name

    @classmethod
    def of(cls, lines: list[str], separator: str) -> "Shape":
        """The shape that holds most of the values."""
        rows = [Row(line, separator) for line in lines]
        filled = [row for row in rows if row.values and not row.is_comment]
        labelled = [
            Row(line, separator, literal=True)
            for line, row in zip(lines, rows, strict=True)
            if row.values and 0 in row.texts and re.match(r"[#%/]+\w", line)
        ]
        rows_upwards = reversed(filled or labelled)
        shapes = Counter(
            cls(separator, len(row.cells), row.values, row.is_quoted and bool(row.cells[-1]))
            for row in rows_upwards
        )
        if not shapes:
            raise DataError(
                "There are no rows of numbers. Check that the export finished, and that each "
                "cell holds one plain number without its unit."
            )
        return max(shapes, key=lambda shape: shapes[shape] * len(shape.values))

    def row(self, line: str) -> Row:
        """A line as a row. In a first column of labels, ``#B`` is a label and not a comment."""
        row = Row(line, self.separator)
        if row.is_comment and 0 not in self.values:
            literal = Row(line, self.separator, literal=True)
            is_label = literal.cells[0].strip("#%/") and literal.values & self.values
            if is_label and self.is_data(literal):
                return literal
        return row

    def is_full(self, row: Row) -> bool:
        return self.values <= row.values and not row.is_comment

    def is_data(self, row: Row) -> bool:
        """Whether a row is beyond doubt a sample, if perhaps with gaps."""
        wide = len(row.cells) > max(self.values)
        return wide and any(row.cells) and not row.is_comment and not self.values & row.texts

    def is_footer(self, row: Row) -> bool:
        """Whether a line at the end is blank, a remark or a total."""
        if row.is_comment or not any(row.cells) or _SUMMARY.fullmatch(row.cells[0]):
            return True
        starts_with_value = bool(row.values) and min(row.values) <= min(self.values)
        return not self.is_data(row) and not starts_with_value

    def names(self, row: Row) -> list[str]:
        """A row's cells as names, or none if they cannot be laid over the columns."""
        if self.may_be_named and row.is_quoted and len(row.cells) == self.width - 1:
            return ["", *row.cells]  # R quotes its names, and has none for the column of row names
        if self.separator != BLANKS and len(row.cells) > max(self.values):
            return row.cells
        # Names may hold blanks, as "Time (s)" does, or be separated unlike the numbers.
        gaps = (r"\s+(?![\s(\[])", r"\s{2,}|\t", r"\s*,\s*")
        cuts = [row.cells, *(re.split(gap, row.line.strip()) for gap in gaps)]
        return next((cells for cells in cuts if len(cells) == self.width), [])


class Header(NamedTuple):
    """What stands above the numbers."""

    names: list[str]
    start: int  # the index of the first row of data
    dt: float | None = None
    units: Sequence[str] = ()


def find_header(rows: list[Row], shape: Shape, wanted: list[str]) -> Header:
    first = next(i for i, row in enumerate(rows) if shape.is_full(row))
    header = _named_row(rows, shape, wanted, first)
    if header is None:
        header = _likely_row(rows[:first], shape)
    if header is None:
        start = next(i for i, row in enumerate(rows) if shape.is_data(row))
        for i, row in enumerate(rows[:start]):
            if len(row.cells) >= shape.width:
                warn_left_out(row, i + 1)
        return Header([], start)
    names = shape.names(rows[header])
    below = list(takewhile(lambda row: _is_annotation(row, shape), rows[header + 1 :]))
    stated = [row.cells[i] for row in below for i in matches(_INCREMENT, names) if i in row.values]
    step = float(stated[0].replace(",", ".")) if stated and _STEP.fullmatch(stated[0]) else None
    units = [" ".join(x) for x in zip(*filter(None, map(shape.names, below)), strict=False)]
    return Header(names, header + 1 + len(below), step, units)


def warn_left_out(row: Row, number: int) -> None:
    """Say that a row is left out, if it could be taken for a sample."""
    if row.has_numbers and not row.is_comment:
        warn(DataWarning(f"Row {number} is not a row of data and was left out: {row.line!r:.60}"))


def _named_row(rows: list[Row], shape: Shape, wanted: list[str], first: int) -> int | None:
    """The row that holds most of the names asked for."""
    hits = {
        i: sum(bool(matches(name, _possible_names(row, shape))) for name in wanted)
        for i, row in enumerate(rows)
        if i <= first or not row.values
    }
    best = [i for i, count in hits.items() if count == max(hits.values()) > 0]
    # The export details may list the names too, but a header below data is a repeat.
    above = [i for i in best if i <= first]
    # A row of data can hold a name too, as its tag.
    unlike_data = [i for i in above if shape.values.isdisjoint(rows[i].values)]
    return max(unlike_data or above or best[:1], default=None)


def _possible_names(row: Row, shape: Shape) -> list[str]:
    """The cells of a row that may be names. Text in a row of data is a tag or a remark."""
    if row.values and shape.is_data(row):
        return [row.cells[i] for i in shape.values]
    return shape.names(row)


def _likely_row(above: list[Row], shape: Shape) -> int | None:
    """The first row of labels just above the data that tells most columns apart."""
    ranks: dict[int, tuple[bool, int, int]] = {}
    for i, row in reversed(list(enumerate(above))):
        names = shape.names(row)
        labels = {names[j] for j in shape.values if names and kind_of(names[j]) == Kind.TEXT}
        is_telling = 2 * len(labels) > len(shape.values) or len(labels) >= _SEVERAL
        if is_telling and not names[0].endswith(":"):
            ranks[i] = not row.is_comment, len(labels), i if row.is_comment else -i
        elif ranks:
            break
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_annotation(row: Row, shape: Shape) -> bool:
    """Whether a row under the header is blank, a comment or units, such as ``s, m3/h, 1``."""
    if row.is_comment or not any(row.cells):
        return True
    if len(row.cells) > 1 and row.cells == [f"({k + 1})" for k in range(len(row.cells))]:
        return True  # the numbers of the columns, which look like negative ones
    # Past the columns of data, an instrument may note its settings.
    columns = set(range(max(shape.values) + 1))
    texts, values = row.texts & columns, row.values & columns
    if shape.is_data(row) or len(texts) <= len(values):
        return False
    cells = [cell.strip("()") for cell in row.cells[: len(columns)]]
    numeric = [i for i, cell in enumerate(cells) if _LOOSE_NUMBER.search(cell) and cell != "1"]
    return values.isdisjoint(numeric) and len(numeric) < len(shape.values)
