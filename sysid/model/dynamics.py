"""Simulation and prediction, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import oaconvolve

from sysid.algebra.filters import delayed
from sysid.algebra.least_squares import regress, row_norms, whitener_of
from sysid.algebra.parametrisation import System
from sysid.algebra.states import shortest_record
from sysid.algebra.system import PolynomialSystem, noise_pulses
from sysid.arrays import Array
from sysid.data.experiments import Experiment, bridged, stretches
from sysid.data.signals import as_signals
from sysid.errors import DataError
from sysid.model.estimate import Estimate
from sysid.model.forecast import continued_polynomials, forecast_variance
from sysid.model.source import check_channels
from sysid.pem.gaps import Gaps
from sysid.pem.predictor import PredictionErrors, Predictor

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


def check_initial(initial: str | None, is_record: bool) -> str:
    """The state that a simulation starts from."""
    allowed = ("estimate", "zero", "steady") if is_record else ("zero", "steady")
    if (chosen := initial or allowed[0]) not in allowed:
        raise ValueError(f"initial must be one of {allowed} here; got {initial!r}.")
    return chosen


class Dynamics:
    """The equations of a system, run on signals ``(channels, time)``.

    `offset` and `drift` are as in an `Estimate`.
    """

    moves_freely = False
    """Even without inputs, a simulation from the right state follows a record."""

    def __init__(
        self, system: System, offset: Array, drift: Array, noise_covariance: Array
    ) -> None:
        self.system = system
        sizes = np.sqrt(noise_covariance.diagonal())
        correlation = noise_covariance / np.outer(sizes, sizes)
        self.whitener = whitener_of(correlation) * (sizes[0] / sizes)
        self._offset, self._drift, self.noise_covariance = offset, drift, noise_covariance

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        return cls(estimate.system, estimate.offset, estimate.drift, estimate.noise_covariance)

    @staticmethod
    def of_plant(system: System) -> Dynamics:
        """A plant that comes with no offset and no noise model."""
        outputs, _ = system.shape
        return Dynamics(system, np.zeros(outputs), np.zeros((outputs, 0)), np.eye(outputs))

    @cached_property
    def in_polynomials(self) -> PolynomialSystem:
        return self.system.in_polynomials()

    @property
    def unpredictable(self) -> int:
        """The samples at the head of a record that depend only on inputs from before it."""
        return int(self.system.delays.max(initial=1)) - 1

    @property
    def predicting(self) -> System:
        """The form of the system that predicts through gaps."""
        return self.in_polynomials

    @property
    def noise(self) -> PolynomialSystem:
        """A system whose A, C and D are the noise model."""
        return self.in_polynomials

    def predictor(self, experiments: Sequence[Experiment], offset: bool) -> Predictor:
        """The predictor that takes the coefficients of `predicting`."""
        return Predictor(self.in_polynomials.layout, experiments, "estimate", offset)

    def tested_predictor(self, y: Array, u: Array) -> tuple[Predictor, Array, Array] | None:
        """The predictor whose errors are tested, with its θ and root, if it is not linear."""
        return None

    @property
    def _shortest(self) -> int:
        return shortest_record(self.in_polynomials.layout)

    def response(self, u: Array, rest: Array) -> Array:
        """What the inputs add to the outputs by moving away from their values at `rest`."""
        return self.system.simulated(u - rest[:, None])

    def simulate_from(self, u: Array, initial: str | None) -> Array:
        """The outputs from the state that the user names, which by default is zero."""
        return self.simulate(u, initial == "steady")

    def simulate(self, u: Array, is_steady: bool) -> Array:
        """The outputs from a zero state, or from the equilibrium with the first inputs."""
        return self._from_rest(u, u[:, 0] * is_steady)

    def _from_rest(self, u: Array, rest: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.system.simulated(u - rest[:, None])
            return np.asarray(moved + self.resting(rest, u.shape[1]))

    def resting(self, rest: Array, samples: int) -> Array:
        """The outputs under constant inputs: a level, or a ramp if the plant integrates."""
        trend = self.system.resting(rest)
        if trend is None and (rest.any() or self._drift.size):
            trend = self.in_polynomials.resting(rest)
        trend = np.zeros((len(self._offset), 1)) if trend is None else trend
        trend[:, 0] += self._offset
        time = np.arange(samples if trend.shape[1] > 1 else 1, dtype=float)
        trend[:, 1 : 1 + self._drift.shape[1]] += self._drift
        values = trend @ np.vander(time, trend.shape[1], increasing=True).T
        return np.broadcast_to(values, (len(trend), samples))

    def diverges(self, samples: int) -> bool:
        return bool(self.system.radius() > _DIVERGENCE ** (1 / samples))

    def simulate_along(self, y: Array, u: Array) -> Array:
        """The simulation from the state that fits `y` best. It restarts after long holes in u."""
        result = np.full(y.shape, np.nan)
        u = bridged(u)
        start = self.unpredictable
        for part in self.stretches(y[:0], u, start + 1):
            rest = u[:, part.start]
            rest = rest * (self.system.resting(rest) is not None)
            result[:, part] = self._from_rest(u[:, part], rest)
            if self.diverges(part.stop - part.start):
                continue
            first = part.start + start
            result[:, part.start : first] = y[:, part.start : first]
            free = self.system.free_responses(part.stop - first)
            head = slice(first, first + free.shape[-1])
            result[:, head] += _closest(free, y[:, head] - result[:, head], _sizes(y))
        return result

    def stretches(self, y: Array, u: Array, shortest: int) -> list[slice]:
        """The runs of known inputs that hold some output."""
        parts = [x for x in stretches(u, shortest) if not len(y) or not np.isnan(y[:, x]).all()]
        if parts:
            return parts
        raise DataError(
            f"Too few samples: this model needs {shortest} in a row with every input known."
        )

    def experiments(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment, Array]]:
        """Each stretch of known inputs, as deviations from rest, and the inputs at that rest."""
        u = bridged(u)
        for part in self.stretches(y, u, self._shortest):
            rest = u[:, part].mean(axis=1)
            deviation = y[:, part] - self.resting(rest, part.stop - part.start)
            yield part, Experiment.of(deviation, u[:, part] - rest[:, None]), rest

    def errors(self, experiment: Experiment) -> PredictionErrors:
        predictor = self.predictor([experiment], offset=False)
        return predictor.errors(self.predicting.coefficients, self.whitener)

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        """The predictions ``ŷ(t | t - steps)``, also where y is missing."""
        result = np.full(y.shape, np.nan)
        for part, experiment, rest in self.experiments(y, u):
            predicted = self._predicted(experiment, steps)
            samples = part.stop - part.start
            result[:, part] = y[:, part]  # unknown earlier inputs explain those within the delay
            resting = self.resting(rest, samples)[:, -predicted.shape[1] :]
            result[:, part][:, -predicted.shape[1] :] = predicted + resting
        return result

    def _predicted(self, experiment: Experiment, steps: int) -> Array:
        """Each output, less what the innovations of the last `steps` samples add to it."""
        errors = self.errors(experiment)
        (run,), (e,) = errors.runs, errors.residuals()
        if run.gaps:
            return run.y - self._unforeseen_through(run.gaps, min(steps, run.y.shape[1]))
        return self.without_innovations(run.y, e, steps)

    def without_innovations(self, y: Array, e: Array, steps: int) -> Array:
        """The outputs, less the response to the innovations of the last `steps` samples."""
        pulses = self.system.noise_pulses(min(steps, y.shape[1]))
        return np.asarray(y - (e if steps == 1 else _convolved(pulses, e)))

    def forecast(self, y: Array, u: Array, future: Array) -> tuple[Array, Array]:
        """The mean and the variance of the outputs after a record, under the `future` inputs."""
        *_, (part, experiment, rest) = self.experiments(y, u)
        self.check_reaches_end(part, y)
        steps = future.shape[1]
        inputs = np.hstack([experiment.u, future - rest[:, None]])
        resting = self.resting(rest, inputs.shape[1])[:, -steps:]
        mean = self._continued(experiment, inputs, steps) + resting
        return mean, forecast_variance(self, experiment, steps)

    @staticmethod
    def check_reaches_end(part: slice, y: Array) -> None:
        """Refuse a forecast from a record whose last stretch is this `part`, and ends early."""
        if part.stop < y.shape[1]:
            raise DataError(
                "The record ends where an input is missing, or too soon after that; forecast from "
                f"data[:{part.stop}]."
            )

    def _continued(self, experiment: Experiment, inputs: Array, steps: int) -> Array:
        """The outputs of the last `steps` samples of these inputs, with no more noise."""
        return continued_polynomials(self, experiment, inputs, steps)

    def _unforeseen_through(self, gaps: Gaps, steps: int) -> Array:
        A, _, _, D, _ = self.noise.polynomials
        pulses = noise_pulses(A, A[..., :1], D, steps)
        by_lag = enumerate(gaps.filter.contributions(gaps.innovations)[:steps])
        terms = (_convolved(pulses[..., : steps - lag], delayed(x, lag)) for lag, x in by_lag)
        return np.asarray(sum(terms))


def _sizes(y: Array) -> Array:
    """How much each output varies."""
    deviations = np.ma.masked_invalid(y).anom(axis=1)
    return np.asarray(row_norms(deviations.filled(0)) / np.sqrt(deviations.count(axis=1) + 1))


def _closest(responses: Array, misfit: Array, sizes: Array) -> Array:
    """The combination of responses that explains most of the misfit, each output by its size."""
    known = ~np.isnan(misfit)
    if not (len(responses) and known.any()):
        return np.zeros(misfit.shape)
    amounts = regress((responses / sizes[:, None])[:, known], (misfit / sizes[:, None])[known])
    return np.asarray(np.tensordot(amounts, responses, 1))


def _convolved(pulses: Array, e: Array) -> Array:
    return np.asarray(oaconvolve(pulses, e[:, None], axes=-1)[..., : e.shape[1]].sum(axis=0))
