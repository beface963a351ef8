"""Rank a grid of orders and delays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from control import ControlPlot

from sysid.algebra.least_squares import loss_of, row_norms
from sysid.data import Data
from sysid.data.experiments import Initial, as_records
from sysid.data.frequency import FrequencyData, Measured, as_frequency_data
from sysid.data.moves import may_be_step_test
from sysid.diagnostics.checks import Chosen
from sysid.display import Displayed, Section, Table
from sysid.errors import DataError, DataWarning, StructureError, warn
from sysid.estimation.kind import pose
from sysid.estimation.pipeline import Outcome, fit_screened, guarded
from sysid.estimation.response import fit_response, screened_response
from sysid.estimation.solvers import PEM, WNSF
from sysid.model.base import FittedModel, estimate_of, kind_of
from sysid.model.source import Source
from sysid.pem.problem import Problem
from sysid.plots.scores import plot_ranking
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.progress import timed
from sysid.selection.grid import RESPONSE_RANGES, grid_of, structure_with
from sysid.selection.grid_fits import Effort, GridFit, GridRecord, grid_fits
from sysid.selection.records import screened_blind
from sysid.selection.trust import with_longest_dead_times
from sysid.selection.workers import Tick, Workers
from sysid.structures.base import ModelStructure
from sysid.structures.bounds import refuse_bounds
from sysid.structures.constraints import Constraint, as_constraints
from sysid.structures.continuous.structure import Continuous
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.state_space.structure import SS

_CLEARLY_LOWER = 2.0  # chi-squared; two descents to one minimum differ by less
_SHOWN = 10  # rows of the printed table


class Candidate(NamedTuple):
    """One row of a `Ranking`. Lower scores are better; one that failed has an `error`."""

    name: str
    structure: ModelStructure | HammersteinWiener | None
    score: float
    parameters: int
    polished: bool  # it had the full search; the others' scores are upper bounds
    error: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Displayed):
    """The result of `select`. Prints its first rows as a table.

    Attributes
    ----------
    best
        The fitted model of the first candidate.
    candidates
        All of them from the best down, and last those that failed.
    criterion
        What the scores are.
    """

    best: Any  # a Model, or for HammersteinWiener a NonlinearModel
    candidates: tuple[Candidate, ...]
    criterion: str

    def __len__(self) -> int:
        return len(self.candidates)

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw each candidate's score against its number of parameters."""
        fitted = [(x.parameters, x.score) for x in self.candidates if not x.error]
        sizes, scores = np.array(fitted).T
        return plot_ranking(sizes, scores - scores[0], self.candidates[0].name, self.criterion, ax)

    def _sections(self) -> list[Section]:
        fitted = [x for x in self.candidates if not x.error]
        failed = [x for x in self.candidates if x.error]
        rows = [
            (
                x.name,
                str(x.parameters),
                f"{x.score:.1f}",
                f"{x.score - fitted[0].score:.1f}",
                "yes" * x.polished,
            )
            for x in fitted[:_SHOWN]
        ]
        header = ("", "parameters", self.criterion, "above best", "polished")
        sections: list[Section] = [Table(header, rows, "<>>><")]
        if failed:
            sections.append(
                Table(("failed", "why"), [(x.name, str(x.error)) for x in failed[:_SHOWN]], "<<")
            )
        return [
            *sections,
            f"{len(fitted)} fitted and {len(failed)} failed; .candidates has them all.",
        ]


@timed()
def select(
    data: Data | Iterable[Data] | Measured,
    structure: type[ModelStructure | HammersteinWiener],
    *,
    criterion: Literal["bic", "aic"] | Data = "bic",
    executor: Executor | None = None,
    offset: bool = True,
    constraints: Sequence[Constraint] = (),
    outliers: Outliers = "set_aside",
    **order_ranges: Any,
) -> Ranking:
    """Fit every combination of orders and delays, and rank them.

    All candidates share one high-order ARX model, and only the leaders are polished in full.

    Parameters
    ----------
    data : Data, list of Data, or a frequency response
    structure : class
        Such as ``sysid.BJ``.
    criterion : "bic", "aic" or Data
        A `Data` is a validation record, on which the one-step errors are compared.
    executor : concurrent.futures.Executor, optional
        Shares the work, with the same result.
    offset, constraints
        For every candidate; see `ModelStructure`.
    outliers : {"set_aside", "keep"}
        As for `WNSF`. It applies to a validation record too.
    **order_ranges
        One value, or the values to try: ``nb=range(1, 5)``, or by input ``nk=[[3, 0], [4, 0]]``.
        By default na, nb and nf go from 1 to 4, nc and nd from 0 to 2, nx from 1 to 10, and nk is
        `estimate_delay`'s. `Continuous` gets 1 to 3 poles, with and without a dead time.
        On a frequency response it gets up to 4 poles, 2 zeros and an integrator, and nk is 1.
        `HammersteinWiener` takes the maps to try as ``input=`` and ``output=``, and either the
        orders of its linear block or whole structures as ``linear=``.
        At most 20,000 combinations.
    """
    response = as_frequency_data(data) if isinstance(data, Measured) else None
    screened = None if isinstance(data, Measured) else screened_blind(as_records(data), outliers)
    if response and structure is Continuous:
        order_ranges = RESPONSE_RANGES | order_ranges
    grid = grid_of(structure, order_ranges, screened)
    if not isinstance(criterion, Data) and criterion not in ("bic", "aic"):
        raise ValueError(f'criterion must be "bic", "aic" or a validation Data; got {criterion!r}.')
    constraints = as_constraints(constraints)
    refuse_bounds(constraints, "select")
    structures, impossible = [], []
    for orders in grid:
        try:
            structures.append(structure_with(structure, orders, offset, constraints))
        except StructureError as error:
            name = f"{structure.__name__}({', '.join(f'{k}={v}' for k, v in orders.items())})"
            impossible.append(Candidate(name, None, math.inf, 0, False, str(error)))
    if not structures:
        raise StructureError(str(impossible[0].error))
    if not screened:
        if isinstance(criterion, Data):
            raise ValueError('On a frequency response, criterion must be "bic" or "aic".')
        response, on_points = screened_response(cast(FrequencyData, response), outliers)
        best, candidates = _rank_full_fits(response, structures, criterion, executor)
        best = best.with_warnings([*on_points, *best.warnings])
        best = best.with_notes(f"Chosen by {criterion.upper()} among {len(grid)} candidates.")
        return Ranking(best.handed_over(), (*candidates, *impossible), criterion.upper())
    if isinstance(criterion, Data):
        validation = screened_blind([criterion], outliers)
        for warning in validation.warnings():
            warn(DataWarning(f"In the validation record: {warning}"))
        (criterion,) = validation.records
        Source.of(screened.records, screened.records).signals(criterion)  # it must suit them
    label = "validation deviance" if isinstance(criterion, Data) else criterion.upper()
    note = f"Chosen by {label} among {len(grid)} candidates."
    is_polynomial = not issubclass(structure, SS | Continuous | HammersteinWiener)
    rank = _rank_grid_fits if is_polynomial else _rank_full_fits
    best, candidates = rank(screened, [*dict.fromkeys(structures)], criterion, executor)
    delays = {repr(x.get("nk")) for x in grid}
    is_chosen = len(delays) > 1 or ("nk" in grid[0] and "nk" not in order_ranges)
    if is_chosen and best.model.input_names:
        best = best._replace(model=with_longest_dead_times(best.model, screened.records))
    best = guarded(best.with_notes(note), screened.records)
    return Ranking(best.handed_over(), (*candidates, *impossible), label)


def _rank_full_fits(
    screened: Screened | FrequencyData,
    structures: list[Any],
    criterion: str | Data,
    executor: Executor | None,
) -> tuple[Outcome, list[Candidate]]:
    """The best model and the ranking of structures that are so few that each gets a full fit."""
    with Workers((screened, criterion), executor) as workers:
        fits = sorted(workers.map(_full_fit, [(x,) for x in structures]), key=lambda x: x[1].score)
    best, first = fits[0]
    if best is None:
        raise _nothing_fitted(first)
    return best, [candidate for _, candidate in fits]


def _full_fit(
    shared: tuple[Screened | FrequencyData, str | Data], tick: Tick, structure: Any
) -> tuple[Outcome | None, Candidate]:
    screened, criterion = shared
    try:
        if isinstance(screened, FrequencyData):
            kind = kind_of(structure, screened)
            outcome = fit_response(kind, screened, WNSF(outliers="keep"))
        else:
            kind = kind_of(structure, screened.records[0])
            outcome = fit_screened(kind, screened, WNSF())
    except (DataError, StructureError) as error:
        return None, _failed(structure, error)
    tick()
    model = outcome.model
    score = getattr(model, criterion) if isinstance(criterion, str) else _deviance(model, criterion)
    offsets = kind.structure.offset * isinstance(screened, Screened) * len(model.output_names)
    parameters = estimate_of(model).free - offsets
    return outcome, Candidate(repr(structure), structure, score, parameters, True)


def _deviance(model: FittedModel, validation: Data) -> float:
    """The ``-2 log L`` of the one-step errors, on the samples that the delays leave to predict."""
    errors = np.atleast_2d(model.residuals(validation))
    values = np.count_nonzero(~np.isnan(errors))
    errors = np.nan_to_num(errors)
    norms = row_norms(errors)
    counts = np.maximum(np.count_nonzero(errors, axis=1), 1)
    correlation = (errors / norms[:, None]) @ (errors / norms[:, None]).T
    loss = loss_of(correlation) * np.exp(np.log(norms**2 / counts).mean())
    return float(values * (math.log(2 * math.pi * loss) + 1))


def _rank_grid_fits(
    screened: Screened, structures: list[Any], criterion: str | Data, executor: Executor | None
) -> tuple[Outcome, list[Candidate]]:
    """The best model and the ranking of polynomial structures.

    A step test is ranked from rest, and again if the winner's own fit finds that it was moving.
    """
    problems = _problems(structures, screened.records)

    def rank(initial: Initial) -> tuple[Outcome, list[Candidate]]:
        record = GridRecord(problems, initial, criterion)
        with Workers(record, executor) as workers:
            fits, failures = grid_fits(structures, workers, record.problem.observations)
        failed = [_failed(*x) for x in failures.items()]
        if not fits:
            raise _nothing_fitted(failed[0])
        fitted = [
            Candidate(repr(x), x, fit.score, fit.free, fit.effort is Effort.FULL)
            for x, fit in fits.items()
        ]
        return _winner(screened, record, *next(iter(fits.items()))), fitted + failed

    if may_be_step_test(problems[0].experiments):
        best, candidates = rank("steady")
        if best.model.report.initial == "steady":
            return best, candidates
    return rank("estimate")


def _problems(structures: list[ModelStructure], records: list[Data]) -> list[Problem]:
    """The problems that can be posed. If none can, the first one's reason is raised."""
    problems, reasons = [], []
    for structure in structures:
        try:
            problems.append(pose(kind_of(structure, records[0]), records)[0])
        except (DataError, StructureError) as error:
            reasons.append(error)
    if not problems:
        raise reasons[0]
    return problems


def _winner(
    screened: Screened, record: GridRecord, structure: ModelStructure, fit: GridFit
) -> Outcome:
    """The structure's own fit, or the one from the grid's estimate where that is better."""
    kind, layout = kind_of(structure, screened.records[0]), record.posed(structure).layout
    own = fit_screened(kind, screened, WNSF())
    start = (fit.theta * record.scaling.of_parameters(layout))[layout.reported]
    solver = PEM(start=start, initial=own.model.report.initial)
    other = fit_screened(kind, screened, solver, Chosen(initial=True))
    lead = own.model.report.samples * math.log(own.model.loss / other.model.loss)
    return other if lead > _CLEARLY_LOWER and other.model.report.converged else own


def _failed(structure: Any, reason: object) -> Candidate:
    return Candidate(repr(structure), structure, math.inf, 0, False, str(reason))


def _nothing_fitted(first: Candidate) -> DataError:
    return DataError(f"No candidate could be fitted. {first.name}: {first.error}")
