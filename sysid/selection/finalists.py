"""The few models that get a full fit, one from each kind of search."""

import math
import statistics
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.data.experiments import Initial
from sysid.data.moves import begins_with_the_step, may_be_step_test
from sysid.errors import DataError, StructureError, SysidWarning
from sysid.estimation.initial_state import starts_flat
from sysid.estimation.pipeline import fit_screened
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import PEM, WNSF
from sysid.estimation.thresholds import ADEQUATE_DEVIATIONS, MOST_STATES
from sysid.model import Model
from sysid.model.base import estimate_of, kind_of
from sysid.model.estimate import Estimate
from sysid.pem.objective import EXACT, unbiasing
from sysid.pem.problem import Problem
from sysid.preprocess.onset import onsets
from sysid.preprocess.thresholds import MOST_EXPERIMENTS
from sysid.selection.steps import Steps
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.polynomial_model import Draft
from sysid.selection.stepwise.search import Growth
from sysid.selection.stepwise.space import Aim, Brief
from sysid.selection.stepwise.task import Survey, sketch_loss, sketches_of, survey
from sysid.selection.workers import Tick, Workers
from sysid.structures.state_space.kind import StateSpaceKind
from sysid.structures.state_space.structure import SS


class Finalist(NamedTuple):
    model: Model
    warnings: list[SysidWarning]
    score: float
    surveys: tuple[Survey, ...] = ()  # behind a polynomial model, one for each output or for all


class Finalists:
    """Runs the searches. Each output has its own, unless constraints or shared poles tie them."""

    def __init__(self, brief: Brief, workers: Workers) -> None:
        self._brief, self._workers, family = brief, workers, brief.family
        outputs = brief.problem.layout.outputs
        has_channels = family.separate().classes
        is_split = outputs > 1 and has_channels and not family.constraints
        self._rows: list[int | None] = [*range(outputs)] if is_split else [None]
        self._may_share = family.has_state_space and (outputs > 1 or not family.classes)
        self._sketches = cache(partial(sketches_of, brief))
        self._initials = self._plausible_initials()
        self.initial: Initial = "estimate" if "estimate" in self._initials else self._initials[0]
        coordinates = thresholds.COORDINATES * math.sqrt(brief.problem.observations * outputs)
        self._most_states = min(
            max(int(coordinates) // (outputs + brief.problem.channels), 1), MOST_STATES
        )

    def by_prediction(self) -> list[Finalist]:
        """The best comes first."""
        brief = self._brief
        if not brief.family.classes:
            return self._in_state_space(None, self._most_states)
        if not self._may_share:
            finalists = [self._by_channel(Aim.PREDICTION)]
            if self._rows != [None] and brief.family.shared().classes:
                finalists += self._workers.map(with_shared_poles, [(self.initial,)])
        elif all(x.rest.var() < thresholds.LAGS_SUFFICE for x in self._sketches("estimate", False)):
            finalists = self._from_channels()
        else:
            finalists = self._from_shared_poles()
        return sorted(finalists, key=lambda x: x.score)

    def by_simulation(self, known: Sequence[Survey]) -> Finalist:
        return fitted(self._brief, self.initial, self._surveys(self.initial, Aim.SIMULATION, known))

    def _from_channels(self) -> list[Finalist]:
        """Low orders by channel first, then shared poles, then higher orders if they could win."""
        channels = self._by_channel(Aim.LOW_ORDERS)
        states = self._useful_states(channels.surveys)
        if not (states or Steps(self._brief.problem, estimate_of(channels.model)).are_determined):
            states = self._most_states
        shared = self._in_state_space(channels.surveys, states)
        hope = channels.score - sum(x.room for x in channels.surveys)
        may_grow = hope < channels.score and not self._brief.problem.is_overdue
        if may_grow and all(hope < x.score for x in shared):
            surveys = self._surveys(self.initial, Aim.PREDICTION, channels.surveys)
            channels = fitted(self._brief, self.initial, surveys)
        return [channels, *shared]

    def _from_shared_poles(self) -> list[Finalist]:
        """Separate channels are searched only if the outputs' own high-order models give hope."""
        shared = self._in_state_space(None, self._most_states, is_optional=True)
        if shared and (self._brief.problem.is_overdue or shared[0].score < self._hope(shared[0])):
            return shared
        is_coupled = not self._brief.earliest
        return [
            self._by_channel(Aim.PREDICTION if is_coupled or not shared else Aim.LOW_ORDERS),
            *shared,
        ]

    def _hope(self, shared: Finalist) -> float:
        """A score that no model of each output on its own could reach."""
        scaling = Scaling(self._brief.problem, self.initial)
        layout = self._brief.problem.layout
        delays = np.tile(estimate_of(shared.model).system.delays.max(axis=0), (layout.outputs, 1))
        problem = scaling.apply(self._brief.problem.with_layout(layout.changed(delays=delays)))
        parts = [problem.of_output(row)[0] for row in range(layout.outputs)]
        losses = np.array([x.arx().losses.min() for x in parts])
        noise = np.atleast_2d(shared.model.noise_variance)
        together = loss_of(noise / np.sqrt(np.outer(noise.diagonal(), noise.diagonal())))
        loss = scaling.of_loss * together * np.exp(np.log(losses).mean())
        least = (
            thresholds.parameter_charge(problem.observations) * estimate_of(shared.model).free / 2
        )
        return float(problem.observations * layout.outputs * np.log(loss)) + least

    def _by_channel(self, aim: Aim) -> Finalist:
        surveys = self._from_best_initial(aim)
        return fitted(self._brief, self.initial, surveys)

    def _from_best_initial(self, aim: Aim) -> list[Survey]:
        """From the kind of initial state that scores best, which becomes `initial`."""
        self.initial, *others = self._initials
        best = self._surveys(self.initial, aim, [])
        for initial in () if self._brief.problem.is_overdue else others:
            is_settled = initial == "zero" or (
                self.initial == "zero" and not any(x.room for x in best)
            )
            rival = self._surveys(initial, Aim.SAME if is_settled else aim, best)
            # A flexible noise model can take up the transient of a wrong state.
            is_plausible = initial != "zero" or all(
                x.disturbance < thresholds.COLD_MISFIT * y.disturbance
                for x, y in zip(rival, best, strict=True)
            )
            if is_plausible and sum(x.score for x in rival) < sum(x.score for x in best):
                self.initial, best = (
                    initial,
                    self._surveys(initial, aim, best) if is_settled else rival,
                )
        return best

    def _surveys(self, initial: Initial, aim: Aim, known: Sequence[Survey]) -> list[Survey]:
        starts = (
            [x.best for x in known] if len(known) == len(self._rows) else [None] * len(self._rows)
        )
        tasks = [(row, initial, aim, x) for row, x in zip(self._rows, starts, strict=True)]
        return self._workers.map(survey, tasks)

    def _plausible_initials(self) -> list[Initial]:
        """A known state is worth trying where free ones could swallow much of the response."""
        experiments = self._brief.problem.experiments
        if not self._brief.earliest or all(x.resumed for x in experiments):
            return ["estimate"]
        is_step_test = may_be_step_test(experiments)
        if is_step_test and all(map(starts_flat, experiments)):
            return ["steady"]
        if len(experiments) > MOST_EXPERIMENTS:
            return ["estimate"]
        slowest = max((x.pole for s in self._sketches("estimate") for x in s.lags if x), default=0)
        if (
            not is_step_test
            and (1 - slowest) * max(x.y.shape[1] for x in experiments) > thresholds.SHORT_RECORD
        ):
            return ["estimate"]

        def left(initial: Initial) -> float:
            return statistics.geometric_mean(
                x.rest.var() + EXACT for x in self._sketches(initial, False)
            )

        if begins_with_the_step(experiments):
            return ["steady"]
        known: Initial = "zero" if left("zero") < left("steady") / 2 else "steady"
        options: list[Initial] = ["estimate"]
        if known == "zero" or is_step_test or all(map(starts_flat, experiments)):
            own, free = (
                sketch_loss(self._brief, x, self._sketches(x, False)) for x in (known, *options)
            )
            options = [known, *options] if own < thresholds.PLAUSIBLE_START * free else options
        # A sketch is too rough to rule a cold start out, so the chosen structure is tried from one.
        is_on = any(x.u[:, 0].any() for x in experiments)
        return [*options, "zero"] if is_on and "zero" not in options else options

    def _useful_states(self, surveys: Sequence[Survey]) -> int:
        """Where the channels leave nothing to explain, shared poles can win only by being fewer."""
        draft = joined(surveys)
        trials = self._brief.trials(draft, self.initial)
        with np.errstate(all="ignore"):
            trial = trials.fit([trials.scaled(draft)])
            is_complete = trial and Growth(trials).excess(trial).deviations < ADEQUATE_DEVIATIONS
        outputs, inputs = draft.delays.shape
        states = (draft.layout.size + len(draft.channels)) // (2 * outputs + inputs)
        states = min(states, self._most_states) if is_complete else self._most_states
        later = np.where(draft.layout.orders["B"], draft.delays - draft.layout.input_delays, 0)
        return states if later.max(initial=0) <= states else 0

    def delays(self) -> list[int | None]:
        """The shortest from each input to any output; None if it seems to have no effect."""
        is_plain = all(
            x.rest.var() < thresholds.LAGS_SUFFICE for x in self._sketches("estimate", False)
        )
        if len(self._rows) > 1 and not is_plain:
            return self._delays(())
        return self._delays(
            self._from_best_initial(Aim.LOW_ORDERS if len(self._rows) > 1 else Aim.PREDICTION)
        )

    def _delays(self, surveys: Sequence[Survey]) -> list[int | None]:
        """Those of models that leave nothing to explain. Else a regression may see earlier ones."""
        if not self._brief.earliest:
            return []
        by_output = [[x and x.delay for x in s.lags] for s in self._sketches(self.initial)]
        if surveys and (
            any(map(any, by_output))
            or 0 in self._brief.earliest
            or len(joined(surveys).channels) > len(surveys)
        ):
            by_output = [
                [x if x >= 0 else None for x in row]
                for row in joined(surveys).layout.channel_delays.tolist()
            ]
        seen = [
            min((x for x in own if x is not None), default=None)
            for own in zip(*by_output, strict=True)
        ]
        if surveys and not any(x.room for x in surveys):
            return seen
        problem = Scaling(self._brief.problem, self.initial).apply(self._brief.problem)
        found = onsets(problem, self._brief.earliest, max(x or 1 for x in seen))
        return [
            min(x.lag, x.lag if lag is None else lag) if x.found else lag
            for x, lag in zip(found, seen, strict=True)
        ]

    def _in_state_space(
        self, surveys: Sequence[Survey] | None, most: int, is_optional: bool = False
    ) -> list[Finalist]:
        brief = self._brief
        if not most or (surveys and brief.problem.is_overdue):
            return []
        delays = [1 if x is None else x for x in self._delays(surveys or ())]
        nk = delays if len(set(delays)) > 1 else max(delays, default=1)
        try:
            return self._workers.map(in_state_space, [(self.initial, nk, most)])
        except (DataError, StructureError):
            if surveys or is_optional:
                return []
            raise


def with_shared_poles(brief: Brief, tick: Tick, initial: Initial) -> Finalist:
    brief = brief._replace(family=brief.family.shared())
    return fitted(brief, initial, [survey(brief, tick, None, initial, Aim.PREDICTION, None)])


def joined(surveys: Sequence[Survey]) -> Draft:
    drafts = [x.best for x in surveys]
    return Draft.stacked(drafts) if len(drafts) > 1 else drafts[0]


def fitted(brief: Brief, initial: Initial, surveys: Sequence[Survey]) -> Finalist:
    draft = joined(surveys)
    kind = kind_of(brief.family.structure(draft), brief.screened.records[0])
    start = kind.layout.parameters(draft.layout.polynomials(draft.theta))
    solver = PEM(start=start, initial=initial)
    model, warnings = fit_screened(
        kind, brief.screened, solver, brief.chosen, brief.problem.deadline
    )
    return Finalist(model, warnings, _score(brief.problem, estimate_of(model)), tuple(surveys))


def in_state_space(
    brief: Brief, tick: Tick, initial: Initial, nk: int | list[int], most: int
) -> Finalist:
    kind = cast(StateSpaceKind, kind_of(SS(nk=nk), brief.screened.records[0]))
    kind.most_states = most
    model, warnings = fit_screened(
        kind, brief.screened, WNSF(initial=initial), brief.chosen, brief.problem.deadline
    )
    tick()
    return Finalist(model, warnings, _score(brief.problem, estimate_of(model)))


def _score(problem: Problem, estimate: Estimate) -> float:
    """As that of a trial, but in the user's units."""
    values = problem.observations * problem.layout.outputs
    states = len(estimate.system.poles()[0]) * (estimate.report.initial == "estimate")
    inflation = unbiasing(values, states + estimate.further_states)
    floor = EXACT * Scaling(problem, "estimate").of_loss
    charge = thresholds.parameter_charge(problem.observations) * estimate.free
    return values * math.log(max(estimate.loss * inflation, floor)) + charge * unbiasing(
        values, 2 * estimate.free
    )
