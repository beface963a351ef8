"""The stages from a start to the best model: growth, higher orders, shared poles, seasons."""

from collections.abc import Iterator

import numpy as np

from sysid.algebra.filters import ONE
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.errors import DataError
from sysid.pem.objective import EXACT
from sysid.preprocess.first_order import Lag, sketches
from sysid.preprocess.onset import onsets
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.cache import Trial, Trials
from sysid.selection.stepwise.polynomial_model import Channel, Draft
from sysid.selection.stepwise.search import Growth
from sysid.selection.stepwise.space import Aim, Brief
from sysid.selection.workers import Tick
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of


class Stages:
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
