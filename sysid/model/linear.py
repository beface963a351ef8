"""The result of a linear fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra.parametrisation import System
from sysid.arrays import Array, frozen
from sysid.model import conversion, uncertainty
from sysid.model.base import FittedModel, dynamics_of, estimate_of, need_inputs, plain, source_of
from sysid.model.directions import Directions, directions
from sysid.model.modes import Gain, modes, zeros
from sysid.model.uncertainty import FrequencyBand, as_points, quantile

if TYPE_CHECKING:
    import pandas as pd

    from sysid.structures.base import ModelStructure

Polynomial = Any
"""A 1-D array where the polynomial matrix is 1 by 1, else ``[row][column]`` of them."""


@dataclass(frozen=True, eq=False, repr=False)
class Model(FittedModel):
    """The model ``A (y - offset) = B/F u + C/D e``, with its uncertainty. Immutable.

    Made by ``structure.fit(data)``, `identify` or `load`. Everything is in the data's units.
    Polynomials are in ascending powers of q⁻¹, and the delay is B's leading zeros. Those of an
    `SS` model are its equivalent ARMAX, and its matrices are in `to_ss` and `kalman_gain`. Those
    of a `Continuous` model are its sampled equivalent, and `to_continuous` gives the model itself.
    """

    structure: ModelStructure

    # python-control

    @property
    def G(self) -> control.TransferFunction | None:
        """The plant ``B/(A F)``; None without inputs. Each access gives a new system."""
        return conversion.plant(self._system, source_of(self)) if self.input_names else None

    @property
    def H(self) -> control.TransferFunction:
        """The monic noise model ``C/(A D)``, driven by white noise of `noise_variance`."""
        return conversion.noise(self._system, source_of(self))

    def to_ss(self, *, noise: bool = False) -> control.StateSpace:
        """The plant in state space, which python-control can connect for any number of channels.

        With `noise`, and always for a time series, the noises e follow the inputs.
        """
        return conversion.state_space(self._system, source_of(self), noise or not self.input_names)

    def to_continuous(self) -> tuple[control.TransferFunction, Any]:
        """The plant before a zero-order hold sampled it, and its dead time apart.

        With several channels the dead times are an array ``(outputs, inputs)``.
        """
        need_inputs(self, "to_continuous")
        system, dead_times = conversion.continuous(self._system, source_of(self))
        return system, plain(dead_times)

    @property
    def kalman_gain(self) -> Array:
        """K in ``x⁺ = A x + B u + K (y - offset - C x - D u)``, for the matrices of `to_ss`.

        Noise with poles of its own, as in `BJ`, needs the further states of ``to_ss(noise=True)``.
        """
        return frozen(self._system.kalman_gain())

    # Gains and modes

    @property
    def static_gain(self) -> Gain | None:
        """The gain G(1) as `value` and `std_err`; None without inputs.

        With several channels both are arrays ``[output, input]``. An integrator's is infinite.
        """
        if not self.input_names:
            return None
        return Gain(*map(plain, self._system.static_gain(self._root)))

    def modes(self) -> pd.DataFrame:
        """A row for each real pole or complex pair of the plant, from the slowest up.

        With s as the pole in continuous time, `time_constant` is ``-1 / Re s``, `frequency` is
        ``|s|`` in radians per unit of time, and `damping` is ``-Re s / |s|``. Each has a column
        ``*_std_err``. For a time series the poles are those of H.
        """
        import pandas as pd

        return pd.DataFrame(modes(self._system, self._root, self.dt))

    def zeros(self) -> pd.DataFrame:
        """A row for each real zero or complex pair of the plant, with the columns of `modes`.

        With several channels they are the transmission zeros, at which some combination of the
        inputs has no effect. A negative `time_constant` marks a zero in the right half-plane,
        and no loop can be much faster than its `frequency`. One at or above the Nyquist frequency
        comes from the sampling.
        """
        import pandas as pd

        need_inputs(self, "zeros")
        return pd.DataFrame(zeros(self._system, self._root, self.dt))

    def directions(self, omega: float = 0, *, level: float = 0.95) -> Directions:
        """The `singular_values` and the relative gain array `rga` of G, with their intervals.

        `omega` is one frequency, in radians per unit of time. Like the other bands, the intervals
        trust the model's structure; `model_error` does not.
        """
        need_inputs(self, "directions")
        quantile(level)  # checks it
        if np.ndim(omega):
            raise ValueError("omega must be one frequency, and not a list.")
        angle = as_points(omega, "omega").item() * (self.dt or 1)
        if not (angle or np.isfinite(self._system.static_gain(self._root)[0]).all()):
            raise ValueError(
                "The plant integrates, so its static gain is infinite. Give omega > 0."
            )
        return directions(self._system, self._root, angle, level, source_of(self))

    # Polynomials and levels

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
    def offset(self) -> Any:
        """The output at zero input: a number, or one for each output."""
        return plain(estimate_of(self).offset)

    @property
    def drift(self) -> Any:
        """How fast the output of an integrating plant moves at zero input; otherwise 0."""
        return plain(estimate_of(self).drift[:, :1].sum(axis=1) / (self.dt or 1))

    # Uncertainty

    def frequency_band(
        self, omega: ArrayLike, level: float = 0.95, *, noise: bool = False
    ) -> FrequencyBand:
        """Pointwise confidence limits of G at `omega`, in radians per unit of time.

        Each limit is 1-D for one channel, else ``(outputs, inputs, len(omega))``. With `noise`,
        and always for a time series, they are for the root of each output's noise spectrum.
        """
        estimate = estimate_of(self)
        angles = as_points(omega, "omega") * (self.dt or 1)
        if noise or not self.input_names:
            magnitude, phase = uncertainty.noise_bands(estimate, angles, level)
        else:
            system, root = estimate.system, estimate.system_root
            magnitude, phase = uncertainty.plant_bands(system, root, angles, level)
        return FrequencyBand(magnitude.limits(), phase.limits())

    def step_band(self, timepts: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise ``(lower, upper)`` limits of the unit step response, shaped as above."""
        need_inputs(self, "step_band")
        times = as_points(timepts, "timepts")
        system, root = self._system, self._root
        if not self.dt:
            return uncertainty.continuous_step_band(system, root, times, level).limits()
        samples = uncertainty.samples_at(times, self.dt)
        return uncertainty.step_band(system, root, samples, level).limits()

    def sample(
        self, n: int, rng: np.random.Generator | int | None = None, *, state_space: bool = False
    ) -> list[control.LTI]:
        """Draw `n` plausible plants from the covariance; for a time series, noise models.

        They are transfer functions or, with `state_space`, systems like that of `to_ss`.
        """
        root = self._root
        steps = np.random.default_rng(rng).standard_normal((n, root.shape[1])) @ root.T
        systems = map(self._system.plausible, steps)
        if state_space:
            with_noise = not self.input_names
            return [conversion.state_space(x, source_of(self), with_noise) for x in systems]
        convert = conversion.plant if self.input_names else conversion.noise
        return [convert(system, source_of(self)) for system in systems]

    @property
    def _system(self) -> System:
        return estimate_of(self).system

    @property
    def _root(self) -> Array:
        return estimate_of(self).system_root

    def _polynomial(self, letter: str) -> Polynomial:
        system = dynamics_of(self).in_polynomials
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
