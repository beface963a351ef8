"""Choose the structure, the orders and the delays, or the delays alone."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Real
from typing import Any, cast, get_args, overload

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.experiments import as_records
from sysid.data.frequency import Measured, as_frequency_data
from sysid.diagnostics.checks import Chosen
from sysid.errors import DataError, DataWarning, StructureError, SysidWarning, warn
from sysid.estimation.pipeline import Outcome, fit_screened, guarded, with_second_look
from sysid.estimation.solvers import PEM, WNSF
from sysid.model import Model
from sysid.model.base import estimate_of, kind_of, with_report
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.preprocess.feedback import Feedback, Loop
from sysid.progress import is_overdue, timed
from sysid.selection.continuous import best_continuous
from sysid.selection.final_checks import FinalChecks, contradiction
from sysid.selection.finalists import Finalist, Finalists
from sysid.selection.focus import Focus, choose, is_complete
from sysid.selection.nonlinear import split_classes, with_nonlinear
from sysid.selection.projection import projected
from sysid.selection.records import is_quiet, loops_in, problem_of, screened_blind, searched_part
from sysid.selection.responses import identify_response
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.space import SearchSpace
from sysid.selection.trust import with_longest_dead_times, with_trusted_band
from sysid.selection.workers import Workers
from sysid.structures.bounds import refuse_bounds
from sysid.structures.constraints import Constraint, Stable, as_constraints
from sysid.structures.continuous.structure import Continuous
from sysid.structures.polynomial.structures import BJ
from sysid.structures.state_space.summary import ORDER_NOTE

_CHOSEN = Chosen(structure=True, stability=True)


@overload
def identify(
    data: Data | Iterable[Data] | Measured, *, structures: None = None, **options: Any
) -> Model: ...


@overload
def identify(
    data: Data | Iterable[Data] | Measured, *, structures: Iterable[type], **options: Any
) -> Any: ...


def identify(  # type: ignore[misc]
    data: Data | Iterable[Data] | Measured,
    *,
    focus: Focus | None = None,
    structures: Iterable[type] | None = None,
    constraints: Sequence[Constraint] = (),
    max_time: float | None = None,
    executor: Executor | None = None,
    outliers: Outliers = "set_aside",
) -> Any:
    """Fit a model with nothing to choose. Its summary says how the choice was made.

    Each channel gets its own delay and orders, or is left out. Channels that share their poles
    get a state-space model. A warning says when the result is not to be trusted.

    Parameters
    ----------
    data : Data, list of Data, or a frequency response
        A response gets a `Continuous` or an `SS` model; `focus` does not apply to it.
    focus : {"simulation", "prediction"}, optional
        What the model should be best at. By default it is the best predictor, unless another
        model simulates clearly better and the loop was open. ``"simulation"`` takes the loop to
        have been open.
    structures : list of classes, optional
        To choose among. By default `OE`, `BJ`, `ARX`, `ARMAX`, `ARMA` and `SS`. `Continuous` may be
        among them. So may `NARX` and `HammersteinWiener`, and the result is then a
        `NonlinearModel` if one of those simulates clearly better.
    constraints : sequence of Constraint
        For every candidate, which then has at least the coefficients that they name.
    max_time : float, optional
        Seconds after which the search stops, and the best model so far is returned.
    executor : concurrent.futures.Executor, optional
        Shares the outputs among its workers, with the same result.
    outliers : {"set_aside", "keep"}
        As for `WNSF`.
    """
    deadline = _deadline(max_time)
    constraints = as_constraints(constraints)
    refuse_bounds(constraints, "identify")
    if focus not in (None, *get_args(Focus)):
        raise ValueError(f"focus must be one of {get_args(Focus)} or None; got {focus!r}.")
    structures, nonlinear = split_classes(structures)
    if nonlinear and (constraints or isinstance(data, Measured)):
        raise StructureError(
            f"{nonlinear[0].__name__} needs records in time here, and no constraints."
        )
    if isinstance(data, Measured):
        with timed(deadline):
            found = identify_response(as_frequency_data(data), structures, constraints, outliers)
        return cast(Model, found.handed_over())
    records = as_records(data)
    equations = tuple(x for x in constraints if not isinstance(x, Stable))
    family = Family.of(structures, equations, len(records[0].input_names))
    with timed(deadline):
        screened, outcome = with_second_look(
            screened_blind(records, outliers), lambda x: _best(x, family, focus, executor, max_time)
        )
        if len(equations) < len(constraints):
            outcome = _made_stable(outcome, screened)

        def rivals() -> Iterator[Outcome]:
            """The structure that the inputs' response to the references calls for."""
            apart = family.separate()  # what the references leave of the inputs is noise there
            if apart.classes and not is_overdue():
                clean = screened._replace(records=projected(screened.records))
                found = _identified(clean, apart, "prediction", executor).model
                kind = kind_of(found.structure, found)
                yield fit_screened(kind, screened, WNSF(), _CHOSEN).with_notes(
                    found.report.notes[0]
                )

        outcome = _with_trust(guarded(outcome, screened.records, rivals), screened.records)
        if nonlinear:
            outcome = with_nonlinear(outcome, screened, nonlinear, may_stay=structures is not None)
    return outcome.handed_over()


def _made_stable(outcome: Outcome, screened: Screened) -> Outcome:
    """The outcome, fitted again under `Stable` if it is not stable."""
    model = outcome.model
    if estimate_of(model).system.radius() <= 1 + ROOT_ROUNDING:
        return outcome
    structure = replace(model.structure, constraints=(*model.structure.constraints, Stable()))
    stable = fit_screened(kind_of(structure, screened.records[0]), screened, WNSF())
    return stable.with_notes(model.report.notes[0])


def _with_trust(outcome: Outcome, records: list[Data]) -> Outcome:
    """The outcome with limits for its dead times, and a note on its trusted band."""
    if is_overdue() or not outcome.model.input_names:
        return outcome
    model = outcome.model
    if not isinstance(model.structure, Continuous):  # whose dead times have standard errors
        model = with_longest_dead_times(model, records)
    return with_trusted_band(outcome._replace(model=model), records)


def _best(
    screened: Screened,
    family: Family,
    focus: Focus | None,
    executor: Executor | None,
    max_time: float | None,
) -> Outcome:
    """The best sampled model or the best continuous one, whichever is allowed and lower in BIC."""
    found = [best_continuous(screened, family.constraints)] if family.has_continuous else []
    if family.classes or family.has_state_space:
        found.append(_identified(screened, family, focus, executor))
    best = min(found, key=lambda x: x.model.bic)
    if not is_overdue():
        return best
    note = f"The search stopped at max_time={max_time:g} s, so this is the best so far."
    return best.with_notes(note)


def _identified(
    screened: Screened,
    family: Family,
    focus: Focus | None,
    executor: Executor | None,
    part: list[Data] | None = None,
) -> Outcome:
    space, loops = search_space(screened, family, focus, part)
    problem = space.problem
    by_input = (Feedback.CLEAR if x.is_closed else x.feedback for x in loops)
    feedback = max(by_input, default=Feedback.NONE)
    with Workers(space, executor) as workers:
        winner, note, warning = choose(space, Finalists(space, workers), focus, feedback)
    doubts = [warning, _against_constraints(space, winner, focus, feedback)]
    notes = [" ".join(_explanation(space, winner, workers.models)), note]
    is_excerpt = space.screened.records is not screened.records
    if is_excerpt and is_overdue():
        notes.append(f"There was time to fit only the first {problem.samples} samples.")
    elif is_excerpt:
        notes.append(f"The choice was made on {problem.samples} samples, and the fit on all.")
        on_head, winner = winner, _refitted(space, winner, screened)
        if not is_overdue() and _noise_hid_more(problem, on_head, screened, winner):
            longer = excerpt_of(screened.records, thresholds.LONGER_EXCERPT * problem.samples)
            return _identified(screened, family, focus, executor, longer)
    checks = FinalChecks(space, winner, loops)
    warnings = [*checks.warnings(), *filter(None, doubts)]
    notes = [*filter(None, notes), *winner.model.report.notes, *checks.notes()]
    return Outcome(with_report(winner.model, notes=tuple(notes)), []).with_warnings(warnings)


def _noise_hid_more(head: Problem, on_head: Finalist, screened: Screened, on_all: Finalist) -> bool:
    """Whether the model that explained a noisy excerpt leaves some of the record unexplained."""
    if is_quiet(head) or not is_complete(head, estimate_of(on_head.model)):
        return False
    return not is_complete(problem_of(screened.records), estimate_of(on_all.model))


def _deadline(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    if not (isinstance(max_time, Real) and max_time >= 0):
        raise ValueError(f"max_time must be a number of seconds, or None; got {max_time!r}.")
    return time.time() + max_time


def search_space(
    screened: Screened, family: Family, focus: Focus | None = None, part: list[Data] | None = None
) -> tuple[SearchSpace, list[Loop]]:
    """The search on the head of the records, and the evidence of feedback that it relies on."""
    excerpt = screened._replace(records=part or searched_part(screened.records))
    problem = problem_of(excerpt.records)
    loops = [_as_told(x, focus) for x in loops_in(problem)]
    earliest = [int(not x.feeds_through) for x in loops]
    return SearchSpace(problem, family, earliest, excerpt, {}), loops


def _as_told(loop: Loop, focus: Focus | None) -> Loop:
    """The loop with any doubt between feedthrough and feedback settled by the focus."""
    if focus is None or loop.feedback is not Feedback.FAINT:
        return loop
    if focus == "simulation":
        return Loop(Feedback.NONE, loop.moves_with_outputs, feeds_through=loop.moves_with_outputs)
    return loop._replace(feedback=Feedback.CLEAR, feeds_through=False, is_doubtful=False)


def _against_constraints(
    space: SearchSpace, winner: Finalist, focus: Focus | None, feedback: Feedback
) -> SysidWarning | None:
    """A warning if a search without the constraints finds a clearly different model."""
    if not space.family.constraints or is_overdue():
        return None
    space = space._replace(family=replace(space.family, constraints=()))
    with Workers(space, None) as workers:
        free = choose(space, Finalists(space, workers), focus, feedback)
        return contradiction(space, winner, free.winner)


def _refitted(space: SearchSpace, winner: Finalist, screened: Screened) -> Finalist:
    """The winner on the whole record, with the notes on how its order was chosen."""
    model = winner.model
    kind = kind_of(model.structure, screened.records[0])
    solver = PEM(start=model, initial=model.report.initial)
    refit, warnings = fit_screened(kind, screened, solver, space.chosen)
    on_order = (x for x in model.report.notes if x.startswith(ORDER_NOTE))
    notes = dict.fromkeys([*on_order, *refit.report.notes])
    return winner._replace(model=with_report(refit, notes=tuple(notes)), warnings=warnings)


def _explanation(space: SearchSpace, winner: Finalist, models: int) -> Iterator[str]:
    yield f"Chosen among {models} fitted candidates by an information criterion close to BIC."
    rivals = winner.results[0].rivals if len(winner.results) == 1 else []
    others = ((space.family.structure(x), margin) for x, margin in rivals)
    rival, margin = next((x for x in others if x[0] != winner.model.structure), (None, 0))
    if rival is None:
        return
    if margin < 0:
        yield (
            f"{rival!r} scores better, but its response differs by less than "
            f"{100 * thresholds.ALIKE:g} %, which the standard errors do not include."
        )
    else:
        yield f"It beat {rival!r} by {margin:.1f}; a lead below about 5 is a close call."


@timed()
def estimate_delay(data: Data | Iterable[Data], *, outliers: Outliers = "set_aside") -> Any:
    """The delay `nk` in samples: an int for one input, else a list by input.

    It is the shortest to any output, and is sought up to 1,000 samples or a third of the record
    (two thirds of a step test). Of delays that fit equally, as under a periodic input, it is the
    shortest. Under feedback it is at least 1, because feedthrough cannot be told from the
    controller's own. `outliers` is as for `WNSF`.
    """
    screened = screened_blind(as_records(data), outliers)
    for warning in screened.warnings():
        warn(warning)
    delays = delays_in(screened)
    return delays[0] if len(delays) == 1 else delays


def delays_in(screened: Screened) -> list[int]:
    names = screened.records[0].input_names
    if not names:
        raise DataError("A delay needs an input, but the data have none. Give u=.")
    # A small lag that is left out would pass for dead time.
    space, loops = search_space(screened, Family((BJ,), False, (), alike=0))
    with Workers(space, None) as workers:
        delays = Finalists(space, workers).delays()
    for name, delay, loop in zip(names, delays, loops, strict=True):
        if delay is None:
            message = (
                f"The input {name!r} shows no clear effect within the delays that this record can "
                "test, so nk=1 is a guess. If you know the delay, give it."
            )
            warn(DataWarning(message))
        elif loop.is_doubtful:
            message = (
                f"The input {name!r} moves with the outputs of the same sample. That is "
                "feedthrough, with nk=0, unless a controller was running. The data cannot tell; "
                f"nk={delay} is the likelier. To settle it, give the Data loop=."
            )
            warn(DataWarning(message))
    return [1 if delay is None else delay for delay in delays]
