"""How the pipeline fits a polynomial NARX model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, gram, loss_of
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.data.frequency import FrequencyData
from sysid.data.moves import is_lone_step, level_count
from sysid.errors import (
    DataError,
    FeedbackWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StructureError,
    SysidWarning,
)
from sysid.estimation.kind import Kind
from sysid.estimation.pipeline import onsets_of
from sysid.estimation.response_objective import ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.model.base import estimate_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Channels, Source, check_channels
from sysid.pem.colour import Colour
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.fit import Stop
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import loops
from sysid.structures.base import layout_of
from sysid.structures.narx.dynamics import OF_TERMS, NarxDynamics, disturbance
from sysid.structures.narx.grid import check_size
from sysid.structures.narx.layout import NarxLayout, narx_summary
from sysid.structures.narx.objective import RunObjective
from sysid.structures.narx.polynomial import Polynomial
from sysid.structures.narx.search import Choice, chosen
from sysid.structures.narx.solution import NarxSolution
from sysid.structures.narx.stretches import Stretches
from sysid.structures.polynomial.structures import ARMA, ARX

if TYPE_CHECKING:
    from sysid.structures.narx.structure import NARX

_CENTRE_DIGITS = 3  # of a signal's size, to which its centre is rounded for the equation's sake
_STEPS, _GAIN = 20, 5e-4  # of the last polish, and the share of the loss that a step must gain


class NarxKind(Kind):
    """The kind of `NARX`. Its layout is the least that any record must suffice for."""

    is_linear = False
    is_quick = False
    seeks_delays = True
    summary = staticmethod(narx_summary)

    def __init__(self, whole: NARX, channels: Channels) -> None:
        shape = len(channels.output_names), len(channels.input_names)
        check_size(whole, *shape)
        least = ARX(1, 1) if shape[1] else ARMA(1, 0)
        super().__init__(least, layout_of(least, *shape), Constraints.none(0))
        self._whole, self._names = whole, channels.output_names + channels.input_names

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        return self._searched(problem, scaling, may_polish=False)

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        return self._searched(problem, scaling, may_polish=True)

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        """The start's terms are kept. Any other model says nothing of which terms there are."""
        if start.model is None:
            raise StructureError("NARX chooses its terms, so its start must be a fitted model.")
        estimate = estimate_of(start.model)
        layout = estimate.parametrisation
        if not isinstance(layout, NarxLayout):
            return self._searched(problem, scaling, may_polish=True)
        check_channels("signals", layout.signals, self._names)
        choice = Choice(layout.equations(estimate.theta), layout.whitening is not None, (OF_TERMS,))
        return self._solution(problem, scaling, layout.centres, layout.sizes, choice, max_iter)

    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        raise NotImplementedError("A stored polynomial holds its own.")

    def model(self, estimate: Estimate, source: Source) -> NonlinearModel:
        return NonlinearModel(self._whole, estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        return NarxDynamics(estimate)

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        raise StructureError("A frequency response is linear. Fit Continuous, SS or OE to it.")

    def _searched(self, problem: Problem, scaling: Scaling, may_polish: bool) -> Solution:
        signals = _joined(scaling.originals)
        sizes, means = signals.std(axis=1), signals.mean(axis=1)
        # Powers of a signal far from zero are nearly dependent. Any other stays as it is.
        places = _CENTRE_DIGITS - 1 - np.floor(np.log10(sizes)).astype(int)
        centres = np.where(np.abs(means) > sizes, [*map(round, means.tolist(), places.tolist())], 0)
        excerpt = problem.excerpt()
        lengths = (x.y.shape[1] for x in excerpt.experiments)
        heads = [x.part(samples=slice(n)) for x, n in zip(scaling.originals, lengths, strict=False)]
        is_closed = [x.is_closed for x in loops(excerpt)]
        onsets = [x.lag for x in onsets_of(excerpt)] if is_closed else []
        structure = self._whole
        # After one step, no stretch is left on which to test a curve.
        if problem.layout.inputs and is_lone_step(excerpt.experiments):
            structure = replace(structure, degree=structure.degree or 1)
        choice = chosen(structure, _scaled(heads, centres, sizes), is_closed, onsets, may_polish)
        solution = self._solution(problem, scaling, centres, sizes, choice, MAX_STEPS)
        warnings = tuple(_doubts(choice, solution, is_closed))
        return replace(solution, starts=choice.candidates * may_polish, warnings=warnings)

    def _solution(
        self,
        problem: Problem,
        scaling: Scaling,
        centres: Array,
        sizes: Array,
        choice: Choice,
        max_iter: int,
    ) -> NarxSolution:
        terms, experiments = choice.equations.terms, scaling.originals
        stretches = Stretches.of(_scaled(experiments, centres, sizes), terms.reach)
        objective = RunObjective(terms, stretches, choice.is_polished)
        start = objective.at(choice.equations.coefficients)
        fit = descend(objective, start, min(max_iter, _STEPS), _GAIN * objective.values)
        if max_iter > _STEPS:  # it is as good as the folds showed that it would be, or better
            fit = replace(fit, stop=Stop.CONVERGED.unless_exact(fit.errors))
        signals, p = _joined(experiments), problem.layout.outputs
        ranges = np.array([signals.min(axis=1), signals.max(axis=1)])
        layout = NarxLayout(
            terms, self._names, centres, sizes, signals.mean(axis=1), ranges, np.eye(p), None
        )
        own = Polynomial(layout, fit.theta * layout.units)
        long_enough = [x for x in experiments if x.y.shape[1] > terms.reach + 1]
        errors = [(x.y - own.predicted(x, 1)) * x.mask for x in long_enough]
        layout = replace(layout, equation_noise=_covariance(errors, long_enough, terms.reach))
        if problem.layout.inputs and not fit.exact:
            whitening, others = _of_simulation(own, long_enough)
            if loss_of(_covariance(others, long_enough, terms.reach)) < loss_of(
                layout.equation_noise
            ):
                layout, errors = replace(layout, whitening=whitening), others
        kept = [x for x in problem.experiments if x.y.shape[1] > terms.reach + 1]
        problem = replace(problem, experiments=kept)
        return NarxSolution(
            minimum=fit,
            records=problem,
            layout=layout,
            errors=errors,
            remarks=choice.notes,
            scaling=scaling,
            arx=problem.arx(),
            starts=1,
        )


def _doubts(
    choice: Choice, solution: NarxSolution, is_closed: Sequence[bool]
) -> Iterator[SysidWarning]:
    if choice.is_needless:
        yield PoorFitWarning(
            "A linear model does as well here. Use identify, which may find a far better one."
        )
    if choice.equations.terms.degree <= 1:
        return
    inputs = _joined(solution.scaling.originals)[solution.layout.outputs :]
    for name, u in zip(solution.problem.input_names, inputs, strict=True):
        if level_count(u) <= 2:
            yield IdentifiabilityWarning(
                f"The input {name!r} dwells at only two levels, so the response to any other is a "
                "guess. If you will use others, record a test that visits them."
            )
    if any(is_closed) and solution.statistics.are_coloured:
        yield FeedbackWarning(
            "The loop was closed and the equation's errors are coloured, which biases it. Raise "
            "lags, or compare its linearisation with the model from identify."
        )


def _joined(experiments: Sequence[Experiment]) -> Array:
    return np.hstack([np.vstack([x.y, x.u]) for x in experiments])


def _scaled(experiments: Sequence[Experiment], centres: Array, sizes: Array) -> list[Experiment]:
    scaled = (
        np.split((np.vstack([x.y, x.u]) - centres[:, None]) / sizes[:, None], [len(x.y)])
        for x in experiments
    )
    return [x._replace(y=y, u=u) for x, (y, u) in zip(experiments, scaled, strict=True)]


def _covariance(errors: Sequence[Array], experiments: Sequence[Experiment], reach: int) -> Array:
    counts = np.maximum(sum(x.mask[:, reach:].sum(axis=1) for x in experiments), 1)
    return np.asarray(gram(np.hstack(errors)) / np.sqrt(np.outer(counts, counts)))


def _of_simulation(own: Polynomial, experiments: Sequence[Experiment]) -> tuple[Array, list[Array]]:
    """The autoregression of the simulation's errors, and what it leaves of them."""
    reach, sizes = own.reach, own.layout.sizes[: own.layout.outputs, None]
    errors = [
        np.where(x.mask, x.y - own.run(x.y, x.u, reach), np.nan)[:, reach:] for x in experiments
    ]
    closed_up = [np.nan_to_num(x[:, ~np.isnan(x).all(axis=0)]) / sizes for x in errors]
    colour = Colour(
        closed_up, float(np.mean(np.hstack(closed_up) ** 2)) + NEGLIGIBLE_VARIANCE, True
    )
    whitening = colour.models.model(max(colour.order, 1)).A * (sizes / sizes.T)[..., None]
    noise = disturbance(whitening, np.diag(sizes[:, 0] ** 2))
    left = []
    for x in errors:
        with suppress(DataError):  # too few errors to predict the next
            x = x - noise.predictions(x, x[:0], 1)
        left.append(np.pad(np.nan_to_num(x), [(0, 0), (reach, 0)]))
    return whitening, left
