"""Choose the noise model of a plant that has no orders for one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.estimation import thresholds
from sysid.estimation.criterion import Criterion
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem, RecordFit

_ONE = np.ones((1, 1))


def with_chosen_noise(
    fit: Fit[PlantProblem[Any], PredictionErrors],
) -> Fit[PlantProblem[Any], PredictionErrors]:
    """The fit of one output with the best noise model. Plant and noise are fitted in turns."""
    for _ in range(thresholds.NOISE_TURNS):
        problem = fit.objective
        noise = _Ladder(_disturbance(fit), fit.errors).best() if not fit.exact else None
        layout = noise.objective.layout if noise else Layout.of_noise(1, 0)
        orders = (layout.orders[x] for x in "CD")
        problem = problem.with_noise(Layout.of_noise(1, problem.layout.inputs, *orders))
        theta = np.r_[noise.theta if noise else [], fit.objective.of_plant(fit.theta)]
        start = problem.first_errors([theta], _ONE)
        better = descend(problem, start)
        fit = replace(better, steps=fit.steps + better.steps)
        if fit.exact or problem.values * math.log(start.loss / fit.loss) < thresholds.PLANT_MOVED:
            break
    return fit


def _disturbance(fit: RecordFit) -> Problem:
    """What the plant leaves of the output, as a time series."""
    problem, parts = fit.objective, []
    for run in fit.errors.runs:
        v = run.disturbance(fit.errors.polynomials.A)
        window = run.window
        if run.response and window.unknown_state:  # the noise's own state may have cancelled it
            free = run.response.free(v.shape[1])[:, 0]
            v = v - regress(np.vstack([free, np.ones(v.shape[1])]), v[0])[:-1] @ free
        parts.append(Experiment(v, v[:0], window.unknown_state, window.observed, window.scored))
    # A root of C on the unit circle would fit noise with its free response alone.
    radius = 1 - thresholds.HELD / max(x.y.shape[1] for x in parts)
    return Problem(
        problem.equations,
        Layout.of_noise(1, 0),
        Constraints.none(0),
        parts,
        problem.offset,
        problem.output_names,
        [],
        problem.initial,
        burn_in=problem.predictor.burn_in,
        radius=radius,
    ).excerpt()


class _Ladder:
    """The noise models of a time series, with C and D of equal and rising orders."""

    def __init__(self, series: Problem, known: PredictionErrors) -> None:
        self._series, self._known = series, known
        self._arx = series.arx()
        self._criterion = Criterion(series.observations, series.values)

    def best(self) -> RecordFit:
        best = self._fitted(0)
        for order in range(1, thresholds.MOST_NOISE_ORDER + 1):
            if thresholds.VALUES_PER_PARAMETER * 2 * order > self._series.values:
                break
            rival = self._fitted(order, best)
            if self._score(rival) < self._score(best):
                best = rival
            elif not best.errors.colour.whitening_order:
                break
        return best

    def _starts(self, problem: Problem) -> Iterator[Array]:
        """WNSF's estimate of a noise model of this order, and the model so far."""
        if problem.least_arx_order <= self._arx.order:
            yield problem.rough_estimate(self._arx.model(self._arx.order))
        yield problem.layout.parameters(self._known.polynomials)

    def _fitted(self, order: int, rival: RecordFit | None = None) -> RecordFit:
        problem, target = self._series.with_layout(Layout.of_noise(1, 0, order, order)), math.inf
        if rival:
            deviance = self._score(rival) - self._criterion.penalty(2 * order)
            target = self._criterion.loss_at(deviance) / problem.inflation()
        start = problem.first_errors([*self._starts(problem)] if order else [], _ONE)
        return descend(problem, start, *thresholds.TRIAL, target)

    def _score(self, fit: RecordFit) -> float:
        problem = fit.objective
        deviance = self._criterion.deviance(fit.loss * problem.inflation())
        return deviance + self._criterion.penalty(problem.layout.size)
