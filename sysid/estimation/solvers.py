"""The options of a fit: the two solvers, and the start that a user gives to `PEM`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra import filters
from sysid.algebra.filters import divide, impulse, on_channel
from sysid.algebra.parametrisation import System
from sysid.arrays import Array
from sysid.data.experiments import Initial, same_sample_time
from sysid.errors import DataError, StructureError
from sysid.estimation.scaling import Scaling
from sysid.model.base import FittedModel, estimate_of
from sysid.model.source import Channels, check_channels
from sysid.pem.descent import MAX_STEPS
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Outliers, check_outliers

MAX_REGRESSORS = 10_000  # R then takes 800 MB

InitialOption = Initial | Literal["auto"]
_FROM_RECORD = 1e-6  # of the record's own ARX model; it settles only what the start leaves open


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


class Start:
    """Values of the parameters, or a model of any structure. Both are in the user's units."""

    def __init__(self, given: FittedModel | ArrayLike, channels: Channels) -> None:
        self._given = given
        self._channels = channels
        self.model = given if isinstance(given, FittedModel) else None

    def values_of(self, names: list[str]) -> Array | None:
        """The values of these parameters; None for a model that has other parameters."""
        if self.model:
            return self.model.params if self.model.param_names == names else None
        given = np.asarray(getattr(self._given, "params", self._given), object)
        is_finite = (isinstance(x, Real) and np.isfinite(float(x)) for x in given.flat)
        if given.shape != (len(names),) or not all(is_finite):
            raise StructureError(
                f"start must be a fitted model, or hold a finite value for each of "
                f"{', '.join(names)}; got {self._given!r:.200}."
            )
        return given.astype(float)

    @cached_property
    def system(self) -> System:
        """The model's linear system, checked to suit the data."""
        assert self.model
        data = self._channels
        check_channels("outputs", self.model.output_names, data.output_names)
        check_channels("inputs", self.model.input_names, data.input_names)
        own = estimate_of(self.model).system
        resampled = own.at_rate(data.dt)
        if data.dt and resampled is own and not same_sample_time(self.model.dt, data.dt):
            raise StructureError(
                f"The start has the sample time {self.model.dt:g}, and the data have {data.dt:g}. "
                "Fit the start to a record at this rate, or start from a Continuous model."
            )
        return resampled

    def arx_polynomials(self, scaling: Scaling, length: int) -> tuple[Array, Array]:
        """The first coefficients of ``H⁻¹`` and ``H⁻¹ G``, for signals of unit size."""
        outputs, inputs = self.system.shape
        H = self.system.noise_pulses(length).swapaxes(0, 1)
        of_noise = divide(H, np.eye(outputs)[..., None] * impulse(length)).swapaxes(0, 1)
        G = np.zeros((outputs, inputs, length))
        for j in range(inputs):
            G[:, j] = self.system.simulated(on_channel(j, inputs, impulse(length)))
        A = of_noise * (scaling.y_size / scaling.y_size[:, None])[..., None]
        B = filters.product(of_noise, G)[..., :length]
        return A, B * (scaling.u_size / scaling.y_size[:, None])[..., None]

    def response(self, omega: Array) -> Array:
        """G at these frequencies per unit of time, as ``(frequency, output, input)``."""
        assert self.model
        is_resampled = self.system is not estimate_of(self.model).system
        dt = self._channels.dt if is_resampled else self.model.dt
        return self.system.plant_response(omega * (dt or 1))[0]


def completed(from_start: Array, from_record: Array) -> Array:
    """High-order coefficients of a start, with a trace of the record's own.

    A structure that is larger than its start then points its further poles at what the start lacks.
    """
    return np.asarray(from_start + _FROM_RECORD * (from_record - from_start))
