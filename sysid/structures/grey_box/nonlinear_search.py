"""The search for a nonlinear grey box, and the choice between its predictor and its simulator.

Collocation finds most plants at once. Where it leaves much unexplained, it starts again from
matches of the linearised response, and then simulations race. None of these wins on every plant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.estimation import thresholds
from sysid.estimation.thresholds import Budget
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.progress import advance
from sysid.structures.grey_box.collocation import Collocation, Path, collocated, promising
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.matching import LogMatch, Target
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood
from sysid.structures.grey_box.objective import GreyFit, Innovations
from sysid.structures.grey_box.race import Race
from sysid.structures.grey_box.search import (
    begun,
    best_of,
    no_prediction,
    polished,
    undamped,
    with_best_hold,
    with_best_noise,
)

_SCATTERED = 60  # points, of which the most promising start collocations
_FIRST, _FURTHER, _MATCHES = 3, 6, 1  # collocations: at once, after a poor fit, and from matches
_EXPLAINED = 4.0  # times the one-step loss; a simulation this close leaves a race nothing to find
_GLANCE = Budget(3, 1.0)  # shows whether the other hold is far better
_USELESS = 0.5  # of the outputs' variance; a simulation that misses more has lost the record
_INTEGRATOR = 1e-6  # of the fastest rate; differences resolve no slower one
_STABLE_STEP = 1.5  # the largest rate times the step; Runge and Kutta's method diverges from 2.8
_MOST_SUBSTEPS, _MOST_IN_SEARCH = 256, 8  # of a sample
_SETTLED, _CLOSE = 0.2, 5e-4  # standard errors and nepers, by which halved steps may move a fit


class NonlinearSearch:
    """Finds the best fit to some records. `starts` counts the descents."""

    def __init__(
        self,
        records: NonlinearLikelihood,
        holds: Sequence[Hold],
        is_closed: bool,
        is_poor: Callable[[GreyFit], bool],
    ) -> None:
        """`is_poor` says whether a high-order linear model predicts much better than a fit."""
        self._records, self._holds = records, holds
        self._is_closed, self._is_poor = is_closed, is_poor
        self._paths: list[Fit[Collocation, Path]] = []  # the best first
        self.starts = 0

    def run(self, target: Callable[[], Target | None]) -> GreyFit:
        """The best fit. `target` gives a high-order model's response, should that be needed."""
        guess, *others = self._records.parameters.scattered(_SCATTERED)
        others = [*promising(self._records, np.array([guess, *others]))]
        white, simulator = self._improved([guess, *others[: _FIRST - 1]], None, None)
        if not self._is_found(white, simulator):
            white, simulator = self._improved(
                self._matches(target()), white, simulator, is_held=True
            )
        if not self._is_found(white, simulator):
            white, simulator = self._improved(others[_FIRST - 1 :][:_FURTHER], white, simulator)
        if not (self._is_found(white, simulator) or self._accumulates(white)):
            raced = self._raced(1) or (white and self._raced(white.objective.substeps))
            if raced and (simulator is None or raced.loss < simulator.loss):
                z, simulator = raced.objective.split(raced.theta)[0], raced
                white = best_of([raced.objective.started(Disturbances.WHITE, z, raced)], white)
        return self.chosen(white or self._begun(next(iter(self._paths), None)), simulator)

    def first(self, z: Array, is_held: bool = False) -> GreyFit:
        """The start that collocation from z gives."""
        return self._begun(self._path(z, is_held))

    def _path(self, z: Array, is_held: bool) -> Fit[Collocation, Path] | None:
        """The collocation from z. If that `is_held`, it only finds the states."""
        parameters = self._records.parameters
        own = parameters.fixed_at(parameters.values(z)) if is_held else parameters
        return collocated(replace(self._records, parameters=own), z)

    def _begun(self, path: Fit[Collocation, Path] | None) -> GreyFit:
        """The start from a collocation, in as many steps as it needs."""
        if path is None:
            raise no_prediction()
        objective, errors = self._start(path, _MOST_SUBSTEPS)
        if errors is None and objective.substeps == _MOST_SUBSTEPS:
            raise _too_stiff()
        return begun(objective, errors)

    def _start(
        self, path: Fit[Collocation, Path], most_steps: int
    ) -> tuple[NonlinearLikelihood, Innovations | None]:
        records = replace(path.objective.records, parameters=self._records.parameters)
        needed = _stable_steps(records, path.theta, path.errors.states)
        records = replace(records, substeps=min(needed, most_steps))
        return records.along(path.errors.states, Disturbances.WHITE, path.theta)

    def _improved(
        self,
        starts: list[Array],
        white: GreyFit | None,
        simulator: GreyFit | None,
        is_held: bool = False,
    ) -> tuple[GreyFit | None, GreyFit | None]:
        """The better of `white` and the fit from the best of these starts, and its simulator."""
        self.starts += len(starts)
        paths = sorted(filter(None, (self._path(z, is_held) for z in starts)), key=_loss)
        self._paths = sorted([*self._paths, *paths], key=_loss)
        usable = (x for x in (self._start(path, _MOST_IN_SEARCH) for path in paths) if x[1])
        for objective, errors in islice(usable, 1):
            fit = descend(objective, cast(Innovations, errors), *thresholds.ROUGH)
            fit = with_best_hold(fit, self._holds, _GLANCE)
            if white is None or fit.loss < white.loss:
                return fit, self.simulator(fit)
        return white, simulator

    def _is_found(self, white: GreyFit | None, simulator: GreyFit | None) -> bool:
        """Whether a fit leaves a further search nothing to find."""
        if white is None:
            return False
        if self._accumulates(white):
            return not self._is_poor(white)
        return (
            simulator is not None
            and simulator.loss < _EXPLAINED * white.loss
            and not self._is_poor(white)
        )

    def _matches(self, target: Target | None) -> list[Array]:
        """The parameters whose linearisation at the guessed state has the target's response."""
        records = self._records
        u = np.mean(records.experiments[0].u, axis=1, keepdims=True)

        def matrix_of(values: Array) -> Array:
            return records.integrated(values).typical(records.near[:, None], u)

        match = target and LogMatch(records.parameters, matrix_of, target)
        return match.matches()[:_MATCHES] if match else []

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

        A predictor of approximate equations follows their first samples, and misses the rest. A
        simulator is biased by any disturbance of the states, so it needs proof that they are wrong.
        """
        white = with_best_hold(best_of([(white.objective, white.errors)]), self._holds)
        best = with_best_noise(white, self._holds, self._is_closed)
        if simulator and _is_useful(simulator) and self._is_poor(best):
            simulator = best_of([(simulator.objective, simulator.errors)])
            simulator, own = with_best_hold(simulator, self._holds), _simulation(best)
            if not own or simulator.loss < thresholds.BETTER_SIMULATION * own.loss:
                return simulator
        return white if best.objective.colour(best.errors).is_marked else best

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


def _loss(fit: Fit[Any, Any]) -> float:
    return fit.loss


def _stable_steps(records: NonlinearLikelihood, z: Array, states: list[Array]) -> int:
    """How many steps in a sample the fastest mode along these states needs."""
    n, u = records.noise.states, np.hstack([x.u for x in records.experiments])
    A = records.plant(z).typical(np.hstack(states), u, may_jump=False)[:n, :n]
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
        is_alike = (np.abs(finer.theta - fit.theta)[:count] < _SETTLED * own).all()
        if is_alike and (other < 2 * own).all():
            return fit
        fit = finer
    raise _too_stiff()


def _too_stiff() -> StructureError:
    return StructureError(
        f"The equations are too stiff for this sample time: {_MOST_SUBSTEPS} steps in each sample "
        "are not enough. Replace their fastest states by their equilibria."
    )
