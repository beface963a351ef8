"""The dead time of each input."""

from collections.abc import Iterable
from typing import Any

from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.errors import DataWarning, warn
from sysid.faults.screen import Outliers
from sysid.selection.pool import CandidatePool, penalised
from sysid.selection.records import onsets_in, screened_blind
from sysid.selection.screening import Effort
from sysid.structures import BJ, ModelStructure

_SHAPES = ((1, 1), (1, 2), (3, 2), (1, 3))  # nb and nf of the usual gradual responses
_SPACING, _STEPS_BACK = 1.4, 15  # earlier delays, ever further apart, up to 111 samples back
_EARLIER_LEAD = 3  # in BIC, that an earlier delay needs over the one that the regression saw


def estimate_delay(data: Data | Iterable[Data], *, outliers: Outliers = "set_aside") -> Any:
    """The delay `nk` in samples: an int for one input, else a list by input.

    It is the shortest to any output, and is sought up to 1,000 samples or a third of the record
    (two thirds of a step test). Under feedback it is at least 1, because feedthrough cannot be
    told from the controller's own. `outliers` is as for `WNSF`.
    """
    screened = screened_blind(as_records(data), outliers)
    for warning in screened.warnings():
        warn(warning)
    delays = delays_in(screened.records)
    return delays[0] if len(delays) == 1 else delays


def delays_in(records: list[Data]) -> list[int]:
    found = onsets_in(records)
    delays = [onset.lag for onset in found]
    for j, (name, onset) in enumerate(zip(records[0].input_names, found, strict=True)):
        if onset.gradual and onset.lag > 1:
            delays[j] = _traced(records, delays, j)
        if not onset.found:
            message = (
                f"The input {name!r} shows no clear effect within the delays that this record can "
                f"test, so nk={delays[j]} is a guess. If you know the delay, give it."
            )
            warn(DataWarning(message))
    return delays


def _traced(records: list[Data], delays: list[int], j: int) -> int:
    """Trace input j's gradual response back to its start with low-order models.

    The first samples of a slow response drown in the noise, but they follow from its shape.
    """
    onset = delays[j]

    def candidates(shape: tuple[int, int], lags: Iterable[int]) -> dict[ModelStructure, int]:
        nb, nf = shape
        return {BJ(nb, 1, 1, nf, [*delays[:j], k, *delays[j + 1 :]]): k for k in lags}

    earlier = {0} | {round(_SPACING**k) for k in range(_STEPS_BACK)}
    coarse = sorted({max(onset - k, 1) for k in earlier})
    lags = {x: k for shape in _SHAPES for x, k in candidates(shape, coarse).items()}
    pool = CandidatePool(records, list(lags), penalised(None))
    # A pole can pass for a delay, and a fit at a late delay then never finds that pole.
    earliest = candidates(_SHAPES[-1], coarse[:1])
    pool.enter(earliest)
    pool.polish(earliest, Effort.FULL)
    for shape in _SHAPES:
        pool.climb(candidates(shape, coarse))
    best = pool.ranked()[0]
    k = coarse.index(lags[best])
    between = range(coarse[max(k - 1, 0)], coarse[min(k + 1, len(coarse) - 1)] + 1)
    fine = candidates(next(x for x in _SHAPES if best in candidates(x, coarse)), between)
    pool.climb(fine)
    lags |= fine
    return lags[min(pool.scores, key=lambda x: pool.scores[x] + _EARLIER_LEAD * (lags[x] < onset))]
