"""The search for static maps and the dynamics between them. Signals have unit size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.least_squares import regress
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.estimation import thresholds
from sysid.estimation.multistart import Batch, Multistart
from sysid.maps import Map, curve_of
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.plant import Drive
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.structures.hammerstein.curves import IDENTITY, Clipped, Curve
from sysid.structures.hammerstein.layout import noise_layout, plant_layout
from sysid.structures.hammerstein.plant import (
    BlockPlant,
    Blocks,
    gain_rows,
    normalised,
    states_by_input,
)
from sysid.structures.polynomial.search import refine

BlockProblem: TypeAlias = PlantProblem[BlockPlant]
BlockFit: TypeAlias = Fit[BlockProblem, PredictionErrors]

_ONE = np.ones((1, 1))


def blocks_of(fit: BlockFit) -> Blocks:
    return fit.objective.plant.blocks.with_parameters(fit.objective.of_plant(fit.theta))


def drives_of(problem: Problem) -> list[Drive]:
    return [x.drive for x in problem.predictor.windows if x.drive]


class BlockSearch(Multistart[BlockFit]):
    """The search around the problem of the `linear` block, whose inputs are 0 at `zeros`."""

    lead = 0

    def __init__(self, linear: Problem, maps: Sequence[Map | None], zeros: Array) -> None:
        super().__init__()
        self._linear = linear
        self._maps = maps
        self._zeros = zeros
        self._plant_layout = plant_layout(linear.layout)
        self._noise = noise_layout(linear.layout)
        self._is_plant = linear.layout.mask("BF")
        self._u = np.hstack([x.u for x in linear.experiments])
        self._radius = 1 - thresholds.ON_CIRCLE / linear.longest

    def run(self) -> BlockFit:
        """The best fit from the search's own starts."""
        self.polish(self._batches())
        return self._finished(self._without_idle_limits(self.best), MAX_STEPS)

    def unpolished(self) -> BlockFit:
        """WNSF's linear block, with the maps that a regression puts around it."""
        problem, start = self._first_start(is_searched=False)
        return Fit(problem, start, 0, Stop.STEPS_DONE)

    def from_start(self, blocks: Blocks, theta: Array, max_iter: int) -> BlockFit:
        """The minimum nearest to these blocks, with the noise model of the linear θ."""
        problem = self._posed(blocks)
        drives = drives_of(problem)
        blocks = blocks.with_parameters(problem.plant.admissible(blocks.parameters))
        inner = np.concatenate([blocks.inner(x) for x in drives])
        blocks = blocks.following(drives, inner + _outputs(problem) - blocks.output(inner))
        fit = self._descended(blocks, theta[~self._is_plant], max_iter, TOLERANCE)
        return self._by_the_rule(fit)

    def finished(self, fit: BlockFit, target: float) -> BlockFit:
        return _past_kinks(fit, *self.budget, target)

    def _batches(self) -> Iterator[Batch]:
        """A start from straight maps, and then new dynamics for the best maps so far."""
        problem, start = self._first_start(is_searched=True)
        yield Batch(problem, [start])
        for _ in range(thresholds.LAST_ROUNDS):
            before = self.best
            yield self._with_new_dynamics(before)
            if self.advantage(self.best, before) < thresholds.PLANT_MOVED or self.best.exact:
                return

    def _without_idle_limits(self, fit: BlockFit) -> BlockFit:
        """The fit without the limits that only follow the noise on a signal's last few values."""
        for curve, place in zip(blocks_of(fit).curves, blocks_of(fit).places, strict=False):
            for k, side in enumerate((-1, 1) if isinstance(curve, Clipped) else (), place.start):
                blocks = blocks_of(fit)
                parameters = blocks.parameters.copy()
                parameters[k] = side * thresholds.NO_LIMIT
                allowed = fit.loss * math.exp(thresholds.LIMIT_LEAD / fit.objective.values)
                noise = fit.theta[: self._noise.size]
                without = blocks.with_parameters(parameters)
                rival = self._descended(without, noise, *thresholds.TRIAL, allowed)
                fit = rival if rival.loss < allowed else fit
        return fit

    def _finished(self, fit: BlockFit, max_iter: int) -> BlockFit:
        """The final fit, with the output's knots where its signal has gone."""
        blocks = blocks_of(fit)
        drives = drives_of(fit.objective)
        if blocks.output.is_flexible and (given := self._maps[-1]):
            inner = np.concatenate([blocks.inner(x) for x in drives])
            curve = curve_of(given, inner, None)
            values = regress(curve.derivative(inner), blocks.output(inner))
            blocks = replace(blocks, output=curve.with_parameters(values))
        noise = fit.theta[: self._noise.size]
        return self._by_the_rule(self._descended(blocks, noise, max_iter, TOLERANCE))

    def _by_the_rule(self, fit: BlockFit) -> BlockFit:
        """The same model, with its gain shared exactly by the rule that a descent keeps roughly."""
        problem, errors = self._started(blocks_of(fit), fit.theta[: self._noise.size])
        return Fit(problem, errors, fit.steps, fit.stop)

    def _posed(self, blocks: Blocks, rows: Array | None = None) -> BlockProblem:
        """The problem around these blocks, in which `rows` of their parameters are held too."""
        matrix, values = self._linear.constraints.within(self._is_plant)
        size = len(blocks.parameters)
        start = max(self._linear.predictor.start, 0)
        held = np.eye(size)[self._held(blocks)]
        rows = held if rows is None else np.vstack([held, rows])
        matrix = np.vstack([np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])]), rows])
        allowed = Allowed(Constraints(matrix, np.append(values, rows @ blocks.parameters)))
        records = replace(self._linear, offset=False, start=start, burn_in=0, radius=self._radius)
        problem = PlantProblem.of(records, BlockPlant(blocks), allowed, records.input_delays)
        free_states = np.count_nonzero(~self._held(blocks)[blocks.places[-1]])
        return replace(problem.with_noise(self._noise), free_states=int(free_states))

    def _held(self, blocks: Blocks) -> Array:
        """The states of experiments that have none to find, and an offset that is not wanted."""
        is_given = self._linear.initial != "estimate"
        is_known = [is_given and not x.resumed for x in self._linear.experiments]
        held = np.zeros(len(blocks.parameters), bool)
        held[blocks.places[-1]] = np.repeat(is_known, blocks.states.shape[1])
        held[blocks.layout.size] = not self._linear.offset
        return held

    def _started(self, blocks: Blocks, noise: Array) -> tuple[BlockProblem, PredictionErrors]:
        """The problem around these blocks, once their gains follow the rule, and their errors."""
        drives = drives_of(self._posed(blocks))
        has_offset = self._linear.offset
        blocks = normalised(blocks, drives, has_offset)
        problem = self._posed(blocks, gain_rows(blocks, drives, has_offset))
        return problem, problem.first_errors([np.append(noise, blocks.parameters)], _ONE)

    def _descended(
        self, blocks: Blocks, noise: Array, max_iter: int, tol: float, target: float = math.inf
    ) -> BlockFit:
        fit = descend(*self._started(blocks, noise), max_iter, tol, target)
        return _past_kinks(fit, max_iter, tol, target)

    # Starts

    def straight(self) -> list[Curve]:
        """The map of each input, close to the identity."""
        signals = zip(self._maps, self._u, self._zeros, strict=False)
        return [curve_of(x, u, zero) if x else IDENTITY for x, u, zero in signals]

    def guessed(self, inputs: Sequence[Curve], theta: Array) -> Blocks:
        """The linear block of θ, with the limits and the output's map that suit it best."""
        blocks = self.blocks(theta, _without_limits(inputs), IDENTITY)
        problem = self._posed(blocks)
        drives, y = drives_of(problem), _outputs(problem)
        for j, curve in enumerate(inputs):
            if not curve.is_flexible:
                blocks = _with_input(blocks, j, curve.guesses(self._u[j]), drives, y)
        blocks = blocks.following(drives, y)
        if given := self._maps[-1]:
            blocks = _with_output(blocks, given, drives, y)
        return blocks if self._linear.offset else replace(blocks, offset=0.0)

    def with_values(self, theta: Array, values: Sequence[Array]) -> Blocks:
        """The linear block of θ, between maps that have these parameters."""
        inputs = [x.with_parameters(own) for x, own in zip(self.straight(), values, strict=False)]
        blocks = self.blocks(theta, inputs, IDENTITY)
        problem = self._posed(blocks)
        inner = np.concatenate([blocks.inner(x) for x in drives_of(problem)])
        offset = float(np.mean(_outputs(problem) - inner)) * self._linear.offset
        output = curve_of(given, inner + offset, None) if (given := self._maps[-1]) else IDENTITY
        return replace(blocks, offset=offset, output=output.with_parameters(values[-1]))

    def _first_start(self, is_searched: bool) -> tuple[BlockProblem, PredictionErrors]:
        """The linear block that suits straight maps, with the maps that suit that block."""
        straight = self.straight()
        linear = self._behind(_without_limits(straight), self._linear.experiments)
        theta = (refine(linear).fit if is_searched else linear.first_estimate(linear.arx())).theta
        return self._started(self.guessed(straight, theta), theta[~self._is_plant])

    def _with_new_dynamics(self, fit: BlockFit) -> Batch:
        """The linear block that suits the record as it would have been without the maps."""
        blocks, parts = blocks_of(fit), []
        drives = drives_of(fit.objective)
        pairs = zip(self._linear.experiments, fit.errors.runs, drives, strict=True)
        for part, run, drive in pairs:
            inner = blocks.inner(drive) + run.disturbance(fit.errors.polynomials.A)
            parts.append(part._replace(y=np.pad(inner, [(0, 0), (drive.start, 0)], mode="edge")))
        theta = refine(self._behind(blocks.inputs, parts)).fit.theta
        new = self.blocks(theta, blocks.inputs, blocks.output)
        inner = np.concatenate([blocks.inner(x) for x in drives])
        new = new.following(drives, inner)
        shift = np.mean(inner - np.concatenate([new.inner(x) for x in drives]))
        new = replace(new, offset=float(shift) * self._linear.offset)
        problem, start = self._started(new, theta[~self._is_plant])
        return Batch(problem, [start])

    def _behind(self, inputs: Sequence[Curve], parts: Sequence[Experiment]) -> Problem:
        """The problem of the linear block behind these maps."""
        mapped = [
            x._replace(u=np.array([f(u) for f, u in zip(inputs, x.u, strict=True)])) for x in parts
        ]
        return replace(self._linear, experiments=mapped, radius=self._radius)

    def blocks(self, theta: Array, inputs: Sequence[Curve], output: Curve) -> Blocks:
        """The linear block of θ between these maps, with no offset and no initial state."""
        states = np.zeros((len(self._linear.experiments), sum(states_by_input(self._plant_layout))))
        rest = self._zeros if self._linear.initial == "zero" else None
        own = theta[self._is_plant]
        return Blocks(self._plant_layout, own, 0.0, inputs, output, states, rest, self._radius)


def _outputs(problem: Problem) -> Array:
    return np.concatenate([x.y[0] for x in problem.predictor.windows])


def _without_limits(curves: Sequence[Curve]) -> list[Curve]:
    """Maps with limits count as straight until there are dynamics to find the limits by."""
    return [x if x.is_flexible else IDENTITY for x in curves]


def _past_kinks(fit: BlockFit, max_iter: int, tol: float, target: float) -> BlockFit:
    """The fit carried on with its initial states held, if its descent has stalled."""
    problem = fit.objective
    if fit.stop is not Stop.STALLED:
        return fit
    # A state shows in so few samples that each one's passing a limit is a kink in the loss.
    first = len(fit.theta) - problem.plant.blocks.states.size
    held = problem.holding(dict(enumerate(fit.theta[first:].tolist(), first)))
    return replace(descend(held, fit.errors, max_iter, tol, target), objective=problem, factor=None)


def _with_input(
    blocks: Blocks, j: int, guesses: Iterator[Curve], drives: list[Drive], y: Array
) -> Blocks:
    """The guess, and the gain of its channel, that explain `y` best."""

    def through(k: int, curve: Curve | None = None) -> Array:
        return np.concatenate([blocks.through(k, x, curve) for x in drives])

    others = [through(k) for k in range(len(blocks.inputs)) if k != j]
    fits = ((x, *_regression([through(j, x), *others], y)) for x in guesses)
    curve, (gain, *_, offset), _ = min(fits, key=lambda x: x[2])
    inputs = list(blocks.inputs)
    coefficients = blocks.coefficients.copy()
    if term := blocks.layout.terms.get(("B", 0, j)):
        coefficients[term.place] *= gain
    inputs[j] = curve
    return replace(blocks, coefficients=coefficients, inputs=inputs, offset=float(offset))


def _with_output(blocks: Blocks, given: Map, drives: list[Drive], y: Array) -> Blocks:
    inner = np.concatenate([blocks.inner(x) for x in drives])
    curve = curve_of(given, inner, None)
    if curve.is_flexible:
        return replace(blocks, output=curve.with_parameters(regress(curve.derivative(inner), y)))
    fits = ((x, *_regression([x(inner)], y)) for x in curve.guesses(inner))
    curve, (gain, offset), _ = min(fits, key=lambda x: x[2] if x[1][0] > 0 else math.inf)
    coefficients = np.where(blocks.layout.mask("B"), gain, 1) * blocks.coefficients
    offset, curve = gain * blocks.offset + offset, curve.in_units(gain, offset)
    return replace(blocks, coefficients=coefficients, offset=float(offset), output=curve)


def _regression(signals: list[Array], y: Array) -> tuple[Array, float]:
    """The weights of these signals and of a constant, and the squares that they leave."""
    rows = np.array([*signals, np.ones(len(y))])
    weights = regress(rows, y)
    return weights, float(np.sum((y - weights @ rows) ** 2)) + TINY
