"""From the time of each row to a sample time and a place on an even grid."""

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.cells import Column
from sysid.errors import DataError, DataWarning, warn

JITTER = 0.25  # of a sample, in any one step
DRIFT = 0.05  # of the rate, over DRIFT_STEPS steps
DRIFT_STEPS = 50
LONE = 0.02  # the share of steps that may be repeats or hiccups
PAUSE = 5  # samples; a logger that stops for this long need not resume on the beat
MAX_GROWTH, ANY_GROWTH_BELOW = 10, 1_000_000  # one mistyped stamp must not fill the memory

_IGNORE = "If the rows are in fact evenly spaced, leave out time= and give dt=."


def typical_step(times: Array) -> float:
    """A step forward that occurs, and that most are close to. NaN if time never advances."""
    steps = np.diff(times[~np.isnan(times)])
    forward = steps[steps > 0]
    return float(np.quantile(forward, 0.5, method="lower")) if len(forward) else np.nan


def sample_grid(times: Array, stamps: Column, dt: float | None) -> tuple[Array, float]:
    """The sample number of each row, and the sample time. A given `dt` must fit the stamps."""
    steps = np.diff(times)
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise DataError(
            f"Time runs backwards. {stamps.place(row + 1)}, after {stamps.cells.iloc[row]}. Sort "
            f"the rows by time, or save each run on its own if the clock was reset. {_IGNORE}"
        )
    if not steps.any():
        raise DataError(f"Time never advances in column {stamps.title}. {_IGNORE}")
    single = np.rint(steps / typical_step(times)) == 1
    measured = _shortest_mean(steps[single], np.spacing(np.abs(times).max()))
    counts = _counts(steps / measured, stamps, measured)
    if dt is not None and abs(measured / dt - 1) > DRIFT:
        raise DataError(
            f"dt={dt:g} contradicts column {stamps.title}, which steps by {measured:g}. "
            "Give only one of time= and dt=; data.resample(dt) changes the rate."
        )
    return np.concatenate([[0], np.cumsum(counts)]), dt or measured


def _shortest_mean(steps: Array, resolution: float) -> float:
    """The mean step in no more digits than the stamps support: 0.1, not 0.09999999."""
    mean = steps.mean()
    doubt = (np.ptp(np.cumsum(steps - mean)) + 2 * resolution) / len(steps)
    roundings = (float(f"{mean:.{digits}g}") for digits in range(1, 16))
    return next((short for short in roundings if abs(short - mean) <= doubt), float(mean))


def _counts(steps: Array, stamps: Column, dt: float) -> Array:
    """The whole number of samples in each step, with the steps given in samples."""
    if steps.sum() > max(MAX_GROWTH * len(steps), ANY_GROWTH_BELOW):
        raise DataError(
            f"{stamps.place(np.argmax(steps) + 1)}, a jump of {steps.max():.0f} samples, so the "
            "record would be nearly all gaps. Correct the stamp, or save each run on its own."
        )
    counts = np.rint(steps).astype(int)
    repeated, allowed = steps == 0, LONE * len(steps)
    if repeated.sum() > max(1, allowed) or (repeated[1:] & repeated[:-1]).any():
        raise DataError(
            f"{stamps.place(np.argmax(repeated) + 1)} again, and {repeated.sum()} rows repeat a "
            f"stamp. Remove duplicate rows, or save time with more digits. {_IGNORE}"
        )
    hiccup = ((np.abs(steps - counts) > JITTER) | (counts == 0)) & ~repeated & (steps < PAUSE)
    irregular = hiccup if hiccup.sum() > allowed else _drifting(steps, counts == 1)
    if irregular.any():
        row = np.argmax(irregular)
        raise DataError(
            f"Time is irregular. {stamps.place(row + 1)}, a step of {steps[row] * dt:g} where "
            f"{dt:g} is usual. Interpolate the signals onto an even grid with numpy.interp, "
            f"or save each stretch of constant rate on its own. {_IGNORE}"
        )
    # A stamp that is merely late or early makes a long step beside a short one, and no gap.
    for short in np.flatnonzero(counts == 0):
        beside = [i for i in (short - 1, short + 1) if 0 <= i < len(counts) and counts[i] > 1]
        counts[beside[:1]] -= 1
        counts[short] = 1
    for found, what in (
        (repeated, f"{repeated.sum()} row(s) repeat a stamp and were kept as samples of their own"),
        (hiccup, f"{hiccup.sum()} uneven step(s) were rounded to whole samples of {dt:g}"),
        (counts > 1, f"{(counts - 1).sum()} missing row(s) became gaps"),
    ):
        if found.any():
            warn(DataWarning(f"{what}. {stamps.place(np.argmax(found) + 1)}, the first such."))
    return counts


def _drifting(steps: Array, single: Array) -> Array:
    """The steps that end a stretch sampled at another rate."""
    excess = np.cumsum(steps[single] - 1)
    drift = np.abs(excess[DRIFT_STEPS:] - excess[:-DRIFT_STEPS]) / DRIFT_STEPS
    drifting = np.zeros(len(steps), bool)
    drifting[np.flatnonzero(single)[DRIFT_STEPS:]] = drift > DRIFT
    return drifting
