"""Say what is wrong with a fit, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.algebra.polynomials import integrates, radius
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess
from sysid.diagnostics.levels import differing_levels
from sysid.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.pem.fit import Stop
from sysid.pem.problem import Problem, RecordFit
from sysid.preprocess.faults.pilot import resolution_of
from sysid.structures.polynomial.checks import examine
from sysid.structures.polynomial.instability import unstable_modulus
from sysid.wnsf.arx import ArxStage

_POOR_RATIO = 1.25  # of the high-order loss; less is a flaw that few designs would notice
_POOR_DEVIATIONS = 5.0  # and chance never explains this much
_NOISELESS = 1e-10  # beside such a loss, that of the high-order model is mostly rounding
_CLEAN = 2e-9  # of the loudest output's noise variance; no real sensor is that much quieter
_INVOLVED = 0.05  # an output with a smaller share in a combination is not part of it
_TOLERABLE_BIAS = 0.5  # standard errors; it takes 95 % intervals down to 92 %
_IMPOSED = 1e-12  # no move changes F(1) by more, if a constraint holds it
_ON_CIRCLE = 0.3  # time constants in the whole record: it shows no decay of such a pole

_REMEDIES = {
    Stop.LIMIT: "Raise max_iter, use the default solver, or try lower orders.",
    Stop.POLISH_LIMIT: "Continue it with PEM(start=model, max_iter=1000), or try lower orders.",
    Stop.STALLED: "Try lower orders, or another start with PEM.",
}


def diagnose(fit: RecordFit, arx: ArxStage) -> tuple[Array, list[SysidWarning]]:
    """The root of the covariance to report, and the warnings."""
    root, undetermined = examine(fit, arx)
    is_poor = _is_poor(fit, arx)
    # No descent converges along a direction that the data leave open.
    warnings = [*(undetermined or convergence(fit.stop)), *_instability(fit, arx, is_poor)]
    if is_poor and not any(isinstance(warning, StabilityWarning) for warning in warnings):
        warnings += _poor_fit(fit, arx)
    warnings += level_without_offset(fit.objective) if warnings else []
    if fit.objective.layout.couples_outputs:
        warnings += clean_outputs(fit.objective, fit.errors.covariance)
    return root, [*warnings, *short_experiments(fit), *differing_levels(fit.objective)]


def clean_outputs(problem: Problem, covariance: Array) -> Iterator[SysidWarning]:
    """An output without noise outweighs all others in a joint fit, which then neglects them."""
    variances, directions = np.linalg.eigh(covariance)
    if variances[-1] > _NOISELESS and variances[0] < _CLEAN * variances[-1]:
        involved = np.flatnonzero(np.abs(directions[:, 0]) > _INVOLVED).tolist()
        names = ", ".join(repr(problem.output_names[i]) for i in involved)
        subject = f"A combination of {names}" if len(involved) > 1 else f"The output {names}"
        yield DataWarning(
            f"{subject} has no noise, as if it were computed and not measured. Beside noisy "
            "outputs, that makes the model and its standard errors unreliable. Leave such an "
            "output out, or fit it on its own."
        )


def level_without_offset(problem: Problem) -> Iterator[SysidWarning]:
    """A likely cause of other warnings."""
    levels = ((np.abs(x.y.mean(axis=1)) > x.y.std(axis=1)).any() for x in problem.experiments)
    if not problem.offset and any(levels):
        yield DataWarning(
            "The output is far from zero on average, but offset=False. That may be the cause."
        )


def short_experiments(fit: RecordFit) -> Iterator[SysidWarning]:
    """Many experiments that are over before the predictor has forgotten their start."""
    predictor = fit.objective.predictor
    bias = (
        fit.errors.slowest**predictor.burn_in * len(predictor.windows) / np.sqrt(predictor.samples)
    )
    if predictor.burn_in and bias > _TOLERABLE_BIAS and not fit.exact:
        message = (
            f"The {len(predictor.windows)} experiments or stretches are short beside the model's "
            "slowest pole, so the estimates may be biased and their standard errors too small. "
            "Use longer ones, or fill brief gaps before fitting."
        )
        yield DataWarning(message)


def convergence(stop: Stop) -> Iterator[SysidWarning]:
    if stop in _REMEDIES:
        yield ConvergenceWarning(f"The fit did not converge: {stop.value}. {_REMEDIES[stop]}")


def _instability(fit: RecordFit, arx: ArxStage, is_poor: bool) -> Iterator[SysidWarning]:
    layout, feasible, F = fit.objective.layout, fit.objective.feasible, fit.errors.polynomials.F
    if layout.degree["A"] or not layout.degree["F"]:
        return
    remedy = "A plant with its own noise model must be stable: use ARMAX, which may be unstable"
    if modulus := unstable_modulus(fit, arx, is_poor):
        message = f"The plant seems unstable, with a pole of modulus {modulus:.3g}. {remedy}."
        yield StabilityWarning(message)
        return
    if fit.exact or not feasible.is_at_edge(fit.errors.slowest):
        return
    for _, i, j, _, place in layout.terms_of("F"):
        imposed = (
            integrates(F[i, j]) and (np.abs(feasible.basis[place].sum(axis=0)) < _IMPOSED).all()
        )
        if imposed or not feasible.is_at_edge(radius(F[i, j])):
            continue
        name = f"F{layout.suffix(('F', i, j))}"
        if fit.objective.radius < 1:
            message = (
                f"The record is too short to determine the slowest pole of {name}, which was held "
                "at a time constant of half the record. Record for longer, lower nf, or fit with "
                "constraints=[Integrator()] if the plant integrates."
            )
            yield IdentifiabilityWarning(message)
        elif (1 - radius(F[i, j])) * fit.objective.samples < _ON_CIRCLE:
            message = (
                f"{name} has a pole on the unit circle, so the plant may be unstable. {remedy}, "
                "or fit with constraints=[Integrator()] if it integrates."
            )
            yield StabilityWarning(message)


def _is_poor(fit: RecordFit, arx: ArxStage, whitened: bool = False) -> bool:
    """Without a noise model, the residuals are always whitened first."""
    above = excess(fit, arx, whitened or not fit.objective.layout.has_noise_model)
    return is_poor_fit(fit.objective, fit.errors.covariance, above)


def is_poor_fit(problem: Problem, covariance: Array, above: Excess) -> bool:
    """For errors of this covariance, which lie so far `above` a high-order model's."""
    is_worse = above.ratio > _POOR_RATIO and above.deviations > _POOR_DEVIATIONS
    is_noisy = is_worse and loss_of(covariance) > _NOISELESS
    return is_noisy and not _is_within_resolution(problem, covariance)


def _is_within_resolution(problem: Problem, covariance: Array) -> bool:
    """The errors are a coarse sensor's own steps, which an ARX model predicts while it rests."""
    y = np.hstack([np.where(x.mask, x.y, np.nan) for x in problem.experiments])
    steps = np.array([resolution_of(signal) for signal in y])
    return bool((np.sqrt(covariance.diagonal()) < steps / 2).all())


def _poor_fit(fit: RecordFit, arx: ArxStage) -> Iterator[SysidWarning]:
    if fit.objective.layout.inputs and _is_poor(fit, arx, whitened=True):
        remedy = (
            "Check the delay with estimate_delay, or raise the orders. Under feedback the noise "
            "model must be right too (BJ, SemiParametric), and an unstable plant needs ARMAX."
        )
    else:
        remedy = "The residuals are coloured: raise the orders of the noise model."
    ratio = excess(fit, arx, whitened=False).ratio
    message = f"The loss is {ratio:.3g} times that of a high-order ARX model. {remedy}"
    yield PoorFitWarning(message)
