"""What the record says of a chosen model besides its fit: its trusted band, and its dead times."""

import numpy as np

from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.design.error import error_on_screened, trust_in_words
from sysid.errors import DataError
from sysid.estimation.scaling import Scaling
from sysid.model.base import FittedModel, M, estimate_of, with_report
from sysid.preprocess.onset import latest_delays
from sysid.selection.records import problem_of


def trusted_band(model: FittedModel, records: list[Data]) -> str:
    """A note on where the model is close to the plant, by the heads of these screened records."""
    heads = excerpt_of(records)
    try:
        note = trust_in_words(error_on_screened(model, heads))
    except DataError:
        note = "Trusted band: none, as the record is too short to bound the model's error."
    if heads is not records:
        note += f" That is by the first {sum(map(len, heads))} samples."
    return note


def with_longest_dead_times(model: M, records: list[Data]) -> M:
    """The model with the longest dead times that these screened records allow."""
    problem = problem_of(excerpt_of(records))
    problem = Scaling(problem, model.report.initial).apply(problem)
    delays = latest_delays(problem, estimate_of(model).system.delays)
    longest = np.maximum(delays, 0) * model.dt
    return with_report(model, longest_dead_times=tuple(map(tuple, longest.tolist())))
