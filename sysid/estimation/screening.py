"""Look for bad samples in records whose delays are not yet known."""

import numpy as np

from sysid.arrays import Array
from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.moves import may_be_step_test
from sysid.data.record import signals_of, with_signals
from sysid.estimation.kind import Kind, pose
from sysid.estimation.scaling import Scaling
from sysid.preprocess.faults.pilot import usual_range
from sysid.preprocess.faults.screen import Outliers, Screened, screen
from sysid.preprocess.feedback import loops
from sysid.preprocess.first_order import first_order_estimates
from sysid.preprocess.onset import Onset, onsets


def screened_without_delays(least: Kind, records: list[Data], outliers: Outliers) -> Screened:
    """A response that comes late looks like a fault, so any doubt is settled with the delays.

    `least` is any structure with the least orders and delays.
    """
    shape = len(records[0].output_names), len(records[0].input_names)
    screened = screen(records, np.ones(shape, int), outliers)
    if not (screened.had_suspects and shape[1]):
        return screened
    # Clipping tames a fault, and leaves the timing of a real response as it is.
    rough = [_clipped(x) for x in screen(records, np.ones(shape, int), "keep").records]
    delays = [1] * shape[1]
    for _ in range(2):
        if (found := [x.lag for x in _onsets_in(least, rough)]) != delays:
            screened = screen(records, np.full(shape, delays := found), outliers)
        if not any(screened.findings):
            break
        rough = screened.records
    return screened


def _onsets_in(least: Kind, records: list[Data]) -> list[Onset]:
    problem, _ = pose(least, excerpt_of(records))
    scaling = Scaling(problem, "steady" if may_be_step_test(problem.experiments) else "estimate")
    scaled = scaling.apply(problem)
    earliest = [int(not x.feeds_through) for x in loops(scaled)]
    lags = [
        x
        for estimate in first_order_estimates(scaled.experiments, earliest, scaling.initial)
        for x in estimate.lags
    ]
    return onsets(scaled, earliest, max((x.delay for x in lags if x), default=1))


def _clipped(record: Data) -> Data:
    def clipped(signal: Array) -> Array:
        low, high = usual_range(signal) if not np.isnan(signal).all() else (0, 0)
        return signal.clip(low - (high - low), high + (high - low)) if high > low else signal

    y, u = (np.array([clipped(x) for x in signals]) for signals in signals_of(record))
    return with_signals(record, y, u)
