"""What the record says of a chosen model besides its fit: its trusted band, and its dead times."""

import numpy as np

from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.record import signals_of
from sysid.design.error import LOOSEST, error_on_screened, trust_in_words
from sysid.errors import DataError, IdentifiabilityWarning
from sysid.estimation.pipeline import Outcome
from sysid.estimation.scaling import Scaling
from sysid.model.base import M, estimate_of, with_report
from sysid.preprocess.onset import latest_delays
from sysid.selection.final_checks import period_of
from sysid.selection.records import problem_of

_TOO_SHORT = "Trusted band: none, as the record is too short to bound the model's error."
_NOWHERE = (
    "The record confirms this model at no frequency, so it rests on its structure alone. Move the "
    "inputs further, for longer, or in a longer pattern; in closed loop, move the setpoint."
)


def with_trusted_band(outcome: Outcome, records: list[Data]) -> Outcome:
    """The outcome with a note on where it is close to the plant, by the heads of the records.

    Where that is nowhere, and no warning says why, it gets one.
    """
    heads, model = excerpt_of(records), outcome.model
    of_heads = f" That is by the first {sum(map(len, heads))} samples." * (heads is not records)
    try:
        error = error_on_screened(model, heads)
    except DataError:
        return outcome.with_notes(_TOO_SHORT + of_heads)
    outcome = outcome.with_notes(trust_in_words(error) + of_heads)
    if outcome.warnings or error.trusted(LOOSEST) or not _should_have_band(heads):
        return outcome
    return outcome.with_warnings([IdentifiabilityWarning(_NOWHERE)])


def _should_have_band(records: list[Data]) -> bool:
    """A limit cycle shows single frequencies, and of several channels one is often weak."""
    y, u = signals_of(max(records, key=len))
    settled = y[0, y.shape[1] // 2 :]
    deviations = np.nan_to_num(settled - np.nanmean(y))
    return len(y) == len(u) == 1 and not period_of(deviations - deviations.mean(), len(settled))


def with_longest_dead_times(model: M, records: list[Data]) -> M:
    """The model with the longest dead times that these screened records allow."""
    problem = problem_of(excerpt_of(records))
    problem = Scaling(problem, model.report.initial).apply(problem)
    delays = latest_delays(problem, estimate_of(model).system.delays)
    longest = np.maximum(delays, 0) * model.dt
    return with_report(model, longest_dead_times=tuple(map(tuple, longest.tolist())))
