"""A fit within `Bounds`, by an active set around any structure's own fit.

A parameter that would cross its bound is fixed there. It is let go again if a descent from that
fit then lowers the loss, which for a quadratic loss is bounded-variable least squares.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, StructureError
from sysid.estimation.pipeline import Outcome
from sysid.estimation.solvers import PEM, WNSF, Solver
from sysid.structures.constraints import Bounds, Constraint, Fixed

_LOWER = 1 - 1e-9  # times the loss; a smaller gain is rounding

Held = dict[str, float]
"""The parameters that are fixed on a bound, with its value."""


def within_bounds(structure: Any, solver: Solver, fit: Callable[[Any, Solver], Outcome]) -> Outcome:
    """The outcome of `fit`, with every parameter within the structure's bounds."""
    limits = _limits(_constraints_of(structure))
    free = fit(structure, solver)
    if not limits:
        return free
    search = _ActiveSet(structure, limits, fit)
    outcome, held = search.settled(free, {}, search.clipped(free), solver)
    while better := search.released(outcome, held, solver):
        outcome, held = better
    whole = _constrained(outcome.model.structure, _constraints_of(structure))
    outcome = outcome._replace(model=replace(outcome.model, structure=whole))
    return outcome.with_warnings([*_on_bounds(held, free), *outcome.warnings])


def refuse_bounds(constraints: Iterable[Constraint], caller: str) -> None:
    """Raise if there are bounds, for a caller that cannot keep them."""
    if any(isinstance(x, Bounds) for x in constraints):
        raise StructureError(
            f"{caller} cannot keep Bounds. Give them to one structure with its orders, and call "
            "its fit."
        )


class _ActiveSet:
    """The fits of one structure with some of its parameters held on their bounds."""

    def __init__(
        self,
        structure: Any,
        limits: dict[str, tuple[float, float]],
        fit: Callable[[Any, Solver], Outcome],
    ) -> None:
        self._structure, self._fit, self._names = structure, fit, list(limits)
        self._low, self._high = np.array(list(limits.values())).T

    def clipped(self, outcome: Outcome) -> Array:
        return np.asarray(self._values(outcome).clip(self._low, self._high))

    def settled(
        self, outcome: Outcome, held: Held, inside: Array, solver: Solver
    ) -> tuple[Outcome, Held]:
        """Hold each bound that is met on the way from `inside` to the fit, until none is."""
        while True:
            values, allowed = self._values(outcome), self.clipped(outcome)
            crossed = np.flatnonzero((values != allowed) & ~np.isin(self._names, list(held)))
            if not crossed.size:
                return outcome, held
            shares = (allowed - inside)[crossed] / (values - inside)[crossed]
            first = crossed[shares.argmin()]
            inside = (inside + shares.min() * (values - inside)).clip(self._low, self._high)
            held = held | {self._names[first]: float(allowed[first])}
            outcome = self._holding(held, solver)

    def released(self, outcome: Outcome, held: Held, solver: Solver) -> tuple[Outcome, Held] | None:
        """A better fit that comes of letting one parameter go; None if there is none."""
        if not isinstance(solver, WNSF) or solver.refine:
            # A search would leap to the minimum beyond the bound, and miss one within it.
            solver = PEM(start=outcome.model, initial=solver.initial, outliers=solver.outliers)
        for name in held:
            others = {x: value for x, value in held.items() if x != name}
            trial = self._holding(others, solver)
            k = self._names.index(name)
            if self.clipped(trial)[k] == held[name]:
                continue
            trial, others = self.settled(trial, others, self.clipped(outcome), solver)
            if others != held and trial.model.loss < _LOWER * outcome.model.loss:
                return trial, others
        return None

    def _values(self, outcome: Outcome) -> Array:
        model = outcome.model
        return np.asarray(model.params[[model.param_names.index(x) for x in self._names]])

    def _holding(self, held: Held, solver: Solver) -> Outcome:
        constraints = [*_constraints_of(self._structure), *([Fixed(**held)] if held else [])]
        try:
            return self._fit(_constrained(self._structure, constraints), solver)
        except StructureError as error:
            raise StructureError(
                f"No model was found with {', '.join(held)} on the bounds. {error}"
            ) from None


def _limits(constraints: Iterable[Constraint]) -> dict[str, tuple[float, float]]:
    """The range that all the bounds leave to each parameter."""
    limits: dict[str, tuple[float, float]] = {}
    for name, (low, high) in (x for c in constraints if isinstance(c, Bounds) for x in c.limits):
        least, most = limits.get(name, (-np.inf, np.inf))
        least = least if low is None else max(least, low)
        most = most if high is None else min(most, high)
        if least > most:
            raise StructureError(f"The bounds of {name} contradict each other.")
        limits[name] = least, most
    return limits


def _constraints_of(structure: Any) -> Sequence[Constraint]:
    """Those of a nonlinear structure are on its linear block."""
    constraints: Sequence[Constraint] = getattr(structure, "linear", structure).constraints
    return constraints


def _constrained(structure: Any, constraints: Sequence[Constraint]) -> Any:
    if hasattr(structure, "linear"):
        return replace(structure, linear=_constrained(structure.linear, constraints))
    return replace(structure, constraints=constraints)


def _on_bounds(held: Held, free: Outcome) -> list[IdentifiabilityWarning]:
    places = {name: free.model.param_names.index(name) for name in held}
    texts = [
        f"{name} ends on its bound of {held[name]:g}; without bounds it is "
        f"{free.model.params[k]:.4g} ± {free.model.std_err[k]:.2g}."
        for name, k in places.items()
    ]
    advice = "A parameter on its bound counts as fixed, so the standard errors leave its doubt out."
    return [IdentifiabilityWarning(" ".join([*texts, advice]))] if held else []
