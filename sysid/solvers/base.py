"""What every solver does around its own method: scale, choose the initial state, report."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import Literal, NamedTuple, get_args

import numpy as np

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.diagnostics.checks import diagnose
from sysid.model.estimate import Estimate, Outcome, Report
from sysid.pem.descent import Stop
from sysid.pem.fit import Fit
from sysid.pem.predictor import Initial
from sysid.problem import Problem
from sysid.solvers.initial import may_be_step_test, prefers_steady
from sysid.solvers.scaling import Scaling
from sysid.wnsf.arx import ArxStage

InitialOption = Initial | Literal["auto"]


class Solution(NamedTuple):
    """A fit in scaled units, the high-order models to judge it by, and how it was reached."""

    fit: Fit
    arx: ArxStage
    method: str
    arx_order: int | None
    iterations: int
    starts: int


class Solver(ABC):
    """Base class of `WNSF` and `PEM`."""

    initial: InitialOption

    @abstractmethod
    def _minimise(self, problem: Problem, scaling: Scaling) -> Solution:
        """Fit a problem that is already scaled, and whose initial state is decided."""

    def _solve(self, problem: Problem) -> Outcome:
        # Wild trial parameters overflow; their loss is infinite, and they are dropped.
        with np.errstate(over="ignore", invalid="ignore"):
            if self.initial != "auto":
                return _outcome(problem, *self._attempt(problem, self.initial))
            estimated = self._attempt(problem, "estimate")
            if may_be_step_test(problem.experiments):
                steady = self._attempt(problem, "steady")
                if prefers_steady(steady[0].fit, estimated[0].fit):
                    return _outcome(problem, *steady)
            return _outcome(problem, *estimated)

    def _attempt(self, problem: Problem, initial: Initial) -> tuple[Solution, Scaling]:
        scaling = Scaling(problem, initial)
        scaled = scaling.apply(problem)
        scaled.check_length()
        return self._minimise(scaled, scaling), scaling

    def _check_options(self, max_iter: int) -> None:
        allowed = ("auto", *get_args(Initial))
        if self.initial not in allowed:
            raise ValueError(f"initial must be one of {allowed}; got {self.initial!r}.")
        if not isinstance(max_iter, Integral) or max_iter < 1:
            raise ValueError(f"max_iter must be a whole number from 1; got {max_iter!r}.")


def _outcome(problem: Problem, solution: Solution, scaling: Scaling) -> Outcome:
    """The solution in the user's units."""
    fit = solution.fit
    layout, predictor, stop = fit.problem.layout, fit.problem.predictor, fit.descent.stop
    root, warnings = diagnose(fit, solution.arx)
    scales = scaling.of_parameters(layout)
    theta = fit.theta * scales
    for row, value in zip(*problem.constraints, strict=True):
        if np.count_nonzero(row) == 1:  # undo the rounding of the scaling
            theta[layout.reported[row != 0]] = value / row.sum()
    report = Report(
        method=solution.method,
        arx_order=solution.arx_order,
        iterations=solution.iterations,
        refinements=fit.descent.steps,
        starts=solution.starts,
        initial=predictor.initial,
        converged=stop in (Stop.CONVERGED, Stop.EXACT),
        stop_reason=stop.value,
        samples=predictor.samples,
        sandwich=fit.colour > 0,
    )
    size = scaling.y_size
    estimate = Estimate(
        layout,
        theta,
        root * scales[:, None],
        fit.problem.feasible.basis.shape[1] + problem.offset * layout.outputs,
        *scaling.offset_and_drift(predictor, fit.errors),
        noise_covariance=(
            fit.errors.covariance * fit.inflation + NEGLIGIBLE_VARIANCE * np.eye(len(size))
        )
        * np.outer(size, size),
        loss=fit.loss * float(np.exp(2 * np.log(size).mean())),
        report=report,
    )
    return estimate, warnings
