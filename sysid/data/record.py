"""A sampled record of outputs and inputs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen, squeezed
from sysid.data.readers.names import Keys, as_keys
from sysid.data.readers.objects import frame_table, response_record
from sysid.data.resampling import resampled
from sysid.data.signals import as_names, as_sample_time, as_signals
from sysid.errors import DataError

if TYPE_CHECKING:
    import control


class Data:
    """Outputs and inputs sampled at a constant rate. Validated once, copied, immutable.

    Parameters
    ----------
    y, u : array_like
        Outputs and inputs in your own units; leave out `u` for a time series. Of a 2-D array
        the longer axis is time. NaN marks a missing sample.
    dt : float
        The sample time, in the unit that frequencies and dead times will be given in.
    output_names, input_names : str or sequence of str, optional
        By default the names of a pandas object, else ``y``, ``u`` or ``y1, y2, ...``.

    Examples
    --------
    >>> data = Data(y=[0.0, 0.5, 0.8, 0.9], u=[1, 1, 1, 0], dt=0.1)
    >>> len(data[1:]), data.dt
    (3, 0.1)
    """

    __slots__ = ("_dt", "_input_names", "_output_names", "_u", "_y")

    def __init__(
        self,
        *,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float = 1.0,
        output_names: str | Iterable[str] | None = None,
        input_names: str | Iterable[str] | None = None,
    ) -> None:
        self._y = as_signals(y, "y")
        self._u = np.empty((0, len(self))) if u is None else as_signals(u, "u")
        if self._u.shape[1] != len(self):
            raise DataError(
                f"y has {len(self)} samples and u has {self._u.shape[1]}; "
                "cut them to the same stretch of time."
            )
        self._dt = as_sample_time(dt)
        self._output_names = as_names(output_names, y, "y", len(self._y))
        self._input_names = as_names(input_names, u, "u", len(self._u))
        names = self._output_names + self._input_names
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(
                f"Two channels are named {repeated[0]!r}; "
                "give each its own name with output_names= and input_names=."
            )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        outputs: Keys,
        inputs: Keys | None = None,
        time: Keys | None = None,
        dt: float | None = None,
        regrid: bool = False,
    ) -> Data:
        """A record from the columns of a DataFrame.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
            One row for each sample, or for each time and tag.
        outputs, inputs, time, dt, regrid
            As for `read_data`; `time` may also name the index or one of its levels. Without
            `time`, an index of dates or durations gives the time, in seconds, unless `dt` is
            given without `regrid`.
        """
        outputs = as_keys(outputs)
        inputs = as_keys(inputs)
        time = as_keys(time)
        table = frame_table(frame, outputs + inputs + time)
        return cls(**table.record(outputs, inputs, time, dt, regrid))

    @classmethod
    def from_response(cls, response: control.TimeResponseData) -> Data:
        """A record from a python-control simulation, with its sample time and signal names.

        Parameters
        ----------
        response : control.TimeResponseData
            One trace on an even grid of time, as from `control.forced_response`.
        """
        return cls(**response_record(response))

    @property
    def y(self) -> Array:
        """The outputs: ``(N,)`` for one, else ``(outputs, N)``."""
        return frozen(squeezed(self._y))

    @property
    def u(self) -> Array | None:
        """The inputs: ``(N,)`` for one, else ``(inputs, N)``. None for a time series."""
        return frozen(squeezed(self._u)) if len(self._u) else None

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._dt

    @property
    def time(self) -> Array:
        """The time of each sample, from 0."""
        return np.arange(len(self)) * self._dt

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of each output."""
        return self._output_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each input."""
        return self._input_names

    def __len__(self) -> int:
        return int(self._y.shape[1])

    def __getitem__(self, samples: slice) -> Data:
        if not isinstance(samples, slice):
            raise TypeError("Slice a Data by sample, as in data[100:500].")
        if samples.step not in (None, 1):
            raise DataError("Skipping samples would alias the signals; use data.resample(dt).")
        if not range(len(self))[samples]:
            raise DataError(f"The slice holds none of the {len(self)} samples.")
        return self._with(self._y[:, samples], self._u[:, samples], self._dt)

    def split(self, fraction: float) -> tuple[Data, Data]:
        """The first `fraction` of the record and the rest, for fitting and for validation."""
        cut = round(fraction * len(self)) if 0 < fraction < 1 else 0
        if not 0 < cut < len(self):
            raise DataError(
                f"A fraction of {fraction} leaves one part of the {len(self)} samples empty; "
                "give a number between 0 and 1, such as 0.7."
            )
        return self[:cut], self[cut:]

    def resample(self, dt: float) -> Data:
        """The record at another sample time, from the same first instant.

        For a longer `dt`, all signals pass one anti-aliasing filter that has no delay. Inputs
        are taken as held between samples, so each new input sample is the mean over the
        interval that it starts, which preserves gain and dead time. Beside a gap, an output is
        taken from the samples that exist, unfiltered.

        Parameters
        ----------
        dt : float
            The new sample time. It need not be a multiple of the present one.
        """
        dt = as_sample_time(dt)
        return self._with(*resampled(self._y, self._u, dt / self._dt), dt)

    def plot(self, *, ax: Any = None) -> control.ControlPlot:
        """Draw each channel against time, on one axes each."""
        from sysid.plots.traces import plot_record

        return plot_record(self, ax)

    def __repr__(self) -> str:
        return (
            f"<Data: {len(self)} samples, dt={self._dt:g}, "
            f"outputs {list(self._output_names)}, inputs {list(self._input_names)}>"
        )

    def _with(self, y: Array, u: Array, dt: float) -> Data:
        """The same channels with other samples, already checked and ``(channels, time)``."""
        other = object.__new__(Data)
        other._y, other._u, other._dt = y, u, dt
        other._output_names, other._input_names = self._output_names, self._input_names
        return other


def signals_of(data: Data) -> tuple[Array, Array]:
    """Outputs and inputs as the package works on them: always ``(channels, time)``."""
    return frozen(data._y), frozen(data._u)


def with_signals(data: Data, y: Array, u: Array) -> Data:
    """The same channels with other samples, which are ``(channels, time)`` too."""
    return data._with(y, u, data.dt)
