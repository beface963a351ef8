"""Simulation and prediction, in the user's units."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import oaconvolve

from sysid.algebra.filters import delayed, divide, impulse, ratio
from sysid.algebra.least_squares import regress, whitener_of
from sysid.algebra.polynomials import Polynomials, plant_radius, settling_trend
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array
from sysid.data.bridging import bridged
from sysid.data.experiments import Experiment, stretches
from sysid.data.signals import as_signals
from sysid.errors import DataError
from sysid.model.estimate import Estimate
from sysid.model.source import check_channels
from sysid.pem.predictor import PredictionErrors, Predictor, first_predictable, shortest_record
from sysid.pem.transients import Transients, settling_samples, state_counts

_DIVERGENCE = 1e3  # growth of the free response over a record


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
        self._offset, self._drift, self.noise_covariance = offset, drift, noise_covariance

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
            return np.asarray(moved + self.resting(rest, u.shape[1]))

    def resting(self, rest: Array, samples: int) -> Array:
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
        """The simulation from the state that fits `y` best. It restarts after long holes in u."""
        A, B, _, _, F = self._polynomials
        orders, start = self._layout.orders, first_predictable(self._layout)
        states = state_counts(self._layout.changed(C=orders["A"], D=0 * orders["D"]), start)
        plant = Polynomials(A, B, A, A[..., :1], F)  # with C = A, the errors are output errors
        settling = settling_samples(plant_radius(plant), states)
        result, u = np.full(y.shape, np.nan), bridged(u)
        for part in self._stretches(y[:0], u, start + 1):
            result[:, part] = self.simulate(u[:, part], u[:, part.start])
            if self.diverges(part.stop - part.start):
                continue
            first = part.start + start
            result[:, part.start : first] = y[:, part.start : first]
            head = slice(first, int(min(first + settling, part.stop)))
            # Whitening would spread one output's gaps to the others.
            has_gaps = np.isnan(y[:, head]).any()
            weights = np.diag(self.whitener.diagonal()) if has_gaps else self.whitener
            misfit = y[:, head] - result[:, head]
            error = np.where(np.isnan(misfit), np.nan, weights @ np.nan_to_num(misfit)).ravel()
            if states and (known := ~np.isnan(error)).any():
                basis = Transients(plant, states, weights, head.stop - first).basis
                correction = (regress(basis[:, known], error[known]) @ basis).reshape(len(y), -1)
                result[:, head] += np.linalg.solve(weights, correction)
        return result

    def _stretches(self, y: Array, u: Array, shortest: int) -> list[slice]:
        parts = [x for x in stretches(u, shortest) if not len(y) or not np.isnan(y[:, x]).all()]
        if parts:
            return parts
        raise DataError(
            f"Too few samples: this model needs {shortest} in a row with every input known."
        )

    def experiments(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment, Array]]:
        """Each stretch of known inputs, as deviations from rest, and the inputs at that rest."""
        u = bridged(u)
        for part in self._stretches(y, u, shortest_record(self._layout)):
            rest = u[:, part].mean(axis=1)
            deviation = y[:, part] - self.resting(rest, part.stop - part.start)
            yield part, Experiment.of(deviation, u[:, part] - rest[:, None]), rest

    def errors(self, experiment: Experiment) -> PredictionErrors:
        predictor = Predictor(self._layout, [experiment], "estimate", offset=False)
        return predictor.errors(self.system.coefficients, self.whitener)

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        """``ŷ(t | t - steps)``, also where y is missing."""
        result = np.full(y.shape, np.nan)
        for part, experiment, rest in self.experiments(y, u):
            errors = self.errors(experiment)
            outputs, samples = errors.runs[0].y, part.stop - part.start
            predicted = outputs - self._unforeseen(errors, min(steps, outputs.shape[1]))
            result[:, part] = y[:, part]  # unknown earlier inputs explain those within the delay
            resting = self.resting(rest, samples)[:, -outputs.shape[1] :]
            result[:, part][:, -outputs.shape[1] :] = predicted + resting
        return result

    def _unforeseen(self, errors: PredictionErrors, steps: int) -> Array:
        """What the innovations of the last `steps` samples add to each output."""
        A, _, C, D, _ = self._polynomials
        gaps = errors.runs[0].gaps
        if gaps is None:
            e = errors.residuals()[0]
            return e if steps == 1 else _convolved(noise_pulses(A, C, D, steps), e)
        pulses = noise_pulses(A, A[..., :1], D, steps)
        by_lag = enumerate(gaps.filter.contributions(gaps.innovations)[:steps])
        terms = (_convolved(pulses[..., : steps - lag], delayed(x, lag)) for lag, x in by_lag)
        return np.asarray(sum(terms))


def noise_pulses(A: Array, C: Array, D: Array, length: int) -> Array:
    """The impulse response of ``A⁻¹ D⁻¹ C``, as ``(noise, output, lag)``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return divide(A, ratio(C, D, np.eye(len(A))[..., None] * impulse(length)))


def _convolved(pulses: Array, e: Array) -> Array:
    return np.asarray(oaconvolve(pulses, e[:, None], axes=-1)[..., : e.shape[1]].sum(axis=0))
