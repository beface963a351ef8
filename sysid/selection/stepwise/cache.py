"""Fit models to one record, on the same samples, and score them."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.algebra.polynomials import plant_radius, radius, roots, without_integrators
from sysid.arrays import TINY, Array
from sysid.data.experiments import Initial
from sysid.errors import DataError, StructureError
from sysid.estimation.criterion import Criterion, state_determinant
from sysid.estimation.scaling import Scaling
from sysid.estimation.thresholds import HELD, ON_CIRCLE
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.objective import EXACT
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.preprocess.thresholds import delay_penalty
from sysid.progress import is_overdue
from sysid.selection.records import SharedRecord
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from sysid.wnsf.arx import ArxStage


class FittedCandidate(NamedTuple):
    """A fitted model, on signals of unit size."""

    model: PolynomialModel
    loss: float  # corrected for the initial states that it fitted
    score: float
    whitener: Array
    follows_drift: bool  # it owes its loss to free responses that last through the record

    @property
    def rank(self) -> tuple[bool, float]:
        return self.follows_drift, self.score


class CandidateCache(SharedRecord):
    """The models that have been fitted so far.

    Delays lie from `earliest`, by input, to `latest`, and all losses are taken after the latter.
    """

    def __init__(
        self,
        problem: Problem,
        initial: Initial,
        family: Family,
        earliest: Sequence[int],
        latest: int,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.family, self.earliest, self.latest, self._tick = family, earliest, latest, tick
        scaling = Scaling(problem, initial)
        start = max(latest - 1, 0)
        shortest = start + thresholds.SHORTEST_STRETCH
        experiments = [x for x in scaling.experiments if x.y.shape[1] >= shortest]
        scaled = replace(problem, experiments=experiments or scaling.experiments, initial=initial)
        super().__init__(scaled, scaling, start)
        self.values = max(self.problem.values, 1)
        self.criterion = Criterion(problem.observations, self.values)
        self.fitted: dict[Hashable, FittedCandidate] = {}
        self.refusal: Exception | None = None  # the first reason why a model could not be posed
        self._arx: dict[tuple[int, ...], ArxStage] = {}

    @property
    def is_overdue(self) -> bool:
        return bool(self.fitted) and is_overdue()

    def posed(self, model: PolynomialModel) -> Problem | None:
        """The model's problem; None if it is out of bounds or cannot hold the constraints."""
        if any(not self.earliest[x[1]] <= model.delays[x] <= self.latest for x in model.channels):
            return None
        layout = model.layout
        if self.fitted and layout.size * thresholds.VALUES_PER_PARAMETER > self.values:
            return None
        try:
            problem = self.problem_of(self.family.structure(model), layout)
            problem.check_length()
        except (DataError, StructureError) as error:
            self.refusal = self.refusal or error
            return None
        return problem

    def arx(self, problem: Problem) -> ArxStage:
        """A high-order model at this problem's delays, long enough for its orders."""
        delays = tuple(problem.layout.input_delays)
        if delays not in self._arx or self._arx[delays].order < problem.least_arx_order:
            self._arx[delays] = problem.arx()
        return self._arx[delays]

    def fit(
        self,
        starts: Iterable[PolynomialModel],
        rival: FittedCandidate | None = None,
        again: bool = False,
    ) -> FittedCandidate | None:
        """Descend from the best of these starts, but give up if `rival` is out of reach.

        A structure that was fitted before is left as it is, unless `again`.
        """
        whitener = rival.whitener if rival else np.eye(self.problem.layout.outputs)
        found: list[tuple[PolynomialModel, Problem, PredictionErrors]] = []
        known: list[FittedCandidate] = []
        for model in () if self.is_overdue else starts:
            if model.key in self.fitted and not again:
                known.append(self.fitted[model.key])
            elif problem := self.posed(model):
                errors = problem.errors(problem.feasible.nearest(model.theta), whitener)
                found += [(model, problem, errors)] if errors else []
        if found:
            model, problem, errors = min(found, key=lambda x: x[2].loss)
            target = self._loss_to_beat(rival, model, problem) if rival else math.inf
            fit = descend(problem, errors, *thresholds.TRIAL, target)
            known.append(self.enter(model, fit, rival))
        return min(known, key=lambda x: x.rank, default=None)

    def enter(
        self, model: PolynomialModel, fit: RecordFit, rival: FittedCandidate | None = None
    ) -> FittedCandidate:
        """Score a fit of this model's structure. Returns the best one that it has had."""
        problem = fit.objective
        model = model.with_theta(fit.theta)
        loss = max(fit.loss * problem.inflation(), EXACT)
        score = self.criterion.deviance(loss) + self._penalty(model, problem)
        if problem.initial == "estimate":
            score += state_determinant(problem, fit.errors)
        slowest = plant_radius(fit.errors.polynomials) if model.channels else 0
        is_close = rival is None or score < rival.score + thresholds.CLOSE
        is_contender = is_close or bool(rival and rival.follows_drift)
        is_slow = slowest > 1 - thresholds.SLOW / problem.longest
        drifts = is_slow and (not is_contender or _follows_drift(fit))
        # One root of C near 1 lets the noise hold a trend. More give it curves that fit anything.
        C = fit.errors.polynomials.C
        is_lasting = np.abs(roots(C)) > 1 - HELD / problem.longest
        trends = np.count_nonzero(is_lasting) * len(problem.experiments)
        drifts |= bool(trends > len(C)) and not fit.exact
        candidate = FittedCandidate(model, loss, score, fit.errors.whitener, drifts)
        earlier = self.fitted.get(model.key, candidate)
        self.fitted[model.key] = min(candidate, earlier, key=lambda x: x.rank)
        self._tick()
        return self.fitted[model.key]

    def fit_of(self, candidate: FittedCandidate) -> RecordFit:
        """The candidate's fit with its signals, which are too large to keep for every one."""
        return self.fit_at(candidate.model, candidate.whitener)

    def fit_at(self, model: PolynomialModel, whitener: Array) -> RecordFit:
        """The errors of a model that is taken to be at its minimum."""
        problem = self.posed(model) or self.problem.with_layout(model.layout)
        errors = problem.first_errors([model.theta], whitener)
        return Fit(problem, errors, 0, Stop.CONVERGED.unless_exact(errors))

    def deviance(self, candidate: FittedCandidate) -> float:
        """The candidate's score without the penalties."""
        return self.criterion.deviance(candidate.loss)

    def in_users_units(self, model: PolynomialModel) -> PolynomialModel:
        return model.with_theta(model.theta * self.scaling.of_parameters(model.layout))

    def scaled(self, model: PolynomialModel) -> PolynomialModel:
        return model.with_theta(model.theta / self.scaling.of_parameters(model.layout))

    def _penalty(self, model: PolynomialModel, problem: Problem) -> float:
        """The criterion's penalty, and those that make odd shapes and long delays less likely."""
        free = problem.basis.shape[1]
        delays = np.array([model.delays[x] for x in model.channels])
        penalty = self.criterion.penalty(free) + self.criterion.of_parameter * len(delays)
        penalty += problem.predictor.further_states  # which the loss allows for only on average
        penalty += thresholds.SHAPE_PENALTY * _oddness(model)
        return float(penalty + np.sum(delay_penalty(delays)))

    def _loss_to_beat(
        self, rival: FittedCandidate, model: PolynomialModel, problem: Problem
    ) -> float:
        # Coloured errors let a smaller plant win with a loss that is much higher.
        is_smaller = model.plant_size < rival.model.plant_size
        if rival.follows_drift or (is_smaller and not self.family.has_noise):
            return math.inf
        deviance = rival.score - self._penalty(model, problem)
        return self.criterion.loss_at(deviance) / problem.inflation()


def _oddness(model: PolynomialModel) -> int:
    """The coefficients of B and C that a sampled plant would not have, or would not lack.

    Among the many other shapes, one would fit best by chance.
    """
    count = 0
    for i, j in model.channels:
        poles = model.order(("F", i, j)) + model.order(("A", i, i))
        zeros = model.order(("B", i, j))
        count += max(poles - zeros, zeros - poles - 1, 0)
    for i in {i for i, _ in model.channels if "A" in model.letters}:
        count += abs(model.order(("A", i, i)) - model.order(("C", i, i)))
    return count


def _follows_drift(fit: RecordFit) -> bool:
    """Whether the plant has a slow pole at which every numerator may well be zero,
    or one that has run to the unit circle.

    Such a pole's free response imitates a disturbance, and the static gain then means nothing.
    """
    layout = fit.objective.layout
    slow = 1 - thresholds.SLOW / fit.objective.longest
    if layout.couples_outputs or fit.exact:
        return False
    for term in layout.terms_of("AF"):
        P = np.r_[1, fit.theta[term.place]]
        free = without_integrators(P)[0]
        if term.letter == "F" and radius(free) > 1 - ON_CIRCLE / fit.objective.longest:
            return True
        numerators = [x for x in layout.terms_of("B") if x.row == term.row]
        numerators = [x for x in numerators if term.letter == "A" or x.column == term.column]
        for pole in (x for x in np.roots(P) if abs(x) > slow):
            slope = np.polyval(np.polyder(P), pole) + TINY
            by_poles = -(pole ** np.arange(len(P) - 1)[::-1]) / slope
            evidence = 0.0
            for x in numerators:
                B = fit.theta[x.place]
                gradient = pole ** np.arange(len(B))[::-1] @ fit.root[x.place]
                through_pole = np.polyval(np.polyder(B), pole) * by_poles @ fit.root[term.place]
                error = np.linalg.norm(gradient + through_pole) + TINY
                evidence = max(evidence, abs(np.polyval(B, pole)) / error)
            if evidence < thresholds.DRIVEN:
                return True
    return False
