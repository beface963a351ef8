"""One task of the search: the best polynomial model of one output, or of all together."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import ONE
from sysid.arrays import Array
from sysid.candidates import moves, thresholds
from sysid.candidates.draft import Channel, Draft
from sysid.candidates.family import Family
from sysid.candidates.growth import Growth
from sysid.candidates.trials import Trial, Trials
from sysid.data.experiments import Experiment, Initial
from sysid.errors import DataError
from sysid.evidence.onset import onsets
from sysid.evidence.sketch import Lag, Sketch, sketches
from sysid.faults.screen import Screened
from sysid.pem.objective import EXACT
from sysid.problem import Problem
from sysid.solvers.scaling import Scaling
from sysid.structures import BJ
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of

Tick = Callable[[], object]
"""Called for each model that is fitted."""


class Brief(NamedTuple):
    """What all tasks share. The problem is in the user's units."""

    problem: Problem
    family: Family
    earliest: Sequence[int]  # the least delay of each input
    screened: Screened  # the records that the problem was posed on

    def of_output(self, row: int | None) -> "Brief":
        """For one of several outputs, which then has no poles to share. None is all of them."""
        if row is None:
            return self
        problem = replace(
            self.problem.of_output(row)[0], output_names=[self.problem.output_names[row]]
        )
        return self._replace(problem=problem, family=self.family.separate())

    def trials(self, draft: Draft, initial: Initial, tick: Tick = lambda: None) -> Trials:
        """With room for delays somewhat longer than the draft's."""
        longest = max((int(draft.delays[x]) for x in draft.channels), default=0)
        room = max(round(longest * thresholds.LATER_SHARE), thresholds.LATER) * bool(self.earliest)
        return Trials(self.problem, initial, self.family, self.earliest, longest + room, tick)


class Survey(NamedTuple):
    """The outcome of a task. The drafts are in the user's units."""

    best: Draft
    score: float  # with a charge for the initial state, so that other kinds of state compare
    rivals: list[tuple[Draft, float]]  # the next best, and how far each lies behind
    room: float  # how much lower a high-order model's deviance is, if that is beyond chance
    disturbance: float  # the size of what the plant leaves of the output


class Aim(Enum):
    SAME = "the known structure, from another initial state"
    LOW_ORDERS = "the best predictor among plants of low order"
    PREDICTION = "the best predictor"
    # It seeks no longer delays: with no noise model, they would be chance matches with drift.
    SIMULATION = "the plant that simulates best, with no noise model"


def survey(
    brief: Brief, tick: Tick, row: int | None, initial: Initial, aim: Aim, known: Draft | None
) -> Survey:
    """`known` is the outcome of an earlier survey, to start from."""
    brief = brief.of_output(row)
    if aim is Aim.SIMULATION:
        brief = brief._replace(family=brief.family.without_noise())
    starts = _starts(brief, initial, known)
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        growth, best = _Search(brief, initial, aim, tick).run(starts[0])
        if len(starts) > 1 and not brief.problem.is_overdue:
            later, rival = _Search(brief, initial, aim, tick).run(starts[1])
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


class _Search:
    """From one start, at one kind of initial state."""

    def __init__(self, brief: Brief, initial: Initial, aim: Aim, tick: Tick) -> None:
        self._brief, self._initial, self._aim, self._tick = brief, initial, aim, tick
        self._added: set[Channel] = set()

    def run(self, starts: list[Draft]) -> tuple[Growth, Trial]:
        """Grow again while a delay runs out of room, or a further input turns out to act."""
        starts = [self._brief.family.widened(x) for x in starts]
        for _ in range(thresholds.REGROWTHS + len(self._brief.earliest)):
            draft = self._best_start(starts)
            growth = Growth(self._trials(draft))
            best = self._grown(growth, draft)
            if growth.trials.is_overdue or self._aim is Aim.SAME:
                break
            starts = [draft := self._with_missed_inputs(growth.trials, best)]
            is_cramped = any(draft.delays[x] == growth.trials.latest for x in draft.channels)
            if draft is best.draft and not is_cramped:
                break
        return growth, best

    def _trials(self, draft: Draft) -> Trials:
        return self._brief.trials(draft, self._initial, self._tick)

    def _best_start(self, starts: list[Draft]) -> Draft:
        """Compared with noise models that suit them, on the samples that all of them leave."""
        if len(starts) == 1 or not self._brief.family.letters(shared_poles=False):
            return starts[0]
        growth = Growth(self._trials(max(starts, key=lambda x: x.delays.max())))
        best = None
        for draft in starts:
            trial = growth.trials.fit([draft], again=True)
            best = trial if trial and (not best or growth.beats(trial, best)) else best
        return best.draft if best else starts[0]

    def _grown(self, growth: Growth, draft: Draft) -> Trial:
        trials, separate = growth.trials, None
        if draft.channels and self._brief.family.letters(shared_poles=False):
            separate = trials.fit([draft])
        if separate and self._aim is Aim.SAME:
            return separate
        if separate and self._aim is Aim.SIMULATION:
            return growth.climb(separate, is_low=len(draft.channels) > 1)
        if separate:
            separate = growth.climb(separate, is_low=True)
            if self._aim is Aim.LOW_ORDERS:
                return separate
            separate = self._with_higher_orders(growth, separate)
        shared = self._with_shared_poles(growth, draft, separate)
        if shared and separate and growth.beats(shared, separate):  # it may have found other poles
            starts = moves.with_own_noise(shared.draft) if "A" in shared.draft.letters else []
            for trial in filter(None, (trials.fit([x], again=True) for x in starts)):
                separate = min(separate, growth.climb(trial), key=lambda x: x.rank)
        # An integrator is as near to unstable as F can get, and so no evidence of stability.
        handicap = thresholds.UNSTABLE_CHARGE * bool(
            separate and separate.draft.integrators and shared and shared.is_unstable
        )
        rival = separate and separate._replace(score=separate.score + handicap)
        best = shared if shared and (not rival or growth.beats(shared, rival)) else separate
        if best is None:
            raise trials.refusal or DataError("No candidate could be fitted to these data.")
        return self._with_season(growth, best)

    def _with_higher_orders(self, growth: Growth, best: Trial) -> Trial:
        letters = growth.trials.family.letters(shared_poles=False)
        if not growth.is_adequate(best):
            for delays in self._delay_options(growth, best.draft):
                rung = growth.ladder(delays, "".join(letters), thresholds.LADDER[1:], best)
                best = rung if rung and growth.beats(rung, best) else best
        while True:
            best = growth.climb(best)
            better = growth.with_modes(best)
            if better is best and best.draft.layout.degree["F"] > thresholds.LOW_ORDER:
                better = growth.searched(best)
            if not growth.beats(better, best):
                break
            best = better
        is_high = best.draft.layout.degree["F"] > thresholds.LOW_ORDER
        return growth.afresh(best) if is_high and best.draft.delays.size == 1 else best

    def _with_shared_poles(self, growth: Growth, draft: Draft, rival: Trial | None) -> Trial | None:
        letters = growth.trials.family.letters(shared_poles=True)
        if not letters:
            return None
        options = self._delay_options(growth, draft)
        orders = thresholds.LADDER
        if rival and growth.is_adequate(rival):
            layout = rival.draft.layout
            options = iter([np.where(layout.orders["B"], layout.delays, -1)])
            poles = max(layout.degree["F"], layout.degree["D"])
            orders = tuple(range(max(poles - 1, 1), poles + 2))
        best = None
        for delays in options:
            for own in dict.fromkeys(["".join(sorted(letters - {"C"})), "".join(sorted(letters))]):
                rung = growth.ladder(delays, own, orders, rival)
                best = rung if rung and (not best or growth.beats(rung, best)) else best
        if best and (not rival or best.score < rival.score + growth.spare_charge(best)):
            best = growth.climb(best)
            if best.draft.layout.degree["C"] > thresholds.LOW_ORDER:
                best = growth.climb(growth.searched(best))
        return best

    def _delay_options(self, growth: Growth, draft: Draft) -> Iterator[Array]:
        """For models of higher order, whose response may begin gently."""
        trials, outputs = growth.trials, len(draft.delays)
        found = onsets(trials.problem, trials.earliest, trials.latest) if draft.delays.size else []
        shown = [
            x.lag if x.found or draft.layout.orders["B"][:, j].any() else -1
            for j, x in enumerate(found)
        ]
        earlier = [
            max(lag - thresholds.EARLIER_LAGS, 1)
            if x.gradual and lag <= thresholds.EARLIER_LAGS
            else lag
            for lag, x in zip(shown, found, strict=True)
        ]
        for delays in dict.fromkeys([tuple(shown), tuple(earlier)]):
            yield np.tile(np.minimum(delays, trials.latest).astype(int), (outputs, 1))

    def _with_season(self, growth: Growth, best: Trial) -> Trial:
        """An autoregression that is long enough to span a period of the disturbance."""
        fit = growth.trials.fit_of(best)
        letter = "D" if "F" in best.draft.letters else "A"
        if len(best.draft.delays) > 1 or fit.exact or (letter == "A" and best.draft.channels):
            return best
        A = fit.errors.polynomials.A
        parts = [
            Experiment(x.disturbance(A) if letter == "D" else x.y, x.y[:0]) for x in fit.errors.runs
        ]
        longest = min(
            max(x.y.shape[1] for x in parts) // thresholds.SEASONS, thresholds.LONGEST_SEASON
        )
        if longest <= thresholds.LADDER_NOISE:
            return best
        arx = ArxStage(moments_of(parts, [], longest, "estimate", offset=True))
        order = arx.best_order(thresholds.SEASON_CHARGE)
        if order <= best.draft.order((letter, 0, 0)):
            return best
        long = best.draft.with_polynomials(
            {(letter, 0, 0): arx.model(order).A[0, 0], ("C", 0, 0): ONE}
        )
        better = growth.best_of(best, [[long]])
        return best if better is best else growth.climb(better)

    def _with_missed_inputs(self, trials: Trials, best: Trial) -> Draft:
        """A weak effect may show only now that the others are accounted for."""
        draft = best.draft
        if "A" in draft.letters or best.loss <= EXACT:
            return draft
        for channel in np.ndindex(draft.delays.shape):
            if channel in draft.channels or channel in self._added:
                continue
            starts = [*moves.like_its_neighbours(draft, channel, trials.earliest[channel[1]])]
            lag = _in_residuals(trials, best, channel)
            if lag and (self._aim is not Aim.SIMULATION or lag.delay <= trials.latest):
                starts.append(moves.with_lag(draft, channel, lag, "F" in draft.letters))
            if not starts:
                continue
            starts += [x.plant for x in starts if x.letters > x.plant.letters]  # noise may hide it
            growth = Growth(self._trials(max(starts, key=lambda x: x.delays.max())))
            if without := growth.trials.fit([draft]):
                better = growth.best_of(without, ([x] for x in starts), patient=True)
                if better is not without:
                    self._added.add(channel)
                    return better.draft
        return draft


def _in_residuals(trials: Trials, trial: Trial, channel: Channel) -> Lag | None:
    fit = trials.fit_of(trial)
    (i, j) = channel
    parts = []
    for run, part in zip(fit.errors.runs, fit.objective.experiments, strict=True):
        part = part.part(slice(i, i + 1), slice(-run.y.shape[1], None))
        parts.append(part._replace(y=run.disturbance(fit.errors.polynomials.A)[[i]], u=part.u[[j]]))
    initial, whiten = trials.problem.initial, trials.family.has_noise
    return sketches(parts, [trials.earliest[j]], initial, whiten)[0].lags[0]
