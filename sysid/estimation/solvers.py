"""The two solvers, which are the options of a fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from sysid.data.experiments import Initial
from sysid.errors import DataError, StructureError
from sysid.model.base import FittedModel
from sysid.pem.descent import MAX_STEPS
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Outliers, check_outliers

MAX_REGRESSORS = 10_000  # R then takes 800 MB

InitialOption = Initial | Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class WNSF:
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
        _check_options(self.initial, self.max_iter, self.outliers)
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


@dataclass(frozen=True, kw_only=True, eq=False)
class PEM:
    """Minimise the prediction errors by Gauss-Newton steps with analytic derivatives.

    It finds the local minimum nearest to `start` and looks no further.

    Parameters
    ----------
    start : Model or array_like
        A model of any structure, or the values of the parameters, in the order of `param_names` and
        in your units. A model of another structure is first converted to this one. Unstable
        roots of C and F are reflected, and the constraints are imposed.
    max_iter : int
        Steps at most.
    initial : {"auto", "zero", "steady", "estimate"}
    outliers : {"set_aside", "keep"}
        Both as for `WNSF`.
    """

    start: FittedModel | ArrayLike
    max_iter: int = MAX_STEPS
    initial: InitialOption = "auto"
    outliers: Outliers = "set_aside"

    def __post_init__(self) -> None:
        _check_options(self.initial, self.max_iter, self.outliers)


Solver: TypeAlias = WNSF | PEM


def method_of(solver: Solver) -> str:
    """The name of the solver's method in a report."""
    if isinstance(solver, PEM):
        return "PEM"
    return "WNSF + PEM" if solver.refine else "WNSF"


def _check_options(initial: InitialOption, max_iter: int, outliers: Outliers) -> None:
    check_outliers(outliers)
    allowed = ("auto", *get_args(Initial))
    if initial not in allowed:
        raise ValueError(f"initial must be one of {allowed}; got {initial!r}.")
    if not isinstance(max_iter, Integral) or max_iter < 1:
        raise ValueError(f"max_iter must be a whole number from 1; got {max_iter!r}.")


def arx_orders(solver: WNSF, problem: Problem) -> list[int]:
    """The user's ARX orders, checked against the structure and the record."""
    if solver.arx_order is None:
        return []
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
