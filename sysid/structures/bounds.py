"""A fit within `Bounds`, by an active set around any structure's own fit.

A parameter that would cross its bound is fixed there. It is let go again if a descent from that
fit then lowers the loss, which for a quadratic loss is bounded-variable least squares.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, StructureError
from sysid.estimation.pipeline import Outcome
from sysid.estimation.solvers import PEM, WNSF, Solver
from sysid.model.base import estimate_of, with_estimate
from sysid.structures.constraints import Bounds, Constraint, Fixed

_LOWER = 1 - 1e-9  # times the loss; a smaller gain is rounding
_ROUNDING = 1e-6  # of the largest move to the bounds

Held = dict[str, float]
"""The parameters that are fixed on a bound, with its value."""


def within_bounds(structure: Any, solver: Solver, fit: Callable[[Any, Solver], Outcome]) -> Outcome:
    """The outcome of `fit`, with every parameter within the structure's bounds."""
    limits = limits_of(_constraints_of(structure))
    free = fit(structure, solver)
    if not limits:
        return free
    search = _ActiveSet(structure, limits, fit)
    if search.allows(free):
        return free
    inside, held = search.nearest(free)
    outcome, held = search.settled(search.holding(held, solver), held, inside, solver)
    while better := search.released(outcome, held, solver):
        outcome, held = better
    model = outcome.model
    if held:  # a parameter is no better known for lying on its bound
        own, loose = estimate_of(model), fit(structure, _descent(solver, model, max_iter=1)).model
        if estimate_of(loose).parametrisation.names == own.parametrisation.names:
            model = with_estimate(model, replace(own, root=estimate_of(loose).root))
    model = replace(model, structure=_constrained(model.structure, _constraints_of(structure)))
    return Outcome(model, []).with_warnings([*search.warnings(held, free), *outcome.warnings])


def _descent(solver: Solver, start: Any, **options: Any) -> PEM:
    return PEM(start=start, initial=solver.initial, outliers=solver.outliers, **options)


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

    def allows(self, outcome: Outcome) -> bool:
        return bool((self.clipped(outcome) == self._values(outcome)).all())

    def nearest(self, free: Outcome) -> tuple[Array, Held]:
        """The point within the bounds that is fewest standard errors away, and those it lies on.

        This is Lawson and Hanson's least-distance problem. The covariance keeps the equations.
        """
        values, own = self._values(free), estimate_of(free.model)
        root = own.root[own.parametrisation.reported][self._places(free)]
        errors = np.linalg.norm(root, axis=1)
        errors[errors == 0] = 1
        bounds, signs = np.r_[self._low, self._high], np.repeat([1, -1], len(values))
        given = np.flatnonzero(np.isfinite(bounds))
        bounds, signs, rows = bounds[given], signs[given], given % len(values)
        normals = (signs / errors[rows])[:, None] * root[rows]
        moves = signs * (bounds - values[rows]) / errors[rows]
        matrix = np.vstack([normals.T, moves / moves.max()])
        weights = nnls(matrix, np.eye(len(matrix))[-1])[0]
        on = weights > 0
        step = np.linalg.lstsq(normals[on], moves[on], rcond=None)[0]
        if (moves - normals @ step).max() > _ROUNDING * moves.max():
            raise StructureError(
                f"The constraints {list(_constraints_of(self._structure))} contradict each other."
            )
        held = {self._names[k]: float(x) for k, x in zip(rows[on], bounds[on], strict=True)}
        return (values + root @ step).clip(self._low, self._high), held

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
            outcome = self.holding(held, solver)

    def released(self, outcome: Outcome, held: Held, solver: Solver) -> tuple[Outcome, Held] | None:
        """A better fit that comes of letting one parameter go; None if there is none."""
        if not isinstance(solver, WNSF) or solver.refine:
            # A search would leap to the minimum beyond the bound, and miss one within it.
            solver = _descent(solver, outcome.model)
        for name in held:
            others = {x: value for x, value in held.items() if x != name}
            with suppress(StructureError):  # the bounds met on the way may leave no stable model
                trial = self.holding(others, solver)
                if self.clipped(trial)[self._names.index(name)] == held[name]:
                    continue
                trial, others = self.settled(trial, others, self.clipped(outcome), solver)
                if others != held and trial.model.loss < _LOWER * outcome.model.loss:
                    return trial, others
        return None

    def warnings(self, held: Held, free: Outcome) -> list[IdentifiabilityWarning]:
        """That these parameters end on their bounds, beside the estimates that crossed theirs."""
        values, errors = self._values(free), free.model.std_err[self._places(free)]
        crossed = np.flatnonzero(values != self.clipped(free))
        ends = ", and ".join(f"{name} ends on its bound of {x:g}" for name, x in held.items())
        beyond = ", ".join(f"{self._names[k]} = {values[k]:.4g} ± {errors[k]:.2g}" for k in crossed)
        message = (
            f"{ends}. Without bounds the fit gives {beyond}. If that is far off, the record "
            "contradicts the bounds or the structure, and the standard errors mean little."
        )
        return [IdentifiabilityWarning(message)] if held else []

    def holding(self, held: Held, solver: Solver) -> Outcome:
        constraints = [*_constraints_of(self._structure), *([Fixed(**held)] if held else [])]
        try:
            return self._fit(_constrained(self._structure, constraints), solver)
        except StructureError as error:
            raise StructureError(
                f"No model was found with {', '.join(held)} on the bounds. {error}"
            ) from None

    def _places(self, outcome: Outcome) -> list[int]:
        return [outcome.model.param_names.index(x) for x in self._names]

    def _values(self, outcome: Outcome) -> Array:
        return np.asarray(outcome.model.params[self._places(outcome)])


def limits_of(constraints: Iterable[Constraint]) -> dict[str, tuple[float, float]]:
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
