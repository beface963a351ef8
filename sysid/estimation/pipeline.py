"""The one road from records to a model, which every kind of model takes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from sysid.algebra.feasible import Constraints, as_constrained
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.experiments import Initial
from sysid.data.moves import may_be_step_test
from sysid.data.record import signals_of, with_signals
from sysid.data.references import has_references
from sysid.diagnostics.checks import Chosen, check
from sysid.errors import DataError, DataWarning, SysidWarning, warn
from sysid.estimation.drift import allowing_for_drift
from sysid.estimation.initial_state import from_initial_state
from sysid.estimation.kind import Kind, pose
from sysid.estimation.last_check import last_check
from sysid.estimation.scaling import Scaling
from sysid.estimation.second_look import believed, reconsidered
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import PEM, WNSF, Solver, Start, arx_orders, method_of
from sysid.estimation.two_stage import TwoStage
from sysid.model.base import FittedModel, estimate_of, source_of, with_report
from sysid.model.estimate import Estimate, Report
from sysid.model.linear import Model
from sysid.model.source import Channels, Source
from sysid.pem.fit import Stop
from sysid.pem.problem import Problem
from sysid.preprocess.faults.pilot import usual_range
from sysid.preprocess.faults.screen import Outliers, Screened, screen
from sysid.preprocess.feedback import loops
from sysid.preprocess.first_order import first_order_estimates
from sysid.preprocess.onset import Onset, onsets
from sysid.progress import is_overdue

_NOTHING = Chosen()
_DIRECT = "This is the direct fit, because {}."
_EXPLAINED = 1.5  # times the loss; if suspect samples cost less, a nonlinear model explains them


class Outcome(NamedTuple):
    """A model, and the warnings that are due if it is handed to the user."""

    model: Any
    warnings: list[SysidWarning]

    def with_warnings(self, warnings: list[SysidWarning]) -> "Outcome":
        """The outcome with other warnings, also in the model's report."""
        return Outcome(with_report(self.model, warnings=tuple(map(str, warnings))), warnings)

    def with_notes(self, *notes: str) -> "Outcome":
        """The outcome with further notes in the model's report."""
        joined = *self.model.report.notes, *notes
        return self._replace(model=with_report(self.model, notes=joined))

    def handed_over(self) -> Any:
        """The model, once its warnings have been raised."""
        for warning in self.warnings:
            warn(warning)
        return self.model


def fit_records(kind: Kind, records: list[Data], solver: Solver) -> Outcome:
    """Set bad samples aside, and fit the rest."""
    is_plain = isinstance(solver, WNSF) and not solver.refine
    outliers = "keep" if is_plain else solver.outliers
    if kind.seeks_delays:
        screened = screened_without_delays(kind, records, outliers)
    else:
        screened = screen(records, kind.layout.channel_delays, outliers)
    rested = isinstance(solver, PEM) and solver.initial == "auto" and _rested(solver.start, records)
    solver = replace(solver, initial="steady") if rested else solver
    fit = partial(fit_screened, kind, solver=solver, chosen=Chosen(initial=rested))
    screened, outcome = with_second_look(screened, fit)
    return outcome if is_plain else guarded(outcome, screened.records)


def with_second_look(
    screened: Screened, fit: Callable[[Screened], Outcome]
) -> tuple[Screened, Outcome]:
    """The records with the samples back that a linear model explains, and the fit to those."""
    outcome = fit(screened)
    if not any(screened.findings) or not isinstance(outcome.model, Model) or is_overdue():
        return screened, outcome
    # A sentinel may be as large as floats get, and a record may be too broken up to predict.
    with np.errstate(all="ignore"), suppress(DataError):
        # A model that was fitted without some moves has learnt to do without them, so fit again.
        logged, allowed = believed(screened)
        if allowed > 1 and (other := fit(logged)).model.loss < allowed * outcome.model.loss:
            screened, outcome = logged, other
        if not is_overdue() and (restored := reconsidered(screened, outcome.model)):
            return restored, fit(restored)
    return screened, outcome


def guarded(
    outcome: Outcome, records: list[Data], rivals: Callable[[], Iterable[Outcome]] | None = None
) -> Outcome:
    """The outcome once it is checked against the references and against a high-order model.

    A search gives `rivals`: the structures that it would choose on the references alone.
    """
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        if has_references(records):
            outcome = _on_references(outcome, records, rivals or tuple)
        model, warnings = outcome
        if not isinstance(model, Model):
            return outcome
        return outcome.with_warnings(
            [*warnings, *last_check(model, records, warnings, bool(rivals))]
        )


def _on_references(
    outcome: Outcome, records: list[Data], rivals: Callable[[], Iterable[Outcome]]
) -> Outcome:
    if not isinstance(outcome.model, Model):
        return outcome.with_notes(_DIRECT.format("the two-stage fit is for linear models"))
    try:
        first = TwoStage(records, estimate_of(outcome.model))
    except DataError as error:
        return outcome.with_notes(_DIRECT.format(error))
    best = first.chosen(*outcome)
    if best.may_mislead:
        best = min([best, *(first.chosen(*x, True) for x in rivals())], key=lambda x: x.score)
    return Outcome(best.model, best.warnings)


def _rested(start: object, records: list[Data]) -> bool:
    """Whether the start is a fit to these very records, and found that they began at rest."""
    is_steady = isinstance(start, FittedModel) and start.report.initial == "steady"
    return is_steady and all(map(source_of(cast(FittedModel, start)).includes, records))


def fit_screened(
    kind: Kind, screened: Screened, solver: Solver, chosen: Chosen = _NOTHING
) -> Outcome:
    """Fit records whose bad samples have been found."""
    outcome = _fitted(kind, screened, solver, chosen)
    if kind.is_linear or not any(screened.findings):
        return outcome
    # The search for bad samples knows only linear plants.
    untouched = screen(screened.originals, kind.layout.channel_delays, "keep")
    whole = _fitted(kind, untouched, solver, chosen)
    return whole if whole.model.loss < _EXPLAINED * outcome.model.loss else outcome


def _fitted(kind: Kind, screened: Screened, solver: Solver, chosen: Chosen) -> Outcome:
    problem, on_stretches = pose(kind, screened.records, from_zero=solver.initial == "zero")
    source = Source.of(screened.originals, screened.records)
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        solve = partial(_solved, kind, solver, problem, source)
        solution, is_guess, on_start = from_initial_state(problem, solver, solve)
        if solution.starts:
            solution = solution.corrected()
        if kind.is_stable:
            solution = solution.stabilised()
        root, on_fit = check(solution, chosen._replace(initial=chosen.initial or is_guess))
        report = _report(solution, solver, screened)
        estimate = _estimate(solution, root, kind.constraints, report)
        model = kind.model(allowing_for_drift(estimate, kind, problem), source)
        on_fit += kind.doubts(model, screened.records)
        if solution.starts and (unstable := kind.unstable(screened.records, estimate)):
            model, on_fit, on_start = kind.model(unstable, source), [], []
    on_data = _on_data(screened, on_stretches, report.samples, problem.observations)
    return Outcome(model, []).with_warnings([*on_data, *on_fit, *on_start])


def _solved(
    kind: Kind, solver: Solver, problem: Problem, channels: Channels, initial: Initial
) -> Solution:
    """Scale the problem, and minimise it from this initial state."""
    scaling = Scaling(problem, initial)
    problem = scaling.apply(problem)
    if isinstance(solver, PEM):
        solution = kind.polish(problem, scaling, Start(solver.start, channels), solver.max_iter)
        return replace(solution, iterations=solution.minimum.steps)
    orders = arx_orders(solver, problem)
    problem = replace(problem, arx_orders=orders, weighted_steps=solver.max_iter)
    solution = (kind.search if solver.refine else kind.null_space)(problem, scaling, solver)
    if solution.minimum.stop is Stop.LIMIT:  # the polish's own limit, which max_iter does not set
        return replace(solution, minimum=replace(solution.minimum, stop=Stop.POLISH_LIMIT))
    return solution


def _estimate(
    solution: Solution, root: Array, constraints: Constraints, report: Report
) -> Estimate:
    """The solution in the user's units."""
    parametrisation, theta, root = solution.in_users_units(root)
    statistics, size = solution.statistics, solution.scaling.y_size
    noise = statistics.covariance * statistics.inflation + NEGLIGIBLE_VARIANCE * np.eye(len(size))
    offset, drift = solution.offset_and_drift()
    return Estimate(
        parametrisation=parametrisation,
        theta=as_constrained(theta, parametrisation, constraints),
        root=root,
        free=statistics.free,
        offset=offset,
        drift=drift,
        noise_covariance=noise * np.outer(size, size),
        loss=statistics.loss * solution.scaling.of_loss,
        report=report,
        further_states=statistics.further_states,
    )


def _report(solution: Solution, solver: Solver, screened: Screened) -> Report:
    stop = solution.minimum.stop
    return Report(
        method=method_of(solver),
        arx_order=solution.arx_order,
        iterations=solution.iterations,
        refinements=solution.minimum.steps,
        starts=solution.starts,
        initial=solution.problem.initial,
        converged=stop.has_converged,
        stop_reason=stop.value,
        samples=solution.statistics.samples,
        sandwich=solution.statistics.are_coloured,
        notes=tuple(solution.notes()),
        set_aside=screened.set_aside,
    )


def _on_data(
    screened: Screened, on_stretches: list[DataWarning], scored: int, observed: int
) -> list[SysidWarning]:
    """One warning of all that was done to the records."""
    messages = [str(warning) for warning in (*screened.warnings(), *on_stretches)]
    if any(screened.findings):
        messages.insert(1, "model.report.set_aside lists them.")
    if on_stretches and scored < observed:
        messages.append(f"{scored} samples count in the loss; the others set initial states.")
    return [DataWarning(" ".join(messages))] if messages else []


def screened_without_delays(least: Kind, records: list[Data], outliers: Outliers) -> Screened:
    """The records screened for bad samples, when their delays are not given.

    A response that comes late looks like a fault, so any doubt is settled by estimating them.
    `least` is any structure with the least orders and delays.
    """
    shape = len(records[0].output_names), len(records[0].input_names)
    screened = screen(records, np.ones(shape, int), outliers)
    if not (screened.had_suspects and shape[1]):
        return screened
    # Clipping tames a fault, and leaves the timing of a real response as it is.
    rough = [_clipped(x) for x in screen(records, np.ones(shape, int), "keep").records]
    delays = [1] * shape[1]
    for _ in range(2):
        if (found := [x.lag for x in _onsets_in(least, rough)]) != delays:
            screened = screen(records, np.full(shape, delays := found), outliers)
        if not any(screened.findings) or is_overdue():
            break
        rough = screened.records
    return screened


def _onsets_in(least: Kind, records: list[Data]) -> list[Onset]:
    problem, _ = pose(least, excerpt_of(records))
    scaling = Scaling(problem, "steady" if may_be_step_test(problem.experiments) else "estimate")
    return onsets_of(scaling.apply(problem))


def onsets_of(scaled: Problem) -> list[Onset]:
    """When the outputs of a scaled problem begin to respond to each input."""
    earliest = [int(not x.feeds_through) for x in loops(scaled)]
    estimates = first_order_estimates(scaled.experiments, earliest, scaled.initial)
    lags = [x for estimate in estimates for x in estimate.lags]
    return onsets(scaled, earliest, max((x.delay for x in lags if x), default=1))


def _clipped(record: Data) -> Data:
    def clipped(signal: Array) -> Array:
        low, high = usual_range(signal) if not np.isnan(signal).all() else (0, 0)
        return signal.clip(low - (high - low), high + (high - low)) if high > low else signal

    y, u = (np.array([clipped(x) for x in signals]) for signals in signals_of(record))
    return with_signals(record, y, u)
