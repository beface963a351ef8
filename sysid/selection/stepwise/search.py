"""Grow a model from its sketch, raising an order only where the residuals ask for it."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sysid.algebra.filters import filtered, impulse
from sysid.arrays import Array
from sysid.diagnostics.excess import Excess, excess
from sysid.estimation.poles import likely_resonances
from sysid.pem.objective import EXACT
from sysid.selection.stepwise import moves, thresholds
from sysid.selection.stepwise.bartlett import redundancy
from sysid.selection.stepwise.cache import Trial, Trials
from sysid.selection.stepwise.moves import Move
from sysid.selection.stepwise.polynomial_model import Channel, Draft
from sysid.structures.polynomial.refinement import refine


class Growth:
    """Each method takes a trial, and returns the best that it finds from there."""

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self._samples = max(x.y.shape[1] for x in trials.problem.experiments)
        self._left: set[Hashable] = set()

    @cached_property
    def _correlations(self) -> Array:
        """Between the inputs."""
        return np.atleast_2d(np.corrcoef(np.hstack([x.u for x in self.trials.problem.experiments])))

    def climb(self, best: Trial, is_low: bool = False) -> Trial:
        """Take the best move of each part in turn, until none helps. `is_low` keeps orders low."""
        shared = self._shares_poles(best.draft)
        letters = self.trials.family.letters(shared)
        outputs = range(len(best.draft.delays))
        if best.draft.layout.couples_outputs:
            return best
        settled: dict[Channel, float] = {}  # the loss at which its moves last gained nothing

        def best_allowed(best: Trial, options: Iterable[Move]) -> Trial:
            return self.best_of(
                best, (x for x in options if not (is_low and _leaves_low_orders(x[0], best.draft)))
            )

        while True:
            before = best
            for i in outputs:
                best = best_allowed(best, moves.of_noise(best.draft, i, "CA" if shared else "CD"))
                if shared and best.draft.channels:
                    best = self.best_of(
                        best, moves.of_integrator(best.draft, ("A", i, i), self._samples)
                    )
            for channel in best.draft.channels:
                if best.loss > thresholds.UNSETTLING * settled.get(channel, np.inf):
                    continue
                best = self._walk(best, channel)
                options = [
                    *moves.of_numerator(best.draft, channel),
                    *moves.to_other_inputs(best.draft, channel, self._correlations),
                ]
                options += (
                    moves.of_poles(best.draft, channel, self._samples) if "F" in letters else []
                )
                better = best_allowed(best, options)
                best, settled[channel] = better, best.loss if better is best else np.inf
            if best is before:
                return best

    def _shares_poles(self, draft: Draft) -> bool:
        return "A" in draft.letters or not self.trials.family.letters(shared_poles=False)

    def best_of(
        self, best: Trial, options: Iterable[Move], again: bool = False, patient: bool = False
    ) -> Trial:
        """With `patient`, no descent is given up. `again` is as for `Trials.fit`."""
        found = [
            x for move in options if (x := self.trials.fit(move, None if patient else best, again))
        ]
        found = sorted((x for x in found if x.draft.key not in self._left), key=lambda x: x.rank)
        winner = next((x for x in found if self.beats(x, best)), best)
        if winner.score > best.score:
            self._left.add(best.draft.key)  # a way back could close a circle
        return winner

    def beats(self, trial: Trial, rival: Trial) -> bool:
        """A larger plant must also respond differently enough to matter."""
        if trial.follows_drift != rival.follows_drift:
            return rival.follows_drift
        growth, lead = trial.draft.plant_size - rival.draft.plant_size, rival.score - trial.score
        if not self.trials.family.has_noise and (lead > 0 or growth < 0):
            gain = self.trials.deviance(rival) - self.trials.deviance(trial)
            lead -= gain * (1 - 1 / self._redundancy(rival, trial))
        return lead > thresholds.SAME_SCORE and (growth <= 0 or not self.is_alike(trial, rival))

    def _redundancy(self, *trials: Trial) -> float:
        worse, better = (np.hstack(self.trials.fit_of(x).errors.residuals()) for x in trials)
        return float(np.mean([redundancy(*x) for x in zip(worse, better, strict=True)]))

    def is_alike(self, trial: Trial, simpler: Trial) -> bool:
        """Whether the two plants answer the record's inputs alike.

        One of low order is simple enough as it is, and one that is exact has no like.
        """
        is_plain = (
            max(trial.draft.layout.orders[x].max(initial=0) for x in "ABF") <= thresholds.LOW_ORDER
        )
        if is_plain or trial.loss <= EXACT or not (trial.draft.channels and simpler.draft.channels):
            return False
        if "A" in trial.draft.letters and trial.loss < thresholds.BETTER_NOISE * simpler.loss:
            return False  # its further poles are for the noise
        systems = [x.draft.layout.system(x.draft.theta) for x in (trial, simpler)]
        differences = []
        for part in self.trials.problem.experiments:
            u = part.u if self.trials.problem.initial == "zero" else part.u - part.u[:, :1]
            differences.append(systems[0].simulated(u) - systems[1].simulated(u))
        if (np.hstack(differences).std(axis=1) >= self.trials.family.alike).any():
            return False
        # A resonance that the record hardly excites may still matter to a controller.
        pulses = np.eye(len(u))[..., None] * impulse(self._samples)
        own, other = (np.array([system.simulated(x) for x in pulses]) for system in systems)
        return bool(np.linalg.norm(own - other) < thresholds.ALIKE_IMPULSES * np.linalg.norm(own))

    def _walk(self, best: Trial, channel: Channel) -> Trial:
        """Along the delay, in steps that double for as long as they gain."""
        for direction in (-1, 1):
            step, first = 1, best
            while step:
                moved = best.draft.with_delay(
                    channel, best.draft.delays[channel] + direction * step
                )
                better = self.best_of(best, [[moved]])
                best, step = better, step // 2 if better is best else 2 * step
            if best is not first:
                break
        return best

    def with_modes(self, best: Trial) -> Trial:
        """Add each sharp resonance that still shows in the residuals."""
        for channel in best.draft.channels if "F" in best.draft.letters else ():
            errors = self.trials.fit_of(best).errors
            i = channel[0]
            run = max(errors.runs, key=lambda x: x.y.shape[1])
            (_, _, C, D, _) = errors.polynomials
            source = filtered(D[i, i], C[i, i], run.window.drives[channel])
            modes = likely_resonances(run.whitened[0, i], source)
            best = self.best_of(best, moves.with_modes(best.draft, channel, modes), again=True)
        return best

    def ladder(
        self, delays: Array, letters: str, orders: Sequence[int], rival: Trial | None
    ) -> Trial | None:
        """The best of WNSF's estimates with these polynomials. A delay of -1 drops a channel."""
        best, misses = None, 0
        for order in orders:
            draft = self.trials.family.widened(_uniform(delays, letters, order))
            trial = self.trials.fit(self._null_space(draft), best or rival, again=True)
            if trial and (best is None or self.beats(trial, best)):
                best, misses = trial, 0
            elif (
                (misses := misses + 1) >= thresholds.RUNGS_AHEAD and best and self.is_adequate(best)
            ):
                break
        return best

    def _null_space(self, draft: Draft) -> Iterator[Draft]:
        if problem := self.trials.posed(draft):
            arx = self.trials.arx(problem)
            if arx.order >= problem.least_arx_order:
                yield draft.with_theta(problem.rough_estimate(arx.model(arx.order)))

    def afresh(self, best: Trial) -> Trial:
        """Search the regular shapes next to a plant of high order as the default solver would.

        Small moves can end in an odd shape that imitates a mode, or the start of a response.
        """
        (channel,), draft = best.draft.channels, best.draft
        order = draft.order(("F", *channel))
        delay = int(draft.delays[channel])
        delay = 1 if 1 < delay <= order + thresholds.LOW_ORDER else delay
        order += order % 2
        for poles in range(order, min(order + 2, thresholds.MAX_ORDER) + 1, 2):
            plant = {("B", *channel): np.zeros(poles), ("F", *channel): np.eye(poles + 1)[0]}
            regular = draft.with_polynomials(plant).with_delay(channel, delay)
            regular = self.trials.family.widened(replace(regular, integrators=frozenset()))
            if trial := self.trials.fit(self._null_space(regular), again=True):
                trial = self.searched(trial, rounds=1)
                if trial.score < best.score + self.spare_charge(trial):
                    trial = self.climb(trial)
                    best = trial if self.beats(trial, best) else best
        return best

    def searched(self, trial: Trial, rounds: int = 0) -> Trial:
        """With the further starts of the default solver."""
        if self.trials.is_overdue:
            return trial
        fit = self.trials.fit_of(trial)
        problem = fit.objective
        refined = refine(problem, fit.errors, self.trials.arx(problem), rounds)
        return self.trials.enter(trial.draft, refined.fit)

    def is_adequate(self, trial: Trial) -> bool:
        return self.excess(trial).deviations < thresholds.ADEQUATE_DEVIATIONS

    def spare_charge(self, trial: Trial) -> float:
        """What a rung of the ladder might still gain by shedding parameters and moving delays."""
        return self.trials.penalty * (trial.draft.layout.size / 2 + 2)

    def excess(self, trial: Trial) -> Excess:
        """Over high-order models that also see earlier inputs, and the latest ones."""
        fit = self.trials.fit_of(trial)
        layout = trial.draft.layout
        if fit.exact:
            return Excess(0, 1)
        prompt = np.minimum(layout.delays, 1)
        options = [np.maximum(layout.delays - thresholds.EARLIER_LAGS, prompt), prompt]
        problems = (fit.objective.with_layout(layout.changed(delays=x)) for x in options)
        return max(excess(fit, arx, whitened=False) for arx in {*map(self.trials.arx, problems)})

    def simplest(self, best: Trial) -> Trial:
        """The smallest plant among all the trials that responds about as the best one does."""
        smaller = [
            x
            for x in self.trials.fitted.values()
            if x.draft.plant_size < best.draft.plant_size and not x.follows_drift
        ]
        smaller.sort(key=lambda x: (x.draft.plant_size, x.score))
        return next((x for x in smaller if self.is_alike(best, x)), best)


def _leaves_low_orders(draft: Draft, before: Draft) -> bool:
    orders = ((x, len(values)) for x, values in draft.coefficients.items())
    return any(n > max(thresholds.LOW_ORDER + (x[0] != "F"), before.order(x)) for x, n in orders)


def _uniform(delays: Array, letters: str, order: int) -> Draft:
    """A draft of zeros. Noise that has poles of its own gets a low order."""
    outputs = range(len(delays))
    acting = [(i, j) for i, j in np.argwhere(delays >= 0).tolist()]
    is_shared = "A" in letters
    noise = [(i, k) for i in outputs for k in outputs if is_shared or i == k]
    coefficients = {
        (letter, i, j): np.zeros(order if is_shared or letter in "BF" else thresholds.LADDER_NOISE)
        for letter in letters
        for i, j in (acting if letter in "BF" else noise)
    }
    return Draft(coefficients, np.maximum(delays, 0))
