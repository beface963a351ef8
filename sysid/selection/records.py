"""What can be done with records while their orders and delays are still unknown."""

import numpy as np

from sysid.arrays import TINY, Array
from sysid.candidates.loop import Loop, loops
from sysid.candidates.onset import Onset, onsets
from sysid.candidates.sketch import sketches
from sysid.data import Data
from sysid.data.experiments import interpolated, observed_samples
from sysid.data.moves import may_be_step_test
from sysid.data.record import signals_of, with_signals
from sysid.errors import DataError
from sysid.faults.pilot import usual_range
from sysid.faults.screen import Outliers, Screened, screen
from sysid.problem import Problem
from sysid.solvers.fitting import pose
from sysid.solvers.scaling import Scaling
from sysid.structures import ARMA, ARX
from sysid.structures.base import specify

_FEWEST_SAMPLES = 20  # fewer cannot tell a first-order model from any other
_EXCERPT = 20_000  # samples; what these do not show is too small to matter in a design
_EXCITED = 0.5  # of each signal's size on the whole record, which an excerpt must keep
_MOVES = 20  # of its inputs, that an excerpt must hold


def problem_of(records: list[Data]) -> Problem:
    """That of the least structure, which gives the experiments for all."""
    if (samples := sum(observed_samples(signals_of(x)[0]) for x in records)) < _FEWEST_SAMPLES:
        raise DataError(
            f"Too few samples to choose a structure: {samples}, of at least {_FEWEST_SAMPLES}."
        )
    least = ARX(1, 1) if records[0].input_names else ARMA(1, 0)
    return pose(specify(least, records[0]), records)[0]


def loops_in(problem: Problem) -> list[Loop]:
    return loops(Scaling(problem, "estimate").apply(problem))


def excerpt_of(records: list[Data]) -> list[Data]:
    """The heads of long records, as short as can stand for them."""
    total, length = sum(map(len, records)), _EXCERPT
    while 2 * length <= total:
        heads = [
            x[: max(length * len(x) // total, min(len(x), _EXCERPT // _MOVES))] for x in records
        ]
        if _stand_for(heads, records):
            return heads
        length *= 2
    return records


def _stand_for(heads: list[Data], records: list[Data]) -> bool:
    own, whole = (np.hstack([np.vstack(signals_of(x)) for x in part]) for part in (heads, records))
    if 2 * np.count_nonzero(~np.isnan(own), axis=1).min() < _EXCERPT:
        return False
    u = np.array([interpolated(x) for x in own[len(heads[0].output_names) :]]).reshape(
        -1, own.shape[1]
    )
    travel = np.abs(np.diff(u)).sum(axis=1) / (np.ptp(u, axis=1) + TINY)
    return bool(
        (np.nanstd(own, axis=1) > _EXCITED * np.nanstd(whole, axis=1)).all()
        and (travel > _MOVES).all()
    )


def onsets_in(records: list[Data]) -> list[Onset]:
    problem, _ = pose(specify(ARX(1, 1), records[0]), excerpt_of(records))
    scaling = Scaling(problem, "steady" if may_be_step_test(problem.experiments) else "estimate")
    scaled = scaling.apply(problem)
    earliest = [int(not x.feeds_through) for x in loops(scaled)]
    lags = [
        x for sketch in sketches(scaled.experiments, earliest, scaling.initial) for x in sketch.lags
    ]
    return onsets(scaled, earliest, max((x.delay for x in lags if x), default=1))


def screened_blind(records: list[Data], outliers: Outliers) -> Screened:
    """A response that comes late looks like a fault, so any doubt is settled with the delays."""
    shape = len(records[0].output_names), len(records[0].input_names)
    screened = screen(records, np.ones(shape, int), outliers)
    if not (screened.had_suspects and shape[1]):
        return screened
    # Clipping tames a fault, and leaves the timing of a real response as it is.
    rough = [_clipped(x) for x in screen(records, np.ones(shape, int), "keep").records]
    delays = [1] * shape[1]
    for _ in range(2):
        if (found := [x.lag for x in onsets_in(rough)]) != delays:
            screened = screen(records, np.full(shape, delays := found), outliers)
        if not any(screened.findings):
            break
        rough = screened.records
    return screened


def _clipped(record: Data) -> Data:
    def clipped(signal: Array) -> Array:
        low, high = usual_range(signal) if not np.isnan(signal).all() else (0, 0)
        return signal.clip(low - (high - low), high + (high - low)) if high > low else signal

    y, u = (np.array([clipped(x) for x in signals]) for signals in signals_of(record))
    return with_signals(record, y, u)
