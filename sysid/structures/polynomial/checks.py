"""What the data leave undetermined, and why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.diagnostics.excitation import poor_inputs
from sysid.errors import IdentifiabilityWarning
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.problem import RecordFit
from sysid.structures.polynomial.cancellation import overlaps
from sysid.structures.polynomial.reduction import drift_of_factor, is_redundant
from sysid.wnsf.arx import ArxStage

_LISTED = 8  # names in one message


class Finding(NamedTuple):
    warning: IdentifiabilityWarning
    spread: Array | None = None  # columns to add to the root of the covariance


def examine(fit: RecordFit, arx: ArxStage) -> tuple[Array, list[IdentifiabilityWarning]]:
    """The root of the covariance, widened where nothing is determined, and the deepest causes."""
    layout = fit.objective.layout
    coefficients = (layout.orders["B"] + layout.orders["F"]).max(axis=0).tolist()
    findings = [
        Finding(warning, _unknown(_of_inputs(layout, inputs)))
        for warning, inputs in poor_inputs(fit.objective, arx, coefficients)
    ]
    findings = findings or [*_cancellation(fit)] or [*_undetermined(fit)]
    spreads = [finding.spread for finding in findings if finding.spread is not None]
    if fit.exact:  # there was no noise to learn its model from
        spreads.append(_unknown(layout.mask("CD")))
    basis = fit.objective.feasible.basis
    allowed = [basis @ np.linalg.lstsq(basis, x, rcond=None)[0] for x in spreads if basis.size]
    return np.hstack([fit.root, *allowed]), [finding.warning for finding in findings]


def _unknown(mask: Array) -> Array:
    return UNDETERMINED * np.eye(len(mask))[:, mask]


def _of_inputs(layout: Layout, inputs: list[int]) -> Array:
    mask = np.zeros(layout.size, bool)
    for term in layout.terms_of("BF"):
        mask[term.place] = term.column in inputs
    return mask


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
        yield Finding(IdentifiabilityWarning(message), drift_of_factor(fit, overlap))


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
