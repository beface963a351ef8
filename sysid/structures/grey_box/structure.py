"""The grey-box structure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, get_args

import control
import numpy as np

from sysid.data import Data
from sysid.data.frequency import Measured
from sysid.errors import StructureError
from sysid.estimation.solvers import Solver
from sysid.model.source import Channels
from sysid.structures.base import fitted
from sysid.structures.bounds import limits_of
from sysid.structures.constraints import Bounds, Constraint, Fixed, as_constraints
from sysid.structures.grey_box.kind import Absent, GreyKind, name_of
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.linear_kind import LinearGreyKind
from sysid.structures.grey_box.nonlinear_kind import NonlinearGreyKind
from sysid.structures.grey_box.parameters import Parameters


@dataclass(frozen=True, repr=False)
class GreyBox:
    """A plant's own equations in continuous time, whose physical parameters are sought.

    The guesses may be a hundred times too large or too small. A positive guess stays positive,
    unless `Bounds` allow otherwise. The data choose a noise model that shares the plant's poles,
    so the fit suits closed loops and unstable plants too.

    Parameters
    ----------
    system : callable or control.nlsys
        For a linear plant, ``system(**params)`` returns a continuous python-control system or
        ``(A, B, C, D)``, and the fit is a `Model`. A nonlinear plant is a ``control.nlsys`` whose
        functions read `params`, and the fit is a `NonlinearModel`.
    params : dict
        A guess for each parameter, by name.
    x0 : array_like, optional
        A guess at a nonlinear system's initial state, which is estimated for each experiment.
        By default it is zero.
    hold : {"zero", "linear"}, optional
        Whether the inputs are held between samples, or move in straight lines. By default the
        better is taken, and in closed loop they are held.
    offset : bool
        Estimate a constant on each output of a linear system, whose equations are in deviations
        from an operating point.
    constraints : sequence of Constraint
        `Bounds` or `Fixed`.
    """

    system: Callable[..., Any] | control.NonlinearIOSystem | Absent
    params: Mapping[str, float] = field(hash=False)
    _: KW_ONLY
    x0: Sequence[float] | None = None
    hold: Hold | None = None
    offset: bool = False
    constraints: Sequence[Constraint] = ()

    def __post_init__(self) -> None:
        _check_system(self.system)
        object.__setattr__(self, "params", _guesses(self.params))
        object.__setattr__(self, "constraints", as_constraints(self.constraints))
        if self.hold not in (None, *get_args(Hold)):
            raise StructureError(f'hold must be "zero", "linear" or None; got {self.hold!r}.')
        if not isinstance(self.offset, bool | np.bool_):
            raise StructureError(f"offset must be True or False; got {self.offset!r}.")
        object.__setattr__(self, "offset", bool(self.offset))
        if self._is_linear and self.x0 is not None:
            raise StructureError("A linear system needs no x0: its initial state is solved for.")
        if self.offset and not self._is_linear:
            raise StructureError("Write a nonlinear system's offset into its equations.")
        if self.x0 is not None:
            object.__setattr__(self, "x0", _state(self.x0))
        self._parameters()  # checks the guesses against the constraints

    def __repr__(self) -> str:
        parts = [f"{name_of(self.system)}: {', '.join(self.params)}"]
        parts += [f"hold={self.hold!r}"] * bool(self.hold) + ["offset=True"] * self.offset
        parts += [f"constraints={list(self.constraints)}"] * bool(self.constraints)
        return f"GreyBox({'; '.join(parts)})"

    def fit(self, data: Data | Iterable[Data] | Measured, solver: Solver | None = None) -> Any:
        """Estimate the parameters from one record, or from a list of experiments on one plant.

        A linear system also takes a frequency response. The default solver searches widely;
        ``PEM(start=...)`` only descends from the given values or model.
        """
        return fitted(self, data, solver)

    @property
    def _is_linear(self) -> bool:
        if isinstance(self.system, Absent):
            return self.system.is_linear
        return not isinstance(self.system, control.NonlinearIOSystem)

    def _parameters(self) -> Parameters:
        if others := [x for x in self.constraints if not isinstance(x, Bounds | Fixed)]:
            raise StructureError(
                f"GreyBox takes Bounds and Fixed. Write {others[0]!r} into the equations."
            )
        fixed = (x for item in self.constraints if isinstance(item, Fixed) for x in item.values)
        held = [Bounds(**{name: (value, value)}) for name, value in fixed]
        limits = limits_of([*self.constraints, *held])
        if unknown := [x for x in limits if x not in self.params]:
            raise StructureError(
                f"There is no parameter {unknown[0]!r}; params has {', '.join(self.params)}."
            )
        return Parameters.of(self.params, limits)

    def _kind(self, channels: Channels) -> GreyKind:
        kind = LinearGreyKind if self._is_linear else NonlinearGreyKind
        return kind(self, self._parameters(), channels)


def _check_system(system: Any) -> None:
    if isinstance(system, control.LTI) or not (callable(system) or isinstance(system, Absent)):
        raise StructureError(
            "system must be a function of the parameters that returns a linear system, or a "
            f"control.nlsys; got a {type(system).__name__}, which has no parameters to vary."
        )
    if isinstance(system, control.NonlinearIOSystem) and system.isdtime(strict=True):
        raise StructureError(f"The system must be in continuous time; got dt={system.dt}.")


def _guesses(params: Any) -> dict[str, float]:
    if not (isinstance(params, Mapping) and params and all(isinstance(x, str) for x in params)):
        raise StructureError(
            f"params must give a guess by name, as in dict(J=0.1); got {params!r}."
        )
    for name, guess in params.items():
        if not (isinstance(guess, Real) and math.isfinite(guess)):
            raise StructureError(f"The guess of {name} must be one finite number; got {guess!r}.")
    return {name: float(guess) for name, guess in params.items()}


def _state(x0: Any) -> tuple[float, ...]:
    given = np.atleast_1d(np.array(x0, object))
    if given.ndim > 1 or not all(isinstance(x, Real) and math.isfinite(x) for x in given):
        raise StructureError(
            f"x0 must hold one finite number for each state; got {x0!r}. The same guess serves "
            "all experiments."
        )
    return tuple(map(float, given))
