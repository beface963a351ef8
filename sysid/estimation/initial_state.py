"""The one choice of initial state: in equilibrium, cold, or unknown and estimated."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from sysid.data.experiments import Experiment, Initial
from sysid.data.moves import (
    SHORTEST_LEAD,
    begins_with_the_step,
    first_moves,
    has_one_move,
    is_lone_step,
    may_be_step_test,
)
from sysid.diagnostics.rest import noise_size, starts_moving, trend_of
from sysid.errors import DataWarning, SysidWarning
from sysid.estimation.criterion import Criterion
from sysid.estimation.solvers import PEM, Solver
from sysid.model.base import FittedModel
from sysid.pem.problem import Problem, RecordFit

_COLD_MISFIT = 1.5  # times the disturbance with free states, which take up some drift too


class Attempt(Protocol):
    """A fit from one kind of initial state."""

    @property
    def fit(self) -> RecordFit: ...


A = TypeVar("A", bound=Attempt)


def from_initial_state(
    problem: Problem, solver: Solver, attempt: Callable[[Initial], A]
) -> tuple[A, bool, list[SysidWarning]]:
    """The attempt from the state that the solver asks for, whether it is a guess, and a warning."""
    if solver.initial == "auto":
        start = solver.start if isinstance(solver, PEM) else None
        was_cold = isinstance(start, FittedModel) and start.report.initial == "zero"
        best = best_initial_state(problem, attempt, may_be_cold=was_cold)
        return best, may_be_step_test(problem.experiments), []
    if solver.initial == "estimate" or not all(x.resumed for x in problem.experiments):
        return attempt(solver.initial), False, []
    message = (
        f"initial={solver.initial!r} could not be used, because an input moved during a gap at the "
        "start of the record. The state was estimated."
    )
    return attempt("estimate"), False, [DataWarning(message)]


def best_initial_state(
    problem: Problem, attempt: Callable[[Initial], A], may_be_cold: bool = False
) -> A:
    """The attempt from a known state if the record allows one, and else with the state estimated.

    Only a step test gains from an equilibrium. A cold plant had no input before its first sample,
    which amounts to a step there. It takes several later moves to check that.
    """
    steady = attempt("steady") if may_be_step_test(problem.experiments) else None
    best = attempt("estimate")
    if steady and _prefers_steady(steady.fit, best.fit):
        best = steady
    is_on = (x.u[:, 0].any() and not _starts_flat(x) for x in problem.experiments)
    if may_be_cold and any(is_on) and _can_check_cold(problem.experiments):
        cold = attempt("zero")
        best = cold if _prefers_cold(cold.fit, best.fit) else best
    return best


def _can_check_cold(experiments: Sequence[Experiment]) -> bool:
    """Whether the later moves outweigh the step from zero, which alone could explain any jump."""
    from_zero = [x._replace(u=np.pad(x.u, [(0, 0), (1, 0)])) for x in experiments]
    return not (is_lone_step(experiments) or has_one_move(from_zero))


def _prefers_cold(cold: RecordFit, rival: RecordFit) -> bool:
    """Whether a cold start fits, and not only because the noise model hides its transient."""
    return _is_enough(cold, rival) and _leaves_less(cold, rival, _COLD_MISFIT)


def _leaves_less(fit: RecordFit, rival: RecordFit, factor: float = 1) -> bool:
    """Whether a plant leaves less of every output to its noise than `factor` times the rival's."""
    own, other = (
        [x.disturbance(y.errors.polynomials.A) for x in y.errors.runs] for y in (fit, rival)
    )
    return bool((np.hstack(own).std(axis=1) < factor * np.hstack(other).std(axis=1)).all())


def _prefers_steady(steady: RecordFit, estimated: RecordFit) -> bool:
    """Whether a step test is better fitted from its equilibrium."""
    if steady.exact or estimated.exact:
        return steady.exact
    experiments = steady.objective.experiments
    is_moving = starts_moving(steady, noise_size(estimated))
    if begins_with_the_step(experiments):  # only a start from rest says anything about the plant
        return not is_moving or _is_enough(steady, estimated)
    if all(map(_starts_flat, experiments)):  # the record shows the rest
        only_mends_the_model = estimated.errors.colour.is_marked or _leaves_less(steady, estimated)
        return only_mends_the_model or _is_enough(steady, estimated)
    return not is_moving and _is_enough(steady, estimated)


def _is_enough(known: RecordFit, rival: RecordFit) -> bool:
    """Whether the rival's further unknowns fail to earn their place."""
    # Compare on the samples that both have; the first ones would be free states anyway.
    samples = rival.objective.predictor.samples
    skipped = known.objective.predictor.samples - samples
    ratio = (known.loss * (samples + skipped)) / (rival.loss * samples)
    criterion = Criterion(samples, samples * rival.objective.layout.outputs)
    # Coloured residuals hold fewer independent samples than they have.
    share = min(1 / rival.errors.colour.power(0), 1)
    gain = share * criterion.values * math.log(ratio)
    further = _unknowns(rival) - _unknowns(known)
    # A state may be as large as the output, and is then found to within the noise.
    of_states = (_states(rival) - _states(known)) * max(-math.log(rival.loss), 0)
    return bool(gain < further * criterion.of_parameter + of_states + 2 * skipped)


def _unknowns(fit: RecordFit) -> int:
    """How many parameters, initial states and offsets a fit has."""
    return int(fit.objective.basis.shape[1] + fit.objective.nuisances)


def _states(fit: RecordFit) -> int:
    """How many initial states and offsets it has, also where a plant counts them as parameters."""
    return fit.objective.nuisances + fit.objective.free_states


def _starts_flat(experiment: Experiment) -> bool:
    """Whether the outputs show no trend before the inputs first move."""
    y = np.where(experiment.mask, experiment.y, np.nan)
    lead = min(first_moves(experiment.u))
    is_flat = SHORTEST_LEAD <= lead < y.shape[1] and trend_of(y[:, :lead]).is_level
    return bool(experiment.resumed or is_flat)
