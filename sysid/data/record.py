"""A sampled record of outputs and inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen, squeezed
from sysid.data.readers.names import Keys, as_keys
from sysid.data.readers.objects import frame_table, response_record
from sysid.data.resampling import resampled
from sysid.data.signals import Declared, as_loops, as_names, as_sample_time, as_signals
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
    reference : array_like, optional
        Signals that come from outside and carry no noise: a setpoint, an added test signal, or
        the command behind a measured input. A fit uses them if feedback or noise would bias it.
    loop : "open", "closed", or a list with one for each input, optional
        Whether a controller set the input from the outputs. None leaves it to the data.

    Examples
    --------
    >>> data = Data(y=[0.0, 0.5, 0.8, 0.9], u=[1, 1, 1, 0], dt=0.1)
    >>> len(data[1:]), data.dt
    (3, 0.1)
    """

    __slots__ = ("_dt", "_input_names", "_loops", "_output_names", "_r", "_r_names", "_u", "_y")

    def __init__(
        self,
        *,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float = 1.0,
        output_names: str | Iterable[str] | None = None,
        input_names: str | Iterable[str] | None = None,
        reference: ArrayLike | None = None,
        loop: Declared | Iterable[Declared] = None,
    ) -> None:
        self._y = as_signals(y, "y")
        self._u, self._r = self._beside_y(u, "u"), self._beside_y(reference, "reference")
        if len(self._r) and not len(self._u):
            raise DataError(
                "A reference drives the inputs, and there are none. Give the inputs too."
            )
        self._r_names = as_names(None, reference, "r", len(self._r))
        self._loops = as_loops(loop, len(self._u))
        self._dt = as_sample_time(dt)
        self._output_names = as_names(output_names, y, "y", len(self._y))
        self._input_names = as_names(input_names, u, "u", len(self._u))
        names = self._output_names + self._input_names
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(
                f"Two channels are named {repeated[0]!r}; "
                "give each its own name with output_names= and input_names=."
            )

    def _beside_y(self, values: ArrayLike | None, label: str) -> Array:
        signals = np.empty((0, len(self))) if values is None else as_signals(values, label)
        if signals.shape[1] != len(self):
            raise DataError(
                f"y has {len(self)} samples and {label} has {signals.shape[1]}; "
                "cut them to the same stretch of time."
            )
        return signals

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """Pickles of releases without references and declared loops get none."""
        inputs, samples = state[1]["_u"].shape
        defaults = {"_r": np.empty((0, samples)), "_r_names": (), "_loops": (None,) * inputs}
        for name, value in (defaults | state[1]).items():
            setattr(self, name, value)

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
        reference: Keys | None = None,
        loop: Declared | Iterable[Declared] = None,
    ) -> Data:
        """A record from the columns of a DataFrame.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
            One row for each sample, or for each time and tag.
        outputs, inputs, time, dt, regrid, reference, loop
            As for `read_data`; `time` may also name the index or one of its levels. Without
            `time`, an index of dates or durations gives the time, in seconds, unless `dt` is
            given without `regrid`.
        """
        outputs = as_keys(outputs)
        inputs = as_keys(inputs)
        time = as_keys(time)
        reference = as_keys(reference)
        table = frame_table(frame, outputs + inputs + reference + time)
        return cls(**table.record(outputs, inputs, time, dt, regrid, reference), loop=loop)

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
    def reference(self) -> Array | None:
        """The references, shaped as the inputs are. None if there are none."""
        return frozen(squeezed(self._r)) if len(self._r) else None

    @property
    def loop(self) -> Declared | tuple[Declared, ...]:
        """What was declared of the loop: one value for all inputs, or a tuple with one for each."""
        return self._loops if len(set(self._loops)) > 1 else next(iter(self._loops), None)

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
        return self._with(self._y[:, samples], self._u[:, samples], self._r[:, samples], self._dt)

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
        y, held = resampled(self._y, np.vstack([self._u, self._r]), dt / self._dt)
        return self._with(y, held[: len(self._u)], held[len(self._u) :], dt)

    def plot(self, *, ax: Any = None) -> control.ControlPlot:
        """Draw each output, input and reference against time, on one axes each."""
        from sysid.plots.traces import plot_record

        return plot_record(self, ax)

    def __repr__(self) -> str:
        known = f", references {list(self._r_names)}" * bool(self._r_names)
        known += f", loop={self.loop!r}" * bool(self.loop)
        return (
            f"<Data: {len(self)} samples, dt={self._dt:g}, "
            f"outputs {list(self._output_names)}, inputs {list(self._input_names)}{known}>"
        )

    def _with(self, y: Array, u: Array, r: Array, dt: float) -> Data:
        """The same channels with other samples, already checked and ``(channels, time)``."""
        other = object.__new__(Data)
        other._y, other._u, other._r, other._dt = y, u, r, dt
        other._r_names, other._loops = self._r_names, self._loops
        other._output_names, other._input_names = self._output_names, self._input_names
        return other


def signals_of(data: Data) -> tuple[Array, Array]:
    """Outputs and inputs as the package works on them: always ``(channels, time)``."""
    return frozen(data._y), frozen(data._u)


def with_signals(data: Data, y: Array, u: Array) -> Data:
    """The same channels with other samples, which are ``(channels, time)`` too."""
    return data._with(y, u, data._r, data.dt)


def references_of(data: Data) -> tuple[Array, tuple[str, ...]]:
    """The references as ``(channels, time)``, and their names."""
    return frozen(data._r), data._r_names


def declared_loops(records: Sequence[Data]) -> tuple[Declared, ...]:
    """What these records say of each input. One closed loop among them is enough for feedback."""
    by_input = (set(x) for x in zip(*(record._loops for record in records), strict=True))
    return tuple("closed" if "closed" in x else None if None in x else "open" for x in by_input)
