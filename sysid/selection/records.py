"""Screen records for bad samples while their delays are still unknown."""

import numpy as np

from sysid.arrays import Array
from sysid.data import Data
from sysid.data.moves import may_be_step_test
from sysid.data.record import signals_of, with_signals
from sysid.faults.pilot import usual_range
from sysid.faults.screen import Outliers, Screened, screen
from sysid.selection.onset import Onset, onsets
from sysid.solvers.fitting import pose
from sysid.solvers.scaling import Scaling
from sysid.structures import ARX
from sysid.structures.base import specify


def onsets_in(records: list[Data]) -> list[Onset]:
    problem, _ = pose(specify(ARX(1, 1), records[0]), records)
    scaling = Scaling(problem, "steady" if may_be_step_test(problem.experiments) else "estimate")
    return onsets(scaling.apply(problem))


def screened_blind(records: list[Data], outliers: Outliers) -> Screened:
    """A response that comes late looks like a fault, so any doubt is settled with the delays."""
    shape = len(records[0].output_names), len(records[0].input_names)
    screened = screen(records, np.ones(shape, int), outliers)
    if not (screened.had_suspects and shape[1]):
        return screened
    # Clipping tames a fault, and leaves the timing of a real response as it is.
    rough = [_clipped(x) for x in screen(records, np.ones(shape, int), "keep").records]
    for _ in range(2):
        screened = screen(records, np.full(shape, [x.lag for x in onsets_in(rough)]), outliers)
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
