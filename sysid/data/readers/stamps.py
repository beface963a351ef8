"""Time stamps as numbers. Numbers keep their unit; dates and clocks become seconds."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.cells import CLOCK, COMPACT, Column, Kind, kind_of, marks_of
from sysid.data.readers.clock import DRIFT, JITTER, typical_step
from sysid.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_HOUR, _DAY = 3600.0, 86400.0
_SERIAL_DAYS = (32874, 73051)  # the years 1990 to 2099 as spreadsheets count them
_YEARS = 1900, 2099  # of a date in digits
_FULL_DATE = 8  # digits; a shorter date, or a clock alone, must make time quite even to be believed
_IN_DIGITS = [(date, clock) for date in (8, 6) for clock in (0, 2, 4, 6)] + [(0, 6), (0, 4)]
_DATE_ORDERS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d")

# Stamps can have several readings, each under a description for the user.
Readings = dict[str, Array]


def times_of(stamps: Column, dt: float | None) -> Array:
    """The time of each row, NaN where it has none. `dt` decides between readings."""
    cells = stamps.cells
    if cells.dtype.kind in "mM":
        return _steadier(_seconds(cells), _seconds(_on_local_clock(cells)))
    filled = [str(cell) for cell in cells.dropna().iloc[:9] if kind_of(str(cell)) != Kind.MISSING]
    if 2 * sum(bool(marks_of(cell)) for cell in filled) >= len(filled):
        readings = _numeric(stamps.numbers())
    else:
        readings = _textual(stamps)
    for times in readings.values():
        if dt and abs(typical_step(times) / dt - 1) <= DRIFT:
            return times
    (meaning, times), *others = readings.items()
    if others:
        other = others[0][0]
        step = typical_step(others[0][1])
        warn(
            DataWarning(
                f"Column {stamps.title} was read as {meaning}. Give dt={typical_step(times):g} "
                f"to confirm that, or dt={step:g} to read it as {other}."
            )
        )
    return times


def _on_local_clock(cells: pd.Series) -> pd.Series:
    import pandas as pd

    if not getattr(getattr(cells.dtype, "pyarrow_dtype", cells.dtype), "tz", None):
        return cells
    return pd.to_datetime(cells).dt.tz_localize(None)  # on Arrow's own, older pandas gives UTC


def _seconds(moments: pd.Series) -> Array:
    import pandas as pd

    elapsed = pd.to_timedelta((moments - moments.min()).to_numpy())  # as NumPy's, not Arrow's
    seconds: Array = elapsed.total_seconds().to_numpy(float)
    return seconds


def _steadier(absolute: Array, local: Array) -> Array:
    """Absolute time, unless slow samples follow the local clock through its changes."""
    if not _is_slow(absolute):
        return absolute
    off_beat = [np.sum(np.diff(times) != typical_step(times)) for times in (absolute, local)]
    return local if off_beat[1] < off_beat[0] else absolute


def _is_slow(times: Array) -> bool:
    """Whether a change of clocks is no more than jitter."""
    return JITTER * typical_step(times) >= _HOUR


def _numeric(times: Array) -> Readings:
    """Numbers as they stand and, where they could be, as dates or a spreadsheet's count of days."""
    plain = {"plain numbers": times}
    step = typical_step(times)
    for date, clock in _IN_DIGITS:
        if (seconds := _written_in_digits(times, date, clock)) is None:
            continue
        is_sure = date == _FULL_DATE or _unevenness(seconds) == (0, 1)
        if is_sure and _unevenness(seconds) < _unevenness(times):
            return {"dates or clock times in digits": seconds}
        if date == _FULL_DATE and typical_step(seconds) != step:
            return {"dates in digits": seconds} | plain
    if not (step < 8 and _SERIAL_DAYS[0] < np.nanmin(times) < np.nanmax(times) < _SERIAL_DAYS[1]):
        return plain
    dates = {"spreadsheet dates": np.round((times - np.nanmin(times)) * _DAY, 3)}
    if _is_round(step * _DAY) and not _is_round(step):
        return dates | plain
    return plain | dates if step in (0.125, 0.25, 0.5, 1, 7) else plain


def _written_in_digits(times: Array, date: int, clock: int) -> Array | None:
    """The seconds of numbers with so many digits of date and of clock, if all can be read so."""
    import pandas as pd

    known = times[~np.isnan(times)]
    is_long_enough = len(known) > 1 and 10.0 ** (date + clock - 2) <= known.max()
    if not (is_long_enough and known.min() >= 0 and known.max() < 10.0 ** (date + clock)):
        return None
    days, of_day = np.divmod(known, 10.0**clock)
    of_day = of_day * 10.0 ** (6 - clock)
    hours, minutes, seconds = of_day // 1e4, of_day // 100 % 100, of_day % 100
    if (known % 1).any() or hours.max() > 23 or max(minutes.max(), seconds.max()) > 59:
        return None
    found = np.full(len(times), np.nan)
    found[~np.isnan(times)] = hours * _HOUR + minutes * 60 + seconds
    if not date:
        return _unwrapped(found, _DAY)
    distinct, codes = np.unique(days.astype(int), return_inverse=True)
    texts = pd.Series(distinct.astype(str)).str.zfill(date)
    form = "%Y%m%d" if date == _FULL_DATE else "%y%m%d"
    dates = pd.to_datetime(texts, format=form, errors="coerce")
    if not dates.dt.year.between(*_YEARS).all():
        return None
    found[~np.isnan(times)] += _seconds(dates)[codes]
    return found


def _is_round(step: float) -> bool:
    return abs(float(f"{step:.3g}") / step - 1) < 1e-4


def _textual(stamps: Column) -> Readings:
    import pandas as pd

    text = stamps.cells.astype(str).where(stamps.cells.notna(), "")
    if re.match(COMPACT, text.iloc[0].lower()):
        text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)\D(\d\d)(\d\d)(\d\d)?", _as_iso, regex=True)
    if re.match(r"\d{4}\D", text.iloc[0]):
        moments = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        if (text[moments.isna().to_numpy()] == "").all():
            times = _seconds(moments)
            if _is_slow(times):
                local = text.str.replace(r"(:\d\d[.\d]*) ?[+-][\d:]+$", r"\1", regex=True)
                moments = pd.to_datetime(local, format="ISO8601", utc=True, errors="coerce")
                times = _steadier(times, _seconds(moments))
            return {"dates": times}
    if re.match(r"\d+ days? ", text.iloc[0]):
        durations = pd.to_timedelta(text, errors="coerce")
        _require((durations.notna() | (text == "")).to_numpy(), stamps)
        return {"durations": _seconds(durations)}
    dates, fields = _split(text.tolist())
    first, second, third, fraction, afternoon, zone = fields.T
    has_clock, has_date = ~np.isnan(first), dates != ""
    hours = np.where(np.isnan(afternoon), first, first % 12 + 12 * afternoon)
    clock = hours * _HOUR + second * 60 + np.nansum([third, fraction, -zone], axis=0)
    if has_date.sum() > has_clock.sum() / 2:
        _require(has_date | ~has_clock, stamps)
        # Spreadsheets leave out the clock at midnight.
        times = _dated(dates, np.nan_to_num(clock), stamps)
        return {"dates": _steadier(times, times + np.nan_to_num(zone))}
    _require(~has_date, stamps)
    of_day = {"hours:minutes": _unwrapped(clock, _DAY)}
    if not np.isnan([third, afternoon]).all():
        return of_day
    seconds = first * 60 + second + np.nan_to_num(fraction)
    stopwatch = {"minutes:seconds": _unwrapped(seconds, _HOUR)}
    if not np.isnan(fraction).all():
        return stopwatch
    could_be_stopwatch = not 0 < first[np.argmax(has_clock)] <= np.nanmax(first) < 24
    return of_day | stopwatch if could_be_stopwatch else of_day


def _as_iso(compact: re.Match[str]) -> str:
    return "{}-{}-{}T{}:{}:{}".format(*compact.groups("00"))


def _split(texts: list[str]) -> tuple[Array, Array]:
    """Each stamp as its date and the six fields of its clock, NaN for a field it lacks."""
    pattern = re.compile(rf"(?<![\d:]){CLOCK}(?![\d:])", re.IGNORECASE)
    dates, fields = [], np.full((len(texts), 6), np.nan)
    for row, text in enumerate(texts):
        if clock := pattern.search(text):
            first, second, third, fraction, half, zone = clock.groups()
            fields[row] = (
                float(first),
                float(second),
                float(third or "nan"),
                float("." + fraction[1:]) if fraction else np.nan,
                half.lower() == "pm" if half else np.nan,
                int(zone[:3]) * _HOUR + int(zone[0] + zone[-2:]) * 60 if zone else np.nan,
            )
            text = f"{text[: clock.start()].rstrip('T_ ,')} {text[clock.end() :]}"
        dates.append(text.strip())
    return np.array(dates, dtype=object), fields


def _unwrapped(clock: Array, period: float) -> Array:
    """A clock that falls by more than half its period has gone round."""
    known = ~np.isnan(clock)
    clock[known] += period * np.cumsum(np.diff(clock[known], prepend=0) < -period / 2)
    return clock


def _dated(dates: Array, clock: Array, stamps: Column) -> Array:
    """Seconds under the order of day, month and year that makes sense of the whole column."""
    import pandas as pd

    codes, distinct = pd.factorize(dates)
    text = pd.Series(distinct, dtype=object)
    if text.str.contains(r"[A-Za-z]{3}").mean() > 0.5:
        with_digits = text.where(text.str.contains(r"\d"))
        parsed = [pd.to_datetime(with_digits, format="mixed", errors="coerce")]
    else:
        # Nobody writes the month first with points.
        dotted = text.str.contains(".", regex=False).any()
        orders = [order for order in _DATE_ORDERS if not (dotted and order.startswith("%m"))]
        slashed = text.str.replace(r"[-.]", "/", regex=True)
        parsed = [pd.to_datetime(slashed, format=order, errors="coerce") for order in orders]
    readings: list[Array] = [_seconds(days)[codes] + clock for days in parsed]
    understood = [~np.isnan(times) | (dates == "") for times in readings]
    _require(max(understood, key=np.sum), stamps)
    readings = [times for times, rows in zip(readings, understood, strict=True) if rows.all()]
    least = min(map(_unevenness, readings))
    best, *rivals = (times for times in readings if _unevenness(times) == least)
    if any(abs(typical_step(times) / typical_step(best) - 1) > DRIFT for times in rivals):
        raise DataError(
            f"{stamps.place(np.argmax(dates != ''))}, and no row tells the day from the month. "
            "Save the dates as YYYY-MM-DD, or leave out time= and give dt=."
        )
    return best


def _unevenness(times: Array) -> tuple[int, float]:
    """The steps backwards, and the longest step in samples."""
    steps = np.diff(times[~np.isnan(times)])
    longest = np.nan_to_num(steps.max(initial=0) / typical_step(times))
    return int((steps < 0).sum()), float(np.rint(longest))


def _require(understood: Array, stamps: Column) -> None:
    if not understood.all():
        raise DataError(
            f"{stamps.place(np.argmin(understood))}, which is not a time like the others. Write "
            "the whole column as numbers, as 13:45:00 or as 2024-01-31 13:45:00."
        )
