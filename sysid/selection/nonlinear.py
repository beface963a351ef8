"""Nonlinear structures as rivals of the linear model that `identify` chose."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from sysid.data import Data
from sysid.data.record import signals_of
from sysid.errors import DataError, StructureError, on_trial
from sysid.estimation.pipeline import Outcome, fit_screened
from sysid.estimation.solvers import PEM, WNSF
from sysid.maps import PiecewiseLinear, Polynomial, Saturation
from sysid.model.base import FittedModel, dynamics_of, estimate_of, kind_of
from sysid.preprocess.faults.screen import Screened, screen
from sysid.progress import is_overdue
from sysid.selection.records import loops_in, problem_of
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.narx.layout import NarxLayout
from sysid.structures.narx.structure import NARX
from sysid.structures.polynomial.structures import BJ, OE

CLASSES = NARX, HammersteinWiener
"""The nonlinear structures that `identify` can choose."""

_FITTED = 0.75  # of each record; the rest judges the rivals
_CLEARLY = 0.7  # of the squared error of a simpler model; a smaller gain is often luck
_HORIZON = 10  # samples of prediction, which judge where a simulation cannot
_MAPS = Saturation(), Polynomial(3), PiecewiseLinear(5)
_MOST_POLES = 3  # of a block between maps; a linear model spends further ones on imitating a curve


def split_classes(structures: Any) -> tuple[Any, list[type]]:
    """The linear structures among these, or None if there are none, and the nonlinear ones."""
    if structures is None:
        return None, []
    given = list(structures) if isinstance(structures, Iterable) else [structures]
    nonlinear: list[type] = [x for x in CLASSES if any(x is y for y in given)]
    linear = [x for x in given if not any(x is y for y in CLASSES)]
    return (linear or None) if nonlinear else given, nonlinear


def with_nonlinear(
    linear: Outcome, screened: Screened, classes: list[type], may_stay: bool
) -> Outcome:
    """The best of a linear outcome, if that `may_stay`, and fits of these nonlinear classes.

    Each is fitted to the head of every record, and judged on the rest.
    """
    records = screened.records
    heads, tails = zip(*(x.split(_FITTED) for x in records), strict=True)
    is_closed = any(x.is_closed for x in loops_in(problem_of(records)))
    is_free = records[0].input_names and not (
        is_closed or dynamics_of(linear.model).diverges(len(tails[0]))
    )
    steps = None if is_free else _HORIZON if records[0].input_names else 1
    untouched = screen(list(heads), estimate_of(linear.model).system.delays, "keep")

    def fitted(structure: Any, solver: WNSF | PEM, own: Screened) -> Outcome:
        return fit_screened(kind_of(structure, records[0]), own, solver)

    scores: dict[Any, float] = {}
    for structure in _rivals(classes, linear.model, is_closed):
        with suppress(DataError, StructureError):  # a map may need more levels than an input has
            if not (scores and is_overdue()):
                model = fitted(structure, _solver(structure), untouched).model
                if not (may_stay and _is_linear(model)):
                    scores[structure] = _score(model, tails, steps)
    if not (scores or may_stay):
        raise StructureError("None of these structures can be fitted to this record.")
    own = np.inf
    with suppress(DataError):
        own = _score(
            fitted(linear.model.structure, PEM(start=linear.model), untouched).model, tails, steps
        )
    if not scores:
        return linear.with_notes("No nonlinear model could be found that gains on a linear one.")
    best = min(scores, key=lambda x: scores[x])
    verb = "simulates" if steps is None else f"predicts {steps} step(s) ahead"
    note = (
        f"Fitted to the first {100 * _FITTED:g} % of the data, {best!r} {verb} the rest with "
        f"{np.sqrt(scores[best] / own):.2g} times the error of {linear.model.structure!r}."
    )
    if scores[best] < _CLEARLY * own or not may_stay:
        winner = fitted(best, _solver(best), screened)
        if not (may_stay and _is_linear(winner.model)):
            return winner.with_notes(note)
    return linear.with_notes(note + " That is no clear gain, so the model is linear.")


def _is_linear(model: FittedModel) -> bool:
    """Whether it is a polynomial of first degree, which could beat a linear model only by luck."""
    layout = estimate_of(model).parametrisation
    return isinstance(layout, NarxLayout) and layout.terms.degree <= 1


def _solver(structure: Any) -> WNSF:
    return WNSF(initial="estimate" if isinstance(structure, NARX) else "auto")


def _rivals(classes: list[type], linear: FittedModel, is_closed: bool) -> Iterator[Any]:
    if NARX in classes:
        yield NARX()
    if HammersteinWiener not in classes or len(linear.output_names) > 1 or not linear.input_names:
        return
    system = estimate_of(linear).system
    poles = int(np.clip(len(system.poles()[0]) // len(linear.input_names), 1, _MOST_POLES))
    delays = np.where(system.delays[0] < 0, 1, system.delays[0]).tolist()
    nk = delays if len(delays) > 1 else delays[0]
    block = BJ(poles, 2, 2, poles, nk) if is_closed else OE(poles, poles, nk)
    for curve in _MAPS:
        yield HammersteinWiener(block, input=curve)
        yield HammersteinWiener(block, output=curve)


def _score(model: FittedModel, tails: Iterable[Data], steps: int | None) -> float:
    """The geometric mean of the outputs' squared errors, after each model's initial state."""
    dynamics, errors = dynamics_of(model), []
    for y, u in map(signals_of, tails):
        with suppress(DataError), on_trial(), np.errstate(all="ignore"):  # a tail may be too short
            found = dynamics.predictions(y, u, steps) if steps else dynamics.simulate_along(y, u)
            errors.append((y - found)[:, dynamics.unpredictable :])
    if not errors:
        return np.inf
    squares = np.ma.masked_invalid(np.hstack(errors) ** 2).mean(axis=1).filled(np.inf)
    return float(np.exp(np.log(squares + np.finfo(float).tiny).mean()))
