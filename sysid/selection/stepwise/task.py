"""One task of the search: the best polynomial model of one output, or of all together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE
from sysid.data.experiments import Initial
from sysid.estimation.scaling import Scaling
from sysid.preprocess.first_order import Lag, Sketch, sketches
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.cache import Trial
from sysid.selection.stepwise.family import Family
from sysid.selection.stepwise.polynomial_model import Draft
from sysid.selection.stepwise.space import Aim, Brief
from sysid.selection.stepwise.stages import Stages
from sysid.selection.workers import Tick
from sysid.structures.polynomial.output_error import BJ


class Survey(NamedTuple):
    """The outcome of a task. The drafts are in the user's units."""

    best: Draft
    score: float  # with a charge for the initial state, so that other kinds of state compare
    rivals: list[tuple[Draft, float]]  # the next best, and how far each lies behind
    room: float  # how much lower a high-order model's deviance is, if that is beyond chance
    disturbance: float  # the size of what the plant leaves of the output


def survey(
    brief: Brief, tick: Tick, row: int | None, initial: Initial, aim: Aim, known: Draft | None
) -> Survey:
    """`known` is the outcome of an earlier survey, to start from."""
    brief = brief.of_output(row)
    if aim is Aim.SIMULATION:
        brief = brief._replace(family=brief.family.without_noise())
    starts = _starts(brief, initial, known)
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        growth, best = Stages(brief, initial, aim, tick).run(starts[0])
        if len(starts) > 1 and not brief.problem.is_overdue:
            later, rival = Stages(brief, initial, aim, tick).run(starts[1])
            same_samples = later.trials.fit([best.draft])
            if same_samples and _is_clearly_better(rival, same_samples):
                growth, best = later, rival
        trials = growth.trials
        simplest = growth.simplest(best)
        above = growth.excess(best)
    others = sorted((x for x in trials.fitted.values() if x is not simplest), key=lambda x: x.rank)
    rivals = [
        (trials.in_users_units(x.draft), x.score - simplest.score)
        for k, x in enumerate(others[: thresholds.RIVALS])
        if not x.follows_drift and (k == 0 or x.score < best.score + thresholds.CLOSE)
    ]
    # A state may be as large as the output, and is then found to within the noise.
    of_states = trials.fit_of(best).objective.nuisances * (trials.penalty - math.log(best.loss))
    unscored = brief.problem.observations * brief.problem.layout.outputs - trials.values
    score = best.score + unscored * math.log(best.loss) + of_states
    room = (
        trials.values * math.log(above.ratio) * (above.deviations > thresholds.ADEQUATE_DEVIATIONS)
    )
    errors = trials.fit_of(best).errors
    disturbance = np.hstack([x.disturbance(errors.polynomials.A) for x in errors.runs])
    return Survey(
        trials.in_users_units(simplest.draft), score, rivals, room, float(disturbance.std())
    )


def _is_clearly_better(later: Trial, earlier: Trial) -> bool:
    is_lower = later.loss < thresholds.LATER_DELAY_RATIO * earlier.loss
    return is_lower and later.score < earlier.score - thresholds.CLOSE


def sketches_of(brief: Brief, initial: Initial, whiten: bool = True) -> list[Sketch]:
    return sketches(Scaling(brief.problem, initial).experiments, brief.earliest, initial, whiten)


def sketch_loss(brief: Brief, initial: Initial, by_output: Sequence[Sketch]) -> float:
    """Once they have been fitted, whatever structures the user allows."""
    brief = brief._replace(family=Family((BJ,), False, ()))
    draft = Draft.stacked([_draft_of(brief.family, x, x.lags) for x in by_output])
    with np.errstate(all="ignore"):
        trial = brief.trials(draft, initial).fit([draft])
    return trial.loss if trial else math.inf


def _starts(brief: Brief, initial: Initial, known: Draft | None) -> list[list[Draft]]:
    """Those with the shortest delays that fit, and then any with longer ones that fit better."""
    if not brief.earliest:
        return [[Draft.empty(brief.problem.layout.outputs, 0)]]
    family = brief.family
    # Whitening hides a slow response, and leaving it out hides one under feedback or drift.
    kinds = [
        sketches_of(brief, initial, whiten) for whiten in dict.fromkeys([family.has_noise, False])
    ]
    shortest = [Draft.stacked([_draft_of(family, x, x.lags) for x in kind]) for kind in kinds]
    strongest = Draft.stacked([_draft_of(family, x, x.strongest) for x in kinds[0]])
    if known and "A" not in known.letters:
        trials = brief.trials(known, initial)
        scaled = trials.scaled(known)
        if family.has_noise:
            return [[scaled, scaled.plant, *shortest]]
        return [[scaled.plant, *(x for x in shortest if x.delays.max() <= trials.latest)]]
    return [shortest, [strongest]] if strongest.key != shortest[0].key else [shortest]


def _draft_of(family: Family, sketch: Sketch, lags: Sequence[Lag | None]) -> Draft:
    letters = family.letters(shared_poles=False) or {"F"}
    draft = Draft.empty(1, len(lags))
    for j, lag in enumerate(lags):
        # A constraint may be about any channel, and a model needs at least one.
        if lag or family.constraints or not any(lags):
            draft = moves.with_lag(draft, (0, j), lag or Lag(*thresholds.NO_EFFECT), "F" in letters)
    is_coloured = np.abs(sketch.whitening[1:]).sum() > thresholds.SKETCH_COLOUR
    return draft.with_polynomials(
        {("D", 0, 0): sketch.whitening if is_coloured and "D" in letters else ONE}
    )
