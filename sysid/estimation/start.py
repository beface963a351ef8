"""The start that a user gives to `PEM`, in the forms that a structure may need."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra import filters
from sysid.algebra.filters import divide, impulse, on_channel
from sysid.algebra.parametrisation import System
from sysid.arrays import Array
from sysid.data.experiments import same_sample_time
from sysid.errors import StructureError
from sysid.estimation.scaling import Scaling
from sysid.model.base import FittedModel, estimate_of
from sysid.model.source import Channels, check_channels

_FROM_RECORD = 1e-6  # of the record's own ARX model; it settles only what the start leaves open


class Start:
    """Values of the parameters, or a model of any structure. Both are in the user's units."""

    def __init__(self, given: FittedModel | ArrayLike, channels: Channels) -> None:
        self._given = given
        self._channels = channels
        self.model = given if isinstance(given, FittedModel) else None

    def values_of(self, names: list[str]) -> Array | None:
        """The values of these parameters; None for a model that has other parameters."""
        if self.model:
            return self.model.params if self.model.param_names == names else None
        values = np.asarray(getattr(self._given, "params", self._given), float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise StructureError(
                f"start must be a model, or hold a finite value for each of {', '.join(names)}; "
                f"got {values.tolist()}."
            )
        return values

    @cached_property
    def system(self) -> System:
        """The model's linear system, checked to suit the data."""
        assert self.model
        data = self._channels
        check_channels("outputs", self.model.output_names, data.output_names)
        check_channels("inputs", self.model.input_names, data.input_names)
        own = estimate_of(self.model).system
        resampled = own.at_rate(data.dt)
        if data.dt and resampled is own and not same_sample_time(self.model.dt, data.dt):
            raise StructureError(
                f"The start has the sample time {self.model.dt:g}, and the data have {data.dt:g}. "
                "Fit the start to a record at this rate, or start from a Continuous model."
            )
        return resampled

    def arx_polynomials(self, scaling: Scaling, length: int) -> tuple[Array, Array]:
        """The first coefficients of ``H⁻¹`` and ``H⁻¹ G``, for signals of unit size."""
        outputs, inputs = self.system.shape
        H = self.system.noise_pulses(length).swapaxes(0, 1)
        of_noise = divide(H, np.eye(outputs)[..., None] * impulse(length)).swapaxes(0, 1)
        G = np.zeros((outputs, inputs, length))
        for j in range(inputs):
            G[:, j] = self.system.simulated(on_channel(j, inputs, impulse(length)))
        A = of_noise * (scaling.y_size / scaling.y_size[:, None])[..., None]
        B = filters.product(of_noise, G)[..., :length]
        return A, B * (scaling.u_size / scaling.y_size[:, None])[..., None]

    def response(self, omega: Array) -> Array:
        """G at these frequencies per unit of time, as ``(frequency, output, input)``."""
        assert self.model
        is_resampled = self.system is not estimate_of(self.model).system
        dt = self._channels.dt if is_resampled else self.model.dt
        return self.system.plant_response(omega * (dt or 1))[0]


def completed(from_start: Array, from_record: Array) -> Array:
    """High-order coefficients of a start, with a trace of the record's own.

    A structure that is larger than its start then points its further poles at what the start lacks.
    """
    return np.asarray(from_start + _FROM_RECORD * (from_record - from_start))
