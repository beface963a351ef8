"""The head of a long record, where that can stand for the whole."""

import numpy as np

from sysid.arrays import TINY
from sysid.data.experiments import interpolated
from sysid.data.record import Data, signals_of

_EXCERPT = 20_000  # samples; what these do not show is too small to matter in a design
_EXCITED = 0.5  # of each signal's size on the whole record, which an excerpt must keep
_MOVES = 20  # of its inputs, that an excerpt must hold


def excerpt_of(records: list[Data]) -> list[Data]:
    """The heads of long records, as short as can stand for them."""
    total, length = sum(map(len, records)), _EXCERPT
    while 2 * length <= total:
        lengths = (max(length * len(x) // total, min(len(x), _EXCERPT // _MOVES)) for x in records)
        heads = [x[:n] for x, n in zip(records, lengths, strict=True)]
        if _stand_for(heads, records):
            return heads
        length *= 2
    return records


def _stand_for(heads: list[Data], records: list[Data]) -> bool:
    own, whole = (np.hstack([np.vstack(signals_of(x)) for x in part]) for part in (heads, records))
    if 2 * np.count_nonzero(~np.isnan(own), axis=1).min() < _EXCERPT:
        return False
    inputs = own[len(heads[0].output_names) :]
    u = np.array([interpolated(x) for x in inputs]).reshape(-1, own.shape[1])
    travel = np.abs(np.diff(u)).sum(axis=1) / (np.ptp(u, axis=1) + TINY)
    vary_enough = np.nanstd(own, axis=1) > _EXCITED * np.nanstd(whole, axis=1)
    return bool(vary_enough.all() and (travel > _MOVES).all())
