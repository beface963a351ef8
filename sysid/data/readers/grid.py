"""From the time of each row to a sample time and a place on an even grid."""

import numpy as np

from sysid.arrays import Array
from sysid.data.limits import MAX_SAMPLES
from sysid.data.readers.cells import Column
from sysid.data.readers.clock import DRIFT, JITTER, LONE, mean_step, typical_step, without_ticks
from sysid.data.readers.stamps import times_of
from sysid.errors import DataError, DataWarning, warn

DRIFT_STEPS = 50  # over which the rate is measured, so that jitter averages out
PAUSE = 5  # samples; a logger that stops for this long need not resume on the beat
MAX_GROWTH, ANY_GROWTH_BELOW = 10, 1_000_000  # one mistyped stamp must not fill the memory

REGRID = "Give regrid=True to put the signals on an even grid."
_IGNORE = "If the rows are in fact evenly spaced, leave out time= and give dt=."


def stamped(signals: Array, stamps: Column, dt: float | None) -> tuple[Array, Array, Column]:
    """The signals in the rows that have a time, those times, and their stamps."""
    times = times_of(stamps, dt)
    timed = ~np.isnan(times)
    if timed.all():
        return signals, times, stamps
    if np.isnan(signals[:, timed]).all(axis=1).any():
        raise DataError(
            f"Column {stamps.title} holds no times for a signal; choose another, or give dt=."
        )
    if (lost := ~timed & ~np.isnan(signals).all(axis=0)).any():
        warn(
            DataWarning(
                f"Row {stamps.cells.index[np.argmax(lost)]} has no time in column "
                f"{stamps.title}; {lost.sum()} such row(s) were left out."
            )
        )
    return signals[:, timed], times[timed], stamps.at(timed)


def check_order(times: Array, stamps: Column) -> None:
    """Refuse time that runs backwards or stands still."""
    steps = np.diff(times)
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise DataError(
            f"Time runs backwards. {stamps.place(row + 1)}, after {stamps.cells.iloc[row]}. Sort "
            f"the rows by time, or save each run on its own if the clock was reset. {_IGNORE}"
        )
    if not steps.any():
        raise DataError(f"Time never advances in column {stamps.title}. {_IGNORE}")


def longest_grid(rows: int, any_growth_below: int) -> int:
    """The number of samples that so many rows may be spread over."""
    return min(max(MAX_GROWTH * rows, any_growth_below), MAX_SAMPLES)


def on_grid(signals: Array, times: Array, stamps: Column, dt: float | None) -> tuple[Array, float]:
    """The signals with NaN where the stamps skip a row, and the sample time. `dt` must fit."""
    check_order(times, stamps)
    times = without_ticks(times, dt)
    steps = np.diff(times)
    measured = mean_step(steps[np.rint(steps / typical_step(times)) == 1], times)
    counts = _counts(steps / measured, stamps, measured)
    if dt is not None and abs(measured / dt - 1) > DRIFT:
        raise DataError(
            f"dt={dt:g} contradicts column {stamps.title}, which steps by {measured:g}. "
            "Give only one of time= and dt=, or regrid=True for a grid of that dt."
        )
    samples = np.concatenate([[0], np.cumsum(counts)])
    spread = np.full((len(signals), samples[-1] + 1), np.nan)
    spread[:, samples] = signals
    return spread, dt or measured


def _counts(steps: Array, stamps: Column, dt: float) -> Array:
    """The whole number of samples in each step, with the steps given in samples."""
    limit = longest_grid(len(steps), ANY_GROWTH_BELOW)
    if steps.sum() > limit:
        raise DataError(
            f"{stamps.place(np.argmax(steps) + 1)}, a jump of {steps.max():.0f} samples, so the "
            f"record would be nearly all gaps and past the limit of {limit:,} samples. Correct the "
            "stamp, save each run on its own, or give regrid=True and a longer dt."
        )
    counts = np.rint(steps).astype(int)
    repeated, allowed = steps == 0, LONE * len(steps)
    if repeated.sum() > max(1, allowed) or (repeated[1:] & repeated[:-1]).any():
        raise DataError(
            f"{stamps.place(np.argmax(repeated) + 1)} again, and {repeated.sum()} rows repeat a "
            f"stamp. Remove duplicate rows, or save time with more digits. {_IGNORE} "
            "With regrid=True, the last row of each stamp counts."
        )
    hiccup = ((np.abs(steps - counts) > JITTER) | (counts == 0)) & ~repeated & (steps < PAUSE)
    irregular = hiccup if hiccup.sum() > allowed else _drifting(steps, counts == 1)
    if irregular.any():
        row = np.argmax(irregular)
        raise DataError(
            f"Time is irregular. {stamps.place(row + 1)}, a step of {steps[row] * dt:g} where "
            f"{dt:g} is usual. {REGRID} {_IGNORE}"
        )
    # A stamp that is merely late or early makes a long step beside a short one, and no gap.
    for short in np.flatnonzero(counts == 0):
        beside = [i for i in (short - 1, short + 1) if 0 <= i < len(counts) and counts[i] > 1]
        counts[beside[:1]] -= 1
        counts[short] = 1
    hold = " If rows are logged only on change, give regrid=True."
    for found, what, remedy in (
        (repeated, f"{repeated.sum()} row(s) repeat a stamp and were kept as samples", ""),
        (hiccup, f"{hiccup.sum()} uneven step(s) were rounded to whole samples of {dt:g}", ""),
        (counts > 1, f"{(counts - 1).sum()} missing row(s) became gaps", hold),
    ):
        if found.any():
            first = stamps.place(np.argmax(found) + 1)
            warn(DataWarning(f"{what}. {first}, the first such.{remedy}"))
    return counts


def _drifting(steps: Array, single: Array) -> Array:
    """The steps that end a stretch sampled at another rate."""
    excess = np.cumsum(steps[single] - 1)
    drift = np.abs(excess[DRIFT_STEPS:] - excess[:-DRIFT_STEPS]) / DRIFT_STEPS
    drifting = np.zeros(len(steps), bool)
    drifting[np.flatnonzero(single)[DRIFT_STEPS:]] = drift > DRIFT
    return drifting
