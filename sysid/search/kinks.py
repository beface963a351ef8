"""Whole samples of dead time, at which the loss of a first-order response has a kink.

A minimum may lie on the kink, which stalls a descent, or there may be one on each side of it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.search import thresholds
from sysid.search.continuous import ContinuousFit


def best_side(fit: ContinuousFit) -> tuple[ContinuousFit, list[ContinuousFit]]:
    """The best of the minima on both sides of each nearby kink, and the others."""
    fit, rivals = _settled(fit), []
    for k in fit.objective.plant.dead_times(smoothness=1):
        for rival in _across(fit, fit.objective.layout.size + k):
            fit, rival = sorted((fit, rival), key=lambda x: x.loss)
            rivals.append(rival)
    return fit, rivals


def mixed_root(fit: ContinuousFit, rivals: list[ContinuousFit]) -> Array:
    """A root of the covariance around `fit`, with each minimum counted by its likelihood."""
    fits = [fit, *rivals]
    weights = np.array([fit.loss / x.loss for x in fits]) ** (fit.objective.values / 2)
    pairs = zip(weights / weights.sum(), fits, strict=True)
    columns = np.hstack([math.sqrt(w) * np.c_[x.root, x.theta - fit.theta] for w, x in pairs])
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T if rivals else fit.root


def _across(fit: ContinuousFit, k: int) -> Iterator[ContinuousFit]:
    problem, theta, dt = fit.objective, fit.theta.copy(), fit.objective.plant.dt
    kink, error = round(theta[k] / dt), np.linalg.norm(fit.root[k]) / dt
    gap = theta[k] / dt - kink
    is_near = abs(gap) < max(thresholds.KINK_DEVIATIONS * error, thresholds.NEAR_SAMPLE)
    if not (kink and error and is_near) or fit.exact:
        return
    theta[k] = (kink - math.copysign(max(abs(gap), thresholds.NEAR_SAMPLE), gap)) * dt
    if start := problem.errors(theta, fit.errors.whitener):
        yield _settled(descend(problem, start))


def _settled(fit: ContinuousFit) -> ContinuousFit:
    """A descent that has stalled goes on with its dead times held at their kinks."""
    problem, dt = fit.objective, fit.objective.plant.dt
    late = problem.of_plant(fit.theta) / dt
    kinks = {
        k: round(late[k]) * dt
        for k in problem.plant.dead_times(smoothness=1) + problem.plant.dead_times(smoothness=0)
        if abs(late[k] - round(late[k])) < thresholds.NEAR_SAMPLE
    }
    if fit.stop.is_solution or not kinks:
        return fit
    held = replace(problem, allowed=problem.allowed.holding(kinks))
    start = held.errors(fit.theta, fit.errors.whitener)
    better = descend(held, start) if start else fit
    if problem.values * math.log(better.loss / fit.loss) > thresholds.NEW_MINIMUM:
        return fit
    return Fit(problem, better.errors, fit.steps + better.steps, better.stop)
