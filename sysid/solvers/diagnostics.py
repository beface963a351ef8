"""Say what is wrong with a fit, and widen its covariance where the data determine nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.algebra.arx import ArxStage
from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import integrates, radius
from sysid.arrays import Array
from sysid.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    SysidWarning,
)
from sysid.solvers.fit import UNDETERMINED, Fit
from sysid.solvers.instability import unstable_modulus
from sysid.solvers.spare import drift_of_factor, is_spare

_POOR_RATIO, _POOR_DEVIATIONS = 1.25, 5.0
_UNEXCITED = 1e-11  # of the strongest direction in an input's covariance


class Finding(NamedTuple):
    warning: SysidWarning | None
    spread: Array | None = None  # columns to add to the root of the covariance


def diagnose(fit: Fit, arx: ArxStage) -> tuple[Array, list[SysidWarning]]:
    """The root of the covariance to report, and the warnings."""
    findings = [*_excitation(fit, arx)] or [*_cancellation(fit)] or [*_undetermined(fit)]
    if not findings:  # no descent converges along a direction that the data leave open
        findings += _convergence(fit)
    findings += _instability(fit, arx)
    if not any(isinstance(finding.warning, StabilityWarning) for finding in findings):
        findings += _poor_fit(fit, arx)
    findings += _short_experiments(fit)
    if fit.exact:
        findings.append(Finding(None, _unknown(fit.problem.layout.mask("CD"))))
    basis, root = fit.problem.space.basis, fit.root
    for _, spread in findings:
        if spread is not None and basis.size:
            root = np.hstack([root, basis @ np.linalg.lstsq(basis, spread, rcond=None)[0]])
    return root, [finding.warning for finding in findings if finding.warning]


def _unknown(mask: Array) -> Array:
    return UNDETERMINED * np.eye(len(mask))[:, mask]


def _of_inputs(layout: Layout, inputs: list[int]) -> Array:
    mask = np.zeros(layout.size, bool)
    for term in layout.terms_of("BF"):
        mask[term.place] = term.column in inputs
    return mask


def _excitation(fit: Fit, arx: ArxStage) -> Iterator[Finding]:
    """Inputs with too few frequencies in them, and inputs that copy each other."""
    layout, names = fit.problem.layout, fit.problem.input_names
    used = sorted({term.column for term in layout.terms_of("B")})
    for j in used:
        needed = max(
            layout.order("B", i, j) + layout.order("F", i, j) for i in range(layout.outputs)
        )
        lags = slice(layout.outputs + j, None, arx.channels)
        covariance = arx.R[lags, lags][:64, :64]
        if (
            arx.rows < 2 * len(covariance)
            or len(covariance) < needed
            or _is_regular(covariance[:needed, :needed])
        ):
            continue
        values = np.linalg.eigvalsh(covariance)
        rank = np.count_nonzero(values > _UNEXCITED * values[-1])
        # A step before the window shows no variation there, yet it excites every order.
        if values[-1] > _UNEXCITED and rank < needed:
            message = (
                f"The input {names[j]!r} excites too little: it can determine {rank} "
                f"coefficient(s), and these orders have {needed}. Use an input with more "
                "frequencies, such as a random binary signal, or lower the orders."
            )
            yield Finding(IdentifiabilityWarning(message), _unknown(_of_inputs(layout, [j])))
    if len(used) > 1:
        products = np.asarray(sum(e.u @ e.u.T for e in fit.problem.experiments))
        values, vectors = np.linalg.eigh(products[np.ix_(used, used)])
        involved = np.linalg.norm(vectors[:, values < _UNEXCITED * values[-1]], axis=1) > 1e-3
        if copies := [j for j, is_copy in zip(used, involved, strict=True) if is_copy]:
            message = (
                f"The inputs {' and '.join(repr(names[j]) for j in copies)} are identical or "
                "linearly dependent, so their effects cannot be told apart. Leave one out, or "
                "record an experiment in which they move independently."
            )
            yield Finding(IdentifiabilityWarning(message), _unknown(_of_inputs(layout, copies)))


def _is_regular(covariance: Array) -> bool:
    return bool(np.linalg.eigvalsh(covariance)[0] > 1e-6)


def _cancellation(fit: Fit) -> Iterator[Finding]:
    layout, reported = fit.problem.layout, set()
    for overlap in sorted(fit.overlaps, key=lambda overlap: overlap.evidence):
        first, pole = overlap.poles[0], overlap.pole
        if first in reported or (fit.exact and first[0] != "F") or not is_spare(fit, overlap):
            continue
        reported.add(first)
        name = first[0] + (layout.suffix(first) if len(overlap.poles) == 1 else "")
        orders = ", ".join(sorted({f"n{x.lower()}" for x, _, _ in overlap.poles + overlap.zeros}))
        where = f"{pole.real:.3g}" + (f" ± {pole.imag:.3g}j" if pole.imag else "")
        message = (
            f"Poles and zeros nearly cancel: the data cannot tell the pole of {name} at {where} "
            f"from a zero, so these orders are not identifiable. Lower the orders ({orders}), "
            "or record more data."
        )
        yield Finding(IdentifiabilityWarning(message), drift_of_factor(fit, overlap))


def _undetermined(fit: Fit) -> Iterator[Finding]:
    layout, errors = fit.problem.layout, np.linalg.norm(fit.root, axis=1)
    names = [
        layout.names[k]
        for term in layout.terms_of("ABF" if fit.exact or layout.free_noise else "ABCDF")
        for k in range(term.place.start, term.place.stop)
        if errors[k] > 1 and errors[k] > np.abs(fit.theta[term.place]).max()
    ]
    if names:
        listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        message = (
            f"The data do not determine {listed}: the orders are not identifiable, or the input "
            "excites too little (in closed loop, the setpoint must move). Lower the orders, or "
            "record a richer experiment."
        )
        yield Finding(IdentifiabilityWarning(message))


def _short_experiments(fit: Fit) -> Iterator[Finding]:
    """Many experiments that are over before the predictor has forgotten their start."""
    predictor = fit.problem.predictor
    bias = fit.errors.slowest**predictor.burn_in * len(predictor.windows) / predictor.samples**0.5
    if predictor.burn_in and bias > 0.5 and not fit.exact:
        message = (
            f"The {len(predictor.windows)} experiments or stretches are short beside the model's "
            "slowest pole, so the estimates may be biased and their standard errors too small. "
            "Use longer ones, or fill brief gaps before fitting."
        )
        yield Finding(DataWarning(message))


def _convergence(fit: Fit) -> Iterator[Finding]:
    if not fit.descent.stop.is_solution:
        message = (
            f"The fit did not converge: {fit.descent.stop.value}. Raise max_iter, use the "
            "default solver, or try lower orders."
        )
        yield Finding(ConvergenceWarning(message))


def _instability(fit: Fit, arx: ArxStage) -> Iterator[Finding]:
    layout, space, F = fit.problem.layout, fit.problem.space, fit.errors.polynomials.F
    if layout.degree["A"] or not layout.degree["F"]:
        return
    remedy = "A plant with its own noise model must be stable: use ARMAX, which may be unstable"
    if modulus := unstable_modulus(fit, arx, _is_poor(fit, arx)):
        message = f"The plant seems unstable, with a pole of modulus {modulus:.3g}. {remedy}."
        yield Finding(StabilityWarning(message))
        return
    if fit.exact or not space.is_at_edge(fit.errors.slowest):
        return
    for _, i, j, _, place in layout.terms_of("F"):
        imposed = integrates(F[i, j]) and (np.abs(space.basis[place].sum(axis=0)) < 1e-12).all()
        if imposed or not space.is_at_edge(radius(F[i, j])):
            continue
        name = f"F{layout.suffix(('F', i, j))}"
        if fit.problem.radius < 1:
            message = (
                f"The record is too short to determine the slowest pole of {name}, which was held "
                "at a time constant of half the record. Record for longer, lower nf, or add "
                "Integrator() if the plant integrates."
            )
            yield Finding(IdentifiabilityWarning(message))
        elif (1 - radius(F[i, j])) * fit.problem.samples < 0.3:
            message = (
                f"{name} has a pole on the unit circle, so the plant may be unstable. {remedy}, "
                "or add Integrator() if it integrates."
            )
            yield Finding(StabilityWarning(message))


def _is_poor(fit: Fit, arx: ArxStage, whitened: bool | None = None) -> bool:
    excess = fit.excess(arx, not fit.has_noise_model if whitened is None else whitened)
    return fit.loss > 1e-10 and excess.ratio > _POOR_RATIO and excess.deviations > _POOR_DEVIATIONS


def _poor_fit(fit: Fit, arx: ArxStage) -> Iterator[Finding]:
    if not _is_poor(fit, arx):
        return
    if fit.problem.layout.inputs and _is_poor(fit, arx, whitened=True):
        remedy = (
            "Check the delay with estimate_delay, or raise the orders. Under feedback the noise "
            "model must be right too (BJ, SemiParametric), and an unstable plant needs ARMAX."
        )
    else:
        remedy = "The residuals are coloured: raise the orders of the noise model."
    ratio = fit.excess(arx, whitened=False).ratio
    message = f"The loss is {ratio:.3g} times that of a high-order ARX model. {remedy}"
    yield Finding(PoorFitWarning(message))
