"""Simulation, prediction and forecasts, in the user's units."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import oaconvolve

from sysid.algebra.filters import ONE, carried_over, divide, filtered, impulse, ratio
from sysid.algebra.least_squares import regress, whitener_of
from sysid.algebra.polynomials import Polynomials, plant_radius, settling_trend
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array, squeezed
from sysid.data.experiments import Experiment, stretches
from sysid.data.signals import as_signals
from sysid.errors import DataError
from sysid.model.estimate import Estimate
from sysid.model.source import check_channels
from sysid.pem.predictor import PredictionErrors, Predictor, first_predictable, shortest_record
from sysid.pem.transients import Transients, settling_samples, state_counts

_DIVERGENCE = 1e3  # growth of the free response over a record


class Forecast(NamedTuple):
    """The outputs after a record's end, and an interval for the noise yet to come."""

    mean: Array
    lower: Array
    upper: Array


def as_inputs(u: ArrayLike, names: Sequence[str]) -> Array:
    """The inputs of a simulation or a forecast, checked."""
    inputs = len(names)
    if hasattr(u, "columns"):
        check_channels("inputs", names, list(u.columns))
    signals = as_signals(u, "u", inputs)
    if len(signals) != inputs:
        raise DataError(f"The model has {inputs} input(s), and u has {len(signals)}.")
    if np.isnan(signals).any():
        sample = np.isnan(signals).any(axis=0).argmax()
        raise DataError(f"Sample {sample} of u is missing (NaN); every input value is needed.")
    return signals


def check_steps(steps: int, name: str = "steps") -> None:
    if not isinstance(steps, Integral) or steps < 1:
        raise ValueError(f"{name} must be a whole number from 1; got {steps!r}.")


class Dynamics:
    """The equations of a system, run on signals ``(channels, time)``.

    `offset` and `drift` are as in an `Estimate`.
    """

    def __init__(
        self, system: PolynomialSystem, offset: Array, drift: Array, noise_covariance: Array
    ) -> None:
        self.system, sizes = system, np.sqrt(noise_covariance.diagonal())
        correlation = noise_covariance / np.outer(sizes, sizes)
        self.whitener = whitener_of(correlation) * (sizes[0] / sizes)
        self._layout, self._polynomials = system.layout, system.polynomials
        self._offset, self._drift, self._noise_covariance = offset, drift, noise_covariance

    @staticmethod
    def of(estimate: Estimate) -> "Dynamics":
        return Dynamics(estimate.system, estimate.offset, estimate.drift, estimate.noise_covariance)

    @staticmethod
    def of_plant(system: PolynomialSystem) -> "Dynamics":
        """A plant that comes with no offset and no noise model."""
        outputs, _ = system.shape
        return Dynamics(system, np.zeros(outputs), np.zeros((outputs, 0)), np.eye(outputs))

    def simulate(self, u: Array, rest: Array) -> Array:
        """The output of a plant that has settled with its inputs at `rest`."""
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.system.simulated(u - rest[:, None])
            return np.asarray(moved + self._resting(rest, u.shape[1]))

    def _resting(self, rest: Array, samples: int) -> Array:
        """The outputs under constant inputs: a level, or a ramp if the plant integrates."""
        forcing = self._polynomials.B.sum(-1) * rest
        trend = settling_trend(self._polynomials, forcing, np.zeros_like(self._offset))
        trend[:, 0] += self._offset
        time = np.arange(samples if trend.shape[1] > 1 else 1, dtype=float)
        trend[:, 1 : 1 + self._drift.shape[1]] += self._drift
        return np.broadcast_to(
            trend @ np.vander(time, trend.shape[1], increasing=True).T, (len(trend), samples)
        )

    def diverges(self, samples: int) -> bool:
        return bool(plant_radius(self._polynomials) > _DIVERGENCE ** (1 / samples))

    def simulate_along(self, y: Array, u: Array) -> Array:
        """The simulation from the state that fits `y` best. It restarts after missing inputs."""
        A, B, _, _, F = self._polynomials
        orders, start = self._layout.orders, first_predictable(self._layout)
        states = state_counts(self._layout.changed(C=orders["A"], D=0 * orders["D"]), start)
        plant = Polynomials(A, B, A, A[..., :1], F)  # with C = A, the errors are output errors
        settling = settling_samples(plant_radius(plant), states)
        result = np.full(y.shape, np.nan)
        for part in self._stretches(y[:0], u, start + 1):
            result[:, part] = self.simulate(u[:, part], u[:, part.start])
            if self.diverges(part.stop - part.start):
                continue
            first = part.start + start
            result[:, part.start : first] = y[:, part.start : first]
            head = slice(first, int(min(first + settling, part.stop)))
            error = (self.whitener @ (y[:, head] - result[:, head])).ravel()
            if states and (known := ~np.isnan(error)).any():
                basis = Transients(plant, states, self.whitener, head.stop - first).basis
                correction = (regress(basis[:, known], error[known]) @ basis).reshape(len(y), -1)
                result[:, head] += np.linalg.solve(self.whitener, correction)
        return result

    def _stretches(self, y: Array, u: Array, shortest: int) -> list[slice]:
        if parts := list(stretches(y, u, shortest)):
            return parts
        raise DataError(f"Too few samples: this model needs {shortest} in a row without a gap.")

    def experiments(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment]]:
        """Each stretch without gaps, as deviations from rest at its mean inputs."""
        for part in self._stretches(y, u, shortest_record(self._layout)):
            rest = u[:, part].mean(axis=1)
            deviation = y[:, part] - self._resting(rest, part.stop - part.start)
            yield part, Experiment(deviation, u[:, part] - rest[:, None])

    def _errors(self, experiment: Experiment) -> PredictionErrors:
        predictor = Predictor(self._layout, [experiment], "estimate", offset=False)
        return predictor.errors(self.system.coefficients, self.whitener)

    def prediction_errors(self, y: Array, u: Array, steps: int) -> Array:
        """``y(t) - ŷ(t | t - steps)``: the first terms of H on the one-step errors."""
        result = np.full(y.shape, np.nan)
        for part, experiment in self.experiments(y, u):
            e = self._errors(experiment).residuals()[0]
            if steps > 1:
                h = self._noise_pulses(min(steps, e.shape[1]))
                e = oaconvolve(h, e[:, None], axes=-1)[..., : e.shape[1]].sum(axis=0)
            result[:, part] = 0  # unknown earlier inputs explain the samples within the delay
            result[:, part.stop - e.shape[1] : part.stop] = e
        return result

    def _noise_pulses(self, length: int) -> Array:
        """The impulse response of H, ``(noise, output, lag)``."""
        A, _, C, D, _ = self._polynomials
        with np.errstate(over="ignore", invalid="ignore"):
            return divide(A, ratio(C, D, np.eye(len(A))[..., None] * impulse(length)))

    def forecast(self, y: Array, u: Array, future: Array, quantile: float) -> Forecast:
        """Continue each of the predictor's recursions, with no more noise."""
        A, B, C, D, F = self._polynomials
        *_, (part, experiment) = self.experiments(y, u)
        if part.stop < y.shape[1]:
            raise DataError(
                f"The record ends in a gap or too soon after one; forecast from data[:{part.stop}]."
            )
        errors = self._errors(experiment)
        (past,) = errors.runs
        steps, rest = future.shape[1], u[:, part].mean(axis=1)
        inputs = np.hstack([experiment.u, future - rest[:, None]])
        total = _continued(D, past.disturbance(A), carried_over(C, errors.residuals()[0], steps))
        for (i, j), w in past.w.items():
            forcing = filtered(B[i, j], ONE, inputs[j, -steps - B.shape[-1] :])[-steps:]
            total[i] += _continued(F[i, j][None, None], w[None], forcing[None])[0]
        mean = _continued(A, past.y, total) + self._resting(rest, inputs.shape[1])[:, -steps:]
        h = self._noise_pulses(steps)
        variance = np.einsum("jit,jk,kit->it", h, self._noise_covariance, h).cumsum(axis=1)
        margin = quantile * np.sqrt(variance)
        return Forecast(*map(squeezed, (mean, mean - margin, mean + margin)))


def _continued(P: Array, past: Array, forcing: Array) -> Array:
    """Solve ``P x = forcing`` onwards from the `past` of x."""
    return divide(P, forcing - carried_over(P, past, forcing.shape[-1]))
