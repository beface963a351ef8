"""The polynomial NARX structure."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import cast

from sysid.data import Data
from sysid.errors import StructureError
from sysid.estimation.solvers import PEM, WNSF, Solver
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Channels
from sysid.structures.base import fitted
from sysid.structures.narx.kind import NarxKind

_LIMITS = {"lags": 1000, "degree": 20, "terms": 1000}


@dataclass(frozen=True, repr=False)
class NARX:
    """Each output as a polynomial in past outputs, and in past and present inputs.

    What is None is chosen by free runs on stretches of the record that were left out, as are the
    delays and which terms to keep. A linear equation that does as well is returned with a warning.

    Parameters
    ----------
    lags : int, optional
        The past samples of each signal that a term may hold. An input's count from its delay.
    degree : int, optional
        The most factors in a term.
    terms : int, optional
        How many terms each output's equation has, with any constant, if so many are independent.
    """

    lags: int | None = None
    degree: int | None = None
    terms: int | None = None

    offset = True
    constraints = ()

    def __post_init__(self) -> None:
        for name, most in _LIMITS.items():
            if (value := getattr(self, name)) is None:
                continue
            if isinstance(value, bool) or not (
                isinstance(value, Integral) and 1 <= int(value) <= most
            ):
                raise StructureError(
                    f"{name} must be a whole number from 1 to {most}, or None; got {value!r}."
                )
            object.__setattr__(self, name, int(value))

    def __repr__(self) -> str:
        given = ((x.name, getattr(self, x.name)) for x in fields(self))
        return f"NARX({', '.join(f'{name}={value}' for name, value in given if value)})"

    def fit(self, data: Data | Iterable[Data], solver: Solver | None = None) -> NonlinearModel:
        """Estimate a model from one record, or from a list of experiments.

        ``PEM(start=model)`` keeps the terms of another NARX model, and ``WNSF(refine=False)``
        leaves the coefficients at least squares. The first samples are always the initial state.
        """
        return cast(NonlinearModel, fitted(self, data, from_first_samples(solver or WNSF())))

    def _kind(self, channels: Channels) -> NarxKind:
        return NarxKind(self, channels)


def from_first_samples(solver: Solver) -> Solver:
    """The solver with the only initial state that a polynomial has."""
    if not isinstance(solver, WNSF | PEM):
        return solver
    if solver.initial not in ("auto", "estimate"):
        raise StructureError(
            f"NARX starts from a record's first samples; got initial={solver.initial!r}."
        )
    return replace(solver, initial="estimate")
