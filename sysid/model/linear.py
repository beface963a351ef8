"""The one result type of every fit."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen, squeezed
from sysid.data import Data
from sysid.data.bridging import bridged
from sysid.display import Displayed, Section
from sysid.errors import DataError, StabilityWarning, StructureError, warn
from sysid.model import conversion, summary, uncertainty
from sysid.model.estimate import Estimate, Report
from sysid.model.forecast import Forecast, forecast
from sysid.model.modes import Gain, modes, static_gain
from sysid.model.simulation import Dynamics, as_inputs, check_initial, check_steps
from sysid.model.source import Source
from sysid.model.trust import distrusted
from sysid.model.uncertainty import FrequencyBand, as_points, quantile
from sysid.pem.objective import unbiasing
from sysid.preprocess.faults.screen import Outliers, without
from sysid.structures.continuous.system import ContinuousLayout, ContinuousSystem

if TYPE_CHECKING:
    import pandas as pd

    from sysid.structures.base import ModelStructure

Polynomial = Any
"""A 1-D array where the polynomial matrix is 1 by 1, else ``[row][column]`` of them."""


@dataclass(frozen=True, eq=False, repr=False)
class Model(Displayed):
    """``A (y - offset) = B/F u + C/D e``, with its uncertainty. Immutable and picklable.

    Made by ``structure.fit(data)``, `identify` or `load`. Everything is in the data's units.
    Polynomials are in ascending powers of q⁻¹, and the delay is B's leading zeros. Those of an
    `SS` model are its equivalent ARMAX, and its matrices are in `to_ss` and `kalman_gain`. Those
    of a `Continuous` model are its sampled equivalent, and `to_continuous` gives the model itself.
    """

    structure: ModelStructure
    _estimate: Estimate
    _source: Source

    # python-control

    @property
    def G(self) -> control.TransferFunction | None:
        """The plant ``B/(A F)``; None without inputs. Each access gives a new system."""
        return conversion.plant(self._estimate.system, self._source) if self.input_names else None

    @property
    def H(self) -> control.TransferFunction:
        """The monic noise model ``C/(A D)``, driven by white noise of `noise_variance`."""
        return conversion.noise(self._estimate.system, self._source)

    def to_ss(self, *, noise: bool = False) -> control.StateSpace:
        """The plant in state space, which python-control can connect for any number of channels.

        With `noise`, and always for a time series, the noises e follow the inputs.
        """
        return conversion.state_space(
            self._estimate.system, self._source, noise or not self.input_names
        )

    def to_continuous(self) -> tuple[control.TransferFunction, Any]:
        """The plant before a zero-order hold sampled it, and its dead time apart.

        With several channels the dead times are an array ``(outputs, inputs)``.
        """
        self._need_inputs("to_continuous")
        system, dead_times = conversion.continuous(self._estimate.system, self._source)
        return system, _plain(dead_times)

    @property
    def kalman_gain(self) -> Array:
        """K in ``x⁺ = A x + B u + K (y - offset - C x - D u)``, for the matrices of `to_ss`.

        Noise with poles of its own, as in `BJ`, needs the further states of ``to_ss(noise=True)``.
        """
        return frozen(self._estimate.system.kalman_gain())

    # Gains and modes

    @property
    def static_gain(self) -> Gain | None:
        """The gain G(1) as `value` and `std_err`; None without inputs.

        With several channels both are arrays ``[output, input]``. An integrator's is infinite.
        """
        if not self.input_names:
            return None
        return Gain(*map(_plain, static_gain(self._estimate.system, self._estimate.system_root)))

    def modes(self) -> pd.DataFrame:
        """A row for each real pole or complex pair of the plant, from the slowest up.

        With s as the pole in continuous time, `time_constant` is ``-1 / Re s``, `frequency` is
        ``|s|`` in radians per unit of time, and `damping` is ``-Re s / |s|``. Each has a column
        ``*_std_err``. For a time series the poles are those of H.
        """
        import pandas as pd

        return pd.DataFrame(modes(self._estimate.system, self._estimate.system_root, self.dt))

    # Polynomials and estimates

    @property
    def A(self) -> Polynomial:
        """The poles that plant and noise share."""
        return self._polynomial("A")

    @property
    def B(self) -> Polynomial:
        """The plant's numerator, with the delay as leading zeros."""
        return self._polynomial("B")

    @property
    def C(self) -> Polynomial:
        """The noise model's numerator."""
        return self._polynomial("C")

    @property
    def D(self) -> Polynomial:
        """The noise model's own poles."""
        return self._polynomial("D")

    @property
    def F(self) -> Polynomial:
        """The plant's own poles."""
        return self._polynomial("F")

    @property
    def params(self) -> Array:
        """The coefficients in the order a, b, c, d, f; for `SS`, the entries of A, B, C, D, K."""
        return frozen(self._estimate.theta[self._reported])

    @property
    def param_names(self) -> list[str]:
        """Letter and lag, such as ``b3``; with several channels ``b3_u2`` or ``b3_y1_u2``."""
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
    def offset(self) -> Any:
        """The output at zero input: a number, or one for each output."""
        return _plain(self._estimate.offset)

    @property
    def drift(self) -> Any:
        """How fast the output of an integrating plant moves at zero input; otherwise 0."""
        return _plain(self._estimate.drift[:, :1].sum(axis=1) / self.dt)

    @property
    def noise_variance(self) -> Any:
        """The unbiased variance of e; for several outputs, its covariance matrix.

        It is NaN after a fit to a frequency response, as are the limits of a forecast.
        """
        return _plain(self._estimate.noise_covariance * (np.nan if self._source.band else 1))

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
        """``-2 log L + 2 k``, where k counts the free parameters and the offsets."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """``-2 log L + k log N``."""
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
        its outputs (``"estimate"``). ``"steady"`` starts in equilibrium at the first input value.
        """
        if not self.dt:
            return sampled_for(self, u_or_data).simulate(u_or_data, initial=initial)
        chosen = check_initial(initial, isinstance(u_or_data, Data))
        if not isinstance(u_or_data, Data):
            self._need_inputs("simulate(u)")
            u = as_inputs(u_or_data, self.input_names)
        else:
            y, u = self._source.signals(u_or_data)
            if self._dynamics.diverges(len(u_or_data)):
                message = "The plant is unstable, so its simulation diverges. Predict with steps=."
                warn(StabilityWarning(message))
            if chosen == "estimate":
                return squeezed(self._dynamics.simulate_along(y, u))
            u = as_inputs(bridged(u), self.input_names) if len(u) else u
        return squeezed(self._dynamics.simulate(u, u[:, 0] * (chosen == "steady")))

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
        margin = np.nan if self._source.band else quantile(level)
        return forecast(self._dynamics, *signals, future, margin)

    # Uncertainty

    def frequency_band(
        self, omega: ArrayLike, level: float = 0.95, *, noise: bool = False
    ) -> FrequencyBand:
        """Pointwise confidence limits of G at `omega`, in radians per unit of time.

        Each limit is 1-D for one channel, else ``(outputs, inputs, len(omega))``. With `noise`,
        and always for a time series, they are for the root of each output's noise spectrum.
        """
        estimate = self._estimate
        angles = as_points(omega, "omega") * (self.dt or 1)
        if noise or not self.input_names:
            magnitude, phase = uncertainty.noise_bands(estimate, angles, level)
        else:
            system, root = estimate.system, estimate.system_root
            magnitude, phase = uncertainty.plant_bands(system, root, angles, level)
        return FrequencyBand(magnitude.limits(), phase.limits())

    def step_band(self, timepts: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise ``(lower, upper)`` limits of the unit step response, shaped as above."""
        self._need_inputs("step_band")
        times = as_points(timepts, "timepts")
        system, root = self._estimate.system, self._estimate.system_root
        if isinstance(system, ContinuousSystem) and not self.dt:
            return uncertainty.continuous_step_band(system, root, times, level).limits()
        samples = uncertainty.samples_at(times, self.dt)
        return uncertainty.step_band(system, root, samples, level).limits()

    def sample(
        self, n: int, rng: np.random.Generator | int | None = None, *, state_space: bool = False
    ) -> list[control.LTI]:
        """`n` plausible plants, drawn from the covariance; for a time series, noise models.

        They are transfer functions or, with `state_space`, systems like that of `to_ss`.
        """
        root = self._estimate.system_root
        steps = np.random.default_rng(rng).standard_normal((n, root.shape[1])) @ root.T
        systems = map(self._estimate.system.plausible, steps)
        if state_space:
            return [conversion.state_space(x, self._source, not self.input_names) for x in systems]
        convert = conversion.plant if self.input_names else conversion.noise
        return [convert(system, self._source) for system in systems]

    @property
    def _reported(self) -> Array:
        return self._estimate.parametrisation.reported

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics.of(self._estimate)

    def _polynomial(self, letter: str) -> Polynomial:
        system = self._dynamics.in_polynomials
        matrix = system.polynomials.of(letter)
        terms = system.layout.terms
        if not matrix.size:
            return frozen([float(letter == "F")])
        entries = [
            [
                frozen(P[: term.lags.stop if (term := terms.get((letter, i, j))) else 1])
                for j, P in enumerate(row)
            ]
            for i, row in enumerate(matrix)
        ]
        return entries[0][0] if matrix.shape[:2] == (1, 1) else entries

    def _criterion(self, penalty: float) -> float:
        values = self._source.samples * len(self.output_names)
        values *= 2 * len(self.input_names) if self._source.band else 1
        # Higher orders have more states, and over many experiments those alone lower the loss.
        scored = self._estimate.report.samples * len(self.output_names)
        variance = self.loss * unbiasing(scored, self._estimate.further_states)
        return values * (math.log(2 * math.pi * variance) + 1) + penalty * self._estimate.free

    def _need_inputs(self, what: str) -> None:
        if not self.input_names:
            raise StructureError(f"{what} needs a plant, and a time series has none; see model.H.")

    def _sections(self) -> list[Section]:
        criteria = f"Loss: {self.loss:.5g}; AIC: {self.aic:.1f}; BIC: {self.bic:.1f}"
        return summary.sections(self.structure, self._estimate, self._source, criteria)


# The rest of the package reads a model through these, which keeps them out of its public members.


def estimate_of(model: Model) -> Estimate:
    return model._estimate


def source_of(model: Model) -> Source:
    return model._source


def sampled_for(model: Model, data: object) -> Model:
    """A model with no sample time of its own, at that of a record."""
    if model.dt:
        return model
    if not isinstance(data, Data):
        raise DataError(
            "This model is in continuous time, so it needs a Data with its sample time. For "
            "inputs alone, use control.forced_response(model.G, time, u)."
        )
    return sampled_at(model, data.dt)


def sampled_at(model: Model, dt: float) -> Model:
    layout = model._estimate.parametrisation
    assert isinstance(layout, ContinuousLayout)
    estimate = replace(model._estimate, parametrisation=replace(layout, dt=dt))
    return Model(model.structure, estimate, model._source._replace(dt=dt))


def _plain(values: Array) -> Any:
    return values.item() if values.size == 1 else frozen(values)
