"""What the cells of a table hold, and numbers as people write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from sysid.arrays import Array
from sysid.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose value was not saved
MISSING = ("", "NaN", "nan", "-nan", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaT")
DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|(?:\d{1,2}[ -])?(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*[ -][\d, -]*\d"
)
CLOCK = r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?\s*(?:z|utc|gmt)?([+-]\d\d:?\d\d)?"
COMPACT = r"\d{8}[t_ ]\d{4}(?:\d\d)?(?:\.\d+)?z?"

_STAMP = re.compile(rf"{COMPACT}|(?:{DATE})(?:[t ,_]+{CLOCK})?|{CLOCK}", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?"
    )
    for mark, group in (".,", ",.")
}
_STATES = {"true": 1, "false": 0, "on": 1, "off": 0, "yes": 1, "no": 0}
_WORDS = {word.lower(): np.nan for word in MISSING} | _STATES
# What spreadsheets and plant historians write where they have no value.
_FAULT = re.compile(
    r"#[\w/]+[!?]|#nv|#+|[-–—?.]{1,4}|err(?:or)?|unavailable|unknown"
    r"|(?:bad|uncertain)(?:[ _:(-].*|[a-z]{4,})?"  # the names of OPC's statuses
    r"|no (?:data|good data|sample|result|value)|i/o timeout|comm fail(?:ure)?|(?:calc )?failed"
    r"|shutdown|intf shut|pt created|scan off|scan timeout|configure|out of serv(?:ice)?|unit down"
    r"|(?:over|under) range|not connect(?:ed)?|arc off-line|invalid data|equip fail|\[-\d+\] .*"
)
# Accountants and their programs write -3.5 as (3.5) or as 3.5-.
_NEGATIVE = re.compile(r"\(\s*([.,]?\d[\d.,']*)\s*\)|([.,]?\d[\d.,']*)-")
_TYPOGRAPHY = str.maketrans("−\u00a0\u202f\u2009’", "-''''")
_RECALCULATE = " Formulas were saved without their values; open the workbook and save it again."


class Kind(Enum):
    BLANK = auto()
    MISSING = auto()
    VALUE = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Whether a cell holds a value, such as a number or a time stamp, or text."""
    plain = _plain(cell)
    if not plain:
        return Kind.BLANK
    if marks_of(plain) or _STAMP.fullmatch(plain) or plain in _STATES:
        return Kind.VALUE
    # A dash is as likely to stand in a row of units.
    is_fault = len(plain) > 1 and _FAULT.fullmatch(plain)
    return Kind.MISSING if is_fault or np.isnan(_WORDS.get(plain, 0)) else Kind.TEXT


def marks_of(cell: str) -> str:
    """The decimal marks under which a cell is a number: both for ``12`` and for ``1,234``."""
    plain = _plain(cell)
    return "".join(mark for mark, number in _NUMBER.items() if number.fullmatch(plain))


def evident_marks(cells: Iterable[str]) -> list[str]:
    """The decimal marks that some cell leaves no doubt about, the most frequent first."""
    marks = [marks_of(cell) for cell in cells]
    return sorted({".", ","}.intersection(marks), key=lambda mark: (-marks.count(mark), mark))


def _plain(cell: str) -> str:
    cell = cell.strip().lower()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY))
    negative = cell.endswith((")", "-")) and _NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


@dataclass(frozen=True)
class Column:
    """Cells indexed by the row numbers that the user sees, and the title for messages."""

    cells: pd.Series
    title: str
    decimal: str | None = None

    def place(self, position: int | np.integer) -> str:
        """Where a cell is and what it holds."""
        cell = str(self.cells.iloc[position]).strip()
        return f"Row {self.cells.index[position]} of column {self.title} holds {cell[:40]!r}"

    def at(self, rows: Array) -> Column:
        """Some of the cells, by a mask or by their positions."""
        return Column(self.cells.iloc[rows], self.title, self.decimal)

    def signal(self) -> Array:
        """The cells as numbers, of which there must be some."""
        values = self.numbers()
        if np.isnan(values).all():
            raise DataError(f"Column {self.title} holds no numbers; choose another.")
        return values

    def marked_signal(self) -> Array:
        """The column's `signal`, but infinite in cells such as ``Bad``, which mean unknown."""
        values = self.signal()
        if self.cells.dtype.kind in "biuf":
            return values
        codes, distinct = self.cells.factorize()
        texts = map(_plain, map(str, distinct))
        is_fault = [len(text) > 1 and bool(_FAULT.fullmatch(text)) for text in texts]
        return np.where(np.array([*is_fault, False])[np.asarray(codes)], np.inf, values)

    def numbers(self) -> Array:
        """The cells as finite floats, with NaN where there is no value."""
        kind = self.cells.dtype.kind
        if kind in "biuf":
            values: Array = self.cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parsed()
        if np.isinf(values).any():
            place = self.place(np.argmax(np.isinf(values)))
            raise DataError(f"{place}, which is infinite. Empty the cell to leave a gap.")
        return values

    def _parsed(self) -> Array:
        try:
            codes, distinct = self.cells.factorize()
        except (TypeError, NotImplementedError):
            raise DataError(f"{self.place(0)}, which is not one number. Choose another.") from None
        texts = [_plain(str(cell)) for cell in distinct]
        cells = (x for x in distinct if isinstance(x, str))
        mark = self.decimal or next(iter(evident_marks(cells)), None)
        to_python = str.maketrans({",": None, ".": None, "'": None} | {mark or ".": "."})
        values: Array = np.full(len(texts) + 1, np.nan)  # empty cells have code -1
        faults = []
        for code, text in enumerate(texts):
            if not isinstance(distinct[code], str) and "." in marks_of(text):
                values[code] = float(text)
            elif _NUMBER[mark or "."].fullmatch(text) and (mark or "," not in text):
                values[code] = float(text.translate(to_python))
            elif text in _WORDS:
                values[code] = _WORDS[text]
            elif _FAULT.fullmatch(text):
                faults.append(code)
            else:
                raise DataError(f"{self.place(np.argmax(codes == code))}, {_objection(text)}")
        if faults:
            rows = np.flatnonzero(np.isin(codes, faults))
            remedy = _RECALCULATE if UNCALCULATED.lower() in texts else ""
            if remedy and np.isnan(values).all():
                raise DataError(f"Column {self.title} holds no numbers.{remedy}")
            found = f"{self.place(rows[0])}; {len(rows)} such cell(s) became gaps."
            warn(DataWarning(found + remedy))
        return values.take(np.asarray(codes))


def _objection(text: str) -> str:
    if marks_of(text):
        return (
            "whose decimal mark is in doubt. Write all numbers alike, "
            'or tell read_data which it is with decimal="," or decimal=".".'
        )
    return "which is not a number. Write a plain number there, or empty the cell to leave a gap."
