"""The choice of an order for a frequency response, by one mode at a time."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.estimation import thresholds
from sysid.estimation.response_objective import ResponseFit
from sysid.estimation.response_weights import VISIBLE, advantage
from sysid.progress import is_overdue

Neighbours = Callable[[ResponseFit], Iterable[ResponseFit]]

_ROUGHLY = 0.2  # of the response; a model that misses no more has its main modes
_PROGRESS = 0.9  # of the loss; while steps gain more, the sum of several may yet pay
_STEPS_AHEAD = 2  # past the best order; close modes gain little until all of them are there


def stepwise(ladder: Iterable[ResponseFit], larger: Neighbours, smaller: Neighbours) -> ResponseFit:
    """The fit that grows while that pays, less whatever then does not.

    It begins with the first on a `ladder` of rising orders that is roughly right, else the best.
    One mode among many would gain too little to show the way.
    """
    fits: list[ResponseFit] = []
    for fit in ladder:
        is_rough = max(x.misfit for x in fit.objective.beside(fit.errors).values()) < _ROUGHLY
        fits = [fit] if is_rough else [*fits, fit]
        if is_rough or is_overdue():
            break
    best = _grown(best_of(fits), larger)
    best = under(best, best)
    while not is_overdue() and (other := best_of([best, *smaller(best)])) is not best:
        best = other
    return best


def _grown(first: ResponseFit, larger: Neighbours) -> ResponseFit:
    """The best by BIC. If a few more steps leave more than noise, the first that is close."""
    best, last, idle = first, first, 0
    close: list[ResponseFit] = []
    while idle < _STEPS_AHEAD and not (best.objective.is_exact(best.errors) or is_overdue()):
        points = last.objective.beside(last.errors).values()
        misfit = max(x.misfit if x.missed is None else 1 for x in points)
        close = [*close, best] if 0 < misfit <= VISIBLE else close * bool(misfit)
        before = under(last, last)
        if len(close) > _STEPS_AHEAD or not (options := [*larger(before)]):
            break
        last = best_of(options)
        best = best_of([under(best, before, like=True), last])
        idle = 0 if best is last or last.loss < _PROGRESS * before.loss else idle + 1
    return close[0] if close else best


def under(fit: ResponseFit, judge: ResponseFit, like: bool = False) -> ResponseFit:
    """A fit under the weights that the judge's errors call for, or with `like` under its own."""
    model = (
        judge.objective if like else judge.objective.weighted(judge.objective.beside(judge.errors))
    )
    objective = fit.objective.weighted_like(model)
    return replace(
        fit, objective=objective, errors=objective.at(fit.theta) or fit.errors, factor=None
    )


def best_of(fits: Iterable[ResponseFit]) -> ResponseFit:
    """The first of these fits under the same weights, unless a later one is better."""
    best, *others = fits
    for fit in others:
        best = fit if _lead(fit, best) > thresholds.ROUND_LEAD else best
    return best


def _lead(fit: ResponseFit, rival: ResponseFit) -> float:
    """How far one fit beats another, in chi-squared."""
    further = fit.objective.basis.shape[1] - rival.objective.basis.shape[1]
    if fit.objective.is_exact(fit.errors) and rival.objective.is_exact(rival.errors):
        return float(-further * thresholds.HOLDING_COST)
    gain = advantage(_clear_errors(fit), _clear_errors(rival), further)
    return gain + thresholds.HOLDING_COST * (_unstable_poles(rival) - _unstable_poles(fit))


def _clear_errors(fit: ResponseFit) -> Array:
    errors, is_clear = fit.errors.errors, fit.objective.is_clear
    return np.asarray(errors * (is_clear | ~is_clear.any(axis=0))).reshape(len(errors), -1)


def _unstable_poles(fit: ResponseFit) -> int:
    return int(np.count_nonzero(fit.objective.poles_in_s(fit.theta)[0].real > 0))
