"""The record on which the candidates of a search or of a grid are compared."""

from dataclasses import replace

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.states import shortest_record
from sysid.errors import DataError
from sysid.estimation.scaling import Scaling
from sysid.pem.problem import Problem
from sysid.pem.transients import burn_in_for
from sysid.structures.base import ModelStructure
from sysid.structures.constraints import linear_system

_USUAL_STATES = 4  # all candidates need one burn-in, so it is that of a middling model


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
