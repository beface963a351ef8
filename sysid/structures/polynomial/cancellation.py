"""Find poles that the data cannot tell from zeros, and test the model without the two."""

import math
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtri

from sysid.algebra.layout import Entry, Layout, Term
from sysid.algebra.polynomials import Polynomials, roots
from sysid.arrays import Array
from sysid.pem.descent import descend
from sysid.pem.objective import EXACT
from sysid.pem.problem import RecordFit

_LEVEL = 1e-3  # a pole counts as cancelled unless the data reject that at this level
_NEAR = 0.25  # of a numerator's size: further from zero than this, it is not worth testing
_NEAR_IN_ERRORS = 4  # unless it is within this many of its standard errors
_CLEAR = 5.0  # critical values; short of this the Wald test may be misled by the loss's shape
_EXACT = 1e-10  # a cancellation to rounding counts, however small the noise is
_EPSILON = 1e-15  # the rank tolerance that keeps that floor
_STEPS, _TOLERANCE = 20, 0.1  # the reduced model starts close to its minimum, if it is as good


class Overlap(NamedTuple):
    """A pole, and how well the data separate it from the zeros that could cancel it."""

    pole: complex
    poles: list[Entry]
    zeros: list[Entry]
    evidence: float  # a Wald statistic over its critical value: below 1, it may be cancelled

    @property
    def is_clear(self) -> bool:
        """The data tell the pole from the zeros beyond doubt."""
        return self.evidence > _CLEAR


# The search and the warnings both ask about the final fit.
_TESTED: WeakKeyDictionary[RecordFit, list[Overlap]] = WeakKeyDictionary()


def overlaps(fit: RecordFit) -> list[Overlap]:
    """Test each pole that lies near a zero."""
    if fit not in _TESTED:
        _TESTED[fit] = _tested(fit)
    return _TESTED[fit]


def _tested(fit: RecordFit) -> list[Overlap]:
    layout, polynomials, root = fit.objective.layout, fit.errors.polynomials, fit.root
    found = []
    for denominator, table in _fractions(layout):
        size = len(table)
        poles = [entry for row in table for entry in row[:size]]
        zeros = [entry for row in table for entry in row[size:]]
        degree = max(layout.order(*entry) for entry in poles)
        letter, i, j = denominator
        P = polynomials.of(letter)[i : i + size, j : j + size, : degree + 1]
        for pole in roots(P).tolist():
            if pole.imag >= 0 and (size > 1 or _near(layout, polynomials, root, zeros, pole)):
                evidence = _wald(layout, polynomials, root, table, pole)
                found.append(Overlap(pole, poles, zeros, evidence))
    return found


def _fractions(layout: Layout) -> Iterator[tuple[Entry, list[list[Entry]]]]:
    """Each denominator's first entry, and the matrix ``[denominator numerators]`` it heads."""
    outputs, terms = range(layout.outputs), layout.terms
    for _, i, j, _, _ in layout.terms_of("F"):
        yield ("F", i, j), [[("F", i, j), ("B", i, j)]]
    for rows in [list(outputs)] if layout.couples_outputs else [[i] for i in outputs]:
        if not any(("C", i, i) in terms for i in rows):
            continue
        used = [j for j in range(layout.inputs) if any(("B", i, j) in terms for i in rows)]
        for letter, inputs in (("A", used), ("D", [])):
            if any((letter, i, i) in terms for i in rows):
                columns = [(x, j) for x in (letter, "C") for j in rows] + [("B", j) for j in inputs]
                yield (letter, rows[0], rows[0]), [[(x, i, j) for x, j in columns] for i in rows]


def _near(
    layout: Layout, polynomials: Polynomials, root: Array, zeros: list[Entry], pole: complex
) -> bool:
    for letter, i, j in zeros:
        term = layout.terms[letter, i, j]
        first = term.lags.start if letter == "B" else 0
        value = size = 0
        for coefficient in polynomials.of(letter)[i, j, first : term.lags.stop].tolist():
            value = value * pole + coefficient
            size = size + abs(coefficient)
        if abs(value) > max(_NEAR * size, _NEAR_IN_ERRORS * np.linalg.norm(root[term.place])):
            return False
    return True


def _wald(
    layout: Layout, polynomials: Polynomials, root: Array, table: list[list[Entry]], pole: complex
) -> float:
    """Test ``vᵀ M(z) = 0``, a common left factor of the table, linearised in θ, z and v."""
    size, width = len(table), len(table[0])
    M, slope = np.zeros((2, size, width), complex)
    by_theta = np.zeros((size, width, layout.size), complex)
    for c in range(width):
        letter = table[0][c][0]
        # A monic matrix shares one span of lags; each column of B has its own.
        span = [row[c] for row in table] if letter == "B" else [e for row in table for e in row]
        lags = [layout.terms[e].lags for e in span if e[0] == letter and e in layout.terms]
        first = min(x.start for x in lags) if letter == "B" else 0
        exponents = np.arange(max(x.stop for x in lags) - first)[::-1]
        powers = pole**exponents
        for r, (_, i, j) in enumerate(row[c] for row in table):
            coefficients = polynomials.of(letter)[i, j, first : first + len(powers)]
            M[r, c] = coefficients @ powers
            slope[r, c] = (coefficients * exponents)[:-1] @ powers[1:]
            if term := layout.terms.get((letter, i, j)):
                lags_here = slice(term.lags.start - first, term.lags.stop - first)
                by_theta[r, c, term.place] = powers[lags_here]
    *others, v = np.linalg.svd(M[:, :size])[0].conj().T
    free = np.array([v @ slope, *(other @ M for other in others)])
    tests = np.linalg.svd(free)[2][size:].conj()
    value = tests @ (v @ M)
    gradient = tests @ np.tensordot(v, by_theta, 1) @ root
    value, gradient = (np.concatenate([x.real, x.imag]) for x in (value, gradient))
    gradient = np.hstack([gradient, _EXACT * np.eye(len(value))])
    statistic = np.sum(np.linalg.lstsq(gradient, value, rcond=_EPSILON)[0] ** 2)
    return float(statistic / chdtri(len(tests) * (2 if pole.imag else 1), _LEVEL))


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
    errors = reduced.completed(reduced.layout.parameters(polynomials), fit.errors.whitener, "B")
    if errors is None:
        return False
    values = problem.values
    # Coloured residuals offer more to fit by chance at some frequencies than at others.
    power = fit.errors.colour.power(float(np.angle(overlap.pole)))
    chance = (layout.size - reduced.layout.size) * power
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
