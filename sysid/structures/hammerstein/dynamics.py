"""Simulation and prediction through static maps, in the user's units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.data.bridging import bridged
from sysid.data.experiments import Experiment
from sysid.errors import DataWarning, warn
from sysid.model.simulation import Dynamics
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.plant import Drive
from sysid.pem.predictor import Predictor
from sysid.structures.hammerstein.plant import (
    BlockPlant,
    Blocks,
    output_derivative,
    states_by_input,
)

_BEYOND = 0.1  # of a range; a map is seldom far off so close to where it was seen
_STATE_STEPS = 20  # the state enters almost linearly


class NonlinearEstimate(NamedTuple):
    """`root` is over C and D, and then over the parameters of the blocks, which have no states."""

    blocks: Blocks
    root: Array
    ranges: (
        Array  # (map, 2): what the record covered of the signal into each map, the output's last
    )


class NonlinearDynamics:
    """As `Dynamics`, whose `linear` is that of the block between the maps."""

    def __init__(self, estimate: NonlinearEstimate, linear: Dynamics, names: list[str]) -> None:
        self._estimate = estimate
        self._blocks = estimate.blocks
        self._linear = linear
        self._names = names
        self.unpredictable, self.diverges = linear.unpredictable, linear.diverges
        own = linear.in_polynomials
        self._noise = Layout.of_noise(1, own.layout.inputs, *(own.layout.orders[x] for x in "CD"))
        self._of_noise = own.coefficients[own.layout.mask("CD")]

    def mapped(self, u: Array) -> Array:
        return np.array([curve(x) for curve, x in zip(self._blocks.inputs, u, strict=True)])

    def simulate(self, u: Array, is_steady: bool) -> Array:
        self.check_range(u)
        mapped = self.mapped(u)
        return self._blocks.output(self._linear.simulate(mapped, mapped[:, 0] * is_steady))

    def check_range(self, u: Array) -> None:
        """The signal before the output's map is judged from rest, without its first transient."""
        signals = [*u, self._blocks.inner(Drive(u, 0, True, True, 0))]
        for name, curve, signal, (low, high) in zip(
            self._names, self._blocks.curves, signals, self._estimate.ranges, strict=True
        ):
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
        for part, experiment, blocks in self._stretches(y, u):
            self.check_range(experiment.u)
            result[:, part] = y[:, part]
            result[0, part][self.unpredictable :] = blocks.output(
                blocks.inner(self._drive(experiment))
            )
        return result

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        simulated = self.simulate_along(y, u)
        if not self._noise.size:
            return simulated
        noise = Dynamics(
            self._noise.system(self._of_noise),
            np.zeros(1),
            np.zeros((1, 0)),
            self._linear.noise_covariance,
        )
        return np.asarray(simulated + noise.predictions(y - simulated, 0 * u, steps))

    def predictor(self, y: Array, u: Array, size: float) -> tuple[Predictor, Array, Array]:
        """With its θ and the root of that θ's covariance. Its errors are in the user's units."""
        _, experiments, fitted = zip(*self._stretches(y, u), strict=True)
        blocks = replace(self._blocks, states=np.vstack([x.states for x in fitted]))
        plant = BlockPlant(blocks)
        predictor = Predictor(
            self._noise, experiments, "estimate", True, self.unpredictable, 0, plant
        )
        root = block_diag(self._estimate.root, UNDETERMINED * size * np.eye(blocks.states.size))
        return predictor, np.append(self._of_noise, blocks.parameters), root

    def _drive(self, experiment: Experiment) -> Drive:
        return Drive(experiment.u, self.unpredictable, False, False, 0)

    def _stretches(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment, Blocks]]:
        """Each with the state that fits it best."""
        for part, *_ in self._linear.experiments(y, u):
            experiment = Experiment.of(y[:, part], bridged(u)[:, part])
            yield part, experiment, self._with_state(experiment)

    def _with_state(self, experiment: Experiment) -> Blocks:
        drive = self._drive(experiment)
        size = experiment.y.std() or 1
        y, known = experiment.y[0, drive.start :], experiment.mask[0, drive.start :]

        def at(state: Array) -> Blocks:
            return replace(self._blocks, states=size * state[None])

        def errors(state: Array) -> Array:
            return np.asarray((at(state).output(at(state).inner(drive)) - y)[known] / size)

        def slopes(state: Array) -> Array:
            return output_derivative(at(state), drive)[-len(state) :, known].T

        resting = at(np.zeros(sum(states_by_input(self._blocks.layout))))
        inner = resting.inner(drive)
        moved = resting.following([drive], inner + y - resting.output(inner))
        found = least_squares(
            errors, moved.states[0] / size, slopes, x_scale="jac", max_nfev=_STATE_STEPS
        )
        return at(found.x)
