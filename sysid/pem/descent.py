"""Gauss-Newton descent on the prediction errors, among the stable predictors."""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import regress, whitener_of
from sysid.algebra.polynomials import roots
from sysid.arrays import Array
from sysid.pem.predictor import PredictionErrors
from sysid.pem.sensitivity import Regression
from sysid.problem import Problem

EXACT = 1e-13
"""A loss this small, on signals of unit size, means a record without noise."""

MAX_STEPS = 200

_HALVINGS = 4
_LONG = 100_000  # below this many samples, another step costs too little to save


class Stop(Enum):
    CONVERGED = "converged"
    EXACT = "the model fits the record exactly"
    STALLED = "no step lowers the loss"
    LIMIT = "max_iter reached"
    STEPS_DONE = "max_iter weighted steps taken"

    def unless_exact(self, errors: PredictionErrors) -> "Stop":
        return Stop.EXACT if errors.loss < EXACT else self

    @property
    def is_solution(self) -> bool:
        return self not in (Stop.LIMIT, Stop.STALLED)


class Descent(NamedTuple):
    errors: PredictionErrors
    steps: int
    stop: Stop
    factor: Array | None = None  # of the regression at `errors`, or a negligible step before


def descend(
    problem: Problem,
    errors: PredictionErrors,
    max_iter: int,
    tol: float = 2e-3,
    target: float = np.inf,
) -> Descent:
    """Minimise the loss from `errors`.

    Stops when the next step promises to gain less than `tol` in chi-squared, which is the step's
    squared length in standard errors. Gives up when the loss is not heading below `target`.
    """
    values, length = problem.predictor.samples * problem.layout.outputs, 1.0
    for steps in range(1, max_iter + 1):
        factor = Regression(problem.predictor, errors).factor()
        basis = _free_directions(problem, errors, factor)
        J, e = factor[:-1, :-1] @ basis, factor[:-1, -1]
        beta = regress(J.T, e)
        explained = J @ beta
        promise = explained @ explained / errors.loss
        if promise < tol:
            errors = _lower(problem, errors, basis @ beta) or errors
            return Descent(errors, steps, Stop.CONVERGED.unless_exact(errors), factor)
        better, length = _line_search(problem, errors, basis @ beta, min(2 * length, 1))
        better = better or _damped_search(problem, errors, J, e, basis)
        if better is None:
            stop = Stop.CONVERGED if promise < 1 else Stop.STALLED
            return Descent(errors, steps - 1, stop.unless_exact(errors), factor)
        gain, errors = values * (1 - better.loss / errors.loss), better
        # A step that kept its promise leaves about parameters / samples of it for the next.
        left = promise * ((1 - gain / promise) ** 2 + 10 * len(beta) / values)
        settled = left < tol * min(values / _LONG, 1)
        if errors.loss < EXACT and gain < values / 2:
            return Descent(errors, steps, Stop.EXACT)
        if promise < 1 and (settled or gain < tol / 4):
            return Descent(errors, steps, Stop.CONVERGED, factor if settled else None)
        if steps > 3 and errors.loss * (1 - max(gain, promise) / values) ** 8 > target:
            return Descent(errors, steps, Stop.LIMIT)
    return Descent(errors, max_iter, Stop.LIMIT.unless_exact(errors))


def refit(problem: Problem, errors: PredictionErrors, letters: str) -> tuple[Array, float]:
    """Solve for polynomials that the errors are linear in. Returns θ and its squared error."""
    theta, mask = errors.theta.copy(), problem.layout.mask(letters)
    factor = Regression(problem.predictor, errors, letters).factor()
    basis = problem.feasible.directions(letters)
    step = basis @ regress((factor[:, :-1] @ basis).T, factor[:, -1])
    theta[mask] += step
    left = factor[:, -1] - factor[:, :-1] @ step
    return theta, float(left @ left)


def _lower(problem: Problem, errors: PredictionErrors, step: Array) -> PredictionErrors | None:
    trial = problem.errors(errors.theta + step, whitener_of(errors.covariance), clip=True)
    return trial if trial and trial.loss < errors.loss else None


def _line_search(
    problem: Problem, errors: PredictionErrors, step: Array, length: float
) -> tuple[PredictionErrors | None, float]:
    for _ in range(_HALVINGS):
        if better := _lower(problem, errors, length * step):
            return better, length
        length /= 3
    return None, 0.1


def _damped_search(
    problem: Problem, errors: PredictionErrors, J: Array, e: Array, basis: Array
) -> PredictionErrors | None:
    """Levenberg-Marquardt steps, for where the Gauss-Newton direction is useless."""
    norms = np.linalg.norm(J, axis=0) + 1e-300
    left, values, right = np.linalg.svd(J / norms, full_matrices=False)
    damping = 10 * max(values[-1], 1e-10) ** 2
    while damping < 1e3:
        beta = (values / (values**2 + damping) * (e @ left)) @ right / norms
        if better := _lower(problem, errors, basis @ beta):
            return better
        damping *= 30
    return None


def _free_directions(problem: Problem, errors: PredictionErrors, factor: Array) -> Array:
    """The directions that keep the constraints, and push no root through the unit circle."""
    basis = problem.feasible.basis
    if not problem.feasible.is_at_edge(errors.slowest):
        return basis
    normals = list(_edge_normals(problem, errors))
    for _ in normals:
        step = basis @ regress((factor[:-1, :-1] @ basis).T, factor[:-1, -1])
        movable = [n for n in normals if np.linalg.norm(n @ basis) > 1e-9 and n @ step > 0]
        if not movable:
            break
        blocked = max(movable, key=lambda normal: float(normal @ step))
        basis = basis @ np.linalg.svd((blocked @ basis)[None])[2][1:].T
    return basis


def _edge_normals(problem: Problem, errors: PredictionErrors) -> Iterator[Array]:
    """For each root at the edge, the direction in θ that raises its modulus fastest."""
    layout = problem.layout
    groups = [[term] for term in layout.scalar_denominators()]
    for terms in groups + [layout.terms_of("C")] * (
        layout.couples_outputs and layout.degree["C"] > 0
    ):
        letter, i, j = terms[0].entry
        P = errors.polynomials.of(letter)
        i, j, P = (
            (0, 0, P)
            if layout.couples_outputs and letter == "C"
            else (i, j, P[i : i + 1, j : j + 1])
        )
        lags = np.arange(P.shape[-1])
        for root in roots(P):
            if problem.feasible.is_at_edge(abs(root)) and root.imag >= 0:
                # With vᵀ P x = 0 at the root z: d log z = vᵀ dP x / vᵀ (Σ k P_k z⁻ᵏ) x.
                powers = root**-lags
                left, _, right = np.linalg.svd(P @ powers)
                v, x = left[:, -1].conj(), right[-1].conj()
                slope = v @ (P @ (lags * powers)) @ x + 1e-12
                normal = np.zeros(layout.size)
                for term in terms:
                    normal[term.place] = (
                        v[term.row - i] * x[term.column - j] * powers[term.lags] / slope
                    ).real
                yield normal / np.linalg.norm(normal)
