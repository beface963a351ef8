"""What the data leave undetermined in a polynomial model, and why."""

from collections.abc import Iterator

import numpy as np

from sysid.diagnostics.excitation import Finding
from sysid.errors import IdentifiabilityWarning
from sysid.pem.problem import RecordFit
from sysid.structures.polynomial.cancellation import drift_of_factor, is_redundant, overlaps

_LISTED = 8  # names in one message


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
