"""From a structure and records to a `Model`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.states import first_predictable, shortest_record
from sysid.data import Data
from sysid.data.experiments import check_variation, experiments_of
from sysid.errors import DataWarning, SysidWarning, warn
from sysid.estimation.base import Solver
from sysid.model import Model
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Screened

if TYPE_CHECKING:
    from sysid.structures.base import ModelStructure


Solve = Callable[[Problem, Solver, bool], tuple[Estimate, list[SysidWarning]]]


class Specification(NamedTuple):
    """A structure, with its orders and constraints spread over the channels of a record."""

    structure: ModelStructure
    layout: Layout
    constraints: Constraints
    solve: Solve
    as_fitted: Callable[[Estimate], ModelStructure]
    seeks_delays: bool = False  # then those of the layout are only the least


def pose(
    specification: Specification, records: list[Data], from_zero: bool = False
) -> tuple[Problem, list[DataWarning]]:
    """The problem on the usable parts of the records, and a warning if those are not all."""
    structure, layout, constraints, *_ = specification
    experiments, warnings = experiments_of(
        records, first_predictable(layout), shortest_record(layout), from_zero
    )
    check_variation(records[0], experiments, step_from_zero=from_zero and not structure.offset)
    names = records[0].output_names, records[0].input_names
    return Problem(structure, layout, constraints, experiments, structure.offset, *names), warnings


def fit_quietly(
    specification: Specification,
    screened: Screened,
    solver: Solver,
    notes: Sequence[str] = (),
    is_guess: bool = False,
) -> tuple[Model, list[SysidWarning]]:
    """A model, and the warnings that are due if it is handed to the user."""
    problem, on_stretches = pose(specification, screened.records, solver.initial == "zero")
    estimate, on_fit = specification.solve(problem, solver, is_guess)
    on_data = [str(warning) for warning in (*screened.warnings(), *on_stretches)]
    if on_stretches and (scored := estimate.report.samples) < problem.observations:
        on_data.append(f"{scored} samples count in the loss; the others set initial states.")
    if any(screened.findings):
        on_data.insert(1, "model.report.set_aside lists them.")
    warnings = [DataWarning(" ".join(on_data)), *on_fit] if on_data else on_fit
    estimate = estimate.with_report(
        warnings=tuple(map(str, warnings)),
        notes=(*estimate.report.notes, *notes),
        set_aside=screened.set_aside,
    )
    source = Source.of(screened.originals, screened.records)
    return Model(specification.as_fitted(estimate), estimate, source), warnings


def handed_over(model: Model, warnings: list[SysidWarning]) -> Model:
    for warning in warnings:
        warn(warning)
    return model
