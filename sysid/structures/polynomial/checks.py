"""The checks that only a polynomial model needs: for what is undetermined, or unstable.

F cannot hold an unstable pole, so one is looked for with models whose A can.
"""

import math
from collections.abc import Iterator

import numpy as np

from sysid.algebra.polynomials import integrates, radius, roots, time_constant
from sysid.diagnostics.excitation import Finding
from sysid.diagnostics.feedback import feedback_evidence
from sysid.errors import IdentifiabilityWarning, StabilityWarning, SysidWarning
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.problem import RecordFit
from sysid.structures.polynomial.cancellation import drift_of_factor, is_redundant, overlaps
from sysid.wnsf.arx import ArxStage

_LISTED = 8  # names in one message
_SLOW = 0.75  # a real pole beyond this may be an unstable one in disguise
_NEARLY_REAL = 0.1  # noise splits a double real pole by about this much
_IMPOSED = 1e-12  # no move changes F(1) by more, if a constraint holds it
_STEPS, _TOLERANCE = 20, 0.1  # enough to compare two losses


def undetermined(fit: RecordFit) -> list[Finding]:
    """The poles that zeros cancel or, if there are none, the coefficients that are left open."""
    return [*_cancellation(fit)] or [*_undetermined(fit)]


def _cancellation(fit: RecordFit) -> Iterator[Finding]:
    layout, reported = fit.objective.layout, set()
    for overlap in sorted(overlaps(fit), key=lambda overlap: overlap.evidence):
        first, pole = overlap.poles[0], overlap.pole
        if first in reported or (fit.exact and first[0] != "F") or not is_redundant(fit, overlap):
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
        move, basis = drift_of_factor(fit, overlap), fit.objective.basis
        if move is not None:  # as far as the constraints allow
            move = basis @ np.linalg.lstsq(basis, move, rcond=None)[0] if basis.size else None
        yield Finding(IdentifiabilityWarning(message), move)


def _undetermined(fit: RecordFit) -> Iterator[Finding]:
    layout = fit.objective.layout
    errors = np.linalg.norm(fit.root, axis=1)
    names = [
        layout.names[k]
        for term in layout.terms_of("ABF" if fit.exact or layout.free_noise else "ABCDF")
        for k in range(term.place.start, term.place.stop)
        if errors[k] > 1 and errors[k] > np.abs(fit.theta[term.place]).max()
    ]
    if names:
        listed = ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")
        message = (
            f"The data do not determine {listed}: the orders are not identifiable, or the input "
            "excites too little (in closed loop, the setpoint must move). Lower the orders, or "
            "record a richer experiment."
        )
        yield Finding(IdentifiabilityWarning(message))


def instability(fit: RecordFit, arx: ArxStage, is_poor: bool) -> Iterator[SysidWarning]:
    """A warning if F cannot hold the plant, because that is unstable or too slow."""
    layout, feasible, F = fit.objective.layout, fit.objective.feasible, fit.errors.polynomials.F
    if layout.degree["A"] or not layout.degree["F"]:
        return
    remedy = "A plant with its own noise model must be stable: use ARMAX, which may be unstable"
    if modulus := _unstable_modulus(fit, arx, is_poor):
        message = f"The plant seems unstable, with a pole of modulus {modulus:.3g}. {remedy}."
        yield StabilityWarning(message)
        return
    if fit.exact or not feasible.is_at_bound(fit.errors.slowest):
        return
    for _, i, j, _, place in layout.terms_of("F"):
        is_held = (np.abs(feasible.basis[place].sum(axis=0)) < _IMPOSED).all()
        if (is_held and integrates(F[i, j])) or not feasible.is_at_bound(radius(F[i, j])):
            continue
        name = f"F{layout.suffix(('F', i, j))}"
        if fit.objective.radius < 1:
            message = (
                f"The record is too short to determine the slowest pole of {name}, which was held "
                "at a time constant of half the record. Record for longer, lower nf, or fit with "
                "constraints=[Integrator()] if the plant integrates."
            )
            yield IdentifiabilityWarning(message)
        elif (1 - radius(F[i, j])) * fit.objective.samples < thresholds.ON_CIRCLE:
            message = (
                f"{name} has a pole on the unit circle, so the plant may be unstable. {remedy}, "
                "or fit with constraints=[Integrator()] if it integrates."
            )
            yield StabilityWarning(message)


def _unstable_modulus(fit: RecordFit, arx: ArxStage, is_poor: bool) -> float | None:
    """The modulus of an unstable pole that the data point to, if there is one."""
    layout = fit.objective.layout
    if is_poor and len(arx.unstable_poles):
        return float(np.abs(arx.unstable_poles).max())
    if layout.outputs > 1 or fit.exact or fit.objective.feasible.constrained:
        return None
    poles = np.concatenate([roots(F) for F in fit.errors.polynomials.F[0]])
    suspect = is_poor or ((poles.real > _SLOW) & (np.abs(poles.imag) < _NEARLY_REAL)).any()
    return _with_shared_poles(fit) if suspect and feedback_evidence(fit) else None


def _with_shared_poles(fit: RecordFit) -> float | None:
    """Fit ``A y = B u + C e`` of the same order, and see if it is unstable and as good."""
    own = fit.objective.excerpt(time_constant(fit.errors.slowest))
    layout = fit.objective.layout
    whitener = fit.errors.whitener
    order = np.full((1, 1), layout.degree["F"])
    armax = layout.changed(A=order, C=order, D=0 * order, F=0 * layout.orders["F"])
    shared = own.with_layout(armax)
    start = shared.first_errors([np.zeros(shared.layout.size)], whitener)
    start = shared.first_errors([shared.refit(start, "AB")[0]], whitener)
    errors = descend(shared, start, _STEPS, _TOLERANCE).errors
    behind = own.observations * math.log(errors.loss / own.loss(fit.theta, whitener))
    allowed = max(layout.size - shared.layout.size, 0) * math.log(own.samples)
    largest = radius(errors.polynomials.A)
    return largest if largest > 1 and behind < allowed else None
