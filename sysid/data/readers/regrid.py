"""Put rows with uneven stamps, and signals that are logged only on change, on an even grid."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.data.readers.cells import Column
from sysid.data.readers.clock import JITTER, LONE, mean_step, rounded, without_ticks
from sysid.data.readers.grid import PAUSE, check_order, longest_grid
from sysid.data.readers.names import Key
from sysid.data.resampling import held, interpolated
from sysid.errors import DataError, DataWarning, warn

ANY_GROWTH_BELOW = 10_000_000  # samples; months of seconds, which few changes may describe

_BUSY = 0.1  # the share of steps in which a logger of changes must show its full rate
_REPEATS = 0.1  # the share of an input's rows that a log of changes could owe to heartbeats
_BLANK_ROWS = 10  # fewer in a row may be other signals' own stamps
_ROUNDING = 1e-6  # of a sample: 0.3 / 0.1 is not quite 3


def regridded(
    signals: Array, titles: list[Key], outputs: int, times: Array, stamps: Column, dt: float | None
) -> tuple[Array, float]:
    """The signals on a grid from the first stamp, and its sample time. Outputs come first.

    NaN marks a blank cell, and infinity one that says that the value is unknown.
    """
    check_order(times, stamps)
    present = np.isfinite(signals)
    if present.all(axis=1).any():
        times = without_ticks(times, dt)
    if dt is None:
        busiest = np.unique(times[max(present, key=np.sum)])
        dt = _natural_step(busiest if len(busiest) > 1 else np.unique(times))
    positions = _positions(times, dt)
    count = int(positions[-1]) + 1
    grid = np.empty((len(signals), count))
    overwritten = np.zeros(len(times), bool)
    for k, (signal, rows) in enumerate(zip(signals, map(np.flatnonzero, present), strict=True)):
        last = np.diff(times[rows], append=np.inf) > 0
        overwritten[rows[~last]] = True
        onto_grid = interpolated if k < outputs else held
        grid[k] = onto_grid(positions[rows[last]], signal[rows[last]], count)
        for start, stop in _outages(signal, positions) if k >= outputs else ():
            grid[k, start:stop] = np.nan
    if overwritten.any():
        warn(
            DataWarning(
                f"{overwritten.sum()} row(s) gave way to a later one with the same stamp. "
                f"{stamps.place(np.argmax(overwritten))}, the first such."
            )
        )
    shares = np.isnan(grid).mean(axis=1)
    if shares.max() > LONE:
        warn(
            DataWarning(
                f"On the grid of dt={dt:g}, {shares.max():.0%} of {titles[shares.argmax()]!r} is "
                "gaps, where it was unknown or logged too seldom to interpolate. Fits allow for "
                "gaps. If they are only due to slow logging, a longer dt closes them."
            )
        )
    return grid, dt


def _outages(signal: Array, positions: Array) -> Iterator[tuple[int, int | None]]:
    """The samples through which an input must not be held, because it may have moved."""
    known = np.isfinite(signal)
    # An input that is in most rows even when it has not changed is not blank for that reason.
    values = signal[known]
    is_always_logged = 2 * len(values) > len(signal) and np.mean(np.diff(values) == 0) > _REPEATS
    for start, stop in zip(*runs_of(~known), strict=True):
        is_long = is_always_logged and stop - start > _BLANK_ROWS
        unknown = np.flatnonzero(np.isinf(signal[start:stop]) | is_long)
        if unknown.size:
            end = math.ceil(positions[stop]) if stop < len(signal) else None
            yield math.floor(positions[start + unknown[0]]), end


def _natural_step(times: Array) -> float:
    """The logger's own step if the stamps keep to one, else their mean step without pauses."""
    steps = np.diff(times)
    usual, quick = np.quantile(steps, [0.5, _BUSY], method="lower")
    steps = steps[steps < PAUSE * usual]
    for beat in (usual, quick):
        counts = np.maximum(np.rint(steps / beat), 1)
        if np.mean(np.abs(steps / beat - counts) > JITTER) <= LONE:
            return mean_step(steps[counts == 1], times)
    standard_error = steps.std() / np.sqrt(len(steps))
    return rounded(steps.mean(), 2 * standard_error)


def _positions(times: Array, dt: float) -> Array:
    """The times in samples from the first, checked to span a grid of a sensible length."""
    span = float(times[-1] - times[0])
    limit = longest_grid(len(times), ANY_GROWTH_BELOW)
    if not 1 <= span / dt + _ROUNDING < limit:
        raise DataError(
            f"The stamps span {span:g}, so regrid at dt={dt:g} would give {span / dt + 1:,.0f} "
            f"sample(s), outside the limit of 2 to {limit:,}. Give another dt, in seconds for "
            "dates and clocks, or correct the first or last stamp."
        )
    positions: Array = (times - times[0]) / dt
    rounding = _ROUNDING + 2 * np.spacing(np.abs(times).max()) / dt
    whole = np.rint(positions)
    np.copyto(positions, whole, where=np.abs(positions - whole) <= rounding)
    return positions
