"""Weighted null-space fitting, after Galrinho, Rojas and Hjalmarsson."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from sysid.errors import DataError, StructureError
from sysid.pem.descent import MAX_STEPS, Descent, Stop
from sysid.pem.fit import Fit
from sysid.problem import Problem
from sysid.search.refinement import refine
from sysid.solvers.base import InitialOption, Solution, Solver
from sysid.solvers.free_noise import couple_noise, with_noise_order
from sysid.solvers.scaling import Scaling
from sysid.wnsf.nullspace import NullSpaceFit, rough_estimate

MAX_REGRESSORS = 10_000


@dataclass(frozen=True, kw_only=True)
class WNSF(Solver):
    """Fit a high-order ARX model, reduce it by least squares, then by weighted least squares.

    Parameters
    ----------
    arx_order : int or sequence of int, optional
        The order of the ARX model, or several to choose among by prediction-error loss.
        By default a grid that follows the record.
    max_iter : int
        Weighted steps at most. 1 is the paper's three-step method.
    tol : float
        Stop when a weighted step changes the parameters by less than this fraction.
    initial : {"auto", "zero", "steady", "estimate"}
        The state at the first sample: zero, in equilibrium at the first input value as in a step
        test, or estimated. ``"auto"`` picks one of the last two; see ``model.report.initial``.
    refine : bool
        Polish by prediction-error minimisation, and try further starts where the data say that
        the fit is poor. False is the paper's method alone.
    """

    arx_order: int | Sequence[int] | None = None
    max_iter: int = 30
    tol: float = 1e-4
    initial: InitialOption = "auto"
    refine: bool = True

    def __post_init__(self) -> None:
        self._check_options(self.max_iter)
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number from 0; got {self.tol!r}.")
        if isinstance(self.arx_order, Iterable):
            object.__setattr__(self, "arx_order", tuple(self.arx_order))
        orders = self.arx_order if isinstance(self.arx_order, tuple) else (self.arx_order,)
        valid = orders and all(isinstance(n, Integral) and int(n) > 0 for n in orders)
        if self.arx_order is not None and not valid:
            raise StructureError(
                f"arx_order must be a whole number from 1, several, or None; got {self.arx_order}."
            )

    def _minimise(self, problem: Problem, scaling: Scaling) -> Solution:
        orders = self._orders(problem)
        return self._refined(problem, orders) if self.refine else self._paper(problem, orders)

    def _paper(self, problem: Problem, orders: list[int] | None) -> Solution:
        """Of all ARX orders and iterates, the one with the lowest prediction-error loss."""
        if orders is None:
            orders = (
                [problem.first_arx_order()] if problem.layout.free_noise else problem.arx_grid()
            )
        solutions = (x for order in orders for x in self._three_steps(problem, order))
        # A longer free noise model always lowers the loss, so AIC charges for it.
        best = min(solutions, key=lambda x: x.fit.loss * x.fit.inflation**2, default=None)
        if best is None:
            raise problem.no_stable_predictor()
        return best

    def _three_steps(self, problem: Problem, order: int) -> Iterator[Solution]:
        arx = problem.arx(order)  # step 1
        problem = with_noise_order(problem, arx, order)
        equations = NullSpaceFit(problem, arx.model(order))
        iterates = list(equations.iterates(self.max_iter, self.tol))  # steps 2 and 3
        stop = Stop.CONVERGED if iterates[-1].settled else Stop.STEPS_DONE
        for theta, steps, _ in iterates[-1:] if self.max_iter == 1 else iterates:
            if errors := problem.errors(theta, arx.whitener):
                end = Descent(errors, 0, stop.unless_exact(errors))
                yield Solution(Fit(problem, end), arx, "WNSF", order, steps, starts=0)

    def _refined(self, problem: Problem, orders: list[int] | None) -> Solution:
        tried = orders or [problem.first_arx_order()]
        arx = problem.arx(tried[-1])
        problem = with_noise_order(problem, arx)
        first = {n: rough_estimate(problem, arx.model(n), self.max_iter, self.tol) for n in tried}
        order = tried[0]
        if len(tried) > 1:
            order = min(tried, key=lambda n: problem.loss(first[n].theta, arx.whitener))
        fit, longest, starts = refine(problem, arx, first[order].theta, orders)
        fit = couple_noise(fit, MAX_STEPS)
        return Solution(fit, longest, "WNSF + PEM", order, first[order].steps, starts)

    def _orders(self, problem: Problem) -> list[int] | None:
        """The user's ARX orders, checked against the structure and the record."""
        if self.arx_order is None:
            return None
        orders = sorted({int(order) for order in np.atleast_1d(self.arx_order)})
        regressors = orders[-1] * (problem.layout.outputs + problem.layout.inputs)
        if orders[0] < problem.least_arx_order:
            raise StructureError(
                f"arx_order={orders[0]} gives too few equations for these orders; "
                f"it must be at least {problem.least_arx_order}."
            )
        if regressors >= (rows := problem.arx_rows(orders[-1])):
            raise DataError(
                f"Too few samples for arx_order={orders[-1]}: {rows} are left for its "
                f"{regressors} coefficients. Lower arx_order, or leave it out."
            )
        if regressors > MAX_REGRESSORS:
            raise StructureError(
                f"arx_order={orders[-1]} has {regressors} coefficients for each output; "
                f"the limit is {MAX_REGRESSORS}."
            )
        return orders
