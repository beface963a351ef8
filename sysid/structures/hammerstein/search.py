"""The search for static maps and the dynamics between them. Signals have unit size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sysid.algebra.bounds import Allowed
from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import orthonormal, regress
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.estimation import thresholds
from sysid.maps import Map, curve_of
from sysid.pem.descent import MAX_STEPS, TOLERANCE, descend
from sysid.pem.fit import Fit, Stop
from sysid.pem.plant import Drive
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.structures.hammerstein.curves import IDENTITY, Clipped, Curve
from sysid.structures.hammerstein.gains import gain_rows, normalised
from sysid.structures.hammerstein.plant import BlockPlant, Blocks, states_by_input
from sysid.structures.polynomial.refinement import Route, refine
from sysid.structures.polynomial.starts import rough_estimate
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.arx_order import usual_order
from sysid.wnsf.moments import moments_of

BlockFit: TypeAlias = Fit[PlantProblem[BlockPlant], PredictionErrors]

_ONE = np.ones((1, 1))


def blocks_of(fit: BlockFit) -> Blocks:
    return fit.objective.plant.blocks.with_parameters(fit.objective.of_plant(fit.theta))


def drives_of(problem: Problem) -> list[Drive]:
    return [x.drive for x in problem.predictor.windows if x.drive]


class BlockSearch:
    """`linear` is the problem of the linear structure, and `zeros` are those of its inputs."""

    def __init__(self, linear: Problem, maps: Sequence[Map | None], zeros: Array) -> None:
        self._linear, self._maps, self._zeros, self.starts = linear, maps, zeros, 0
        layout, none = linear.layout, np.zeros((1, 1), int)
        self._plant_layout = layout.changed(C=none, D=none)
        self._is_plant = layout.mask("BF")
        self._noise = Layout.of_noise(1, layout.inputs, layout.orders["C"], layout.orders["D"])
        self._u = np.hstack([x.u for x in linear.experiments])
        longest = max(x.y.shape[1] for x in linear.experiments)
        self._radius = 1 - thresholds.ON_CIRCLE / longest

    def run(self) -> BlockFit:
        """From straight maps, and from those of a high-order model. Then the dynamics anew."""
        straight = [
            curve_of(x, u, z) if x else IDENTITY
            for x, u, z in zip(self._maps, self._u, self._zeros, strict=False)
        ]
        best = self._from_inputs(straight)
        if any(x.is_flexible for x in straight):
            best = min(
                best,
                self._from_inputs([*self._from_arx(straight)], best.loss),
                key=lambda x: x.loss,
            )
        if self._maps[-1]:  # a curved output can lead a first estimate astray
            best = min(best, self._from_inputs(straight, best.loss, False), key=lambda x: x.loss)
        for _ in range(thresholds.LAST_ROUNDS):
            rival = self._with_new_dynamics(best)
            gain = best.objective.values * math.log(best.loss / rival.loss)
            best = rival if gain > 0 else best
            if gain < thresholds.PLANT_MOVED or best.exact:
                break
        return self.finished(self._without_idle_limits(best))

    def _without_idle_limits(self, fit: BlockFit) -> BlockFit:
        """A limit can always gain a little from the noise on a signal's last few values."""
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

    def finished(self, fit: BlockFit) -> BlockFit:
        """With the output's knots where its signal has gone, and with the gains by their rule."""
        blocks = blocks_of(fit)
        drives = drives_of(fit.objective)
        if blocks.output.is_flexible and (given := self._maps[-1]):
            inner = np.concatenate([blocks.inner(x) for x in drives])
            curve = curve_of(given, inner, None)
            values = regress(curve.derivative(inner), blocks.output(inner))
            blocks = replace(blocks, output=curve.with_parameters(values))
        fit = self._descended(blocks, fit.theta[: self._noise.size], MAX_STEPS, TOLERANCE)
        final = self._descended(blocks_of(fit), fit.theta[: self._noise.size], 0)
        return replace(final, steps=fit.steps, stop=fit.stop)

    def _posed(self, blocks: Blocks, rows: Array | None = None) -> PlantProblem[BlockPlant]:
        """`rows` of the plant's parameters are held as they are, besides the user's constraints."""
        matrix, values = self._linear.constraints.within(self._is_plant)
        size = len(blocks.parameters)
        start = max(self._linear.predictor.start, 0)
        held = np.eye(size)[self._held(blocks)]
        rows = held if rows is None else np.vstack([held, rows])
        matrix = np.vstack([np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])]), rows])
        allowed = Allowed(Constraints(matrix, np.append(values, rows @ blocks.parameters)))
        records = replace(self._linear, offset=False, start=start, burn_in=0, radius=self._radius)
        problem = PlantProblem.of(records, BlockPlant(blocks), allowed, records.input_delays)
        return problem.with_noise(self._noise)

    def _held(self, blocks: Blocks) -> Array:
        """The states of experiments that have none to find, and an offset that is not wanted."""
        is_known = [
            self._linear.initial != "estimate" and not x.resumed for x in self._linear.experiments
        ]
        held = np.zeros(len(blocks.parameters), bool)
        held[blocks.places[-1]] = np.repeat(is_known, blocks.states.shape[1])
        held[blocks.layout.size] = not self._linear.offset
        return held

    def _descended(
        self, blocks: Blocks, noise: Array, max_iter: int, tol: float = 0, target: float = math.inf
    ) -> BlockFit:
        drives = drives_of(self._posed(blocks))
        has_offset = self._linear.offset
        blocks = normalised(blocks, drives, has_offset)
        problem = self._posed(blocks, gain_rows(blocks, drives, has_offset))
        start = problem.first_errors([np.append(noise, blocks.parameters)], _ONE)
        fit = descend(problem, start, max_iter, tol, target)
        if fit.stop is not Stop.STALLED:
            return fit
        # A state shows in so few samples that each one's passing a limit is a kink in the loss.
        first = len(fit.theta) - blocks.states.size
        held = problem.holding(dict(enumerate(fit.theta[first:].tolist(), first)))
        return replace(
            descend(held, fit.errors, max_iter, tol, target), objective=problem, factor=None
        )

    # Starts

    def _from_inputs(
        self, inputs: list[Curve], target: float = math.inf, is_rough: bool = True
    ) -> BlockFit:
        """Maps with limits count as straight until there are dynamics to find the limits by."""
        known = [x if x.is_flexible else IDENTITY for x in inputs]
        theta = self._dynamics(known, self._linear.experiments, is_rough)
        blocks = self._blocks(theta, known, IDENTITY)
        drives = drives_of(problem := self._posed(blocks))
        y = [x.y[0] for x in problem.predictor.windows]
        for j, curve in enumerate(inputs):
            if not curve.is_flexible:
                blocks = _with_input(
                    blocks, j, curve.guesses(self._u[j]), drives, np.concatenate(y)
                )
        blocks = blocks.following(drives, np.concatenate(y))
        if given := self._maps[-1]:
            blocks = _with_output(blocks, given, drives, np.concatenate(y))
        if not self._linear.offset:
            blocks = replace(blocks, offset=0.0)
        self.starts += 1
        return self._descended(blocks, theta[~self._is_plant], *thresholds.TRIAL, target)

    def _with_new_dynamics(self, fit: BlockFit) -> BlockFit:
        """The default solver's, on the record as it would have been without the maps."""
        blocks, parts = blocks_of(fit), []
        pairs = zip(
            self._linear.experiments, fit.errors.runs, drives_of(fit.objective), strict=True
        )
        for part, run, drive in pairs:
            inner = blocks.inner(drive) + run.disturbance(fit.errors.polynomials.A)
            parts.append(part._replace(y=np.pad(inner, [(0, 0), (drive.start, 0)], mode="edge")))
        theta = self._dynamics(blocks.inputs, parts, is_rough=False)
        new = self._blocks(theta, blocks.inputs, blocks.output)
        drives = drives_of(fit.objective)
        inner = np.concatenate([blocks.inner(x) for x in drives])
        new = new.following(drives, inner)
        shift = np.mean(inner - np.concatenate([new.inner(x) for x in drives]))
        self.starts += 1
        new = replace(new, offset=float(shift) * self._linear.offset)
        return self._descended(new, theta[~self._is_plant], *thresholds.TRIAL, fit.loss)

    def _dynamics(
        self, inputs: Sequence[Curve], parts: Sequence[Experiment], is_rough: bool
    ) -> Array:
        mapped = [
            x._replace(u=np.array([f(u) for f, u in zip(inputs, x.u, strict=True)])) for x in parts
        ]
        problem = replace(self._linear, experiments=mapped, radius=self._radius)
        arx = problem.arx(problem.first_arx_order())
        start = problem.first_errors([rough_estimate(problem, arx.model(arx.order))], _ONE)
        if is_rough:
            return descend(problem, start, *thresholds.TRIAL).theta
        return refine(problem, start, Route(arx), rounds=0)[0].theta

    def _blocks(self, theta: Array, inputs: Sequence[Curve], output: Curve) -> Blocks:
        states = np.zeros((len(self._linear.experiments), sum(states_by_input(self._plant_layout))))
        rest = self._zeros if self._linear.initial == "zero" else None
        return Blocks(
            self._plant_layout,
            theta[self._is_plant],
            0.0,
            inputs,
            output,
            states,
            rest,
            self._radius,
        )

    def _from_arx(self, straight: list[Curve]) -> Iterator[Curve]:
        """With each term of each map as an input, the responses to one map's terms are alike."""
        terms = [
            x.derivative(u) if x.is_flexible else u[None]
            for x, u in zip(straight, self._u, strict=True)
        ]
        bases = [
            orthonormal(x - x.mean(axis=1, keepdims=True))[0] * math.sqrt(len(x.T)) for x in terms
        ]
        stops = np.cumsum([x.y.shape[1] for x in self._linear.experiments])[:-1]
        pairs = zip(
            self._linear.filled_experiments, np.split(np.vstack(bases), stops, axis=1), strict=True
        )
        delays = np.repeat(self._linear.input_delays, [len(x) for x in bases]).tolist()
        most = self._linear.samples // (thresholds.VALUES_PER_PARAMETER * (len(delays) + 1))
        order = max(min(usual_order(self._linear.samples, 1) // 2, most), 1)
        arx = ArxStage(
            moments_of([x._replace(u=u) for x, u in pairs], delays, order, "estimate", True)
        )
        by_input = np.split(
            arx.model(max(arx.best_order(), 1)).B[0], np.cumsum([len(x) for x in bases])[:-1]
        )
        for curve, u, basis, pulses in zip(straight, self._u, bases, by_input, strict=True):
            shape = np.linalg.svd(pulses)[0][:, 0] @ basis
            yield (
                curve.with_parameters(regress(curve.derivative(u), shape))
                if curve.is_flexible
                else curve
            )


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
