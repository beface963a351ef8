"""Long exports, in which each row holds a time, the tag of one signal and its value."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from sysid.arrays import Array
from sysid.data.readers import quality
from sysid.data.readers.cells import Column, Kind, kind_of
from sysid.data.readers.grid import REGRID, check_order, stamped
from sysid.data.readers.names import Key, matches
from sysid.errors import DataError

_VALUE_NAMES = ("value", "_value", "val", "state")
_GLANCE = 20  # cells, which show what a column holds; also the tags that a message lists


@dataclass(frozen=True)
class Tags:
    """The distinct tags, the tag of each row as an index into them, and the values."""

    names: list[str]
    codes: Array
    values: Column
    qualities: dict[str, Column]

    @classmethod
    def find(cls, keys: list[Key], names: list[str], columns: list[Column]) -> Tags | None:
        """The tags among columns other than the time, if this is a long export."""
        rating = [
            i for i, x in enumerate(names) if re.fullmatch(quality.NAMES, quality.words_of(x))
        ]
        numeric = [i for i, x in enumerate(columns) if _holds(x, Kind.VALUE) and i not in rating]
        named = next(filter(None, (matches(name, names) for name in _VALUE_NAMES)), [])
        found = []
        for i, column in enumerate(columns):
            is_label = _holds(column, Kind.TEXT)
            if i not in named and (is_label or (named and column.cells.dtype.kind in "iu")):
                codes, distinct = column.cells.factorize()
                tags = [str(tag).strip() for tag in distinct]
                hits = sum(bool(matches(str(key), tags)) for key in keys)
                if hits or (named and is_label):
                    found.append((hits, -i, tags, codes))
        if not found:
            return None
        *_, tags, codes = max(found, key=lambda candidate: candidate[:2])
        if len(named or numeric) != 1:
            raise DataError(
                f"The rows are tagged, but it is not clear which of {names} holds their values. "
                "Name that column 'value'."
            )
        qualities = {names[i]: columns[i] for i in rating}
        return cls(tags, np.asarray(codes), columns[(named or numeric)[0]], qualities)

    def side_by_side(
        self, keys: list[Key], stamps: Column, dt: float | None, regrid: bool
    ) -> tuple[Array, Array, Column]:
        """The signals of the chosen tags, with a row for each time, those times and stamps."""
        import pandas as pd

        chosen = np.array([np.isin(self.codes, self.found(key)) for key in keys])
        if chosen.sum(axis=0).max() > 1:
            raise DataError("A tag is chosen twice; choose each only once.")
        used = np.asarray(chosen.any(axis=0))
        signals = np.full((len(keys), used.sum()), np.nan)
        values = self.values.at(used)
        for name, column in self.qualities.items():
            values = quality.of_good_quality(values, column.at(used), name)
        for signal, key, rows in zip(signals, keys, chosen, strict=True):
            title = f"{self.values.title} for tag {key!r}"
            column = Column(values.cells[rows[used]], title, self.values.decimal)
            # A row that exists and holds no value means unknown, and not unchanged.
            own = column.signal()
            signal[rows[used]] = np.where(np.isnan(own) & regrid, np.inf, own)
        signals, times, stamps = stamped(signals, stamps.at(used), dt)
        present = ~np.isnan(signals)
        # A tag that repeats a stamp starts another row.
        repeats = np.zeros(len(times), int)
        for rows in present:
            if rows.sum() > 1:
                check_order(times[rows], stamps.at(rows))
            repeats[rows] = pd.Series(times[rows]).groupby(times[rows]).cumcount()
        _check_stamps(keys, [times[rows] for rows in present], regrid)
        order = np.lexsort((repeats, times))
        is_later = np.diff(times[order], prepend=-np.inf) > 0
        is_new = is_later | (np.diff(repeats[order], prepend=0) > 0)
        row_of = np.empty(len(times), int)
        row_of[order] = np.cumsum(is_new) - 1
        wide = np.full((len(keys), is_new.sum()), np.nan)
        for target, signal, rows in zip(wide, signals, present, strict=True):
            target[row_of[rows]] = signal[rows]
        return wide, times[order[is_new]], stamps.at(order[is_new])

    def found(self, key: Key) -> list[int]:
        """The tag that a key names, once for each way it is padded. Empty unless there is one."""
        found = matches(key, self.names) if isinstance(key, str) else []
        return found if len({self.names[i] for i in found}) == 1 else []

    def listing(self) -> str:
        more = ", ..." if len(self.names) > _GLANCE else ""
        return f"The tags are {', '.join(map(repr, self.names[:_GLANCE]))}{more}."


def _holds(column: Column, kind: Kind) -> bool:
    cells = column.cells.dropna().iloc[:_GLANCE]
    return any(isinstance(x, Hashable) and kind_of(str(x)) == kind for x in cells)


def _check_stamps(keys: list[Key], times: list[Array], regrid: bool) -> None:
    """Refuse tags that cannot be laid side by side."""
    busiest = max(times, key=len)
    for key, own in zip(keys, times, strict=True):
        if own[0] > busiest[-1]:
            raise DataError(
                f"Tag {key!r} starts after another has ended. Export all tags over the same "
                "stretch of time, with the date in each stamp."
            )
        if not regrid and 2 * np.isin(own, busiest).sum() <= len(own):
            raise DataError(f"Tag {key!r} has time stamps of its own. {REGRID}")
