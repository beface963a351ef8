"""What a task of the search is given: the record, the allowed structures and its scope."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from sysid.data.experiments import Initial
from sysid.diagnostics.checks import Chosen
from sysid.estimation.scaling import Scaling
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Screened
from sysid.preprocess.first_order import FirstOrderEstimate, first_order_estimates
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.cache import CandidateCache
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from sysid.selection.workers import Tick


class SearchSpace(NamedTuple):
    """What all tasks share. The problem is in the user's units."""

    problem: Problem
    family: Family
    earliest: Sequence[int]  # the least delay of each input
    screened: Screened  # the records that the problem was posed on
    estimates: dict[tuple[str, Initial, bool], FirstOrderEstimate]  # those that have been made

    @property
    def chosen(self) -> Chosen:
        """What the checks of a finalist's fit must know about the search."""
        may_be_unstable = bool(self.family.letters(shared_poles=True))
        return Chosen(initial=True, structure=True, stability=may_be_unstable)

    def of_output(self, row: int | None) -> "SearchSpace":
        """The space of one output, which then has no poles to share. None is all of them."""
        if row is None:
            return self
        names = [self.problem.output_names[row]]
        problem = replace(self.problem.of_output(row)[0], output_names=names)
        return self._replace(problem=problem, family=self.family.separate())

    def first_order(self, initial: Initial, whiten: bool = True) -> list[FirstOrderEstimate]:
        """The first-order estimate of each output."""
        keys = [(name, initial, whiten) for name in self.problem.output_names]
        if not all(x in self.estimates for x in keys):
            experiments = Scaling(self.problem, initial).experiments
            found = first_order_estimates(experiments, self.earliest, initial, whiten)
            self.estimates.update(zip(keys, found, strict=True))
        return [self.estimates[x] for x in keys]

    def cache(
        self, model: PolynomialModel, initial: Initial, tick: Tick = lambda: None
    ) -> CandidateCache:
        """An empty cache, with a margin for delays somewhat longer than the model's."""
        longest = max((int(model.delays[x]) for x in model.channels), default=0)
        margin = max(round(longest * thresholds.LATER_SHARE), thresholds.LATER)
        latest = longest + margin if self.earliest else longest
        return CandidateCache(self.problem, initial, self.family, self.earliest, latest, tick)


class Scope(Enum):
    LOW_ORDERS = "the best predictor among plants of low order"
    PREDICTION = "the best predictor"
    # It seeks no longer delays: with no noise model, they would be chance matches with drift.
    SIMULATION = "the plant that simulates best, with no noise model"
