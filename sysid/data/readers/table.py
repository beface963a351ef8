"""Choose columns of a table by name or position, and make a record of them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.cells import Column
from sysid.data.readers.grid import sample_grid
from sysid.data.readers.stamps import times_of
from sysid.data.signals import as_sample_time
from sysid.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

Key = str | int
Keys = Key | Iterable[Key]

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def as_keys(keys: Keys | None) -> list[Key]:
    """One column, several or none, as a list of names and positions."""
    if keys is None:
        return []
    listed = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    for key in listed:
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise DataError(f"Choose a column by its name or its 0-based position; got {key!r}.")
    return [str(key) if isinstance(key, str) else int(key) for key in listed]


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Where a name stands: exactly, else but for case and blanks, else but for a unit."""
    exact = [i for i, cell in enumerate(header) if cell.strip() == name.strip()]
    key, cells = _folded(name), [_folded(cell) for cell in header]
    alike = [i for i, cell in enumerate(cells) if cell == key]
    return exact or alike or [i for i, cell in enumerate(cells) if _UNIT.sub("", cell) == key]


def _folded(name: str) -> str:
    visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", name))
    return " ".join(visible.casefold().split()).lstrip("#% ")


@dataclass(frozen=True)
class Table:
    """Columns as they were found, with ``""`` for the name of one that has none."""

    names: Sequence[str]
    columns: Sequence[pd.Series]
    decimal: str | None = None

    def record(
        self, outputs: Keys, inputs: Keys | None, time: Keys | None, dt: float | None
    ) -> dict[str, Any]:
        """The arguments for a `Data` of the chosen columns, on an even grid of time."""
        import pandas as pd

        y_keys, u_keys, time_keys = as_keys(outputs), as_keys(inputs), as_keys(time)
        if not y_keys:
            raise DataError(f"Choose at least one column with outputs=. {self._listing()}")
        keys, ny = y_keys + u_keys, len(y_keys)
        chosen = self._distinct(keys, time_keys)
        dt = None if dt is None else as_sample_time(dt)
        signals = np.array([_signal(column) for column in chosen[: len(keys)]])
        if time_keys:
            signals, dt = _on_grid(signals, _joined(chosen[len(keys) :]), dt)
        names = [key.strip() if isinstance(key, str) else self.names[key] for key in keys]
        named = all(names) and len(set(names)) == len(names)
        return {
            "y": pd.DataFrame(signals[:ny].T),
            "u": pd.DataFrame(signals[ny:].T) if u_keys else None,
            "dt": dt or 1.0,
            "output_names": names[:ny] if named else None,
            "input_names": names[ny:] if named else None,
        }

    def _distinct(self, signals: list[Key], time: list[Key]) -> list[Column]:
        positions = [self._position(key) for key in signals + time]
        chosen = [Column(self.columns[i], self._title(i), self.decimal) for i in positions]
        for position, column in zip(positions, chosen, strict=True):
            if positions[: len(signals)].count(position) > 1:
                raise DataError(f"Column {column.title} is chosen twice; choose each only once.")
            if len(column.cells) != len(chosen[0].cells):
                raise DataError(
                    f"Column {column.title} has {len(column.cells)} samples and {chosen[0].title} "
                    f"has {len(chosen[0].cells)}; cut them to the same stretch of time."
                )
        return chosen

    def _position(self, key: Key) -> int:
        if isinstance(key, str):
            found = matches(key, self.names) if key.strip() else []
        else:
            found = [key] if 0 <= key < len(self.names) else []
        if not found:
            raise DataError(f"There is no column {key!r}. {self._listing()}")
        if len(found) > 1:
            raise DataError(f"{key!r} names columns {found}; choose one by its position.")
        return found[0]

    def _title(self, position: int) -> str:
        return repr(self.names[position]) if self.names[position] else str(position)

    def _listing(self) -> str:
        if any(self.names):
            listed = ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names))
            return f"The columns are {listed}."
        return (
            f"No row names the {len(self.names)} column(s) one by one; "
            "choose them by position, counted from 0."
        )


def _signal(column: Column) -> Array:
    values = column.numbers()
    if np.isnan(values).all():
        raise DataError(f"Column {column.title} holds no numbers; choose another.")
    return values


def _joined(parts: list[Column]) -> Column:
    """One column of stamps from one, or from a date and a clock."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) > 2:
        raise DataError("time= takes one column, or two: the date and the clock.")
    date, clock = (part.cells for part in parts)
    stamps = date.astype(str).str.removesuffix(" 00:00:00") + " " + clock.astype(str)
    return Column(stamps.where(date.notna() & clock.notna()), parts[1].title)


def _on_grid(signals: Array, stamps: Column, dt: float | None) -> tuple[Array, float]:
    """The signals with NaN in the rows that the stamps skip, and the sample time."""
    times = times_of(stamps, dt)
    timed = ~np.isnan(times)
    if not timed.any():
        raise DataError(f"Column {stamps.title} holds no times; choose another, or give dt=.")
    if not timed.all():
        if (lost := ~timed & ~np.isnan(signals).all(axis=0)).any():
            warn(
                DataWarning(
                    f"Row {stamps.cells.index[np.argmax(lost)]} has no time in column "
                    f"{stamps.title}; {lost.sum()} such row(s) were left out."
                )
            )
        signals, times = signals[:, timed], times[timed]
        stamps = Column(stamps.cells[timed], stamps.title)
    samples, dt = sample_grid(times, stamps, dt)
    spread = np.full((len(signals), samples[-1] + 1), np.nan)
    spread[:, samples] = signals
    return spread, dt
