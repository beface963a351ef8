"""Poles that a slow sensor cannot tell from their aliases.

An output that is read every m samples shows only the mth power of each pole, unless an input
moves between the readings. Of such equal fits, the slowest is the one that a plant would have.
"""

import math

import numpy as np

from sysid.arrays import Array
from sysid.estimation import poles, thresholds
from sysid.pem.descent import descend
from sysid.pem.problem import Problem, RecordFit


def unaliased(fit: RecordFit) -> RecordFit:
    """The fit with its poles below each sensor's Nyquist frequency, unless the data object."""
    problem, theta = fit.objective, fit.theta
    if not problem.predictor.has_gaps:
        return fit
    for term in problem.layout.terms_of("F" if problem.layout.couples_outputs else "ADF"):
        own = poles.roots_of(theta, term)
        slow = _lowest_aliases(own, _interval(problem, term.row))
        if (slow != own).any():
            theta = poles.with_roots(theta, term, slow)
    if theta is fit.theta:
        return fit
    start = problem.completed(theta, fit.errors.whitener, "B")
    if start is None:
        return fit
    rival = descend(problem, start)
    cost = problem.values * math.log(rival.loss / fit.loss)
    return rival if rival.exact or cost < thresholds.ALIAS_COST else fit


def _interval(problem: Problem, output: int) -> int:
    """The most samples that divide every interval between this output's readings."""
    intervals = [np.diff(np.flatnonzero(part.mask[output])) for part in problem.experiments]
    return max(int(np.gcd.reduce(np.concatenate(intervals))), 1)


def _lowest_aliases(values: Array, interval: int) -> Array:
    turn = 2 * np.pi / interval
    angles = np.angle(values) - turn * np.round(np.angle(values) / turn)
    lowest = np.abs(values) * np.exp(1j * angles)
    is_real = values.imag == 0
    # At an odd interval a negative pole has no real alias.
    lowest[is_real] = values[is_real] if interval % 2 else np.abs(values[is_real])
    return np.where(np.abs(np.angle(values)) > turn / 2, lowest, values)
