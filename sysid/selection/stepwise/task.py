"""One task of the search: the best polynomial model of one output, or of all together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE
from sysid.data.experiments import Initial
from sysid.estimation.scaling import Scaling
from sysid.preprocess.first_order import FirstOrderEstimate, Lag, first_order_estimates
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.cache import FittedCandidate
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from sysid.selection.stepwise.space import Scope, SearchSpace
from sysid.selection.stepwise.stages import Stages
from sysid.selection.workers import Tick


class SearchResult(NamedTuple):
    """The outcome of a task. The models are in the user's units."""

    best: PolynomialModel
    score: float
    rivals: list[tuple[PolynomialModel, float]]  # the next best, and how far each lies behind
    excess: float  # how much lower a high-order model's deviance is, if that is beyond chance


def search_output(
    space: SearchSpace,
    tick: Tick,
    row: int | None,
    initial: Initial,
    scope: Scope,
    known: PolynomialModel | None,
) -> SearchResult:
    """The best model of one output, or of all. `known` is an earlier result to start from."""
    space = space.of_output(row)
    if scope is Scope.SIMULATION:
        space = space._replace(family=space.family.without_noise())
    starts = _starts(space, initial, known)
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        search, best = Stages(space, initial, scope, tick).run(starts[0])
        if len(starts) > 1 and not space.problem.is_overdue:
            later, rival = Stages(space, initial, scope, tick).run(starts[1])
            same_samples = later.cache.fit([best.model])
            if same_samples and _is_clearly_better(rival, same_samples):
                search, best = later, rival
        cache = search.cache
        simplest = search.simplest(best)
        above = search.excess(best)
    others = sorted((x for x in cache.fitted.values() if x is not simplest), key=lambda x: x.rank)
    rivals = [
        (cache.in_users_units(x.model), x.score - simplest.score)
        for k, x in enumerate(others[: thresholds.RIVALS])
        if not x.follows_drift and (k == 0 or x.score < best.score + thresholds.CLOSE)
    ]
    is_beyond_chance = above.deviations > thresholds.ADEQUATE_DEVIATIONS
    excess = cache.values * math.log(above.ratio) if is_beyond_chance else 0
    return SearchResult(cache.in_users_units(simplest.model), best.score, rivals, excess)


def _is_clearly_better(later: FittedCandidate, earlier: FittedCandidate) -> bool:
    is_lower = later.loss < thresholds.LATER_DELAY_RATIO * earlier.loss
    return is_lower and later.score < earlier.score - thresholds.CLOSE


def first_order_of(
    space: SearchSpace, initial: Initial, whiten: bool = True
) -> list[FirstOrderEstimate]:
    return first_order_estimates(
        Scaling(space.problem, initial).experiments, space.earliest, initial, whiten
    )


def first_order_model(family: Family, by_output: Sequence[FirstOrderEstimate]) -> PolynomialModel:
    """The estimates of all outputs as one model."""
    return PolynomialModel.stacked([_model_of(family, x, x.lags) for x in by_output])


def _starts(
    space: SearchSpace, initial: Initial, known: PolynomialModel | None
) -> list[list[PolynomialModel]]:
    """The models that a search starts from: the first-order estimates, and any known one."""
    if not space.earliest:
        return [[PolynomialModel.empty(space.problem.layout.outputs, 0)]]
    family = space.family
    # Whitening hides a slow response, and leaving it out hides one under feedback or drift.
    kinds = [
        first_order_of(space, initial, whiten)
        for whiten in dict.fromkeys([family.has_noise, False])
    ]
    shortest = [first_order_model(family, x) for x in kinds]
    strongest = PolynomialModel.stacked([_model_of(family, x, x.strongest) for x in kinds[0]])
    if known and "A" not in known.letters:
        cache = space.cache(known, initial)
        scaled = cache.scaled(known)
        if family.has_noise:
            return [[scaled, scaled.plant, *shortest]]
        return [[scaled.plant, *(x for x in shortest if x.delays.max() <= cache.latest)]]
    return [shortest, [strongest]] if strongest.key != shortest[0].key else [shortest]


def _model_of(
    family: Family, estimate: FirstOrderEstimate, lags: Sequence[Lag | None]
) -> PolynomialModel:
    letters = family.letters(shared_poles=False) or {"F"}
    model = PolynomialModel.empty(1, len(lags))
    for j, lag in enumerate(lags):
        # A constraint may be about any channel, and a model needs at least one.
        if lag or family.constraints or not any(lags):
            model = moves.with_lag(model, (0, j), lag or Lag(*thresholds.NO_EFFECT), "F" in letters)
    is_coloured = np.abs(estimate.whitening[1:]).sum() > thresholds.STARTING_COLOUR
    return model.with_polynomials(
        {("D", 0, 0): estimate.whitening if is_coloured and "D" in letters else ONE}
    )
