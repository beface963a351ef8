"""Weighted null-space fitting, after Galrinho, Rojas and Hjalmarsson."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from sysid.errors import DataError, StructureError
from sysid.estimation.base import InitialOption, Solver, check_options
from sysid.estimation.scaling import Scaling
from sysid.pem.descent import MAX_STEPS
from sysid.pem.fit import Fit, Stop
from sysid.pem.problem import Problem, RecordFit
from sysid.preprocess.faults.screen import Outliers
from sysid.structures.polynomial.free_noise import couple_noise, with_noise_order
from sysid.structures.polynomial.refinement import Route, refine
from sysid.wnsf.nullspace import has_settled

MAX_REGRESSORS = 10_000  # R then takes 800 MB


@dataclass(frozen=True, kw_only=True)
class WNSF(Solver):
    """Fit a high-order ARX model, reduce it by least squares, then by weighted least squares.

    Parameters
    ----------
    arx_order : int or sequence of int, optional
        The order of the ARX model, or several to choose among by prediction-error loss.
        By default a grid that follows the record.
    max_iter : int
        Weighted steps at most. 1 is the paper's three-step method. The polish has a limit of its
        own, and ``PEM(start=model)`` continues it.
    tol : float
        Stop when a weighted step changes the parameters by less than this fraction.
    initial : {"auto", "zero", "steady", "estimate"}
        The state at the first sample: zero, in equilibrium at the first input value as in a step
        test, or estimated. ``"auto"`` picks one of the last two; see ``model.report.initial``.
    refine : bool
        Polish by prediction-error minimisation, and try further starts where the data say that
        the fit is poor. False is the paper's method alone.
    outliers : {"set_aside", "keep"}
        Whether spikes, sentinels, dropouts and frozen or repeated values are looked for and treated
        as missing; see ``model.report.set_aside``. Without `refine` they are always kept.
    """

    arx_order: int | Sequence[int] | None = None
    max_iter: int = 30
    tol: float = 1e-4
    initial: InitialOption = "auto"
    refine: bool = True
    outliers: Outliers = "set_aside"

    def __post_init__(self) -> None:
        check_options(self.initial, self.max_iter, self.outliers)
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

    @property
    def _screens(self) -> bool:
        return self.refine

    def _minimise(self, problem: Problem, scaling: Scaling) -> tuple[RecordFit, Route]:
        given = arx_orders(self, problem)
        # The search turns to the grid of orders only if it must.
        one_order = self.refine or problem.layout.free_noise
        orders = given or ([problem.first_arx_order()] if one_order else problem.arx_grid())
        estimates = (x for order in orders for x in self._three_steps(problem, order))
        # A longer free noise model always lowers the loss, so AIC charges for it.
        best = min(estimates, key=lambda x: x[0].loss * x[0].inflation ** 2, default=None)
        if best is None:
            raise problem.no_stable_predictor()
        fit, route = best
        if self.refine:
            fit, route = refine(fit.objective, fit.errors, route, given)
            fit = couple_noise(fit, MAX_STEPS)
        if fit.stop is Stop.LIMIT:  # the polish's own, which max_iter does not set
            fit = replace(fit, stop=Stop.POLISH_LIMIT)
        return fit, route

    def _three_steps(self, problem: Problem, order: int) -> Iterator[tuple[RecordFit, Route]]:
        """The paper's method at one ARX order. Yields the iterates that are worth comparing."""
        arx = problem.arx(order)  # step 1
        problem = with_noise_order(problem, arx, None if self.refine else order)
        equations = problem.null_space(arx.model(order))
        thetas = equations.iterates(self.max_iter, self.tol)  # steps 2 and 3

        stop = Stop.CONVERGED if has_settled(thetas, self.tol) else Stop.STEPS_DONE
        # Each loss takes a pass over the data, which the polish puts to better use.
        only_last = self.refine or self.max_iter == 1
        for steps in range(len(thetas) - 1 if only_last else 0, len(thetas)):
            errors = problem.errors(thetas[steps], arx.whitener)
            if errors is None and self.refine:
                errors = problem.first_errors([], arx.whitener)
            if errors:
                fit = Fit(problem, errors, 0, stop.unless_exact(errors))
                yield fit, Route(arx, "WNSF", order, steps)


def arx_orders(solver: WNSF, problem: Problem) -> list[int] | None:
    """The user's ARX orders, checked against the structure and the record."""
    if solver.arx_order is None:
        return None
    orders = sorted({int(order) for order in np.atleast_1d(solver.arx_order)})
    regressors = orders[-1] * problem.channels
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
