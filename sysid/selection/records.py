"""Records whose orders and delays are still unknown, as the candidates for those share them."""

from dataclasses import replace

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.states import shortest_record
from sysid.data import Data
from sysid.data.excerpts import excerpt_of, forgets_within
from sysid.data.experiments import observed_samples
from sysid.data.record import signals_of
from sysid.errors import DataError
from sysid.estimation.kind import Kind, pose
from sysid.estimation.pipeline import screened_without_delays
from sysid.estimation.scaling import Scaling
from sysid.model.base import kind_of
from sysid.pem.problem import Problem
from sysid.pem.transients import burn_in_for
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.preprocess.feedback import Loop, loops
from sysid.selection.stepwise import thresholds
from sysid.structures.base import ModelStructure
from sysid.structures.constraints import linear_system
from sysid.structures.polynomial.structures import ARMA, ARX

_FEWEST_SAMPLES = 20  # fewer cannot tell a first-order model from any other
_USUAL_STATES = 4  # all candidates need one burn-in, so it is that of a middling model


def problem_of(records: list[Data]) -> Problem:
    """The problem of the least structure, which gives the experiments for all the others."""
    if (samples := sum(observed_samples(signals_of(x)[0]) for x in records)) < _FEWEST_SAMPLES:
        raise DataError(
            f"Too few samples to choose a structure: {samples}, of at least {_FEWEST_SAMPLES}."
        )
    return pose(_least(records[0]), records)[0]


def searched_part(records: list[Data]) -> list[Data]:
    """The heads of long records, beyond which more samples would not change the choice."""
    short = excerpt_of(records, thresholds.SHORT_EXCERPT)
    if short is not records:
        whole, head = problem_of(records), problem_of(short)
        y = np.hstack([x.y for x in whole.experiments])
        if forgets_within(y, head.samples) and is_quiet(head):
            return short
    return excerpt_of(records)


def is_quiet(problem: Problem) -> bool:
    """Whether a high-order model predicts nearly all of every output."""
    arx = Scaling(problem, "estimate").apply(problem).arx()
    return bool((arx.covariances[-1].diagonal() < thresholds.QUIET).all())


def loops_in(problem: Problem) -> list[Loop]:
    return loops(Scaling(problem, "estimate").apply(problem))


def screened_blind(records: list[Data], outliers: Outliers) -> Screened:
    return screened_without_delays(_least(records[0]), records, outliers)


def _least(record: Data) -> Kind:
    return kind_of(ARX(1, 1) if record.input_names else ARMA(1, 0), record)


class SharedRecord:
    """A scaled record, whose samples from `start` on give the loss of every candidate."""

    def __init__(self, problem: Problem, scaling: Scaling, start: int) -> None:
        unknown = (x for x in problem.experiments if x.resumed or problem.initial == "estimate")
        burn_in = burn_in_for(_USUAL_STATES, [x.y.shape[1] - start for x in unknown])
        self.problem = replace(problem, start=start, burn_in=burn_in)
        self.scaling = scaling

    def problem_of(self, structure: ModelStructure, layout: Layout) -> Problem:
        """A candidate's problem. Raises the reason if the record or a constraint rules it out."""
        if (needed := shortest_record(layout)) > min(len(x.y.T) for x in self.problem.experiments):
            raise DataError(f"Too few samples: these orders and delays need {needed} in a row.")
        matrix, values = linear_system(structure.constraints, layout)
        constraints = Constraints(matrix * self.scaling.of_parameters(layout), values)
        return replace(self.problem, equations=structure, layout=layout, constraints=constraints)
