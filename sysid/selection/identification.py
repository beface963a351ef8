"""Choose the structure, the orders and the delays."""

import math
from collections.abc import Iterable

import numpy as np

from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.errors import DataError
from sysid.model import Model
from sysid.selection.delay import estimate_delay
from sysid.selection.family import Family
from sysid.selection.pool import Contest
from sysid.selection.screening import Effort, Trial
from sysid.structures import ModelStructure

_ROUNDS, _FEWEST_SAMPLES = 12, 20


def identify(data: Data | Iterable[Data]) -> Model:
    """Fit a model with nothing to choose. Its summary says how the choice was made.

    The candidates are `OE`, `BJ`, `ARX` and `ARMAX`, or `ARMA` for a time series, with orders up
    to 12 and delays near `estimate_delay`'s, ranked much as by BIC. From the best of a coarse
    grid, the search moves to neighbouring orders and delays for as long as that helps.
    """
    records = as_records(data)
    if (samples := sum(map(len, records))) < _FEWEST_SAMPLES:
        raise DataError(
            f"Too few samples to choose a structure: {samples}, of at least {_FEWEST_SAMPLES}."
        )
    delays = np.ravel(estimate_delay(records)).tolist() if records[0].input_names else []
    family = Family(delays, len(records[0].output_names), samples)
    ladder = list(family.ladder())
    contest = Contest(records, ladder + family.extremes(), _score)
    contest.enter(ladder)
    contest.settle(2)
    for _ in range(_ROUNDS):
        best = contest.ranked()[0]
        neighbours = list(family.neighbours(best))
        contest.enter(neighbours)
        contest.polish(neighbours, Effort.BRIEF, best)
        if contest.ranked()[0] == best:
            # Only the full search finds a weak mode, or tells which one is spurious.
            rivals = list(family.with_other_modes(best))
            contest.enter(rivals)
            contest.polish([*contest.ranked()[:2], *rivals], Effort.FULL)
            if contest.ranked()[0] == best:
                break
    return contest.winner([_explanation(contest, delays)])


def _score(contest: Contest, structure: ModelStructure, trial: Trial) -> float:
    """BIC with the 2π that is usually dropped, which lets it keep a weak resonance.

    Short records overfit easily, so the penalty has a floor and AICc's allowance. Poles that
    barely decay are charged for too.
    """
    values = contest.samples * len(trial.whitener)
    penalty = (
        max(math.log(contest.samples / (2 * math.pi)), 5) * values / max(values - 2 * trial.free, 1)
    )
    return contest.deviance(trial.loss) + penalty * trial.free + trial.ringing


def _explanation(contest: Contest, delays: list[int]) -> str:
    best, *others = contest.ranked()
    rivals = others[:1] + [x for x in others if type(x) is not type(best)][:1]
    behind = [
        f"{x!r} by {contest.scores[x] - contest.scores[best]:.1f}" for x in dict.fromkeys(rivals)
    ]
    text = f"Chosen among {len(contest.scores)} candidates by an information criterion close to BIC"
    text += f", with delays sought around {', '.join(map(str, delays))}." if delays else "."
    if behind:
        text += f" It beat {' and '.join(behind)}; a lead below about 5 is a close call."
    return text
