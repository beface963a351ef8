"""The choice of a grey box's noise model and hold, once its parameters are roughly right."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.arrays import TINY, Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.estimation.criterion import Criterion
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import MAX_STEPS, descend
from sysid.pem.fit import Fit, Stop
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.objective import GreyFit, Innovations, Likelihood
from sysid.structures.grey_box.parameters import FAR

_TOLERANCE = 0.02  # chi-squared; silent sources fade slowly, and move no parameter meanwhile
_ROUNDING = 1e-9  # of the loss

Start = tuple[Likelihood, Innovations | None]


def best_of(
    starts: Iterable[Start], rival: GreyFit | None = None, budget: Budget = thresholds.TRIAL
) -> GreyFit:
    """The minimum with the best score."""
    fits = [descend(objective, x, *budget) for objective, x in starts if x]
    if not (fits or rival):
        raise no_prediction()
    return min(filter(None, [rival, *fits]), key=score)


def no_prediction() -> StructureError:
    return StructureError(
        "No start gave a finite prediction of this record. Check the equations, the units and the "
        "guesses, or narrow the search with Bounds."
    )


def score(fit: GreyFit) -> float:
    """The information criterion, in which a linear hold counts as a parameter."""
    objective = fit.objective
    unknowns = objective.basis.shape[1] + objective.nuisances + (objective.hold == "linear")
    criterion = Criterion(objective.samples, objective.values)
    return float(criterion.deviance(fit.loss) + criterion.penalty(unknowns))


def with_best_noise(white: GreyFit, holds: Sequence[Hold], is_closed: bool) -> GreyFit:
    """The best fit, after trying coloured noise and each hold from one with white noise.

    Under feedback, too simple a noise model biases the plant, so the colour need not earn its
    place.
    """

    white = with_best_hold(white, holds)
    if white.exact:
        return white
    objective, errors = white.objective.started(Disturbances.COLOURED, _revived(white), white)
    if errors is None:
        return white
    coloured = best_of([(objective, errors)])
    is_needed = coloured.loss < white.loss if is_closed else score(coloured) < score(white)
    return with_best_hold(coloured, holds) if is_needed else white


def with_best_hold(
    fit: GreyFit, holds: Sequence[Hold], budget: Budget = thresholds.TRIAL
) -> GreyFit:
    others = (replace(fit.objective, hold=x) for x in holds if x != fit.objective.hold)
    return best_of([(x, x.errors(fit.theta, fit.errors.states)) for x in others], fit, budget)


def _revived(fit: GreyFit) -> Array:
    """The coordinates, with each parameter that has faded brought back to where it shows.

    A wrong noise model can drive a logarithm to where no slope would lead it back.
    """
    parameters = fit.objective.parameters
    z = fit.theta[: len(parameters)]
    way = parameters.coordinates(parameters.guess) - z
    needed = -np.log(_effects(fit)[: len(z)].clip(TINY, 1)) * parameters.keeps_sign
    return np.asarray(z + np.sign(way) * np.minimum(needed, np.abs(way) + math.log(FAR)))


def polished(fit: GreyFit, max_iter: int = MAX_STEPS) -> GreyFit:
    last = descend(replace(fit.objective, is_rough=False), fit.errors, max_iter, _TOLERANCE)
    return replace(last, steps=fit.steps + last.steps)


def begun(objective: Likelihood, errors: Innovations | None) -> GreyFit:
    """The fit before its first step."""
    if errors is None:
        raise no_prediction()
    return Fit(objective, errors, 0, Stop.LIMIT)


def finished(fit: GreyFit) -> GreyFit:
    """The polished fit, with each parameter on its limit that is fading towards it.

    A logarithm never reaches zero by steps.
    """
    fit = polished(fit)
    objective, parameters = fit.objective, fit.objective.parameters
    is_weak = _effects(fit)[: len(parameters)] < 1
    for k in np.flatnonzero(is_weak & parameters.keeps_sign & parameters.is_free):
        theta = fit.theta.copy()
        theta[k] = parameters.box[int(parameters.guess[k] < 0)][k]
        errors = objective.evaluate(theta, fit.errors)
        if errors and errors.loss < fit.loss * (1 - _ROUNDING):
            fit = polished(replace(fit, errors=errors, factor=None))
    return replace(fit, stop=Stop.CONVERGED) if fit.stop is Stop.STALLED and _is_near(fit) else fit


def _is_near(fit: GreyFit) -> bool:
    """Whether the next step is within the standard errors. A kink in the equations can block it."""
    factor = fit.objective.linearise(fit.errors)
    basis, count = fit.objective.directions(fit.errors, factor), len(fit.objective.parameters)
    step = basis @ regress((factor[:-1, :-1] @ basis).T, factor[:-1, -1])
    return bool((np.abs(step) <= np.linalg.norm(undamped(fit).root, axis=1))[:count].all())


def _effects(fit: GreyFit) -> Array:
    """By how many standard errors a unit change of each entry of θ moves the predictions."""
    factor = fit.objective.regression(fit.errors)
    return np.asarray(np.linalg.norm(factor, axis=0) / math.sqrt(fit.loss))


def undamped(fit: GreyFit) -> GreyFit:
    """The fit as its covariance needs it."""
    return replace(
        fit, objective=replace(fit.objective, is_damped=False, is_rough=False), factor=None
    )
