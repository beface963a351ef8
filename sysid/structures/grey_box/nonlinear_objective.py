"""The likelihood of a nonlinear grey box.

The filter's gain is that of the typical linearisation. Its recursion is solved for all samples at
once by Newton's method, from the trajectory of the last evaluation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sysid.algebra.recursion import applied, varying_states
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.structures.grey_box.linear import Sampled, sampled
from sysid.structures.grey_box.noise import Disturbances, Form, Gains
from sysid.structures.grey_box.nonlinear import Integrated, NonlinearEquations
from sysid.structures.grey_box.objective import GreyFit, Innovations, Likelihood, Run, whitened

_NEWTON_STEPS = 8, 40  # a smooth plant takes three to six, and dry friction more
_SAMPLES_PER_STEP = 100  # with more steps than that, a loop over the samples is as quick
_SOLVED = 1e-11  # of a state's size, by which a step may miss the next state


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearLikelihood(Likelihood):
    """Each experiment's initial state, in units of the states' sizes, is part of θ.

    The noise starts from zero. Its own initial state could cancel any of the plant's.
    """

    equations: NonlinearEquations
    x_sizes: Array
    u_sizes: Array
    substeps: int
    typical: Array  # the continuous [[A, B], [C, D]] for which the filter is optimal
    near: Array  # a state from which an equilibrium is sought

    is_optimal = False

    def plant(self, z: Array) -> Integrated:
        return self.integrated(self.parameters.values(z))

    def integrated(self, values: Array) -> Integrated:
        sizes = self.x_sizes, self.u_sizes, self.y_sizes
        return Integrated(self.equations, values, self.dt, self.hold, self.substeps, sizes)

    def linear(self, plant: Integrated) -> Sampled:
        return self._linear

    @cached_property
    def _linear(self) -> Sampled:
        return sampled(self.typical, self.noise.states, self.dt, "zero")

    def equilibrium(self, plant: Integrated, u: Array) -> Array:
        return plant.equilibrium(u, self.near)

    @cached_property
    def state_sizes(self) -> Array:
        """Those of the plant's states, and then of the noise's."""
        every = np.concatenate([self.x_sizes, self.x_sizes, self.y_sizes])
        return every[: self.noise.states + self.noise.own_states]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        unknown = [not self.is_known(k) for k in range(len(self.experiments))]
        reach = np.repeat(np.where(unknown, np.inf, 0), self.noise.states)
        low, high = map(np.append, self.parameters.box, self.noise_box)
        return np.append(low, -reach), np.append(high, reach)

    def state_slopes(self, k: int) -> tuple[Array, Array]:
        n = self.noise.states
        return self.size + n * k + np.arange(n), np.diag(self.state_sizes)[:n]

    @property
    def free_states(self) -> int:
        return self.unknown_states * self.noise.states

    def started(
        self, disturbances: Disturbances, z: Array, fit: GreyFit | None = None
    ) -> tuple[Self, Innovations | None]:
        assert fit
        return self.along(fit.errors.states, disturbances, z)

    def along(
        self, trajectories: list[Array], disturbances: Disturbances, z: Array
    ) -> tuple[Self, Innovations | None]:
        """The objective that is linearised along these states, and its errors from their start."""
        plants = [x[: self.noise.states] for x in trajectories]
        u = np.hstack([x.u for x in self.experiments])
        typical = self.plant(z).typical(np.hstack(plants), u)
        objective, noise = replace(self, typical=typical).with_noise(disturbances, z)
        return objective, objective.from_states(np.append(z, noise), plants)

    def from_states(self, theta: Array, trajectories: list[Array]) -> Innovations | None:
        """The errors from the first of these states, with Newton's method starting at all."""
        whole = [np.pad(x, [(0, len(self.state_sizes) - len(x)), (0, 0)]) for x in trajectories]
        firsts = (x[: self.noise.states, 0] / self.x_sizes for x in whole)
        return self.errors(np.concatenate([theta, *firsts]), whole)

    def run(
        self, plant: Integrated, form: Form, gains: Gains, k: int, theta: Array, near: Array | None
    ) -> Run | None:
        part = self.experiments[k]
        places, sizes = self.state_slopes(k)
        first = theta[places] @ sizes + self.known_state(plant, k)
        recursion = _Recursion(plant, form, gains.K, part, self.state_sizes)
        states = None
        if near is not None and self.equations.rates.takes_arrays[False]:
            states = recursion.by_newton(first, near)
        if states is None:
            states = recursion.in_turn(first)
        if states is None:
            return None
        n, t = self.noise.states, np.arange(states.shape[1]) * self.dt
        predictions = plant.outputs(t, states[:n], part.u) + form.C[:, n:] @ states[n:]
        innovations = np.where(part.mask, part.y - predictions, 0)
        return Run(states, predictions, innovations, whitened(innovations, gains), gains)

    def jacobians(self, errors: Innovations, k: int) -> tuple[Array, Array]:
        x, u = errors.runs[k].states[: self.noise.states], self.experiments[k].u
        return _jacobians(errors.plant, errors.filter.form, x, u, errors.plant.step(x, u))


def _jacobians(
    plant: Integrated, form: Form, x: Array, u: Array, at: tuple[Array, Array]
) -> tuple[Array, Array]:
    n = len(x)
    A, C = (np.repeat(matrix[None], x.shape[1], axis=0) for matrix in (form.A, form.C))
    A[:, :n, :n], C[..., :n] = plant.slopes(x, u, at)
    return A, C


@dataclass(frozen=True, eq=False)
class _Recursion:
    """The filter ``x⁺ = F(x, u) + K (y - h(x, u))``, with the linear states of the noise."""

    plant: Integrated
    form: Form
    K: Array
    part: Experiment
    sizes: Array

    def by_newton(self, first: Array, near: Array) -> Array | None:
        A, C, *_ = self.form
        n, part = self.plant.equations.states, self.part
        states, defects = near.copy(), np.zeros(near.shape)
        for _ in range(int(np.clip(near.shape[1] / _SAMPLES_PER_STEP, *_NEWTON_STEPS))):
            at = self.plant.step(states[:n], part.u)
            innovations = np.where(part.mask, part.y - at[1] - C[:, n:] @ states[n:], 0)
            following = A[:, n:] @ states[n:] + applied(self.K, innovations)
            following[:n] += at[0]
            defects[:, 0], defects[:, 1:] = first, following[:, :-1]
            defects -= states
            worst = (np.abs(defects).max(axis=1) / self.sizes).max()
            if worst < _SOLVED:
                return states
            if not np.isfinite(worst):
                break
            by_state, seen = _jacobians(self.plant, self.form, states[:n], part.u, at)
            states += varying_states(by_state - self.K @ seen, defects)
        return None

    def in_turn(self, state: Array) -> Array | None:
        A, C, *_ = self.form
        plant, part, n = self.plant, self.part, self.plant.equations.states
        states = np.empty((part.y.shape[1], len(state)))
        gains = np.broadcast_to(self.K, (len(states), *self.K.shape[1:]))
        is_corrected = self.K.any()
        by_sample = zip(part.y.T, part.u.T, plant.following(part.u).T, gains, strict=True)
        for k, (y, u, following, K) in enumerate(by_sample):
            states[k] = state
            x, noise = state[:n], state[n:]
            state = plant.advanced(k * plant.dt, x, u, following)
            if is_corrected:
                innovation = y - plant.outputs(k * plant.dt, x, u) - C[:, n:] @ noise
                state, moved = A[:, n:] @ noise + K @ innovation, state
                state[:n] += moved
            if not np.isfinite(state.sum()):
                return None
        return states.T
