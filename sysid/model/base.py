"""What linear and nonlinear models have in common."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen, squeezed
from sysid.data import Data
from sysid.data.experiments import bridged
from sysid.display import Displayed, Section
from sysid.errors import DataError, StabilityWarning, StructureError, warn
from sysid.model import summary
from sysid.model.dynamics import Dynamics, as_inputs, check_initial, check_steps
from sysid.model.estimate import Estimate, Report
from sysid.model.forecast import Forecast
from sysid.model.source import Channels, Source, distrusted
from sysid.model.uncertainty import quantile
from sysid.pem.objective import unbiasing
from sysid.preprocess.faults.screen import Outliers, without

if TYPE_CHECKING:
    from sysid.estimation.kind import Kind


class Structure(Protocol):
    """A linear or a nonlinear structure."""

    def _kind(self, channels: Channels) -> Kind: ...


def kind_of(structure: Structure, channels: Channels) -> Kind:
    """What the pipeline needs to fit the structure to data with these channels."""
    return structure._kind(channels)


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(Displayed):
    """A structure with its estimated parameters, their uncertainty and the report of the fit."""

    structure: Structure
    _estimate: Estimate
    _source: Source

    def __copy__(self) -> Self:
        return self  # it never changes, and a copy through its document would lose any equations

    def __deepcopy__(self, memo: object) -> Self:
        return self

    # Estimates

    @property
    def params(self) -> Array:
        """The estimated parameters, in the order of `param_names`."""
        return frozen(self._estimate.theta[self._reported])

    @property
    def param_names(self) -> list[str]:
        """The name of each parameter, such as ``b3``, ``b3_y1_u2``, ``gain`` or ``lower_u``."""
        return [self._estimate.parametrisation.names[k] for k in self._reported]

    @property
    def cov(self) -> Array:
        """The covariance of `params`."""
        root = self._estimate.root[self._reported]
        return frozen(root @ root.T)

    @property
    def std_err(self) -> Array:
        """The standard errors of `params`; 0 where a constraint fixes one."""
        return frozen(np.sqrt(self.cov.diagonal()))

    def conf_int(self, level: float = 0.95) -> Array:
        """A row ``[lower, upper]`` for each of `params`."""
        return np.asarray(self.params[:, None] + np.outer(self.std_err, [-1, 1]) * quantile(level))

    @property
    def noise_variance(self) -> Any:
        """The unbiased variance of e; for several outputs, its covariance matrix.

        It is NaN after a fit to a frequency response, as are the limits of a forecast.
        """
        return plain(self._estimate.noise_covariance * (np.nan if self._source.band else 1))

    @property
    def dt(self) -> float:
        """The sample time; 0 after a fit to a frequency response in continuous time."""
        return self._source.dt

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of each output, as in the data."""
        return self._source.output_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each input, as in the data."""
        return self._source.input_names

    # Quality

    @property
    def loss(self) -> float:
        """The mean squared one-step error; for several outputs, ``det(covariance)^(1/outputs)``."""
        return self._estimate.loss

    @property
    def aic(self) -> float:
        """Akaike's ``-2 log L + 2 k``, where k counts the free parameters and the offsets."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 log L + k log N``."""
        return self._criterion(math.log(self._source.samples))

    @property
    def report(self) -> Report:
        """How the fit went."""
        return deepcopy(self._estimate.report)  # its set_aside is made of lists

    def summary(self) -> str:
        """The equation, the estimates with standard errors, and how the fit went."""
        return repr(self)

    # Signals

    def simulate(
        self,
        u_or_data: ArrayLike | Data,
        *,
        initial: Literal["zero", "steady", "estimate"] | None = None,
    ) -> Array:
        """The output without noise, from the inputs alone.

        By default inputs start from a ``"zero"`` state, and for a `Data` the state is fitted to
        its outputs (``"estimate"``). ``"steady"`` starts in equilibrium at the first input value,
        which is the default of a `NARX` model.
        """
        if not self.dt:
            return sampled_for(self, u_or_data).simulate(u_or_data, initial=initial)
        chosen = check_initial(initial, isinstance(u_or_data, Data))
        if not isinstance(u_or_data, Data):
            need_inputs(self, "simulate(u)")
            u = as_inputs(u_or_data, self.input_names)
        else:
            y, u = self._source.signals(u_or_data)
            if self._dynamics.diverges(len(u_or_data)):
                message = "The plant is unstable, so its simulation diverges. Predict with steps=."
                warn(StabilityWarning(message))
            if chosen == "estimate":
                return squeezed(self._dynamics.simulate_along(y, u))
            u = as_inputs(bridged(u), self.input_names) if len(u) else u
        return squeezed(self._dynamics.simulate_from(u, initial))

    def predict(self, data: Data, steps: int = 1) -> Array:
        """Each output sample from the outputs up to `steps` samples earlier, and all inputs.

        Missing outputs are predicted too.
        """
        check_steps(steps)
        model = sampled_for(self, data)
        return squeezed(model._dynamics.predictions(*model._source.signals(data), steps))

    def residuals(self, data: Data) -> Array:
        """The one-step prediction errors, from the best initial state. NaN in gaps."""
        predictions = self.predict(data)
        return np.asarray(data.y - predictions)

    def forecast(
        self,
        data: Data,
        steps: int,
        u: ArrayLike | None = None,
        *,
        level: float = 0.95,
        outliers: Outliers = "set_aside",
    ) -> Forecast:
        """The `steps` outputs after the record's end, for the future inputs `u`.

        The interval holds the noise to come, not the uncertainty of the parameters. Bad samples
        are left out, as in `compare`.
        """
        if not self.dt:
            return sampled_for(self, data).forecast(data, steps, u, level=level, outliers=outliers)
        check_steps(steps)
        inputs = len(self.input_names)
        future = np.empty((0, steps)) if u is None else as_inputs(u, self.input_names)
        if future.shape != (inputs, steps):
            raise DataError(f"Give the {inputs} future input(s) as u=, with {steps} samples each.")
        signals = self._source.signals(data)
        own = [(self._source, self._estimate.report)]
        if set_aside := distrusted(data, own, self._estimate.system.delays, outliers):
            signals = self._source.signals(without(data, set_aside))
        deviations = np.nan if self._source.band else quantile(level)
        mean, variance = self._dynamics.forecast(*signals, future)
        margin = deviations * np.sqrt(variance)
        return Forecast(*map(squeezed, (mean, mean - margin, mean + margin)))

    @property
    def _reported(self) -> Array:
        return self._estimate.parametrisation.reported

    @cached_property
    def _kind(self) -> Kind:
        return kind_of(self.structure, self._source)

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._kind.dynamics(self._estimate)

    def _criterion(self, penalty: float) -> float:
        values = self._source.samples * len(self.output_names)
        values *= 2 * len(self.input_names) if self._source.band else 1
        # Higher orders have more states, and over many experiments those alone lower the loss.
        scored = self._estimate.report.samples * len(self.output_names)
        variance = self.loss * unbiasing(scored, self._estimate.further_states)
        return values * (math.log(2 * math.pi * variance) + 1) + penalty * self._estimate.free

    def _sections(self) -> list[Section]:
        criteria = f"Loss: {self.loss:.5g}; AIC: {self.aic:.1f}; BIC: {self.bic:.1f}"
        body = self._kind.summary(self._estimate, self._source)
        return summary.sections(self.structure, self._estimate, self._source, criteria, body)


M = TypeVar("M", bound=FittedModel)

# The rest of the package reads a model through these, which keeps them out of its public members.


def estimate_of(model: FittedModel) -> Estimate:
    return model._estimate


def source_of(model: FittedModel) -> Source:
    return model._source


def dynamics_of(model: FittedModel) -> Dynamics:
    return model._dynamics


def with_estimate(model: M, estimate: Estimate) -> M:
    return replace(model, _estimate=estimate)


def with_report(model: M, **changes: Any) -> M:
    """The model with these fields of its report changed."""
    return replace(model, _estimate=model._estimate.with_report(**changes))


def sampled_for(model: M, data: object) -> M:
    """The model at the sample time of a record, if it has none of its own."""
    if model.dt:
        return model
    if not isinstance(data, Data):
        raise DataError(
            "This model is in continuous time, so it needs a Data with its sample time. For "
            "inputs alone, use control.forced_response(model.G, time, u)."
        )
    return sampled_at(model, data.dt)


def sampled_at(model: M, dt: float) -> M:
    """A model in continuous time, sampled every `dt`."""
    layout = model._estimate.system.at_rate(dt).layout
    estimate = replace(model._estimate, parametrisation=layout)
    return replace(model, _estimate=estimate, _source=model._source._replace(dt=dt))


def need_inputs(model: FittedModel, what: str) -> None:
    """Refuse a time series, for which `what` has no meaning."""
    if not model.input_names:
        raise StructureError(f"{what} needs a plant, and a time series has none; see model.H.")


def plain(values: Array) -> Any:
    """One number as a float, and several as a read-only array."""
    return values.item() if values.size == 1 else frozen(values)
