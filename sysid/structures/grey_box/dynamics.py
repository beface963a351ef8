"""Simulation, prediction and linearisation of a fitted nonlinear grey box."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import control
import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment, bridged
from sysid.errors import DataError, StabilityWarning, warn
from sysid.model.conversion import labels_of
from sysid.model.estimate import Estimate
from sysid.model.forecast import forecast_variance, with_gap_after
from sysid.model.linear import Model
from sysid.model.nonlinear import NonlinearDynamics, through
from sysid.model.source import Source
from sysid.pem.descent import descend
from sysid.pem.given_errors import Tested, tested
from sysid.structures.grey_box.collocation import collocated
from sysid.structures.grey_box.kind import Absent, name_of
from sysid.structures.grey_box.noise import Disturbances
from sysid.structures.grey_box.nonlinear import Integrated, NonlinearEquations
from sysid.structures.grey_box.nonlinear_objective import NonlinearLikelihood
from sysid.structures.grey_box.objective import GreyFit, Innovations
from sysid.structures.grey_box.system import GreyLayout, Tangent

if TYPE_CHECKING:
    from sysid.structures.grey_box.structure import GreyBox

_STATE_STEPS, _TOLERANCE = 20, 0.1  # of the search for an initial state
_FOLLOWS = 0.1  # of the outputs' variance; a simulation that misses less has found its state
_AT_REST = 1e-7  # of a state's size, by which it may still move in a sample at an equilibrium


class GreyDynamics(NonlinearDynamics):
    """The user's equations at the fitted values. `system` is their typical linearisation."""

    moves_freely = True

    def __init__(
        self, estimate: Estimate, structure: GreyBox, equations: Callable[[], NonlinearEquations]
    ) -> None:
        super().__init__(
            estimate.system, estimate.offset, estimate.drift, estimate.noise_covariance
        )
        self._estimate, self._structure, self._equations = estimate, structure, equations
        self._layout = cast(GreyLayout, estimate.parametrisation)
        assert self._layout.trajectories
        self._seen = self._layout.trajectories
        self._values, self._noise = np.split(estimate.theta, [len(self._layout.parameters)])

    @property
    def initial_states(self) -> Array:
        return self._seen.initial_states

    def _plant(self, values: Array | None = None) -> Integrated:
        layout, seen = self._layout, self._seen
        sizes = seen.x_sizes, seen.u_sizes, seen.y_sizes
        own = self._values if values is None else values
        return Integrated(self._equations(), own, layout.dt, layout.hold, seen.substeps, sizes)

    def diverges(self, samples: int) -> bool:
        """A linearisation cannot tell, so each simulation warns for itself."""
        return False

    # Simulation

    def simulate_from(self, u: Array, initial: str | None) -> Array:
        """By default it starts as the record of the fit did."""
        first = self._seen.initial_states[0] * (initial is None)
        return self._simulated(
            self._usual_equilibrium(u[:, 0]) if initial == "steady" else first, u
        )

    def response(self, u: Array, rest: Array) -> Array:
        plant = self._plant()
        first = plant.equilibrium(rest, self._seen.initial_states[0])
        y = plant.outputs(np.arange(u.shape[1]) * plant.dt, plant.simulated(first, u), u)
        return np.asarray(y - plant.outputs(0.0, first, rest)[:, None])

    def _simulated(self, first: Array, u: Array) -> Array:
        plant = self._plant()
        with np.errstate(all="ignore"):
            y = plant.outputs(np.arange(u.shape[1]) * plant.dt, plant.simulated(first, u), u)
        if not (is_finite := np.isfinite(y).all(axis=0)).all():
            message = (
                f"The simulation diverges, or leaves the equations' domain, at sample "
                f"{is_finite.argmin()}. If the plant is unstable, predict with steps=."
            )
            warn(StabilityWarning(message))
        return y

    def simulate_along(self, y: Array, u: Array) -> Array:
        result = np.full(y.shape, np.nan)
        for part, fit in self._filtered(y, u):
            filtered = fit.errors.states[0][: self._layout.noise.states]
            with np.errstate(all="ignore"):
                found = self._best_simulation(fit, filtered)
            inputs = fit.objective.experiments[0].u
            result[:, part] = self._simulated(filtered[:, 0], inputs) if found is None else found
        return result

    def _best_simulation(self, fit: GreyFit, filtered: Array) -> Array | None:
        """The outputs from the best initial state, sought from the filter's or a known one."""
        z = fit.theta[: len(self._values)]
        objective, noise = fit.objective.with_noise(Disturbances.NONE, z)
        known = [self._seen.initial_states[0], *map(np.array, filter(None, [self._structure.x0]))]
        found: list[Innovations] = []
        for first in [filtered[:, 0], *known]:
            if errors := objective.from_states(
                np.append(z, noise), [np.c_[first, filtered[:, 1:]]]
            ):
                found.append(descend(objective, errors, _STATE_STEPS, _TOLERANCE).errors)
                if found[-1].loss < _FOLLOWS:
                    break
        return min(found, key=lambda x: x.loss).runs[0].predictions if found else None

    # Prediction

    def _filtered(self, y: Array, u: Array) -> Iterator[tuple[slice, GreyFit]]:
        """Each stretch of known inputs, with the filter from the state that fits it best."""
        u, layout, seen = bridged(u), self._layout, self._seen
        for part in self.stretches(y, u, layout.noise.states + 2):
            records = NonlinearLikelihood(
                parameters=layout.parameters.fixed_at(self._values),
                experiments=[Experiment.of(y[:, part], u[:, part])],
                y_sizes=seen.y_sizes,
                dt=layout.dt,
                hold=layout.hold,
                initial="estimate",
                noise=layout.noise,
                noise_box=(self._noise, self._noise),
                equations=self._equations(),
                x_sizes=seen.x_sizes,
                u_sizes=seen.u_sizes,
                substeps=seen.substeps,
                typical=layout.matrix_of(self._values),
                near=seen.centre,
            )
            with np.errstate(all="ignore"):
                fit = _from_best_state(records, seen.initial_states[0])
            yield part, fit

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        result = np.full(y.shape, np.nan)
        for part, fit in self._filtered(y, u):
            (states,), plant, form = fit.errors.states, fit.errors.plant, fit.errors.filter.form
            n, inputs, states = (
                self._layout.noise.states,
                fit.objective.experiments[0].u,
                states.copy(),
            )
            with np.errstate(all="ignore"):
                for _ in range(min(steps, states.shape[1]) - 1):
                    following = form.A[:, n:] @ states[n:]
                    following[:n] += plant.step(states[:n], inputs)[0]
                    states[:, 1:] = following[:, :-1]
                result[:, part] = plant.step(states[:n], inputs)[1] + form.C[:, n:] @ states[n:]
        return result

    def forecast(self, y: Array, u: Array, future: Array) -> tuple[Array, Array]:
        *_, (part, fit) = self._filtered(y, u)
        self.check_reaches_end(part, y)
        (past,), steps = fit.objective.experiments, future.shape[1]
        extended = with_gap_after(past, np.hstack([past.u, future]), steps)
        with np.errstate(all="ignore"):
            errors = replace(fit.objective, experiments=[extended]).errors(fit.theta)
        if errors is None:
            raise DataError("The forecast diverges, or leaves the equations' domain.")
        return errors.runs[0].predictions[:, -steps:], forecast_variance(self, past, steps)

    def tested_predictor(self, y: Array, u: Array) -> Tested:
        experiments, predictions, slopes = [], [], []
        for _, fit in self._filtered(y, u):
            free = replace(fit.objective, parameters=self._layout.parameters)
            with np.errstate(all="ignore"):
                (own,) = free.slopes(fit.errors)
            by_theta = np.zeros((len(fit.theta), *own.predictions.shape[1:]))
            by_theta[own.places] = np.nan_to_num(own.predictions)
            experiments += free.experiments
            predictions.append(fit.errors.runs[0].predictions)
            slopes.append(np.delete(by_theta, np.s_[len(self._values) : free.size], axis=0))
        z = self._layout.parameters.coordinates(self._values)
        root = self._estimate.root[: len(z)] / self._layout.parameters.slopes(z)[:, None]
        return tested(experiments, predictions, slopes, root, np.nanstd(y, axis=1))

    # Conversion

    def _equilibrium(self, u: Array, near: Array) -> Array | None:
        plant = self._plant()
        with np.errstate(all="ignore"):
            x = plant.equilibrium(u, near)
            moves = np.abs(plant.rates(0.0, x, u)) * plant.dt / self._seen.x_sizes
        return x if (moves < _AT_REST).all() else None

    def _usual_equilibrium(self, u: Array) -> Array:
        if (x := self._equilibrium(u, self._seen.centre)) is None:
            raise DataError(
                f"The equations have no equilibrium for u={u.tolist()} near the record's states. "
                "Choose other inputs, or give a state as in linearize(u, x=...)."
            )
        return x

    def linearized(self, u: Array, x: Array | None, source: Source) -> Model:
        if x is not None and x.shape != self._seen.centre.shape:
            raise DataError(f"x must have one value for each of {len(self._seen.centre)} states.")
        found = self._usual_equilibrium(u) if x is None else self._equilibrium(u, x)
        rest = cast(Array, x if found is None else found)

        def matrix_of(values: Array) -> Array:
            plant = self._plant(values)
            point = rest if found is None else plant.equilibrium(u, rest)
            return plant.typical(point[:, None], u[:, None])

        with np.errstate(all="ignore"):
            tangent = Tangent.of(matrix_of, self._layout.parameters, self._values)
        layout = replace(self._layout, matrix_of=tangent, trajectories=None)
        estimate = replace(self._estimate, parametrisation=layout)
        state = f"x = [{', '.join(f'{x:.5g}' for x in rest)}]"
        note = f"The state {state} is no equilibrium." if found is None else f"It rests at {state}."
        estimate = through(estimate, u, self._plant().outputs(0.0, rest, u)).with_report(
            notes=(note,)
        )
        system = Absent(f"linearised {name_of(self._structure.system)}", is_linear=True)
        return Model(cast(Any, replace(self._structure, system=system, x0=None)), estimate, source)

    def to_nlsys(self, source: Source) -> control.NonlinearIOSystem:
        equations = self._equations()
        system, (outputs, inputs, _) = equations.system, labels_of(source)
        return control.nlsys(
            system.updfcn,
            system.outfcn,
            inputs=inputs,
            outputs=outputs,
            states=system.state_labels or equations.states,
            params=system.params | equations.by_name(self._values),
            dt=0,
        )


def _from_best_state(records: NonlinearLikelihood, fitted: Array) -> GreyFit:
    """The fit of the initial state alone, from collocation or else from the `fitted` one."""
    z = records.parameters.box[0]
    theta, (part,) = np.append(z, records.noise_box[0]), records.experiments
    path = collocated(records, z)
    errors = path and records.from_states(theta, path.errors.states)
    errors = errors or records.from_states(theta, [np.repeat(fitted[:, None], part.y.shape[1], 1)])
    if errors is None:
        raise DataError("The equations give no finite prediction of this record. Check its units.")
    return descend(records, errors, _STATE_STEPS, _TOLERANCE)
