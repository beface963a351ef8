"""The prediction-error method, from a start that the user gives."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.estimation.base import InitialOption, Solver, check_options
from sysid.estimation.scaling import Scaling
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit
from sysid.preprocess.faults.screen import Outliers
from sysid.structures.polynomial.free_noise import couple_noise, with_noise_order
from sysid.structures.polynomial.refinement import Route, polish


@runtime_checkable
class Fitted(Protocol):
    """What `PEM` needs of a `Model`."""

    @property
    def params(self) -> Array: ...

    @property
    def param_names(self) -> list[str]: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class PEM(Solver):
    """Minimise the prediction errors by Gauss-Newton steps with analytic derivatives.

    It finds the local minimum nearest to `start` and looks no further.

    Parameters
    ----------
    start : Model or array_like
        A model with the same parameters, or their values in the order a, b, c, d, f and in your
        units. Unstable roots of C and F are reflected, and the constraints are imposed.
    max_iter : int
        Steps at most.
    initial : {"auto", "zero", "steady", "estimate"}
    outliers : {"set_aside", "keep"}
        Both as for `WNSF`.
    """

    start: Fitted | ArrayLike
    max_iter: int = MAX_STEPS
    initial: InitialOption = "auto"
    outliers: Outliers = "set_aside"

    def __post_init__(self) -> None:
        check_options(self.initial, self.max_iter, self.outliers)

    def _minimise(self, problem: Problem, scaling: Scaling) -> tuple[RecordFit, Route]:
        start = start_of(self, problem.layout.names) / scaling.of_parameters(problem.layout)
        arx = problem.arx(problem.first_arx_order())
        polynomials = problem.layout.polynomials(start)
        problem = with_noise_order(problem, arx)
        theta = problem.feasible.nearest(problem.layout.parameters(polynomials))
        errors = problem.first_errors([theta], arx.whitener)
        fit = couple_noise(self._descend(problem, errors), self.max_iter)
        return fit, Route(arx, "PEM", iterations=fit.steps, starts=1)

    def _descend(self, problem: Problem, start: PredictionErrors) -> RecordFit:
        return descend(problem, start, self.max_iter)


class Polish(PEM):
    """For a start that a search has found. Several outputs are weighed as `WNSF` weighs them."""

    def _descend(self, problem: Problem, start: PredictionErrors) -> RecordFit:
        return polish(problem, start)


def start_of(solver: PEM, names: list[str]) -> Array:
    if isinstance(solver.start, Fitted):
        values = solver.start.params
        given = list(solver.start.param_names)
    else:
        values = np.asarray(solver.start, float)
        given = names
    if given != names or values.shape != (len(names),) or not np.isfinite(values).all():
        raise StructureError(
            f"start must hold a finite value for each of {', '.join(names)}; "
            f"got {values.tolist() if given == names else ', '.join(given)}."
        )
    return values
