"""The search for a nonlinear grey box, and the choice between its predictor and its simulator.

Collocation finds most plants at once. Where it leaves much unexplained in open loop, a race of
simulations from scattered parameters follows. Neither wins on every plant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import chdtrc

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.progress import advance
from sysid.structures.grey_box.collocation import collocated
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood
from sysid.structures.grey_box.objective import GreyFit
from sysid.structures.grey_box.race import Race
from sysid.structures.grey_box.search import (
    Start,
    begun,
    best_of,
    polished,
    undamped,
    with_best_noise,
)

_COLLOCATIONS = 4  # at most; the search ends once two of them agree
_AGREEMENT = 0.02  # of the loss
_EXPLAINED = 4.0  # times the one-step loss; a simulation this close leaves a race nothing to find
_USELESS = 0.5  # of the outputs' variance; a simulation that misses more has lost the record
_INTEGRATOR = 1e-6  # of the fastest rate; differences resolve no slower one
_LEVEL = 1e-3  # of the test whether a predictor's parameters are the simulator's
_STABLE_STEP = 1.5  # the largest rate times the step; Runge and Kutta's method diverges from 2.8
_MOST_SUBSTEPS, _MOST_IN_SEARCH = 256, 32  # of a sample
_SETTLED, _CLOSE = 0.2, 5e-4  # standard errors and nepers, by which halved steps may move a fit


class NonlinearSearch:
    """Finds the best fit to some records. `starts` counts the descents."""

    def __init__(
        self, records: NonlinearLikelihood, holds: Sequence[Hold], is_closed: bool
    ) -> None:
        self._records, self._holds, self._is_closed = records, holds, is_closed
        self.starts = 0

    def run(self) -> GreyFit:
        guess, *others = self._records.parameters.scattered(_COLLOCATIONS)
        white = self._collocated(guess)
        simulator = white and self.simulator(white)
        if not (_explains(simulator, white) or self._accumulates(white)):
            raced = self._raced(1) or (white and self._raced(white.objective.substeps))
            if raced and (simulator is None or raced.loss < simulator.loss):
                z, simulator = raced.objective.split(raced.theta)[0], raced
                white = best_of([raced.objective.started(Disturbances.WHITE, z, raced)], white)
        for start in others if not _is_useful(simulator) else ():
            rival, fit = white, self._collocated(start)
            white = min(filter(None, [rival, fit]), key=lambda x: x.loss, default=None)
            if rival and fit and abs(math.log(fit.loss / rival.loss)) < _AGREEMENT:
                break
        return self.chosen(white or self.first(guess), simulator)

    def first(self, z: Array, is_held: bool = False) -> GreyFit:
        """The start that collocation from z gives. If z `is_held`, it only finds the states."""
        objective, errors = self._start(z, _MOST_SUBSTEPS, is_held)
        if errors is None and cast(NonlinearLikelihood, objective).substeps == _MOST_SUBSTEPS:
            raise _too_stiff()
        return begun(objective, errors)

    def _start(self, z: Array, most_steps: int, is_held: bool = False) -> Start:
        self.starts += 1
        records, parameters = self._records, self._records.parameters
        own = parameters.fixed_at(parameters.values(z)) if is_held else parameters
        if (path := collocated(replace(records, parameters=own), z)) is None:
            return records, None
        records = replace(path.objective.records, parameters=parameters)
        needed = _stable_steps(records, path.theta, path.errors.states)
        records = replace(records, substeps=min(needed, most_steps))
        return records.along(path.errors.states, Disturbances.WHITE, path.theta)

    def _collocated(self, z: Array) -> GreyFit | None:
        objective, errors = self._start(z, _MOST_IN_SEARCH)
        budget = thresholds.TRIAL if self._is_closed else thresholds.ROUGH
        return descend(objective, errors, *budget) if errors else None

    def simulator(self, fit: GreyFit) -> GreyFit | None:
        """The fit of the simulation error that is nearest to this one, if that can be trusted."""
        if self._accumulates(fit):
            return None
        start = _simulation(fit)
        return (
            descend(start.objective, start.errors, *thresholds.ROUGH)
            if start and _is_useful(start)
            else None
        )

    def _accumulates(self, fit: GreyFit | None) -> bool:
        """Whether feedback or an integrator would turn disturbances into a bias of a simulator."""
        if self._is_closed or fit is None:
            return self._is_closed
        records, n = self._records, self._records.noise.states
        guess, u = records.integrated(records.parameters.guess), records.experiments[0].u
        at_guess = guess.typical(np.repeat(records.near[:, None], u.shape[1], axis=1), u)
        rates = (np.abs(np.linalg.eigvals(x[:n, :n])) for x in (at_guess, fit.objective.typical))
        return all(x.min() <= _INTEGRATOR * x.max() for x in rates)

    def chosen(self, white: GreyFit, simulator: GreyFit | None) -> GreyFit:
        """The best predictor if the equations hold, and else what suffers least from their error.

        A predictor of approximate equations follows their first samples, and misses the rest.
        """
        white = best_of([(white.objective, white.errors)])
        best = with_best_noise(white, self._holds, self._is_closed)
        is_rough = best.objective.colour(best.errors).is_marked
        if simulator and _is_useful(simulator) and not best.exact:
            simulator = best_of([(simulator.objective, simulator.errors)])
            own = _simulation(best)
            is_better = not own or simulator.loss < thresholds.BETTER_SIMULATION * own.loss
            if is_better and (is_rough or _differ(best, simulator)):
                return simulator
        return white if is_rough else best

    def _raced(self, substeps: int) -> GreyFit | None:
        """The best simulator that scattered parameters lead to."""
        records = replace(self._records, substeps=substeps)
        race = Race(records)
        if (found := race.winner()) is None:
            return None
        self.starts += race.starts
        z, states = found
        sizes = np.maximum(states.std(axis=1), self._records.x_sizes)
        head = replace(records, experiments=[race.part], x_sizes=sizes)
        objective, errors = head.along([states], Disturbances.NONE, z)
        return on_records(begun(objective, errors), records) if errors else None


def _simulation(fit: GreyFit) -> GreyFit | None:
    """The simulation error of a fit's parameters, from the initial states that suit it best."""
    z, free = fit.objective.split(fit.theta)[0], fit.objective.parameters
    objective, errors = fit.objective.started(Disturbances.NONE, z, fit)
    if errors is None:
        return None
    held = replace(objective, parameters=free.fixed_at(free.values(z)))
    return Fit(objective, descend(held, errors, *thresholds.ROUGH).errors, 0, Stop.LIMIT)


def noise_of(simulator: GreyFit) -> GreyFit:
    """The best predictor that has the simulator's parameters."""
    z, free = simulator.objective.split(simulator.theta)[0], simulator.objective.parameters
    held = replace(simulator.objective, parameters=free.fixed_at(free.values(z)))
    white = best_of([held.started(Disturbances.WHITE, z, simulator)])
    return with_best_noise(white, [], is_closed=False)


def on_records(fit: GreyFit, records: NonlinearLikelihood) -> GreyFit | None:
    """The fit continued on other records, such as those that it was given an excerpt of."""
    own = fit.objective
    z, noise, _ = own.split(fit.theta)
    whole = replace(own, experiments=records.experiments, initial=records.initial)
    fixed = replace(whole, parameters=own.parameters.fixed_at(own.parameters.values(z)))
    if (path := collocated(fixed, z)) is None:
        return None
    states = path.errors.states
    for x, part in zip(states, whole.experiments, strict=True):
        for known, run in zip(own.experiments, fit.errors.runs, strict=True):
            if np.shares_memory(known.y, part.y):
                x[:, : run.states.shape[1]] = run.states[: len(x)]
    errors = whole.from_states(np.append(z, noise), states)
    return descend(whole, errors, *thresholds.TRIAL) if errors else None


def _is_useful(simulator: GreyFit | None) -> bool:
    """Whether a simulation explains most of the outputs, whose variance is the unit of the loss."""
    return simulator is not None and simulator.loss < _USELESS


def _explains(simulator: GreyFit | None, white: GreyFit | None) -> bool:
    return bool(simulator and white and simulator.loss < _EXPLAINED * white.loss)


def _differ(predictor: GreyFit, simulator: GreyFit) -> bool:
    """Whether their parameters differ by more than the simulator's errors allow."""
    count = len(simulator.objective.parameters)
    root = undamped(simulator).root[:count]
    distance, _, rank, _ = np.linalg.lstsq(
        root, predictor.theta[:count] - simulator.theta[:count], rcond=None
    )
    return bool(chdtrc(rank, distance @ distance) < _LEVEL)


def _stable_steps(records: NonlinearLikelihood, z: Array, states: list[Array]) -> int:
    """How many steps in a sample the fastest mode along these states needs."""
    n, u = records.noise.states, np.hstack([x.u for x in records.experiments])
    A = records.plant(z).typical(np.hstack(states), u)[:n, :n]
    return max(math.ceil(np.abs(np.linalg.eigvals(A)).max() * records.dt / _STABLE_STEP), 1)


def with_accurate_steps(fit: GreyFit) -> GreyFit:
    """The fit once halving the steps of the integration no longer moves it."""
    count = len(fit.objective.parameters)
    while fit.objective.substeps < _MOST_SUBSTEPS:
        advance()
        objective = replace(fit.objective, substeps=2 * fit.objective.substeps)
        if (errors := objective.errors(fit.theta, fit.errors.states)) is None:
            break
        finer = polished(replace(fit, objective=objective, errors=errors, factor=None))
        own, other = (
            np.linalg.norm(undamped(x).root[:count], axis=1) + _CLOSE for x in (fit, finer)
        )
        # At the edge of the method's stability, a fit stays where it is but seems far too certain.
        if (np.abs([(finer.theta - fit.theta)[:count], own - other]) < _SETTLED * own).all():
            return fit
        fit = finer
    raise _too_stiff()


def _too_stiff() -> StructureError:
    return StructureError(
        f"The equations are too stiff for this sample time: {_MOST_SUBSTEPS} steps in each sample "
        "are not enough. Replace their fastest states by their equilibria."
    )
