"""F cannot hold an unstable pole, so look for one with models whose A can."""

import math

import numpy as np

from sysid.algebra.polynomials import radius, roots
from sysid.diagnostics.feedback import feedback_evidence
from sysid.pem.descent import descend
from sysid.pem.problem import RecordFit
from sysid.wnsf.arx import ArxStage

_SLOW = 0.75  # a real pole beyond this may be an unstable one in disguise
_NEARLY_REAL = 0.1  # noise splits a double real pole by about this much
_OUTSIDE = 10  # over the samples: an integrator's estimate scatters less far from 1
_STEPS, _TOLERANCE = 20, 0.1  # enough to compare two losses


def unstable_modulus(fit: RecordFit, arx: ArxStage, is_poor: bool) -> float | None:
    """The modulus of an unstable pole that the data point to, if there is one."""
    layout = fit.objective.layout
    if is_poor:
        largest = radius(arx.model(max(arx.best_order(math.log(arx.rows)), 1)).A)
        if largest > 1 + _OUTSIDE / arx.rows:
            return largest
    if layout.outputs > 1 or fit.exact or fit.objective.feasible.constrained:
        return None
    poles = np.concatenate([roots(F) for F in fit.errors.polynomials.F[0]])
    suspect = is_poor or ((poles.real > _SLOW) & (np.abs(poles.imag) < _NEARLY_REAL)).any()
    return _with_shared_poles(fit) if suspect and feedback_evidence(fit) else None


def _with_shared_poles(fit: RecordFit) -> float | None:
    """Fit ``A y = B u + C e`` of the same order, and see if it is unstable and as good."""
    own = fit.objective.excerpt()
    layout = fit.objective.layout
    whitener = fit.errors.whitener
    order = np.full((1, 1), layout.degree["F"])
    shared = own.with_layout(
        layout.changed(A=order, C=order, D=0 * order, F=0 * layout.orders["F"])
    )
    start = shared.first_errors([np.zeros(shared.layout.size)], whitener)
    start = shared.first_errors([shared.refit(start, "AB")[0]], whitener)
    errors = descend(shared, start, _STEPS, _TOLERANCE).errors
    behind = own.observations * math.log(errors.loss / own.loss(fit.theta, whitener))
    allowed = max(layout.size - shared.layout.size, 0) * math.log(own.samples)
    largest = radius(errors.polynomials.A)
    return largest if largest > 1 and behind < allowed else None
