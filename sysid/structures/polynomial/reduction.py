"""Decide whether a pole near a zero is redundant, by fitting the model without the two."""

import math

import numpy as np

from sysid.algebra.layout import Term
from sysid.arrays import Array
from sysid.pem.descent import descend
from sysid.pem.objective import EXACT
from sysid.pem.problem import RecordFit
from sysid.structures.polynomial.cancellation import Overlap

_STEPS, _TOLERANCE = 20, 0.1  # the reduced model starts close to its minimum, if it is as good


def is_redundant(fit: RecordFit, overlap: Overlap) -> bool:
    """Whether the model without this pole and zero is as good, by BIC.

    The Wald test only picks the suspects: it is far off where the loss is not quadratic.
    """
    problem, layout = fit.objective, fit.objective.layout
    term = layout.terms.get(overlap.poles[0])
    if overlap.is_clear or term is None or len(overlap.poles) > 1:
        return overlap.evidence < 1
    if any(problem.constraints.matrix[:, x.place].any() for x in _terms(fit, overlap)):
        return False  # what the data leave open, the user may have settled
    degree = len(_factor(overlap)) - 1
    reduced = problem.with_layout(layout.with_common_factor(term, -degree))
    if term.letter == "F" and ("B", term.row, term.column) not in reduced.layout.terms:
        return overlap.evidence < 1  # too few zeros to cancel it: is there any response at all?
    polynomials = layout.polynomials(fit.theta)
    for x in _terms(fit, overlap):
        P = polynomials.of(x.letter)[x.row, x.column]
        first = x.lags.start * (x.letter == "B")
        quotient = _quotient(fit, overlap, x)
        P[first : first + len(quotient)] = quotient
    errors = reduced.errors(reduced.layout.parameters(polynomials), fit.errors.whitener)
    if errors and reduced.layout.terms_of("B"):
        errors = reduced.errors(reduced.refit(errors, "B")[0], fit.errors.whitener)
    if errors is None:
        return False
    values = problem.values
    # Coloured residuals offer more to fit by chance at some frequencies than at others.
    chance = (layout.size - reduced.layout.size) * fit.errors.colour.power(
        float(np.angle(overlap.pole))
    )
    target = max(fit.loss * math.exp(min(chance * math.log(values) / values, 1)), EXACT * fit.exact)
    if reduced.layout.size:
        errors = descend(reduced, errors, _STEPS, _TOLERANCE, target).errors
    return errors.loss < target


def drift_of_factor(fit: RecordFit, overlap: Overlap) -> Array | None:
    """The move of θ that shifts the common factor, which nothing holds in place."""
    if len(overlap.poles) > 1:
        return None
    move = np.zeros((len(fit.theta), 1))
    ones = np.ones(len(_factor(overlap)) - 1)
    for term in _terms(fit, overlap):
        shifted = np.convolve(_quotient(fit, overlap, term), ones)[: len(term.lags)]
        move[term.place.stop - len(shifted) : term.place.stop, 0] = shifted / 2
    return move


def _terms(fit: RecordFit, overlap: Overlap) -> list[Term]:
    return [fit.objective.layout.terms[entry] for entry in overlap.poles + overlap.zeros]


def _factor(overlap: Overlap) -> list[float]:
    pole = overlap.pole
    return [1, -2 * pole.real, abs(pole) ** 2] if pole.imag else [1, -pole.real]


def _quotient(fit: RecordFit, overlap: Overlap, term: Term) -> Array:
    values = fit.theta[term.place]
    return np.polydiv(values if term.letter == "B" else np.r_[1, values], _factor(overlap))[0]
