"""Fit many structures to one record, each only as thoroughly as it deserves."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sysid.algebra.polynomials import Polynomials, from_roots, roots
from sysid.algebra.states import first_predictable
from sysid.arrays import Array
from sysid.data.experiments import Initial
from sysid.estimation.determinant import state_determinant
from sysid.estimation.scaling import Scaling
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import descend
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.pem.transients import burn_in_for
from sysid.structures.polynomial.free_noise import with_noise_order
from sysid.structures.polynomial.refinement import refine
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.arx_order import affordable_order, usual_order
from sysid.wnsf.incomplete import refilled
from sysid.wnsf.moments import moments_of, usable_rows

_USUAL_STATES = 4  # all candidates need one burn-in, so it is that of a middling model
_BRIEF = Budget(4, 0.5)  # from WNSF's estimate, this settles the score to well within a parameter
_BORROWED = Budget(6, 0.5)  # another candidate's poles start further off


class Effort(IntEnum):
    WNSF = 1  # and one pass over the data for the loss
    BRIEF = 2  # a few Gauss-Newton steps, also from the poles of a better candidate
    FULL = 3  # the search of the default solver


class GridFit(NamedTuple):
    """A candidate's best estimate so far, in scaled units."""

    effort: Effort
    theta: Array
    polynomials: Polynomials
    whitener: Array
    loss: float  # corrected for the initial states that it fitted
    free: int
    state_determinant: float


class SharedRecord:
    """The scaled record and the ARX stage that all candidates share.

    Their losses are taken over the same samples, whatever their delays.
    """

    def __init__(self, problems: Sequence[Problem], initial: Initial) -> None:
        first = problems[0]
        self.scaling = Scaling(first, initial)
        delays = np.array([problem.layout.input_delays for problem in problems], int)
        self._delays = delays.min(axis=0).tolist()
        spread = int(np.ptp(delays, axis=0).max(initial=0))
        self._start = max(first_predictable(problem.layout) for problem in problems)
        lengths = [
            x.y.shape[1] - self._start
            for x in first.experiments
            if x.resumed or initial == "estimate"
        ]
        self._burn_in = burn_in_for(_USUAL_STATES, lengths)
        self.values = sum(
            int(
                x.mask[
                    :, (self._start + self._burn_in) * (x.resumed or initial == "estimate") :
                ].sum()
            )
            for x in first.experiments
        )
        least = max(problem.least_arx_order for problem in problems)
        experiments = refilled(self.scaling.experiments, self._delays)
        wanted = usual_order(first.samples, least) + spread

        def rows(order: int) -> int:
            return sum(usable_rows(experiments, self._delays, order, initial))

        order = affordable_order(rows, first.channels, wanted, least + spread)
        self._arx = ArxStage(moments_of(experiments, self._delays, order, initial, first.offset))
        self._high_order = self._arx.model(order)

    def prepared(self, problem: Problem) -> Problem:
        return with_noise_order(
            replace(self.scaling.apply(problem), start=self._start, burn_in=self._burn_in),
            self._arx,
        )

    def fit(
        self, problem: Problem, effort: Effort, own: GridFit | None, seed: GridFit | None
    ) -> GridFit:
        """Improve on the candidate's `own` fit, with the help of another candidate's."""
        problem = self.prepared(problem)
        whitener = self._high_order.whitener
        problem.check_length()
        with np.errstate(over="ignore", invalid="ignore"):
            theta = own.theta if own else problem.rough_estimate(self._high_order, self._delays)
            errors = problem.first_errors([theta], whitener)
            if effort is Effort.BRIEF:
                errors = descend(problem, errors, *_BRIEF).errors
                if seed and (borrowed := _borrowed(problem, seed.polynomials, whitener)):
                    rival = descend(problem, borrowed, *_BORROWED).errors
                    errors = min(errors, rival, key=lambda errors: errors.loss)
            elif effort is Effort.FULL:
                arx = problem.arx()
                start = problem.first_errors([errors.theta], arx.whitener)
                errors = refine(problem, start, arx, rounds=0).fit.errors
        loss = errors.loss * problem.inflation()
        free = problem.feasible.basis.shape[1]
        return GridFit(
            effort,
            errors.theta,
            errors.polynomials,
            errors.whitener,
            loss,
            free,
            state_determinant(problem, errors),
        )


def _borrowed(problem: Problem, seed: Polynomials, whitener: Array) -> PredictionErrors | None:
    """A start with the slowest poles of another model, and the best B for them."""
    layout = problem.layout
    theta = layout.parameters(seed)
    for letter, i, j, lags, place in [] if layout.couples_outputs else layout.terms_of("ACDF"):
        P = np.convolve(seed.A[i, i], seed.F[i, j]) if letter == "F" else seed.of(letter)[i, j]
        poles = roots(P)
        poles = poles[np.argsort(-np.abs(poles), kind="stable")][: len(lags)]
        if np.sum(poles.imag > 0) != np.sum(poles.imag < 0):  # a pair was cut in two
            poles[-1] = poles[-1].real
        theta[place] = np.pad(from_roots(poles)[1:], (0, len(lags) - len(poles)))
    errors = problem.errors(problem.feasible.nearest(theta), whitener)
    if errors and layout.terms_of("AB"):
        return problem.errors(problem.refit(errors, "AB")[0], whitener)
    return errors
