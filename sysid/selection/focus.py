"""Choose between the model that predicts best and the one that simulates best.

If the structure holds the plant, they are the same but for chance, and the first is the more
accurate. If it does not, one-step errors neglect the slow response that a controller depends on.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.diagnostics.excess import excess_of
from sysid.diagnostics.rest import trend_of
from sysid.errors import FeedbackWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.estimation.scaling import Scaling
from sysid.estimation.thresholds import ADEQUATE_DEVIATIONS
from sysid.model.base import dynamics_of, estimate_of
from sysid.model.estimate import Estimate
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import Feedback
from sysid.preprocess.first_order import first_order_estimates
from sysid.progress import is_overdue
from sysid.selection.finalists import Finalist, Finalists
from sysid.selection.steps import UNDETERMINED, Steps
from sysid.selection.stepwise.bartlett import evidence
from sysid.selection.stepwise.space import SearchSpace

Focus = Literal["simulation", "prediction"]

_POINT = 0.01  # of an output's size: one point of fit, below which nothing is worth a change
_MARKED = 0.85  # of the errors; a fit to the simulation gains nearly this much from drift alone
_BEYOND_CHANCE = 9.0  # chi-squared; with a gain and a lag to adjust, noise gives this once in 100
_CLEAR_LEAD = 10.0  # in score, beyond which the smaller model of the search is implausible
_SAME_LOSS = 1.02  # models within this ratio of each other predict about as well
_FEW_TIME_CONSTANTS = 5  # in the record; so slow a mode is too seldom seen to be told from drift
_FAITHFUL = 1 / 4  # of an output; a prediction that misses more has reached its horizon
_LONGER, _HORIZONS = 1.5, 10  # times the last horizon that is tried; and so many in a record


class Choice(NamedTuple):
    winner: Finalist
    note: str = ""
    warning: SysidWarning | None = None


class _Simulation:
    """A finalist's errors on the record, in units of each output's size.

    A steady trend is left out of them, because it is a disturbance and not the plant's to follow.
    """

    def __init__(self, space: SearchSpace, finalist: Finalist) -> None:
        self.finalist, self._problem, self._earliest = finalist, space.problem, space.earliest
        self.estimate = estimate_of(finalist.model)
        self._scaling = Scaling(space.problem, "estimate")

    @cached_property
    def parts(self) -> list[Array]:
        dynamics, parts = dynamics_of(self.finalist.model), []
        for x in self._problem.experiments:
            y = np.where(x.mask, x.y, np.nan)
            is_long = x.y.shape[1] > dynamics.unpredictable + 1
            simulated = dynamics.simulate_along(y, x.u) if is_long else y * np.nan
            parts.append(_detrended((y - simulated) / self._scaling.y_size[:, None]))
        return parts

    @cached_property
    def errors(self) -> Array:
        return np.hstack(self.parts)

    @cached_property
    def sizes(self) -> Array:
        """The standard deviation of each output's errors; infinite if they diverge."""
        if dynamics_of(self.finalist.model).diverges(self._problem.longest):
            return np.full(len(self._scaling.y_size), np.inf)
        return np.asarray(np.nanstd(self.errors, axis=1))

    @cached_property
    def steps(self) -> Steps:
        return Steps(self._problem, self.estimate)

    @property
    def size(self) -> float:
        return float(self.sizes.mean())

    @property
    def fit(self) -> str:
        return (
            f"{100 * (1 - self.size):.1f} %" if self.size < np.inf else "a simulation that diverges"
        )

    @property
    def is_unstable(self) -> bool:
        return self.estimate.system.radius() > 1 + ROOT_ROUNDING

    @property
    def can_follow_drift(self) -> bool:
        decay = 1 - self.estimate.system.radius()
        return bool(decay * self._problem.longest < _FEW_TIME_CONSTANTS)

    @cached_property
    def leaves_response(self) -> bool:
        """Whether lags of the inputs explain a visible part of the errors."""
        if self.is_unstable:
            return True
        for i in np.flatnonzero(self.sizes > _POINT):
            pairs = zip(self.parts, self._scaling.experiments, strict=True)
            parts = [Experiment.of(e[[i]], x.u) for e, x in pairs]
            (estimate,) = first_order_estimates(parts, self._earliest, "estimate", whiten=False)
            visible = min(self.sizes[i] - _POINT / 2, (1 + _MARKED) / 2 * self.sizes[i])
            is_visible = estimate.rest.std() < visible
            whole = estimate.explained + estimate.rest
            if is_visible and evidence(whole, estimate.rest) > _BEYOND_CHANCE / 2:
                return True
        return False

    def is_clearly_better(self, other: "_Simulation") -> Array:
        """Whether each output is simulated better by a point of fit, and beyond chance."""
        is_better = self.sizes < np.minimum(other.sizes - _POINT, _MARKED * other.sizes)
        if is_better.any():  # a plant that only imitates a drift is not determined
            is_better &= self.steps.uncertainty < UNDETERMINED
        for i in np.flatnonzero(is_better & np.isfinite(other.sizes)):
            is_better[i] = evidence(other.errors[i], self.errors[i]) > _BEYOND_CHANCE
        return np.asarray(is_better)

    def sees_further_than(self, other: "_Simulation") -> bool:
        """Whether it predicts clearly better, over the horizon at which its own errors grow large.

        That judges an unstable plant, whose simulation says nothing.
        """
        horizon = 1
        while (
            own := self._size_ahead(horizon)
        ) < _FAITHFUL and _HORIZONS * horizon < self._problem.longest:
            horizon = math.ceil(_LONGER * horizon)
        return other is not self and own < _MARKED * other._size_ahead(horizon)

    def _size_ahead(self, horizon: int) -> float:
        """The mean size of the errors in predicting so many samples ahead."""
        x = max(self._problem.experiments, key=lambda x: x.y.shape[1])
        y = np.where(x.mask, x.y, np.nan)
        errors = y - dynamics_of(self.finalist.model).predictions(y, x.u, horizon)
        return float(np.mean(np.nanstd(errors, axis=1) / self._scaling.y_size))

    def predicts_as_well(self, other: "_Simulation") -> bool:
        return self.estimate.loss < _SAME_LOSS * other.estimate.loss

    @cached_property
    def is_complete(self) -> bool:
        """A high-order model predicts no better."""
        return is_complete(self._problem, self.estimate)

    @property
    def is_sound(self) -> bool:
        return self.is_complete and not self.is_unstable


def is_complete(problem: Problem, estimate: Estimate) -> bool:
    """Whether a high-order model predicts the records of this fit no better."""
    layout, scaling = problem.layout, Scaling(problem, "estimate")
    delays = np.tile(estimate.system.delays.max(axis=0).clip(0), (layout.outputs, 1))
    arx = scaling.apply(problem.with_layout(layout.changed(delays=delays))).arx()
    above = excess_of(loss_of(estimate.noise_covariance) / scaling.of_loss, arx)
    return estimate.report.converged and above.deviations < ADEQUATE_DEVIATIONS


def _detrended(errors: Array) -> Array:
    if not np.isfinite(errors).any():
        return errors
    with np.errstate(all="ignore"):  # a simulation that diverges
        errors = errors - trend_of(errors).slope[:, None] * np.arange(errors.shape[1])
        return np.asarray(errors - np.ma.masked_invalid(errors).mean(axis=1).filled(0)[:, None])


def choose(
    space: SearchSpace, search: Finalists, focus: Focus | None, feedback: Feedback
) -> Choice:
    """The best predictor, unless another finalist follows the plant clearly better."""
    finalists = search.by_prediction()
    if not space.earliest:
        return Choice(finalists[0])
    is_closed = feedback is Feedback.CLEAR and focus != "simulation"
    predictor, *rivals = (_Simulation(space, x) for x in finalists)
    if not (is_overdue() or (is_closed and predictor.is_complete)) and predictor.leaves_response:
        plain = _challengers(predictor, (_Simulation(space, x) for x in search.plain(finalists)))
        stable = sorted((x for x in plain if not x.is_unstable), key=lambda x: x.finalist.score)
        if stable and stable[0].finalist.score < predictor.finalist.score - _CLEAR_LEAD:
            predictor, stable[0] = stable[0], predictor
        rivals += [] if predictor.is_sound else stable  # against a sound one they only fit drift
    if focus == "prediction":
        return Choice(predictor.finalist)
    # Feedback biases a fit to the simulation, which then counts only against a doubtful model.
    if is_closed and (predictor.is_complete or not predictor.is_unstable):
        rivals = [x for x in rivals if x.predicts_as_well(predictor)]
    elif focus or predictor.is_unstable or _best_of(predictor, rivals).leaves_response:
        found = (_Simulation(space, x) for x in search.by_simulation(finalists))
        rivals += [x for x in found if focus or not (predictor.is_sound and x.can_follow_drift)]
    if focus:
        return _explained(min([predictor, *rivals], key=lambda x: x.size), predictor, feedback)
    best = _best_of(predictor, rivals)
    is_kept = predictor.is_unstable and predictor.sees_further_than(best)
    return _explained(predictor if is_kept else best, predictor, feedback)


def _challengers(predictor: _Simulation, plain: Iterable[_Simulation]) -> Iterator[_Simulation]:
    """The plain models from the cheapest up, until one shows that the predictor lacks nothing."""
    for model in plain:
        yield model
        if predictor.is_sound and model.size > _MARKED * predictor.size:
            return


def _best_of(best: _Simulation, rivals: Iterable[_Simulation]) -> _Simulation:
    for rival in sorted(rivals, key=lambda x: x.size):
        if rival.size < best.size and (best.is_unstable or rival.is_clearly_better(best).any()):
            best = rival
    return best


def _explained(winner: _Simulation, predictor: _Simulation, feedback: Feedback) -> Choice:
    if winner is predictor:
        return Choice(winner.finalist)
    finalist = winner.finalist
    if not any(isinstance(x, PoorFitWarning) for x in predictor.finalist.warnings):
        # It is known to predict worse, and was chosen all the same.
        kept = [x for x in finalist.warnings if not isinstance(x, PoorFitWarning)]
        finalist = finalist._replace(warnings=kept)
    note = (
        f"It was chosen for its simulation, which fits {winner.fit} of the record, trends aside. "
        f"{predictor.finalist.model.structure!r} predicts better, but gives {predictor.fit}; "
        'focus="prediction" returns that.'
    )
    if not feedback or winner.predicts_as_well(predictor):
        return Choice(finalist, note)
    if feedback is Feedback.CLEAR and predictor.is_unstable:
        message = (
            "The best predictor of this closed loop is unstable, but leaves some of the record "
            "unexplained. This stable model was taken, and feedback may have biased it. If the "
            'plant is unstable or integrates, give focus="prediction".'
        )
        return Choice(finalist, note, StabilityWarning(message))
    message = (
        "The inputs seem to react to the outputs. If a controller was running, a model that is "
        'chosen for its simulation is biased: give the Data loop="closed", or else loop="open".'
    )
    return Choice(finalist, note, FeedbackWarning(message))
