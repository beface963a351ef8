"""Choose columns of a table by name or position, and make a record of them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.arrays import Array
from sysid.data.limits import check_rows
from sysid.data.readers import quality
from sysid.data.readers.cells import Column
from sysid.data.readers.grid import on_grid, stamped
from sysid.data.readers.names import Key, Keys, as_keys, matches
from sysid.data.readers.regrid import regridded
from sysid.data.readers.tags import Tags
from sysid.data.signals import as_sample_time
from sysid.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_TIME_NAMES = ("time", "timestamp", "datetime", "_time")  # in long exports


@dataclass(frozen=True)
class Table:
    """Columns as they were found, with ``""`` for the name of one that has none."""

    names: Sequence[str]
    columns: Sequence[pd.Series]
    decimal: str | None = None
    # Further names, each for one column or several.
    aliases: Sequence[tuple[str, list[int]]] = ()
    # What the source says of time: a sample time, or the column that stamps each other column.
    dt: float | None = None
    clocks: Mapping[int, int] = field(default_factory=dict)
    units: Sequence[str] = ()  # from any rows between the names and the numbers

    def record(
        self,
        outputs: Keys,
        inputs: Keys | None,
        time: Keys | None,
        dt: float | None,
        regrid: bool = False,
        reference: Keys | None = None,
    ) -> dict[str, Any]:
        """The arguments for a `Data` of the chosen columns, on an even grid of time."""
        import pandas as pd

        if not isinstance(regrid, bool | np.bool_):
            raise DataError(f"regrid must be True or False; got {regrid!r}. The step is dt=.")
        y_keys = self._expanded(outputs)
        u_keys = self._expanded(inputs)
        r_keys = self._expanded(reference)
        if not y_keys:
            raise DataError(f"Choose at least one column with outputs=. {self.listing()}")
        ny, own = len(y_keys), len(y_keys) + len(u_keys)
        keys = y_keys + u_keys + [x for x in r_keys if x not in u_keys]  # an input may be one too
        dt = None if dt is None else as_sample_time(dt)
        signals, times, stamps = self._rows(keys, as_keys(time), dt, regrid)
        names = [key.strip() if isinstance(key, str) else self.names[key] for key in keys]
        if regrid:
            if not stamps:
                dt = dt or self.dt or 1.0
                times, stamps = times * (self.dt or dt), Column(pd.Series(times), "of row numbers")
            signals, dt = regridded(signals, keys, ny, times, stamps, dt)
        else:
            blank = np.isnan(signals[ny:]).mean(axis=1)
            if stamps:
                signals, dt = on_grid(signals, times, stamps, dt)
            _warn_of_blank_inputs(keys[ny:], blank)
        named = all(names[:own]) and len(set(names[:own])) == own
        rows = [keys.index(x, ny) for x in r_keys]
        references = pd.DataFrame(signals[rows].T, columns=[names[k] for k in rows])
        return {
            "y": pd.DataFrame(signals[:ny].T),
            "u": pd.DataFrame(signals[ny:own].T) if u_keys else None,
            "dt": dt or self.dt or 1.0,
            "output_names": names[:ny] if named else None,
            "input_names": names[ny:own] if named else None,
            "reference": references if r_keys else None,
        }

    def _rows(
        self, keys: list[Key], time: list[Key], dt: float | None, regrid: bool
    ) -> tuple[Array, Array, Column | None]:
        """The chosen signals, the time of each row, and its stamp. Without stamps, its number."""
        timing = [self.position(key) for key in time]
        if not all(map(self._found, keys)) and (long := self._long(keys, timing)):
            tags, stamps = long
            return tags.side_by_side(keys, stamps, dt, regrid)
        positions = [self.position(key) for key in keys]
        if not timing and (dt is None or regrid):
            timing = self._clock(positions)
        self._check_choice(positions, timing)
        read = Column.marked_signal if regrid else Column.signal
        signals = np.array([read(self._rated(i)) for i in positions])
        if not timing:
            return signals, np.arange(signals.shape[1], dtype=float), None
        return stamped(signals, self._stamps(timing), dt)

    def _rated(self, position: int) -> Column:
        """A column without the values that its own column of quality, as ``PV status``, rejects."""
        column, own = self.column(position), quality.words_of(self.names[position])
        own = own.removesuffix("value").strip() or own
        for k, name in enumerate(self.names):
            is_own = re.fullmatch(rf"{re.escape(own)} ?(?:{quality.NAMES})", quality.words_of(name))
            # One column of words may rate whole rows. One of numbers may be the product's quality.
            is_of_row = quality.words_of(name) == "quality" and quality.is_in_words(self.column(k))
            if (
                ((own and is_own) or is_of_row)
                and k != position
                and len(self.columns[k]) == len(column.cells)
            ):
                column = quality.of_good_quality(column, self.column(k), name)
        return column

    def _long(self, keys: list[Key], timing: list[int]) -> tuple[Tags, Column] | None:
        """The tags and stamps of a long export. None for any other table."""
        if len(set(map(len, self.columns))) > 1:
            return None
        named = [i for name in _TIME_NAMES for i in matches(name, self.names)]
        timing = timing or self._clock([0]) or (named if len(named) == 1 else [])
        others = [i for i in range(len(self.names)) if i not in timing]
        tags = Tags.find(keys, [self.names[i] for i in others], list(map(self.column, others)))
        if tags is None:
            return None
        if unknown := [key for key in keys if not tags.found(key)]:
            key = next((key for key in unknown if not self._found(key)), unknown[0])
            raise DataError(
                f"There is no column {key!r}, nor such a tag. {self.listing()} {tags.listing()}"
            )
        if not timing:
            raise DataError(f"Tagged rows need their stamps; give time=. {self.listing()}")
        return tags, self._stamps(timing)

    def _clock(self, positions: list[int]) -> list[int]:
        """The column that the source gives as the time of all these, if there is one."""
        clocks = [self.clocks[i] for i in positions if i in self.clocks]
        if not all(self.columns[i].equals(self.columns[clocks[0]]) for i in clocks[1:]):
            raise DataError(
                f"The signals have different times, in {[self.names[i] for i in clocks]}. "
                "Save them on one time base, or name the one that holds for all with time=."
            )
        return clocks[:1]

    def _check_choice(self, signals: list[int], timing: list[int]) -> None:
        first = self.column(signals[0])
        check_rows(len(first.cells))
        for position in signals + timing:
            column = self.column(position)
            if signals.count(position) > 1:
                raise DataError(f"Column {column.title} is chosen twice; choose each only once.")
            if len(column.cells) != len(first.cells):
                raise DataError(
                    f"Column {column.title} has {len(column.cells)} samples and {first.title} "
                    f"has {len(first.cells)}; cut them to the same stretch of time."
                )

    def _stamps(self, timing: list[int]) -> Column:
        """One column of stamps from one, or from a date and a clock."""
        if len(timing) == 1:
            return self.column(timing[0])
        if len(timing) > 2:
            raise DataError("time= takes one column, or two: the date and the clock.")
        date, clock = (self.columns[i] for i in timing)
        stamps = date.astype(str).str.removesuffix(" 00:00:00") + " " + clock.astype(str)
        return Column(stamps.where(date.notna() & clock.notna()), self.column(timing[1]).title)

    def _found(self, key: Key) -> list[list[int]]:
        """The columns of each name or alias that the key could mean."""
        if isinstance(key, int):
            return [[key]] if 0 <= key < len(self.names) else []
        known = [*((name, [i]) for i, name in enumerate(self.names)), *self.aliases]
        hits = matches(key, [name for name, _ in known]) if key.strip() else []
        return [known[i][1] for i in hits]

    def _expanded(self, keys: Keys | None) -> list[Key]:
        """The chosen columns, where a name for several of them stands for all."""
        expanded: list[Key] = []
        for key in as_keys(keys):
            found = self._found(key)
            expanded += found[0] if len(found) == 1 and len(found[0]) > 1 else [key]
        return expanded

    def position(self, key: Key) -> int:
        found = [i for columns in self._found(key) for i in columns]
        if not found:
            raise DataError(f"There is no column {key!r}. {self.listing()}")
        if len(found) > 1:
            raise DataError(f"{key!r} names columns {found}; choose one by its position.")
        return found[0]

    def column(self, position: int) -> Column:
        title = repr(self.names[position]) if self.names[position] else str(position)
        return Column(self.columns[position], title, self.decimal)

    def listing(self) -> str:
        if not any(self.names):
            return (
                f"No row names the {len(self.names)} column(s) one by one; "
                "choose them by position, counted from 0."
            )
        listed = ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names))
        further = (
            f" Further names are {[name for name, _ in self.aliases]}." if self.aliases else ""
        )
        return f"The columns are {listed}.{further}"


def _warn_of_blank_inputs(keys: list[Key], shares: Array) -> None:
    if len(keys) and 2 * shares.max() > 1:
        warn(
            DataWarning(
                f"The input {keys[np.argmax(shares)]!r} is blank in {shares.max():.0%} of the "
                "rows, which became gaps. If it is logged only when it changes, give regrid=True "
                "to hold each value until the next."
            )
        )
