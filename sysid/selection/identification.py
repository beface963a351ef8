"""Choose the structure, the orders and the delays."""

import math
from collections.abc import Iterable

from sysid.data import Data
from sysid.data.experiments import as_records, observed_samples
from sysid.data.record import signals_of
from sysid.errors import DataError
from sysid.faults.screen import Outliers
from sysid.model import Model
from sysid.selection.delay import delays_in
from sysid.selection.family import Family
from sysid.selection.pool import CandidatePool
from sysid.selection.records import screened_blind
from sysid.selection.screening import Effort, Trial
from sysid.structures import ModelStructure

_ROUNDS = 12  # moves to a neighbour, enough to cross the whole range of orders
_FEWEST_SAMPLES = 20  # fewer cannot tell a first-order model from any other
_LEAST_PENALTY = 5  # for each parameter; with less, short records overfit


def identify(data: Data | Iterable[Data], *, outliers: Outliers = "set_aside") -> Model:
    """Fit a model with nothing to choose. Its summary says how the choice was made.

    The candidates are `OE`, `BJ`, `ARX` and `ARMAX`, or `ARMA` for a time series, with orders up
    to 12 and delays near `estimate_delay`'s, ranked much as by BIC. From the best of a coarse
    grid, the search moves to neighbouring orders and delays for as long as that helps.
    `outliers` is as for `WNSF`.
    """
    screened = screened_blind(as_records(data), outliers)
    records = screened.records
    if (samples := sum(observed_samples(signals_of(x)[0]) for x in records)) < _FEWEST_SAMPLES:
        raise DataError(
            f"Too few samples to choose a structure: {samples}, of at least {_FEWEST_SAMPLES}."
        )
    delays = delays_in(records) if records[0].input_names else []
    family = Family(delays, len(records[0].output_names), samples)
    ladder = list(family.ladder())
    pool = CandidatePool(records, ladder + family.extremes(), _score)
    pool.enter(ladder)
    pool.settle(2)
    for _ in range(_ROUNDS):
        best = pool.ranked()[0]
        neighbours = list(family.neighbours(best))
        pool.enter(neighbours)
        pool.polish(neighbours, Effort.BRIEF, best)
        if pool.ranked()[0] == best:
            # Only the full search finds a weak mode, or tells which one is spurious.
            rivals = list(family.with_other_modes(best))
            pool.enter(rivals)
            pool.polish([*pool.ranked()[:2], *rivals], Effort.FULL)
            if pool.ranked()[0] == best:
                break
    return pool.winner(screened, [_explanation(pool, delays)])


def _score(pool: CandidatePool, structure: ModelStructure, trial: Trial) -> float:
    """BIC with the 2π that is usually dropped, which lets it keep a weak resonance.

    Short records overfit easily, so the penalty has a floor and AICc's allowance. Poles that
    barely decay are charged for too.
    """
    values = pool.samples * len(trial.whitener)
    penalty = (
        max(math.log(pool.samples / (2 * math.pi)), _LEAST_PENALTY)
        * values
        / max(values - 2 * trial.free, 1)
    )
    return pool.deviance(trial.loss) + penalty * trial.free + trial.state_determinant


def _explanation(pool: CandidatePool, delays: list[int]) -> str:
    best, *others = pool.ranked()
    rivals = others[:1] + [x for x in others if type(x) is not type(best)][:1]
    behind = [f"{x!r} by {pool.scores[x] - pool.scores[best]:.1f}" for x in dict.fromkeys(rivals)]
    text = f"Chosen among {len(pool.scores)} candidates by an information criterion close to BIC"
    text += f", with delays sought around {', '.join(map(str, delays))}." if delays else "."
    if behind:
        text += f" It beat {' and '.join(behind)}; a lead below about 5 is a close call."
    return text
