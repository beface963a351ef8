"""The one list of checks, which says what is wrong with any fit and what to do about it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.algebra.least_squares import loss_of, row_norms
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, reference_arx
from sysid.diagnostics.excitation import Finding, poor_inputs
from sysid.diagnostics.rest import differing_levels, doubts_about_rest
from sysid.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.pem.fit import Stop
from sysid.pem.problem import Problem
from sysid.preprocess.faults.pilot import resolution_of
from sysid.preprocess.feedback import (
    Loop,
    algebraic_loops,
    contradicted_loops,
    loops,
    unexcited_loops,
)
from sysid.progress import is_overdue
from sysid.wnsf.record_arx import RecordArx

if TYPE_CHECKING:
    from sysid.estimation.solution import Solution

_NOISELESS = 1e-10  # beside such a loss, that of the high-order model is mostly rounding
_CLEAN = 2e-9  # of the loudest output's noise variance; no real sensor is that much quieter
_INVOLVED = 0.05  # an output with a smaller share in a combination is not part of it
_TOLERABLE_BIAS = 0.5  # standard errors; it takes 95 % intervals down to 92 %
_FIRST_ORDER = 3  # the coefficients that a lag with a dead time has to determine
_DEPENDENT = 0.05  # what is left of a regressor of unit size; a setpoint that moves leaves more
_LOOP_ROWS = 4000  # of the test for feedback; what needs more to show does a model little harm
_ENOUGH = 20_000  # errors; feedthrough that needs more to show is too small to matter
_FEEDTHROUGH = 30.0  # chi-squared, which a right model reaches once in twenty million fits

_REMEDIES = {
    Stop.LIMIT: "Raise max_iter, use the default solver, or try lower orders.",
    Stop.POLISH_LIMIT: "Continue it with PEM(start=model, max_iter=1000), or try lower orders.",
    Stop.STALLED: "Try lower orders, or another start with PEM.",
}


class Chosen(NamedTuple):
    """What the toolkit chose before a fit. The defaults are for a user's own fit."""

    initial: bool = False  # then the initial state is a guess, which needs checking
    structure: bool = False  # then advice about the orders would be of no use
    stability: bool = False  # unstable plants were among the candidates


def check(solution: Solution, chosen: Chosen) -> tuple[Array, list[SysidWarning]]:
    """The root of the covariance, widened where nothing is determined, and the warnings."""
    problem = solution.problem
    feedback = cache(partial(loops, problem, _LOOP_ROWS))
    # A search has already tried a chosen structure without each of its poles.
    open_ends = _poor_inputs(solution) or ([] if chosen.structure else solution.undetermined())
    root = np.hstack([solution.root, *(x.root for x in open_ends if x.root is not None)])
    if solution.minimum.exact:  # there was no noise to learn its model from
        root = np.hstack([root, solution.unknown(solution.of_noise)])
    if chosen.structure:
        open_ends = _poor_inputs(solution, _FIRST_ORDER)

    # A fault of the experiment explains whatever else is wrong with the fit.
    warnings: list[SysidWarning] = [*differing_levels(problem, solution.fits_levels)]
    warnings = warnings or _unexcited_loops(solution, feedback)
    if not warnings:
        warnings += [x.warning for x in open_ends]
        # No descent converges along a direction that the data leave open, unless it was cut short.
        if not open_ends or solution.minimum.stop is Stop.LIMIT:
            warnings += _unfinished(solution, chosen)
        warnings += [*_missed_feedthrough(solution, chosen, feedback), *_misfit(solution, chosen)]
    if warnings:
        warnings += _level_without_offset(problem) if solution.may_lack_offset else []
    if any(problem.declared):
        warnings += contradicted_loops(problem.input_names, feedback())
        warnings += algebraic_loops(problem.input_names, problem.declared, problem.input_delays)
    warnings += _clean_outputs(problem, solution.statistics.covariance)
    warnings += _short_experiments(solution)
    warnings += solution.warnings
    if chosen.initial:
        warnings += doubts_about_rest(solution.fit)
    return root, warnings


def _poor_inputs(solution: Solution, needed: int | None = None) -> list[Finding]:
    """The inputs that cannot determine their coefficients, or so many as are `needed`."""
    inputs = range(solution.problem.layout.inputs)
    by_input = [solution.of_input(j) for j in inputs]
    counts = [needed or count for _, count in by_input]
    found = poor_inputs(solution.problem, solution.arx, counts)
    masks = ((warning, np.any([by_input[j][0] for j in poor], axis=0)) for warning, poor in found)
    return [Finding(warning, solution.unknown(mask)) for warning, mask in masks]


def _unexcited_loops(solution: Solution, feedback: Callable[[], list[Loop]]) -> list[SysidWarning]:
    """A warning of inputs that a controller alone has set, making the regressors dependent."""
    is_dependent = solution.arx.model(solution.arx.order).factor.diagonal().min() < _DEPENDENT
    if solution.minimum.exact or not is_dependent:
        return []
    problem = solution.problem
    warnings: list[SysidWarning] = [*unexcited_loops(problem.input_names, feedback())]
    if warnings:  # but a sweep, or a few moves of the setpoint, leave as little to predict
        delays = np.tile(problem.input_delays, (problem.layout.outputs, 1))
        direct = [False] * problem.layout.inputs
        with suppress(DataError):
            if RecordArx(problem.experiments, delays, direct, False).shows_the_plant:
                return []
    return warnings


def _unfinished(solution: Solution, chosen: Chosen) -> list[SysidWarning]:
    if not solution.is_unfinished:
        return []
    if chosen.structure:
        message = "The last fit did not converge, so its standard errors are only rough."
        return [ConvergenceWarning(message)]
    return [*convergence(solution.minimum.stop)]


def _misfit(solution: Solution, chosen: Chosen) -> list[SysidWarning]:
    """A warning that a high-order model predicts much better, or of a cause that the kind knows."""
    problem = solution.problem
    references = [solution.arx]
    if max(problem.input_delays, default=1) > 1:
        references.append(reference_arx(problem))
    above = max(map(solution.excess, references))
    is_poor = _is_poor_fit(problem, solution.statistics.covariance, above)
    warnings = [*solution.causes_of_misfit(is_poor)]
    if chosen.stability:
        warnings = [x for x in warnings if not isinstance(x, StabilityWarning)]
    if is_poor and not any(isinstance(x, StabilityWarning | PoorFitWarning) for x in warnings):
        remedy = _advice_on_choice(problem) if chosen.structure else solution.remedy()
        message = f"The loss is {above.ratio:.3g} times that of a high-order ARX model. {remedy}"
        warnings.append(PoorFitWarning(message))
    return warnings


def _advice_on_choice(problem: Problem) -> str:
    if is_overdue():
        return "Allow more max_time."
    causes = (
        "No candidate did better, so the plant may be nonlinear, of very high order, or have "
        "changed during the record."
    )
    if sum(not x.resumed for x in problem.experiments) > 1:
        return causes + " The experiments share one offset, so check that their levels agree."
    return causes


def _missed_feedthrough(
    solution: Solution, chosen: Chosen, feedback: Callable[[], list[Loop]]
) -> Iterator[SysidWarning]:
    """A warning if the errors move with an input of the same instant, and feedback is not why."""
    problem = solution.problem
    delayed_inputs = [j for j, delay in enumerate(problem.input_delays) if delay]
    if chosen.structure or solution.minimum.exact or not delayed_inputs:
        return
    pairs = zip(problem.experiments, solution.residuals(), strict=True)
    experiment, errors = max(pairs, key=lambda pair: pair[1].size)
    changes = np.diff(experiment.u[:, -errors.shape[1] :][:, :_ENOUGH])
    errors = errors[:, 1:_ENOUGH]
    correlations = (errors / row_norms(errors)[:, None]) @ (changes / row_norms(changes)[:, None]).T
    is_seen = (correlations**2).max(axis=0) * errors.shape[1] > _FEEDTHROUGH
    for j in (j for j in delayed_inputs if is_seen[j]):
        if feedback()[j].feeds_through and not feedback()[j].feedback:
            yield PoorFitWarning(
                f"The errors move with {problem.input_names[j]!r} at the same instant, so the "
                "model lacks direct feedthrough. Give it that, by nk=0, as many zeros as poles or "
                "a grey box's linear hold, unless a controller made the input follow the outputs; "
                'then give loop="closed".'
            )


def _clean_outputs(problem: Problem, covariance: Array) -> Iterator[SysidWarning]:
    """A warning of an output without noise, which outweighs all others in a joint fit."""
    variances, directions = np.linalg.eigh(covariance)
    is_clean = variances[-1] > _NOISELESS and variances[0] < _CLEAN * variances[-1]
    if is_clean and problem.layout.couples_outputs:
        involved = np.flatnonzero(np.abs(directions[:, 0]) > _INVOLVED).tolist()
        names = ", ".join(repr(problem.output_names[i]) for i in involved)
        subject = f"A combination of {names}" if len(involved) > 1 else f"The output {names}"
        yield DataWarning(
            f"{subject} has no noise, as if it were computed and not measured. Beside noisy "
            "outputs, that makes the model and its standard errors unreliable. Leave such an "
            "output out, or fit it on its own."
        )


def _level_without_offset(problem: Problem) -> Iterator[SysidWarning]:
    """A hint that a missing offset is the cause of other warnings."""
    levels = ((np.abs(x.y.mean(axis=1)) > x.y.std(axis=1)).any() for x in problem.experiments)
    if not problem.offset and any(levels):
        yield DataWarning(
            "The output is far from zero on average, but offset=False. That may be the cause."
        )


def _short_experiments(solution: Solution) -> Iterator[SysidWarning]:
    """A warning of many experiments that end before the predictor has forgotten their start."""
    if not solution.burn_in:
        return
    fit = solution.fit
    predictor = fit.objective.predictor
    remembered = fit.errors.slowest**predictor.burn_in
    bias = remembered * len(predictor.windows) / np.sqrt(predictor.samples)
    if bias > _TOLERABLE_BIAS and not fit.exact:
        message = (
            f"The {len(predictor.windows)} experiments or stretches are short beside the model's "
            "slowest pole, so the estimates may be biased and their standard errors too small. "
            "Use longer ones, or fill brief gaps before fitting."
        )
        yield DataWarning(message)


def convergence(stop: Stop) -> Iterator[SysidWarning]:
    if stop in _REMEDIES:
        yield ConvergenceWarning(f"The fit did not converge: {stop.value}. {_REMEDIES[stop]}")


def _is_poor_fit(problem: Problem, covariance: Array, above: Excess) -> bool:
    """Whether errors of this covariance, so far `above` a high-order model's, deserve a warning."""
    is_noisy = above.is_large and loss_of(covariance) > _NOISELESS
    return is_noisy and not is_within_resolution(problem, covariance)


def is_within_resolution(problem: Problem, covariance: Array) -> bool:
    """Whether the errors are only a coarse sensor's steps, which an ARX model predicts."""
    y = np.hstack([np.where(x.mask, x.y, np.nan) for x in problem.experiments])
    steps = np.array([resolution_of(signal) for signal in y])
    return bool((np.sqrt(covariance.diagonal()) < steps / 2).all())
