"""Find the table among titles, comments, units and totals, from its first and last lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile

from sysid.data.readers.cells import Kind, kind_of, marks_of
from sysid.data.readers.table import matches
from sysid.errors import DataError, DataWarning, warn

BLANKS = " "
# Spreadsheet errors such as #N/A and #DIV/0! start like comments.
COMMENT = r"[ \t]*(?:#(?!\d|N/?A\b|NV\b|[A-Z/0]+[!?]|#+[,;\t])|%|//)"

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
    lines = [line.rstrip() for line in lines if line.strip() and not re.match(COMMENT, line)]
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

    def __init__(self, line: str, separator: str) -> None:
        self.is_comment = bool(re.match(COMMENT, line))
        self.line = line.lstrip(" #%/") if self.is_comment else line
        self.cells = [cell.strip() for cell in next(split([self.line], separator))]
        kinds = [kind_of(cell) for cell in self.cells]
        self.values = frozenset(i for i, kind in enumerate(kinds) if kind == Kind.VALUE)
        self.texts = frozenset(i for i, kind in enumerate(kinds) if kind == Kind.TEXT)
        self.has_numbers = bool(self.values or _LOOSE_NUMBER.search(self.line))


@dataclass(frozen=True)
class Shape:
    """What a usual row of data looks like."""

    separator: str
    width: int
    values: frozenset[int]

    @classmethod
    def of(cls, rows: list[Row], separator: str) -> "Shape":
        """The shape that holds most of the values."""
        shapes = Counter(
            cls(separator, len(row.cells), row.values)
            for row in reversed(rows)
            if row.values and not row.is_comment
        )
        if not shapes:
            raise DataError(
                "There are no rows of numbers. Check that the export finished, and that each "
                "cell holds one plain number without its unit."
            )
        return max(shapes, key=lambda shape: shapes[shape] * len(shape.values))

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
        if self.separator != BLANKS and len(row.cells) > max(self.values):
            return row.cells
        # Names may hold blanks, as "Time (s)" does, or be separated unlike the numbers.
        gaps = (r"\s+(?![\s(\[])", r"\s{2,}|\t", r"\s*,\s*")
        cuts = [row.cells, *(re.split(gap, row.line.strip()) for gap in gaps)]
        return next((cells for cells in cuts if len(cells) == self.width), [])


def find_header(rows: list[Row], shape: Shape, wanted: list[str]) -> tuple[list[str], int]:
    """The names of the columns, if any, and the index of the first row of data."""
    first = next(i for i, row in enumerate(rows) if shape.is_full(row))
    header = _named_row(rows, shape, wanted, first)
    if header is None:
        header = _likely_row(rows[:first], shape)
    if header is None:
        start = next(i for i, row in enumerate(rows) if shape.is_data(row))
        for i, row in enumerate(rows[:start]):
            if len(row.cells) >= shape.width:
                warn_left_out(row, i + 1)
        return [], start
    below = takewhile(lambda row: _is_annotation(row, shape), rows[header + 1 :])
    return shape.names(rows[header]), header + 1 + len(list(below))


def warn_left_out(row: Row, number: int) -> None:
    """Say that a row is left out, if it could be taken for a sample."""
    if row.has_numbers and not row.is_comment:
        warn(DataWarning(f"Row {number} is not a row of data and was left out: {row.line!r:.60}"))


def _named_row(rows: list[Row], shape: Shape, wanted: list[str], first: int) -> int | None:
    """The row that holds most of the names asked for."""
    hits = {
        i: sum(bool(matches(name, shape.names(row))) for name in wanted)
        for i, row in enumerate(rows)
        if i <= first or not row.values
    }
    best = [i for i, count in hits.items() if count == max(hits.values()) > 0]
    # The export details may list the names too, but a header below data is a repeat.
    return max((i for i in best if i <= first), default=best[0]) if best else None


def _likely_row(above: list[Row], shape: Shape) -> int | None:
    """Of the labels just above the data, the first that tells most columns apart."""
    ranks: dict[int, tuple[bool, int, int]] = {}
    for i, row in reversed(list(enumerate(above))):
        names = shape.names(row)
        labels = {names[j] for j in shape.values if names and kind_of(names[j]) == Kind.TEXT}
        if 2 * len(labels) > len(shape.values) and not names[0].endswith(":"):
            ranks[i] = not row.is_comment, len(labels), i if row.is_comment else -i
        elif ranks:
            break
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_annotation(row: Row, shape: Shape) -> bool:
    """Whether a row under the header is blank, a comment or units, such as ``s, m3/h, 1``."""
    if row.is_comment or not any(row.cells):
        return True
    if shape.is_data(row) or len(row.texts) <= len(row.values):
        return False
    numeric = [i for i, cell in enumerate(row.cells) if _LOOSE_NUMBER.search(cell) and cell != "1"]
    return row.values.isdisjoint(numeric) and len(numeric) < len(shape.values)
