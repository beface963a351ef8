"""Rank structures on one record, spending effort only on those that might win."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.states import first_predictable, shortest_record
from sysid.data import Data
from sysid.data.experiments import Initial
from sysid.data.moves import begins_with_the_step, may_be_step_test
from sysid.diagnostics.checks import Chosen
from sysid.errors import DataError, StructureError
from sysid.estimation.initial_state import best_initial_state
from sysid.estimation.kind import pose
from sysid.estimation.pipeline import Outcome, fit_screened
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import PEM, WNSF
from sysid.model.base import kind_of
from sysid.pem.objective import EXACT
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Screened
from sysid.selection.grid_fits import Effort, GridFit, SharedRecord
from sysid.structures.base import ModelStructure, layout_of
from sysid.structures.constraints import linear_system
from sysid.structures.polynomial.free_noise import with_noise_order
from sysid.structures.polynomial.refinement import Refined, refine

Score = Callable[["CandidatePool", ModelStructure, GridFit], float]
Job = tuple[ModelStructure, GridFit | None]

_SHORTLIST = 20  # where WNSF ranks soundly, the winner is well within these
_CHUNK = 16  # quick fits to a task, which then outweigh the cost of sending the record
_QUIET_SECONDS = 2  # a call that is over sooner shows no progress bar
_CLEARLY_LOWER = 2.0  # chi-squared; two descents to one minimum differ by less
_UNRELIABLE = 30.0  # chi-squared by which polishing bettered WNSF's estimate of the leader


def penalised(penalty: float | None) -> Score:
    """The information criterion with this penalty for each parameter; None gives BIC."""

    def score(pool: "CandidatePool", structure: ModelStructure, fit: GridFit) -> float:
        count = fit.free + structure.offset * len(fit.whitener)
        # The usual criteria overlook one initial state, but many would let slow poles fit noise.
        states = fit.state_determinant * (1 - 1 / pool.experiments)
        return pool.deviance(fit.loss) + (penalty or math.log(pool.samples)) * count + states

    return score


class CandidatePool:
    """The fits so far. `extremes` are structures that span the delays and orders to come."""

    def __init__(
        self,
        records: list[Data],
        extremes: Sequence[ModelStructure],
        score: Score,
        executor: Executor | None = None,
    ) -> None:
        self.records, self._score, self._executor = records, score, executor
        self.fits: dict[ModelStructure, GridFit] = {}
        self.scores: dict[ModelStructure, float] = {}
        self.failures: dict[ModelStructure, str] = {}
        self._first_losses: dict[ModelStructure, float] = {}
        self._seeds: dict[ModelStructure, ModelStructure | None] = {}
        problems = self._problems(extremes)
        self._template = problems[0]
        self.shared = SharedRecord(problems, _initial(problems))
        self.samples = max(self.shared.values // self._template.layout.outputs, 2)
        self.experiments = len(self._template.experiments)

    def _problems(self, structures: Sequence[ModelStructure]) -> list[Problem]:
        """The problems that can be posed, all on the stretches that the largest can use."""
        problems, reason = [], None
        for structure in structures:
            try:
                problems.append(pose(kind_of(structure, self.records[0]), self.records)[0])
            except (DataError, StructureError) as error:
                reason = reason or error
        if reason and not problems:
            raise reason
        common = min(problems, key=lambda problem: problem.samples).experiments
        return [replace(problem, experiments=common) for problem in problems]

    def layout_of(self, structure: ModelStructure) -> Layout:
        """The layout of this structure's fits."""
        return self.shared.prepared(_posed(self._template, structure)).layout

    def deviance(self, loss: float, samples: int | None = None) -> float:
        """The ``-2 log L`` in the user's units. Fits that are exact to rounding are all equal."""
        sizes = self.shared.scaling.y_size
        loss = max(loss, EXACT) * self.shared.scaling.of_loss
        return (samples or self.samples) * len(sizes) * (math.log(2 * math.pi * loss) + 1)

    def ranked(self) -> list[ModelStructure]:
        if not self.scores:
            structure, reason = next(iter(self.failures.items()), ("", "the record is too short."))
            raise DataError(f"No candidate could be fitted. {structure}: {reason}")
        return sorted(self.scores, key=self.scores.__getitem__)

    def enter(self, structures: Iterable[ModelStructure]) -> None:
        """Give each new structure a WNSF estimate."""
        new = [
            x for x in dict.fromkeys(structures) if x not in self.fits and x not in self.failures
        ]
        self._run(new, Effort.WNSF, None)
        self._first_losses |= {x: self.fits[x].loss for x in new if x in self.fits}

    def polish(
        self,
        structures: Iterable[ModelStructure],
        effort: Effort,
        seed: ModelStructure | None = None,
    ) -> None:
        """Raise structures to this effort. A brief one is made again when the `seed` is new."""

        def is_due(structure: ModelStructure) -> bool:
            has_new_seed = seed not in (self._seeds.get(structure), structure)
            return self.fits[structure].effort < effort or (effort is Effort.BRIEF and has_new_seed)

        due = [x for x in structures if x in self.fits and is_due(x)]
        self._seeds |= dict.fromkeys(due, seed)
        self._run(due, effort, self.fits[seed] if seed else None)

    def settle(self, leaders: int) -> None:
        """Polish until the best `leaders` have all had the full search."""
        self.polish(self.ranked()[:_SHORTLIST], Effort.BRIEF)
        self.polish(self.ranked()[:1], Effort.FULL)
        best = self.ranked()[0]
        # Where WNSF alone misjudged the leader, it may have misjudged any of them.
        gain = self.samples * math.log(self._first_losses[best] / self.fits[best].loss)
        self.polish(self.ranked()[: None if gain > _UNRELIABLE else _SHORTLIST], Effort.BRIEF, best)
        while due := [x for x in self.ranked()[:leaders] if self.fits[x].effort < Effort.FULL]:
            self.polish(due, Effort.FULL)

    def winner(self, screened: Screened) -> Outcome:
        """The best structure's own fit, or the pool's estimate of it where that is better."""
        best = self.ranked()[0]
        scaling = self.shared.scaling
        kind = kind_of(best, self.records[0])
        layout = self.layout_of(best)
        start = (self.fits[best].theta * scaling.of_parameters(layout))[layout.reported]
        solvers = WNSF(initial=scaling.initial), PEM(start=start, initial=scaling.initial)
        own, other = (fit_screened(kind, screened, x, Chosen(initial=True)) for x in solvers)
        lead = self.samples * math.log(own.model.loss / other.model.loss)
        return other if lead > _CLEARLY_LOWER and other.model.report.converged else own

    def _run(self, structures: list[ModelStructure], effort: Effort, seed: GridFit | None) -> None:
        from tqdm.auto import tqdm

        size = 1 if effort is Effort.FULL else _CHUNK
        jobs = [(structure, self.fits.get(structure)) for structure in structures]
        chunks = [jobs[k : k + size] for k in range(0, len(jobs), size)]
        work = partial(_fit_all, self.shared, self._template, effort, seed)
        results = self._executor.map(work, chunks) if self._executor else map(work, chunks)
        with tqdm(
            total=len(jobs), desc="Fitting", unit="model", delay=_QUIET_SECONDS, leave=False
        ) as progress:
            for chunk, outcomes in zip(chunks, results, strict=True):
                for (structure, own), outcome in zip(chunk, outcomes, strict=True):
                    self._record(structure, own, outcome)
                progress.update(len(chunk))

    def _record(
        self, structure: ModelStructure, own: GridFit | None, outcome: GridFit | str
    ) -> None:
        if isinstance(outcome, GridFit):
            self.fits[structure] = outcome._replace(
                effort=max(outcome.effort, own.effort) if own else outcome.effort
            )
            self.scores[structure] = self._score(self, structure, outcome)
        else:
            self.failures[structure] = outcome
            self.fits.pop(structure, None)
            self.scores.pop(structure, None)


def _initial(problems: list[Problem]) -> Initial:
    """Let the candidate that does best from rest decide whether the record began at rest."""
    if not may_be_step_test(problems[0].experiments):
        return "estimate"
    if begins_with_the_step(
        problems[0].experiments, max(first_predictable(x.layout) for x in problems)
    ):
        return "steady"
    shared = SharedRecord(problems, "steady")
    best = None
    lowest = math.inf
    for problem in problems:
        with suppress(DataError, StructureError):
            fit = shared.fit(problem, Effort.WNSF, None, None)
            if (
                score := fit.loss * problem.observations ** (fit.free / problem.observations)
            ) < lowest:
                best, lowest = problem, score
    with suppress(DataError):
        if best:
            return best_initial_state(best, partial(_searched, best)).fit.objective.initial
    return "steady"


def _searched(problem: Problem, initial: Initial) -> Refined:
    scaled = Scaling(problem, initial).apply(problem)
    scaled.check_length()
    with np.errstate(all="ignore"):  # wild fit parameters overflow, and are dropped
        return refine(with_noise_order(scaled, scaled.arx()))


def _posed(template: Problem, structure: ModelStructure) -> Problem:
    layout = layout_of(structure, template.layout.outputs, template.layout.inputs)
    if (needed := shortest_record(layout)) > min(x.y.shape[1] for x in template.experiments):
        raise DataError(f"Too few samples: these orders and delays need {needed} in a row.")
    constraints = linear_system(structure.constraints, layout)
    return replace(template, equations=structure, layout=layout, constraints=constraints)


def _fit_all(
    shared: SharedRecord, template: Problem, effort: Effort, seed: GridFit | None, jobs: list[Job]
) -> list[GridFit | str]:
    """One executor task. A candidate that fails gives the reason in place of a fit."""
    outcomes: list[GridFit | str] = []
    for structure, own in jobs:
        try:
            outcomes.append(shared.fit(_posed(template, structure), effort, own, seed))
        except (DataError, StructureError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error))
    return outcomes
