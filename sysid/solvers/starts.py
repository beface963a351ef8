"""Further starting points, for records on which the first estimate is not convincing.

Given the predictor's poles, the roots of C and F, the other polynomials follow by linear least
squares. So all that a start has to get right is those poles.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.algebra.layout import Term
from sysid.algebra.polynomials import from_roots, roots
from sysid.algebra.predictor import Errors
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.solvers.descent import refit
from sysid.solvers.problem import Problem

_REAL_POLES = np.array([-0.9, -0.5, 0.0, 0.5, 0.8, 0.95, 0.99, 0.998])
_FREQUENCY_STEP = 0.1  # rad/sample


def movable_terms(problem: Problem) -> list[Term]:
    """The scalar polynomials whose roots are poles of the predictor."""
    return problem.layout.terms_of("F" if problem.layout.couples_outputs else "CF")


def roots_of(theta: Array, term: Term) -> Array:
    return roots(np.concatenate([[1], theta[term.place]]))


def with_roots(theta: Array, term: Term, values: Array) -> Array:
    theta = theta.copy()
    theta[term.place] = from_roots(values)[1:]
    return theta


def completed(problem: Problem, theta: Array, whitener: Array) -> tuple[Array, float]:
    """`theta` with the best A and B for its poles, or the best D where it has no A or B."""
    errors = problem.errors(problem.space.nearest(theta), whitener)
    if errors is None:
        return theta, np.inf
    return refit(problem, errors, "AB" if problem.layout.terms_of("AB") else "D")


def block_averaged(problem: Problem, factor: int) -> Problem | None:
    """The problem at a lower rate, where slow dynamics fit within a short ARX model.

    None if too little of the record is left.
    """
    layout = problem.layout
    # Averaging smears the delay over a block, which takes two more coefficients in B.
    poles = np.maximum(layout.orders["F"], layout.degree["A"])
    nb = np.where(layout.orders["B"] > 0, poles + 2 + layout.orders["B"] // factor, 0)
    coarse = problem.with_layout(layout.changed(delays=layout.delays // factor, B=nb))
    shortest = 3 * coarse.least_arx_order + int(coarse.layout.delays.max(initial=0))
    experiments = [
        Experiment(
            _averaged(y, factor, problem, False), _averaged(u, factor, problem, True), resumed
        )
        for y, u, resumed in problem.experiments
        if y.shape[1] // factor > shortest
    ]
    coarse = replace(coarse, experiments=experiments, start=0)
    return coarse if coarse.samples > 5 * coarse.layout.size else None


def _averaged(signals: Array, factor: int, problem: Problem, is_input: bool) -> Array:
    blocks = signals.shape[1] // factor
    means = signals[:, : blocks * factor].reshape(len(signals), blocks, factor).mean(axis=2)
    # The first sample stands for the equilibrium before the record, so it must stay as it is.
    return np.hstack([signals[:, :1], means]) if problem.initial == "steady" else np.asarray(means)


def at_finer_rate(poles: Array, factor: int) -> Array:
    """Poles found at a rate `factor` times lower. A negative one was too fast to show there."""
    aliased = (poles.imag == 0) & (poles.real <= 0)
    return np.asarray(np.where(aliased, 0.05 + 0j, poles) ** (1 / factor))


def removals(poles: Array) -> Iterator[Array]:
    """The poles that remain when a complex pair, or two neighbouring real poles, go."""
    real = np.flatnonzero(poles.imag == 0)
    real = real[np.argsort(poles.real[real])]
    for k in np.flatnonzero(poles.imag > 0):
        yield np.delete(poles, [k, np.argmin(np.abs(poles - poles[k].conj()))])
    for pair in itertools.pairwise(real):
        yield np.delete(poles, pair)


def moved_poles(problem: Problem, errors: Errors, term: Term) -> Iterator[list[Array]]:
    """For each pair or real pole of a polynomial, the parameter vectors with it elsewhere."""
    poles = roots_of(errors.theta, term)
    for kept in removals(poles):
        yield [
            with_roots(errors.theta, term, np.r_[kept, pole, pole.conjugate()])
            for pole in _trial_poles(problem.samples)
        ]
    for k in np.flatnonzero(poles.imag == 0):
        yield [with_roots(errors.theta, term, np.r_[np.delete(poles, k), x]) for x in _REAL_POLES]


def _trial_poles(samples: int) -> Array:
    """Resonances that cover all frequencies, each as wide as the step to the next."""
    slowest = min(20 / samples, 0.05)
    low = 0.25 / 1.4 ** np.arange(1, np.log(0.25 / slowest) / np.log(1.4))[::-1]
    angles = np.r_[low, np.arange(0.25, np.pi, _FREQUENCY_STEP)]
    return np.asarray(np.exp(-0.5 * np.gradient(angles) + 1j * angles))
