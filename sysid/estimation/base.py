"""What every solver does around its own method: scale, choose the initial state, report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Literal, NamedTuple, Protocol, TypeVar, get_args

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.data.experiments import Initial
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.checks import diagnose
from sysid.diagnostics.rest import doubts_about_rest
from sysid.errors import DataWarning, SysidWarning
from sysid.estimation.feedback_gaps import without_feedback_bias
from sysid.estimation.initial_state import prefers_steady
from sysid.estimation.scaling import Scaling
from sysid.model.estimate import Estimate, Report
from sysid.pem.fit import Fit, Stop
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import P, Problem, RecordFit
from sysid.pem.restricted import restricted_step
from sysid.preprocess.faults.screen import Outliers, check_outliers
from sysid.structures.polynomial.refinement import Route

InitialOption = Initial | Literal["auto"]

_TRUSTED_STEP = 4.0  # chi-squared; a correction that costs more has left the quadratic region


class Attempt(Protocol):
    """A fit from one kind of initial state."""

    @property
    def fit(self) -> RecordFit: ...


A = TypeVar("A", bound=Attempt)


class _Attempt(NamedTuple):
    fit: RecordFit
    route: Route
    scaling: Scaling


class Solver(ABC):
    """Base class of `WNSF` and `PEM`."""

    initial: InitialOption
    outliers: Outliers

    @property
    def _screens(self) -> bool:
        return True

    @abstractmethod
    def _minimise(self, problem: Problem, scaling: Scaling) -> tuple[RecordFit, Route]:
        """Fit a problem that is already scaled, and whose initial state is decided."""


def outliers_of(solver: Solver) -> Outliers:
    return solver.outliers if solver._screens else "keep"


def check_options(initial: InitialOption, max_iter: int, outliers: Outliers) -> None:
    check_outliers(outliers)
    allowed = ("auto", *get_args(Initial))
    if initial not in allowed:
        raise ValueError(f"initial must be one of {allowed}; got {initial!r}.")
    if not isinstance(max_iter, Integral) or max_iter < 1:
        raise ValueError(f"max_iter must be a whole number from 1; got {max_iter!r}.")


def solve(
    problem: Problem, solver: Solver, is_guess: bool = False
) -> tuple[Estimate, list[SysidWarning]]:
    """Fit a problem that is in the user's units.

    `is_guess` says that the solver's initial state is the toolkit's choice and not the user's.
    """

    def attempt(initial: Initial) -> _Attempt:
        scaling = Scaling(problem, initial)
        scaled = scaling.apply(problem)
        scaled.check_length()
        return _Attempt(*solver._minimise(scaled, scaling), scaling)

    # Wild trial parameters overflow; their loss is infinite, and they are dropped.
    with np.errstate(over="ignore", invalid="ignore"):
        chosen, is_guess, on_start = from_best_start(problem, solver, attempt, is_guess)
        estimate, warnings = _in_users_units(problem, *chosen, is_guess)
    return estimate, [*warnings, *on_start]


def from_best_start(
    problem: Problem, solver: Solver, attempt: Callable[[Initial], A], is_guess: bool
) -> tuple[A, bool, list[SysidWarning]]:
    """The attempt from the right initial state, whether that is a guess, and any warning."""
    if solver.initial != "auto":
        if all(experiment.resumed for experiment in problem.experiments):
            return attempt("estimate"), is_guess, [*_lost_start(solver.initial)]
        return attempt(solver.initial), is_guess, []
    estimated = attempt("estimate")
    if not may_be_step_test(problem.experiments):
        return estimated, False, []
    steady = attempt("steady")
    return (steady if prefers_steady(steady.fit, estimated.fit) else estimated), True, []


def _lost_start(initial: Initial) -> Iterator[SysidWarning]:
    if initial != "estimate":
        yield DataWarning(
            f"initial={initial!r} could not be used, because an input moved during a gap at the "
            "start of the record. The state was estimated."
        )


def _in_users_units(
    problem: Problem, fit: RecordFit, route: Route, scaling: Scaling, is_guess: bool
) -> tuple[Estimate, list[SysidWarning]]:
    layout, size = fit.objective.layout, scaling.y_size
    fit, on_bias = without_bias(fit) if route.starts else (fit, [])
    root, warnings = diagnose(fit, route.arx)
    warnings += on_bias
    warnings += doubts_about_rest(fit) if is_guess else []
    scales = scaling.of_parameters(layout)
    theta = as_constrained(fit.theta * scales, layout, problem.constraints)
    offset, drift = scaling.offset_and_drift(fit.objective.predictor, fit.errors)
    noise = fit.errors.covariance * fit.inflation + NEGLIGIBLE_VARIANCE * np.eye(len(size))
    estimate = Estimate(
        parametrisation=layout,
        theta=theta,
        root=root * scales[:, None],
        free=fit.objective.basis.shape[1] + problem.offset * layout.outputs,
        offset=offset,
        drift=drift,
        noise_covariance=noise * np.outer(size, size),
        loss=fit.loss * scaling.of_loss,
        report=report_of(fit, route),
        further_states=fit.objective.predictor.further_states,
    )
    return estimate, warnings


def as_constrained(theta: Array, layout: Parametrisation, constraints: Constraints) -> Array:
    """With each fixed parameter exactly as the user gave it, free of the rounding of a scaling."""
    theta = theta.copy()
    for row, value in zip(*constraints, strict=True):
        if np.count_nonzero(row) == 1:
            theta[layout.reported[row != 0]] = value / row.sum()
    return theta


def without_bias(
    fit: Fit[P, PredictionErrors],
) -> tuple[Fit[P, PredictionErrors], list[SysidWarning]]:
    """Two corrections of the prediction-error estimate, each for records that need it."""
    fit, warnings = without_feedback_bias(fit)
    problem = fit.objective
    if fit.exact or not fit.stop.is_solution or not problem.layout.degree["D"]:
        return fit, warnings
    step = restricted_step(problem.predictor, fit.errors, fit.root)
    errors = None if step is None else problem.evaluate(fit.theta + step, fit.errors)
    if errors and problem.values * math.log(errors.loss / fit.loss) < _TRUSTED_STEP:
        return Fit(problem, errors, fit.steps + 1, fit.stop), warnings
    return fit, warnings


def report_of(fit: RecordFit, route: Route) -> Report:
    return Report(
        method=route.method,
        arx_order=route.arx_order,
        iterations=route.iterations,
        refinements=fit.steps,
        starts=route.starts,
        initial=fit.objective.initial,
        converged=fit.stop in (Stop.CONVERGED, Stop.EXACT),
        stop_reason=fit.stop.value,
        samples=fit.objective.predictor.samples,
        sandwich=fit.errors.colour.order > 0,
    )
