"""Fit a grid of polynomial structures to one record, each only as thoroughly as it deserves."""

import math
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sysid.algebra.polynomials import Polynomials, from_roots, roots
from sysid.algebra.states import first_predictable, shortest_record
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.experiments import Experiment, Initial, experiments_of
from sysid.data.moves import may_be_step_test
from sysid.errors import DataError, StructureError
from sysid.estimation.criterion import state_determinant
from sysid.estimation.scaling import Scaling
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import descend
from sysid.pem.objective import EXACT, unbiasing
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.problem import Problem
from sysid.selection.records import SharedRecord
from sysid.selection.workers import Tick, Workers
from sysid.structures.base import ModelStructure, layout_of
from sysid.structures.polynomial.free_noise import with_noise_order
from sysid.structures.polynomial.search import refine
from sysid.wnsf.arx import ArxStage, affordable_order, usual_order
from sysid.wnsf.incomplete import refilled
from sysid.wnsf.moments import moments_of, usable_rows

_SHORTLIST = 20  # where WNSF ranks soundly, the winner is well within these
_LEADERS = 3  # get the full search, which seldom moves a candidate up by more places
_UNRELIABLE = 30.0  # chi-squared by which polishing bettered WNSF's estimate of the leader
_CHUNK = 16  # quick fits to a task, which then outweigh the cost of sending it
_BRIEF = Budget(4, 0.5)  # from WNSF's estimate, this settles the score to well within a parameter
_BORROWED = Budget(6, 0.5)  # another candidate's poles start further off


class Effort(IntEnum):
    WNSF = 1  # and one pass over the data for the loss
    BRIEF = 2  # a few Gauss-Newton steps, also from the poles of a better candidate
    FULL = 3  # the search of the default solver


class GridFit(NamedTuple):
    """A candidate's best estimate so far, in scaled units."""

    effort: Effort
    theta: Array
    polynomials: Polynomials
    loss: float
    free: int
    score: float


class GridRecord(SharedRecord):
    """The record, the high-order model and the criterion that a grid of problems share."""

    def __init__(
        self, problems: Sequence[Problem], initial: Initial, criterion: str | Data
    ) -> None:
        scaling = Scaling(min(problems, key=lambda x: x.samples), initial)
        start = max(first_predictable(x.layout) for x in problems)
        super().__init__(scaling.apply(problems[0]), scaling, start)
        delays = np.array([x.input_delays for x in problems], int)
        self._delays = delays.min(axis=0).tolist()
        spread = int(np.ptp(delays, axis=0).max(initial=0))
        least = max(x.least_arx_order for x in problems)
        experiments = refilled(scaling.experiments, self._delays)

        def rows(order: int) -> int:
            return sum(usable_rows(experiments, self._delays, order, initial))

        wanted = usual_order(self.problem.samples, least) + spread
        order = affordable_order(rows, self.problem.channels, wanted, least + spread)
        moments = moments_of(experiments, self._delays, order, initial, self.problem.offset)
        self._arx = ArxStage(moments)
        self._high_order = self._arx.model(order)
        samples = max(self.problem.predictor.samples, 2)
        self._penalty = 2 if criterion == "aic" else math.log(samples)
        self._validation: list[Experiment] = []
        if isinstance(criterion, Data):
            longest = max(shortest_record(x.layout) - first_predictable(x.layout) for x in problems)
            parts, _ = experiments_of([criterion], start, start + longest)
            self._validation = scaling.of_experiments(parts)

    def posed(self, structure: ModelStructure) -> Problem:
        """The structure's problem, with the order of any free noise model settled."""
        layout = layout_of(structure, self.problem.layout.outputs, self.problem.layout.inputs)
        problem = with_noise_order(self.problem_of(structure, layout), self._arx)
        problem.check_length()
        return problem

    def fit(
        self, structure: ModelStructure, effort: Effort, own: GridFit | None, seed: GridFit | None
    ) -> GridFit:
        """Improve on the candidate's `own` fit, with the help of another candidate's."""
        problem = self.posed(structure)
        whitener = self._high_order.whitener
        theta = own.theta if own else problem.rough_estimate(self._high_order, self._delays)
        errors = problem.first_errors([theta], whitener)
        if effort is Effort.BRIEF:
            errors = descend(problem, errors, *_BRIEF).errors
            if seed and (borrowed := _borrowed(problem, seed.polynomials, whitener)):
                rival = descend(problem, borrowed, *_BORROWED).errors
                errors = min(errors, rival, key=lambda errors: errors.loss)
        elif effort is Effort.FULL:
            errors = refine(problem, errors).fit.errors
        effort = max(effort, own.effort) if own else effort
        free, score = problem.basis.shape[1], self._score(problem, errors)
        return GridFit(effort, errors.theta, errors.polynomials, errors.loss, free, score)

    def _score(self, problem: Problem, errors: PredictionErrors) -> float:
        """AIC or BIC in the user's units, or the deviance on the validation record."""
        layout, offset = problem.layout, problem.offset
        if self._validation:
            initial = problem.initial if may_be_step_test(self._validation) else "estimate"
            predictor = Predictor(layout, self._validation, initial, offset, problem.start, 0)
            loss = predictor.errors(errors.theta, errors.whitener).loss
            return self._deviance(loss, predictor)
        count = problem.basis.shape[1] + offset * layout.outputs
        # The usual criteria overlook one initial state, but many would let slow poles fit noise.
        states = state_determinant(problem, errors) * (1 - 1 / len(problem.experiments))
        penalty = self._penalty * count
        return float(self._deviance(errors.loss, problem.predictor) + penalty + states)

    def _deviance(self, loss: float, predictor: Predictor) -> float:
        """The ``-2 log L`` of a scaled loss. Fits that are exact to rounding are all equal."""
        variance = max(loss * unbiasing(predictor.values, predictor.nuisances), EXACT)
        variance *= self.scaling.of_loss
        return float(predictor.values * (math.log(2 * math.pi * variance) + 1))


def grid_fits(
    structures: Sequence[ModelStructure], workers: Workers, samples: int
) -> tuple[dict[ModelStructure, GridFit], dict[ModelStructure, str]]:
    """The fits from the best down, and why the others failed. The workers share a `GridRecord`."""
    fits: dict[ModelStructure, GridFit] = {}
    failures: dict[ModelStructure, str] = {}

    def improve(due: Sequence[ModelStructure], effort: Effort, seed: GridFit | None = None) -> None:
        jobs = [(x, effort, fits.pop(x, None), seed) for x in due]
        size = 1 if effort is Effort.FULL else _CHUNK
        chunks = [(jobs[k : k + size],) for k in range(0, len(jobs), size)]
        for structure, fit in zip(due, chain(*workers.map(_fit_all, chunks)), strict=True):
            if isinstance(fit, str):
                failures[structure] = fit
            else:
                fits[structure] = fit

    def ranked() -> list[ModelStructure]:
        return sorted(fits, key=lambda x: fits[x].score)

    improve(structures, Effort.WNSF)
    first = dict(fits)
    improve(ranked()[:_SHORTLIST], Effort.BRIEF)
    improve(ranked()[:1], Effort.FULL)
    if fits:
        best, *others = ranked()
        # Where WNSF alone misjudged the leader, it may have misjudged any of them.
        is_reliable = samples * math.log(first[best].loss / fits[best].loss) < _UNRELIABLE
        improve(others[: _SHORTLIST - 1] if is_reliable else others, Effort.BRIEF, fits[best])
    while due := [x for x in ranked()[:_LEADERS] if fits[x].effort < Effort.FULL]:
        improve(due, Effort.FULL)
    return {x: fits[x] for x in ranked()}, failures


def _fit_all(record: GridRecord, tick: Tick, jobs: list[Any]) -> Iterable[GridFit | str]:
    """One task for a worker. A candidate that fails gives the reason in place of a fit."""
    outcomes: list[GridFit | str] = []
    for job in jobs:
        try:
            with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
                outcomes.append(record.fit(*job))
        except (DataError, StructureError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error))
        tick()
    return outcomes


def _borrowed(problem: Problem, seed: Polynomials, whitener: Array) -> PredictionErrors | None:
    """A start with the slowest poles of another model, and the best B for them."""
    layout = problem.layout
    theta = layout.parameters(seed)
    for letter, i, j, lags, place in [] if layout.couples_outputs else layout.terms_of("ACDF"):
        P = np.convolve(seed.A[i, i], seed.F[i, j]) if letter == "F" else seed.of(letter)[i, j]
        poles = roots(P)
        poles = poles[np.argsort(-np.abs(poles), kind="stable")][: len(lags)]
        if np.sum(poles.imag > 0) != np.sum(poles.imag < 0):  # a pair was cut in two
            poles[-1] = poles[-1].real
        theta[place] = np.pad(from_roots(poles)[1:], (0, len(lags) - len(poles)))
    return problem.completed(theta, whitener, "AB")
