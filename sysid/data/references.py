"""Which of a record's references can stand in for its inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.record import Data, declared_loops, references_of, signals_of
from sysid.errors import DataError

_INDEPENDENT = 1e-6  # of unit signals; a reference that others explain so closely adds nothing


class Instruments(NamedTuple):
    """The signals from outside that drive each experiment, with at least one for each input."""

    signals: list[Array]  # the references that move, and then the inputs that are their own
    is_own: Array  # which inputs those are


def has_references(records: Sequence[Data]) -> bool:
    return any(x.reference is not None for x in records)


def instruments_of(records: Sequence[Data]) -> Instruments:
    """Those of these records. If they are too few, the error is a clause that says why."""
    references = [references_of(x)[0] for x in records]
    if len({len(x) for x in references}) > 1:
        raise DataError("the experiments do not all have the same references")
    moving = _moving(np.hstack(references)) if len(references[0]) else np.empty(0, int)
    if not len(moving):
        raise DataError("the reference is missing or never moves")
    is_open = np.array([x == "open" for x in declared_loops(records)])
    is_own = is_open & (len(moving) < len(is_open))
    if len(moving) < (needed := np.count_nonzero(~is_own)):
        raise DataError(
            f"there are too few references: {len(moving)} that move independently, for {needed} "
            'inputs. An input that is declared with loop="open" needs none'
        )
    pairs = zip(references, records, strict=True)
    return Instruments([np.vstack([r[moving], signals_of(x)[1][is_own]]) for r, x in pairs], is_own)


def _moving(references: Array) -> Array:
    """Which references move, and not merely as earlier ones do."""
    known = np.ma.masked_invalid(references)
    varies = np.flatnonzero((known.max(axis=1) > known.min(axis=1)).filled(False))
    centred = known[varies].anom(axis=1).filled(0)
    factor = np.asarray(np.linalg.qr(centred.T / np.linalg.norm(centred, axis=1), mode="r"))
    return np.asarray(varies[np.abs(factor.diagonal()) > _INDEPENDENT])
