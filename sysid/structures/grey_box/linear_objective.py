"""The likelihood of a linear grey box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sysid.algebra.least_squares import orthonormal
from sysid.algebra.recursion import applied, varying_states
from sysid.arrays import Array
from sysid.structures.grey_box.linear import LinearEquations, Sampled, sampled
from sysid.structures.grey_box.noise import Form, Gains
from sysid.structures.grey_box.objective import Innovations, Likelihood, Run, whitened


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearLikelihood(Likelihood):
    """Each evaluation solves for the initial states. Any offsets are the last parameters."""

    equations: LinearEquations

    def plant(self, z: Array) -> Sampled:
        values = self.parameters.values(z)
        plant = sampled(self.equations(values), self.equations.states, self.dt, self.hold)
        offset = values[len(self.parameters.names) :]
        return plant._replace(offset=offset) if offset.size else plant

    def linear(self, plant: Sampled) -> Sampled:
        return plant

    def equilibrium(self, plant: Sampled, u: Array) -> Array:
        return plant.equilibrium(u)

    @property
    def nuisances(self) -> int:
        return self.free_states

    def with_best_offsets(self, z: Array) -> Array:
        """The coordinates of the user's parameters, and any offsets that meet the mean outputs."""
        count = len(self.parameters) - len(z)
        plant = self.plant(np.pad(z, (0, count)))
        if not (count and all(np.isfinite(x).all() for x in plant)):
            return np.pad(z, (0, count))
        y, u = (
            np.hstack(x).mean(axis=1) for x in zip(*(x[:2] for x in self.experiments), strict=True)
        )
        offsets = y - plant.C @ plant.equilibrium(u) - plant.D @ u
        return np.append(z, np.arcsinh(offsets / self.parameters.units[len(z) :]))

    def run(
        self, plant: Sampled, form: Form, gains: Gains, k: int, theta: Array, near: Array | None
    ) -> Run | None:
        part, n, size = self.experiments[k], len(plant.A), len(form.A)
        driven, direct = plant.step(np.zeros((n, 1)), part.u)
        forcing = np.zeros((1 + size * (not self.is_known(k)), size, part.y.shape[1]))
        forcing[0, :, 1:] = applied(gains.K, part.y - direct)[:, :-1]
        forcing[0, :n, 1:] += driven[:, :-1]
        forcing[..., 0] = np.vstack([self.known_state(plant, k), np.eye(size)])[: len(forcing)]
        states = varying_states(form.A - gains.K @ form.C, forcing)
        signals = form.C @ states
        signals[0] = part.y - direct - signals[0]
        errors, *free = whitened(signals * part.mask, gains).reshape(len(signals), -1)
        basis, mixing = orthonormal(np.reshape(free, (-1, len(errors))))
        state = np.tensordot(np.append(1, basis @ errors @ mixing), states, 1)
        predictions = form.C @ state + direct
        innovations = (part.y - predictions) * part.mask
        return Run(state, predictions, innovations, whitened(innovations, gains), gains, basis)

    def jacobians(self, errors: Innovations, k: int) -> tuple[Array, Array]:
        return errors.filter.form.A[None], errors.filter.form.C[None]
