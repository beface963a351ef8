"""The search for the continuous channels to one output, and for its noise model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TypeAlias, cast

import numpy as np

from sysid.algebra.feasible import Allowed
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import TINY, Array
from sysid.diagnostics.excess import excess, reference_arx
from sysid.errors import DataError
from sysid.estimation import thresholds
from sysid.estimation.multistart import Batch, Multistart, lowest, sharpness_penalty
from sysid.estimation.noise import with_chosen_noise
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.preprocess.first_order import reach_of
from sysid.preprocess.onset import onsets
from sysid.preprocess.thresholds import PARTS
from sysid.structures.continuous.laplace import from_roots_in_s
from sysid.structures.continuous.plant import ContinuousPlant
from sysid.structures.continuous.starts import (
    DelayedLag,
    Guess,
    delayed_lags,
    null_space_poles,
    real_lags,
    with_a_lag_more,
)
from sysid.structures.continuous.system import ContinuousOrders, ContinuousSystem, plant_parameters

ContinuousProblem: TypeAlias = PlantProblem[ContinuousPlant]
ContinuousFit: TypeAlias = Fit[ContinuousProblem, PredictionErrors]

_ONE = np.ones((1, 1))


def plant_for(problem: Problem, orders: ContinuousOrders, dt: float) -> ContinuousPlant:
    """Within the bounds of what these records could show."""
    latest = problem.longest * (1 + (problem.initial != "estimate")) // PARTS
    return ContinuousPlant(orders, dt, 1 / (thresholds.SLOWEST_LAG * problem.longest), latest)


def posed(
    records: Problem, plant: ContinuousPlant, allowed: Allowed, parameters: Sequence[Array]
) -> ContinuousProblem:
    """The problem whose errors begin where the dead times of all these plants have passed."""
    delays = np.array([plant.layout.system(x).delays for x in parameters])
    factor, more = thresholds.DELAY_MARGIN
    start = math.ceil(factor * delays.max()) + more if plant.orders.dead_time.any() else 0
    start = min(start, int(plant.latest))
    shortest = start + max(plant.states) + thresholds.SHORTEST_CONTINUOUS
    is_known = records.initial != "estimate"
    kept = [
        x for x in records.experiments if x.y.shape[1] > shortest or (is_known and not x.resumed)
    ]
    if not kept:
        raise DataError(f"Too few samples: this model needs over {shortest} in a row.")
    longest = max(x.y.shape[1] for x in kept)
    radius = 1 - thresholds.HELD / longest
    records = replace(records, experiments=kept, start=start, radius=radius)
    return PlantProblem.of(records, plant, allowed, delays.min(axis=(0, 1)).tolist())


def noise_of(fit: ContinuousFit) -> PolynomialSystem:
    layout = fit.objective.layout
    return layout.system(fit.theta[: layout.size])


class ContinuousSearch(Multistart[ContinuousFit]):
    """The search on a scaled problem with one output, of which only the records count."""

    def __init__(self, records: Problem, plant: ContinuousPlant, allowed: Allowed) -> None:
        super().__init__()
        self._records = records
        self._plant = plant
        self._allowed = allowed
        self._forms = list(plant.layout.blanks.values())

    @cached_property
    def _first_order(self) -> tuple[list[DelayedLag], Array]:
        return delayed_lags(self._records, whiten=True)

    @cached_property
    def _noise(self) -> PolynomialSystem:
        """The noise model of the first starts."""
        D = self._first_order[1][1:]
        return Layout.of_noise(1, len(self._forms), 0, len(D)).system(D)

    def run(self) -> ContinuousFit:
        """The best fit from the search's own starts, with its noise model."""
        self.polish(self._first_batches())
        self._finish()
        if not (self.best.exact or self._is_adequate()) and self.polish([self._further_batch()]):
            self._finish()
        return self.best

    def beyond(self, simpler: ContinuousFit, lead: float) -> ContinuousFit | None:
        """The first rough fit that beats one with a pole less in each channel by this `lead`."""
        self.budget, self._noise = thresholds.ROUGH, noise_of(simpler)
        enough = simpler.loss * simpler.inflation * math.exp(-lead / simpler.objective.values)
        for problem, starts in self._batches_beyond(simpler):
            for start in starts:
                self.polish([Batch(problem, [start])], enough / problem.inflation())
                if self.best.loss * self.best.inflation < enough:
                    return self.best
        return None

    def unpolished(self) -> ContinuousFit:
        """The best of WNSF's estimates, with the dead times and noise of a first-order model."""
        found, _ = self._first_order
        dead_times = [x.dead_time for x in found]
        guesses = chain(self._from_null_space(dead_times), self._from_first_order(found))
        problem, starts = self._batch(guesses)
        start = min(filter(None, starts), key=lambda x: x.loss)
        return cast(ContinuousFit, Fit(problem, start, 0, Stop.STEPS_DONE))

    def from_start(
        self, parameters: Array, noise: PolynomialSystem | None, max_iter: int
    ) -> ContinuousFit:
        """The minimum nearest to these parameters. Without `noise`, the data choose its orders."""
        problem = posed(self._records, self._plant, self._allowed, [parameters])
        if noise:
            problem = problem.with_noise(noise.layout)
            parameters = np.append(noise.coefficients, parameters)
        self.found = descend(problem, problem.first_errors([parameters], _ONE), max_iter)
        if noise is None or self._is_cramped():
            self._finish()
        return self.best

    def rival(self, objective: ContinuousProblem) -> ContinuousFit:
        errors = objective.first_errors([self.best.theta], _ONE)
        return Fit(objective, errors, self.best.steps, self.best.stop)

    def penalty(self, fit: ContinuousFit) -> float:
        return sharpness_penalty(self._system(fit).poles_in_s()[0])

    def _system(self, fit: ContinuousFit) -> ContinuousSystem:
        return self._plant.layout.system(fit.objective.of_plant(fit.theta))

    def _finish(self) -> None:
        """Fit as many samples as the best fit's dead times allow, and choose its noise model."""
        for _ in range(2):
            parameters = self.best.objective.of_plant(self.best.theta)
            problem = posed(self._records, self._plant, self._allowed, [parameters])
            self.found = self.rival(problem.with_noise(self.best.objective.layout))
            self.polish(self._over_jumps())
            self.found = with_chosen_noise(self.best)
            if not self._is_cramped():
                break

    def _is_cramped(self) -> bool:
        """Whether a dead time has grown past the first sample of the loss."""
        latest = self._system(self.best).delays.max()
        return bool(self._plant.orders.dead_time.any() and latest > self.best.objective.start)

    def _is_adequate(self) -> bool:
        above = excess(self.best, reference_arx(self.best.objective), whitened=False)
        return above.deviations <= thresholds.ADEQUATE_DEVIATIONS

    # Starts

    def _first_batches(self) -> Iterator[Batch]:
        yield self._batch(self._from_first_order(self._first_order[0]))
        if any(len(x.B) > 1 or x.order > 1 for x in self._forms):
            yield self._batch(self._from_null_space(self._dead_times(self.best)))

    def _batches_beyond(self, simpler: ContinuousFit) -> Iterator[Batch]:
        dt = self._plant.dt
        channels = simpler.objective.plant.channels(simpler.objective.of_plant(simpler.theta))
        options = (
            with_a_lag_more(Guess(x.poles * dt, x.dead_time / dt)) for x in channels.values()
        )
        yield self._batch(map(list, zip(*options, strict=True)))
        if not self._is_adequate():
            yield from self._first_batches()
            yield self._further_batch()

    def _further_batch(self) -> Batch:
        unwhitened = self._from_first_order(delayed_lags(self._records, whiten=False)[0])
        elsewhere = map(self._from_null_space, self._other_dead_times(self.best))
        return self._batch(chain(unwhitened, *elsewhere))

    def _from_first_order(self, found: list[DelayedLag]) -> Iterator[list[Guess]]:
        options = [list(real_lags(*pair)) for pair in zip(found, self._forms, strict=True)]
        for k in range(max(map(len, options))):
            yield [x[min(k, len(x) - 1)] for x in options]

    def _from_null_space(self, dead_times: Sequence[float]) -> Iterator[list[Guess]]:
        pairs = zip(dead_times, self._forms, strict=True)
        dead_times = [x * form.has_dead_time for x, form in pairs]
        return null_space_poles(self._records, self._plant.orders, dead_times)

    def _dead_times(self, fit: ContinuousFit) -> list[float]:
        channels = self._plant.channels(fit.objective.of_plant(fit.theta))
        return [x.dead_time / self._plant.dt for x in channels.values()]

    def _other_dead_times(self, fit: ContinuousFit) -> Iterable[tuple[float, ...]]:
        """Dead times at which a regression sees each response begin, and none at all."""
        if not self._plant.orders.dead_time.any():
            return []
        records = self._records.excerpt()
        own = self._dead_times(fit)
        latest = min(round(max(own)) + 1, reach_of(records.experiments, False))
        begins = tuple(x.lag - 1 for x in onsets(records, [1] * len(own), latest))
        return dict.fromkeys([begins, (0,) * len(own)])

    def _parameters(self, guesses: Sequence[Guess]) -> Array:
        """The parameters with these poles and dead times, a gain of 1, and no zeros."""
        channels = {}
        for j, (form, (poles, dead_time)) in enumerate(zip(self._forms, guesses, strict=True)):
            decay = np.maximum(np.abs(poles.real), self._plant.slowest)
            F = from_roots_in_s(-decay + 1j * poles.imag)
            late = dead_time + (len(form.B) > form.order) / 2  # a jump shows a sample earlier
            per_sample = replace(form, gain=1.0, F=F, dead_time=late * form.has_dead_time)
            channels[0, j] = per_sample.in_unit(1 / self._plant.dt)
        return self._plant.admissible(plant_parameters(channels))

    def _batch(self, guesses: Iterable[list[Guess]]) -> Batch:
        """Each guess with its best numerators, and with the noise model of the best fit."""
        plants = [self._parameters(x) for x in guesses]
        plants = [self._allowed.nearest(x, self._plant.sizes(x)) for x in plants]
        best = self.found
        known = [best.objective.of_plant(best.theta)] if best else []
        problem = posed(self._records, self._plant, self._allowed, plants + known)
        noise = noise_of(best) if best else self._noise
        problem = problem.with_noise(noise.layout)
        problem.check_length()
        starts = (problem.errors(np.r_[noise.coefficients, x], _ONE) for x in plants)
        completed = [self._completed(problem, x) for x in starts if x]
        if not (any(completed) or best):
            raise problem.no_stable_predictor()
        return Batch(problem, lowest(thresholds.BEST_CONTINUOUS, completed))

    def _completed(
        self, problem: ContinuousProblem, start: PredictionErrors
    ) -> PredictionErrors | None:
        """The start with its best gains and numerators, in whose products the errors are linear."""
        first = problem.layout.size
        channels = self._plant.channels(problem.of_plant(start.theta))
        firsts = {cell: first + place.start for cell, place in self._plant.layout.places.items()}
        places = [firsts[cell] + np.arange(len(x.B)) for cell, x in channels.items()]
        factor = problem.linearise(start)
        linear = np.concatenate(places)
        step = np.zeros(len(start.theta))
        theta = start.theta.copy()
        step[linear] = regress(factor[:, linear].T, factor[:, -1])
        for gain, *b in places:
            theta[gain] += step[gain]
            theta[b] += step[b] * start.theta[gain] / (theta[gain] + TINY)
        plant = problem.of_plant(theta)
        plant[:] = self._allowed.nearest(plant, self._plant.sizes(plant))
        return problem.errors(theta, _ONE)

    def _over_jumps(self) -> Iterator[Batch]:
        """Starts with a dead time moved by whole samples, to which no slope leads at a jump."""
        for _ in range(thresholds.SAMPLE_WALKS):
            before, problem = self.best, self.best.objective
            noise = before.theta[: -self._plant.size]
            plants = self._plant.over_jumps(problem.of_plant(before.theta))
            starts = (problem.errors(np.append(noise, x), _ONE) for x in plants)
            yield Batch(problem, lowest(thresholds.BEST_CONTINUOUS, starts))
            if self.best is before:
                return
