"""Simulation and prediction, in the user's units."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import oaconvolve

from sysid.algebra.filters import delayed
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress, row_norms, whitener_of
from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import Polynomials
from sysid.algebra.states import shortest_record
from sysid.algebra.system import PolynomialSystem, noise_pulses
from sysid.arrays import Array
from sysid.data.bridging import bridged
from sysid.data.experiments import Experiment, stretches
from sysid.data.signals import as_signals
from sysid.errors import DataError
from sysid.model.estimate import Estimate
from sysid.model.source import check_channels
from sysid.pem.gaps import Gaps
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.structures.continuous.plant import ContinuousPlant
from sysid.structures.continuous.system import ContinuousSystem
from sysid.structures.state_space.dynamics import filtered_states
from sysid.structures.state_space.system import StateSpaceSystem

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

    def __init__(
        self, system: System, offset: Array, drift: Array, noise_covariance: Array
    ) -> None:
        self.system = system
        sizes = np.sqrt(noise_covariance.diagonal())
        correlation = noise_covariance / np.outer(sizes, sizes)
        self.whitener = whitener_of(correlation) * (sizes[0] / sizes)
        self._offset, self._drift, self.noise_covariance = offset, drift, noise_covariance

    @staticmethod
    def of(estimate: Estimate) -> "Dynamics":
        return Dynamics(estimate.system, estimate.offset, estimate.drift, estimate.noise_covariance)

    @staticmethod
    def of_plant(system: System) -> "Dynamics":
        """A plant that comes with no offset and no noise model."""
        outputs, _ = system.shape
        return Dynamics(system, np.zeros(outputs), np.zeros((outputs, 0)), np.eye(outputs))

    @cached_property
    def in_polynomials(self) -> PolynomialSystem:
        return self.system.in_polynomials()

    @property
    def unpredictable(self) -> int:
        """The samples at the head of a record that depend only on inputs from before it."""
        is_between_samples = (
            isinstance(self.system, ContinuousSystem) and self.system.delays.max() > 1
        )
        return int(self.system.delays.max(initial=1)) - 1 + int(is_between_samples)

    @property
    def predicting(self) -> PolynomialSystem | ContinuousSystem:
        """The form that predicts through gaps."""
        return self.system if isinstance(self.system, ContinuousSystem) else self.in_polynomials

    @property
    def noise_polynomials(self) -> Polynomials:
        """Of which A, C and D hold."""
        own = self.predicting
        return (own.noise if isinstance(own, ContinuousSystem) else own).polynomials

    def predictor(self, experiments: Sequence[Experiment], offset: bool) -> Predictor:
        """For the coefficients of `predicting`."""
        layout = self.predicting.layout
        if isinstance(layout, Layout):
            return Predictor(layout, experiments, "estimate", offset)
        plant = ContinuousPlant(layout.orders, layout.dt)
        return Predictor(
            layout.noise, experiments, "estimate", offset, self.unpredictable, plant=plant
        )

    @property
    def _shortest(self) -> int:
        layout = self.predicting.layout
        if isinstance(layout, Layout):
            return shortest_record(layout)
        states = (layout.orders.poles + layout.orders.integrators).sum(axis=1).max()
        return shortest_record(layout.noise) + self.unpredictable + int(states)

    def simulate(self, u: Array, rest: Array) -> Array:
        """The output of a plant that has settled with its inputs at `rest`."""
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
        return np.broadcast_to(
            trend @ np.vander(time, trend.shape[1], increasing=True).T, (len(trend), samples)
        )

    def diverges(self, samples: int) -> bool:
        return bool(self.system.radius() > _DIVERGENCE ** (1 / samples))

    def simulate_along(self, y: Array, u: Array) -> Array:
        """The simulation from the state that fits `y` best. It restarts after long holes in u."""
        result = np.full(y.shape, np.nan)
        u = bridged(u)
        start = self.unpredictable
        for part in self._stretches(y[:0], u, start + 1):
            rest = u[:, part.start]
            result[:, part] = self.simulate(
                u[:, part], rest * (self.system.resting(rest) is not None)
            )
            if self.diverges(part.stop - part.start):
                continue
            first = part.start + start
            result[:, part.start : first] = y[:, part.start : first]
            free = self.system.free_responses(part.stop - first)
            head = slice(first, first + free.shape[-1])
            result[:, head] += _closest(free, y[:, head] - result[:, head], _sizes(y))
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
        for part in self._stretches(y, u, self._shortest):
            rest = u[:, part].mean(axis=1)
            deviation = y[:, part] - self.resting(rest, part.stop - part.start)
            yield part, Experiment.of(deviation, u[:, part] - rest[:, None]), rest

    def errors(self, experiment: Experiment) -> PredictionErrors:
        predictor = self.predictor([experiment], offset=False)
        return predictor.errors(self.predicting.coefficients, self.whitener)

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        """``ŷ(t | t - steps)``, also where y is missing."""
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
        if isinstance(self.system, StateSpaceSystem) and experiment.observed is None:
            e = filtered_states(self.system, experiment, self.whitener).errors
            y = experiment.y[:, -e.shape[1] :]
        else:
            errors = self.errors(experiment)
            (run,), (e,) = errors.runs, errors.residuals()
            if run.gaps:
                return run.y - self._unforeseen_through(run.gaps, min(steps, run.y.shape[1]))
            y = run.y
        pulses = self.system.noise_pulses(min(steps, y.shape[1]))
        return np.asarray(y - (e if steps == 1 else _convolved(pulses, e)))

    def _unforeseen_through(self, gaps: Gaps, steps: int) -> Array:
        A, _, _, D, _ = self.noise_polynomials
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
