"""Simulation and prediction through static maps, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from sysid.algebra.least_squares import deviation
from sysid.arrays import Array
from sysid.data.experiments import Experiment, bridged
from sysid.errors import DataWarning, warn
from sysid.model.base import estimate_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.linear import Model
from sysid.model.nonlinear import NonlinearDynamics
from sysid.model.source import Source
from sysid.model.uncertainty import quantile
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.plant import Drive
from sysid.pem.predictor import Predictor
from sysid.structures.base import ModelStructure
from sysid.structures.hammerstein.layout import MapLayout, noise_layout
from sysid.structures.hammerstein.plant import (
    BlockPlant,
    Blocks,
    output_derivative,
    states_by_input,
)

_BEYOND = 0.1  # of a range; a map is seldom far off so close to where it was seen
_STATE_STEPS = 20  # the state enters almost linearly
_STEP = 1e-6  # standard errors, over which a linearisation changes in a straight line
_POINTS = 300  # of a drawn map


class MapBand(NamedTuple):
    """A map's values on a grid, and the half-width of their confidence interval."""

    grid: Array
    values: Array
    margin: Array


class MapDynamics(NonlinearDynamics):
    """The equations of a model with static maps. Its `system` is the linear block."""

    def __init__(
        self, estimate: Estimate, linear: ModelStructure, input_names: Sequence[str]
    ) -> None:
        offset, drift = estimate.offset, estimate.drift
        super().__init__(estimate.system, offset, drift, estimate.noise_covariance)
        assert isinstance(estimate.parametrisation, MapLayout)
        self._estimate, self._structure = estimate, linear
        self._layout = estimate.parametrisation
        self._names = [f"The input {x!r}" for x in input_names] + ["The linear block's output"]
        self.blocks = self._layout.blocks(estimate.theta)
        noise = noise_layout(self._layout.linear)
        self._noise = noise.system(estimate.theta[: noise.size])

    def _mapped(self, u: Array) -> Array:
        return np.array([curve(x) for curve, x in zip(self.blocks.inputs, u, strict=True)])

    def response(self, u: Array, rest: Array) -> Array:
        inner = replace(self.blocks, rest=rest).inner(Drive(np.c_[rest, u], 0, True, True, 0))
        y = self.blocks.output(inner)
        return np.asarray(y[None, 1:] - y[0])

    def simulate(self, u: Array, is_steady: bool) -> Array:
        self._check_range(u)
        return self.blocks.output(super().simulate(self._mapped(u), is_steady))

    def _check_range(self, u: Array) -> None:
        """Warn if a signal leaves the range that its map was fitted over."""
        signals = [*u, self.blocks.inner(Drive(u, 0, True, True, 0))]
        by_signal = zip(self._names, self.blocks.curves, signals, self._layout.ranges, strict=True)
        for name, curve, signal, (low, high) in by_signal:
            margin = _BEYOND * (high - low)
            if curve.names and not low - margin <= signal.min() <= signal.max() <= high + margin:
                message = (
                    f"{name} goes from {signal.min():.4g} to {signal.max():.4g}, and the data "
                    f"covered only {low:.4g} to {high:.4g}. Outside that range its map is a guess."
                )
                warn(DataWarning(message))
                return

    def simulate_along(self, y: Array, u: Array) -> Array:
        result = np.full(y.shape, np.nan)
        for part, experiment, blocks in self._with_states(y, u):
            self._check_range(experiment.u)
            result[:, part] = y[:, part]
            inner = blocks.inner(self._drive(experiment))
            result[0, part][self.unpredictable :] = blocks.output(inner)
        return result

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        simulated = self.simulate_along(y, u)
        if not self._noise.layout.size:
            return simulated
        return np.asarray(simulated + self._disturbance.predictions(y - simulated, 0 * u, steps))

    def forecast(self, y: Array, u: Array, future: Array) -> tuple[Array, Array]:
        later = np.full((1, future.shape[1]), np.nan)
        simulated = self.simulate_along(np.hstack([y, later]), np.hstack([u, future]))
        past, coming = np.split(simulated, [y.shape[1]], axis=1)
        mean, variance = self._disturbance.forecast(y - past, 0 * u, 0 * future)
        return coming + mean, variance

    @property
    def _disturbance(self) -> Dynamics:
        return Dynamics(self._noise, np.zeros(1), np.zeros((1, 0)), self.noise_covariance)

    def to_nlsys(self, source: Source) -> control.NonlinearIOSystem:
        linear = self.linear_block(source).to_ss()
        A, B, C, D = control.ssdata(linear)

        def mapped(u: Array) -> Array:
            return self._mapped(np.reshape(u, (-1, 1)))[:, 0]

        return control.nlsys(
            lambda t, x, u, params: A @ x + B @ mapped(u),
            lambda t, x, u, params: self.blocks.output(C @ x + D @ mapped(u) + self.blocks.offset),
            inputs=linear.input_labels,
            outputs=linear.output_labels,
            states=linear.nstates,
            dt=linear.dt,
        )

    def bands(self, level: float) -> list[MapBand | None]:
        """The band of each input's map and of the output's; None for a signal without one."""
        root = self._estimate.root[self._noise.layout.size :]
        bands = list[MapBand | None]()
        by_curve = zip(self.blocks.curves, self.blocks.places, self._layout.ranges, strict=False)
        for curve, place, (low, high) in by_curve:
            corners = curve.knots if curve.is_flexible else curve.parameters
            grid = np.union1d(np.linspace(low, high, _POINTS), corners.clip(low, high))
            margin = quantile(level) * deviation(root[place], curve.derivative(grid))
            bands.append(MapBand(grid, curve(grid), margin) if curve.names else None)
        return bands

    def linear_block(self, source: Source) -> Model:
        """The block between the maps."""
        estimate = self._estimate
        own = replace(
            estimate,
            parametrisation=self._layout.linear,
            theta=estimate.system.coefficients,
            root=estimate.system_root,
        )
        return Model(self._structure, own, source)

    def linearized(self, u: Array, x: Array | None, source: Source) -> Model:
        self._check_range(u[:, None])
        theta, offset = self._tangent(u, self._estimate.theta)
        moved = (self._estimate.theta + _STEP * column for column in self._estimate.root.T)
        root = np.transpose([(self._tangent(u, x)[0] - theta) / _STEP for x in moved])
        if not theta[self._layout.linear.mask("B")].any():
            where = ", ".join(f"{x:g}" for x in u)
            warn(DataWarning(f"At u={where} a map is flat, so small moves have no effect."))
        block = estimate_of(self.linear_block(source)).with_report(notes=())
        estimate = replace(block, theta=theta, root=root, offset=np.array([offset]))
        return Model(replace(self._structure, constraints=()), estimate, source)

    def _tangent(self, point: Array, theta: Array) -> tuple[Array, float]:
        """The coefficients and the offset of the linearisation, for the parameters θ."""
        blocks = self._layout.blocks(theta)
        pairs = list(zip(blocks.inputs, point[:, None], strict=True))
        gains = self._layout.system(theta).plant_response(np.zeros(1))[0].real[0, 0]
        inner = blocks.offset + gains @ np.array([curve(x) for curve, x in pairs])
        slopes = np.concatenate([curve.slope(x) for curve, x in pairs]) * blocks.output.slope(inner)
        coefficients = theta[self._layout.of_linear]
        for term in self._layout.linear.terms_of("B"):
            coefficients[term.place] *= slopes[term.column]
        return coefficients, float(blocks.output(inner)[0] - gains @ (slopes * point))

    def tested_predictor(self, y: Array, u: Array) -> tuple[Predictor, Array, Array]:
        """The predictor on a record, its θ, and the root of that θ's covariance."""
        _, experiments, fitted = zip(*self._with_states(y, u), strict=True)
        blocks = replace(self.blocks, states=np.vstack([x.states for x in fitted]))
        plant = BlockPlant(blocks)
        start = self.unpredictable
        predictor = Predictor(self._noise.layout, experiments, "estimate", True, start, 0, plant)
        of_states = UNDETERMINED * np.nanstd(y) * np.eye(blocks.states.size)
        root = block_diag(self._estimate.root, of_states)
        return predictor, np.append(self._noise.coefficients, blocks.parameters), root

    def _drive(self, experiment: Experiment) -> Drive:
        return Drive(experiment.u, self.unpredictable, False, False, 0)

    def _with_states(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment, Blocks]]:
        """Each stretch of known inputs, with the plant in the state that fits it best."""
        for part, *_ in self.experiments(y, u):
            experiment = Experiment.of(y[:, part], bridged(u)[:, part])
            yield part, experiment, self._with_state(experiment)

    def _with_state(self, experiment: Experiment) -> Blocks:
        drive = self._drive(experiment)
        size = experiment.y.std() or 1
        y, known = experiment.y[0, drive.start :], experiment.mask[0, drive.start :]

        def at(state: Array) -> Blocks:
            return replace(self.blocks, states=size * state[None])

        def errors(state: Array) -> Array:
            return np.asarray((at(state).output(at(state).inner(drive)) - y)[known] / size)

        def slopes(state: Array) -> Array:
            return output_derivative(at(state), drive)[-len(state) :, known].T

        resting = at(np.zeros(sum(states_by_input(self.blocks.layout))))
        inner = resting.inner(drive)
        moved = resting.following([drive], inner + y - resting.output(inner))
        start = moved.states[0] / size
        found = least_squares(errors, start, slopes, x_scale="jac", max_nfev=_STATE_STEPS)
        return at(found.x)
