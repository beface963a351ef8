"""Rank a grid of orders and delays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from control import ControlPlot

from sysid.algebra.states import first_predictable, shortest_record
from sysid.data import Data
from sysid.data.experiments import as_records, experiments_of
from sysid.data.moves import may_be_step_test
from sysid.display import Displayed, Section, Table
from sysid.errors import DataError, DataWarning, StructureError, warn
from sysid.estimation.pipeline import Outcome
from sysid.model.source import Source
from sysid.pem.objective import unbiasing
from sysid.pem.predictor import Predictor
from sysid.plots.scores import plot_ranking
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.selection.full_fits import Scored, scored_fits
from sysid.selection.grid import grid_of, structure_with
from sysid.selection.grid_fits import Effort, GridFit
from sysid.selection.pool import CandidatePool, Score, penalised
from sysid.selection.records import screened_blind
from sysid.selection.workers import as_executor
from sysid.structures.base import ModelStructure, layout_of
from sysid.structures.constraints import Constraint, as_constraints
from sysid.structures.continuous.structure import Continuous
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.state_space.structure import SS

_LEADERS = 3  # get the full search, which seldom moves a candidate up by more places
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
        sizes, scores = np.array(
            [(x.parameters, x.score) for x in self.candidates if not x.error]
        ).T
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


def select(
    data: Data | Iterable[Data],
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
    data : Data or list of Data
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
        `HammersteinWiener` takes the maps to try as ``input=`` and ``output=``, and either the
        orders of its linear block or whole structures as ``linear=``.
        At most 20,000 combinations.
    """
    screened = screened_blind(as_records(data), outliers)
    grid = grid_of(structure, order_ranges, screened)
    if not isinstance(criterion, Data) and criterion not in ("bic", "aic"):
        raise ValueError(f'criterion must be "bic", "aic" or a validation Data; got {criterion!r}.')
    executor = as_executor(executor)
    constraints = as_constraints(constraints)
    structures, impossible = [], []
    for orders in grid:
        try:
            structures.append(structure_with(structure, orders, offset, constraints))
        except StructureError as error:
            name = f"{structure.__name__}({', '.join(f'{k}={v}' for k, v in orders.items())})"
            impossible.append(Candidate(name, None, math.inf, 0, False, str(error)))
    if not structures:
        raise StructureError(str(impossible[0].error))
    if isinstance(criterion, Data):
        validation = screened_blind([criterion], outliers)
        for warning in validation.warnings():
            warn(DataWarning(f"In the validation record: {warning}"))
        (criterion,) = validation.records
    label = "validation deviance" if isinstance(criterion, Data) else criterion.upper()
    note = f"Chosen by {label} among {len(grid)} candidates."
    is_polynomial = not issubclass(structure, SS | Continuous | HammersteinWiener)
    rank = _rank if is_polynomial else _rank_full_fits
    best, candidates = rank(screened, structures, criterion, executor)
    return Ranking(best.with_notes(note).handed_over(), (*candidates, *impossible), label)


def _rank_full_fits(
    screened: Screened,
    structures: list[Any],
    criterion: str | Data,
    executor: Executor | None,
) -> tuple[Outcome, list[Candidate]]:
    outcomes = list(
        zip(structures, scored_fits(screened, structures, criterion, executor), strict=True)
    )
    fitted = [(x, fit) for x, fit in outcomes if isinstance(fit, Scored)]
    failed = [
        Candidate(repr(x), x, math.inf, 0, False, why)
        for x, why in outcomes
        if isinstance(why, str)
    ]
    if not fitted:
        raise DataError(f"No candidate could be fitted. {failed[0].error}")
    fitted.sort(key=lambda pair: pair[1].score)
    candidates = [Candidate(repr(x), x, fit.score, fit.parameters, True) for x, fit in fitted]
    return fitted[0][1].outcome, candidates + failed


def _rank(
    screened: Screened,
    structures: list[Any],
    criterion: str | Data,
    executor: Executor | None,
) -> tuple[Outcome, list[Candidate]]:
    records = screened.records
    score = _criterion(criterion, records, structures)
    pool = CandidatePool(records, structures, score, executor)
    pool.enter(structures)
    pool.settle(_LEADERS)
    candidates = [
        Candidate(
            repr(x),
            x,
            pool.scores[x],
            pool.fits[x].free,
            pool.fits[x].effort is Effort.FULL,
        )
        for x in pool.ranked()
    ]
    candidates += [
        Candidate(repr(x), x, math.inf, 0, False, why) for x, why in pool.failures.items()
    ]
    return pool.winner(screened), candidates


def _criterion(
    criterion: str | Data, records: list[Data], structures: list[ModelStructure]
) -> Score:
    if not isinstance(criterion, Data):
        return penalised(2.0 if criterion == "aic" else None)
    y, u = Source.of(records, records).signals(criterion)
    layouts = [layout_of(structure, len(y), len(u)) for structure in structures]
    start = max(map(first_predictable, layouts))
    shortest = start + max(shortest_record(x) - first_predictable(x) for x in layouts)
    experiments = experiments_of([criterion], start, shortest)[0]
    is_step_test = may_be_step_test(experiments)

    def deviance(pool: CandidatePool, structure: ModelStructure, fit: GridFit) -> float:
        layout = pool.layout_of(structure)
        scaled = pool.shared.scaling.of_experiments(experiments)
        initial = pool.shared.scaling.initial if is_step_test else "estimate"
        predictor = Predictor(layout, scaled, initial, structure.offset, start, burn_in=0)
        inflation = unbiasing(predictor.values, predictor.nuisances)
        loss = predictor.errors(fit.theta, fit.whitener).loss * inflation
        return pool.deviance(loss, predictor.samples)

    return deviance
