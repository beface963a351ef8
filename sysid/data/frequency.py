"""A measured frequency response."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen
from sysid.data.signals import as_names, as_sample_time, control_labels
from sysid.errors import DataError

_ROUNDING = 1e-9  # of the Nyquist frequency
_AXES = 3  # output, input and frequency


class FrequencyData:
    """A frequency response, with its standard errors if they are known. Immutable.

    Parameters
    ----------
    response : array_like
        Complex: ``(n,)`` for one channel, else ``(outputs, inputs, n)``. NaN marks a point that
        was not measured.
    omega : array_like
        The n frequencies, in radians per unit of time. They are put in rising order.
    std_err : array_like, optional
        The root of the mean squared modulus of each point's complex error.
    dt : float
        The sample time of a sampled system, whose inputs were held; 0 for a continuous one.
    output_names, input_names : str or sequence of str, optional
    """

    __slots__ = ("_dt", "_input_names", "_omega", "_output_names", "_response", "_std_err")

    def __init__(
        self,
        *,
        response: ArrayLike,
        omega: ArrayLike,
        std_err: ArrayLike | None = None,
        dt: float = 0,
        output_names: str | Iterable[str] | None = None,
        input_names: str | Iterable[str] | None = None,
    ) -> None:
        is_continuous = dt is not None and dt is not False and np.array_equal(dt, 0)
        self._dt = 0.0 if is_continuous else as_sample_time(dt)
        frequencies = _frequencies(omega, self._dt)
        values = _responses(response, len(frequencies))
        order = np.argsort(frequencies, kind="stable")
        self._omega, self._response = frequencies[order], values[..., order]
        self._std_err = None if std_err is None else _errors(std_err, values)[..., order]
        self._output_names = as_names(output_names, None, "y", len(values))
        self._input_names = as_names(input_names, None, "u", values.shape[1])

    @property
    def response(self) -> Array:
        """The complex response: ``(n,)`` for one channel, else ``(outputs, inputs, n)``."""
        return _plain(self._response)

    @property
    def std_err(self) -> Array | None:
        """Shaped as `response`; None if unknown."""
        return None if self._std_err is None else _plain(self._std_err)

    @property
    def omega(self) -> Array:
        """The frequencies, in radians per unit of time."""
        return frozen(self._omega)

    @property
    def dt(self) -> float:
        """The sample time; 0 in continuous time."""
        return self._dt

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of each output."""
        return self._output_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each input."""
        return self._input_names

    def __len__(self) -> int:
        return len(self._omega)

    def __getitem__(self, points: slice | ArrayLike) -> FrequencyData:
        """Some of the frequencies, as in ``frf[frf.omega < 100]``."""
        index: Any = points
        kept = np.atleast_1d(np.arange(len(self))[index])
        return FrequencyData(
            response=self._response[..., kept],
            omega=self._omega[kept],
            std_err=None if self._std_err is None else self._std_err[..., kept],
            dt=self._dt,
            output_names=self._output_names,
            input_names=self._input_names,
        )

    def __repr__(self) -> str:
        return (
            f"<FrequencyData: {len(self)} frequencies from {self._omega[0]:.4g} to "
            f"{self._omega[-1]:.4g}, dt={self._dt:g}, outputs {list(self._output_names)}, "
            f"inputs {list(self._input_names)}>"
        )

    def to_frd(self) -> control.FrequencyResponseData:
        """The response as python-control's data, which has no place for the standard errors."""
        outputs, inputs, _ = control_labels(self._output_names, self._input_names)
        response = self._response.copy()
        omega = self._omega.copy()
        return control.frd(response, omega, dt=self._dt, outputs=outputs, inputs=inputs)

    def plot(self, *, ax: Any = None) -> control.ControlPlot:
        """Draw it with its error bars, as `bode_plot` does."""
        from sysid.plots.responses import bode_plot

        return bode_plot(self, ax=ax)


Measured: TypeAlias = FrequencyData | control.FrequencyResponseData


def as_frequency_data(given: Measured) -> FrequencyData:
    if isinstance(given, FrequencyData):
        return given
    return FrequencyData(
        response=given.eval(given.omega, squeeze=False),
        omega=given.omega,
        dt=float(given.dt or 0),
        output_names=given.output_labels,
        input_names=given.input_labels,
    )


def channels_of(data: FrequencyData) -> tuple[Array, Array | None]:
    """The response and its errors as ``(outputs, inputs, n)``."""
    return data._response, data._std_err


def _plain(values: Array) -> Array:
    return frozen(values[0, 0] if values.shape[:2] == (1, 1) else values)


def _numbers(values: ArrayLike, name: str, kind: type) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {name} differ in length; they must be equal.") from None
    if array.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        raise DataError(f"{name} must hold {'' if kind is complex else 'real '}numbers.")
    return np.asarray(np.ma.filled(np.ma.array(values, kind, copy=True), np.nan))


def _frequencies(omega: ArrayLike, dt: float) -> Array:
    values = _numbers(omega, "omega", float)
    if values.ndim != 1 or not (len(values) and (np.isfinite(values) & (values >= 0)).all()):
        raise DataError("omega must be a list of one or more finite frequencies from 0.")
    if values.max() * dt > np.pi * (1 + _ROUNDING):
        raise DataError(
            f"omega reaches {values.max():g}, past the Nyquist frequency {np.pi / dt:g} of "
            f"dt={dt:g}. Give dt=0 for a continuous response."
        )
    return values


def _responses(response: ArrayLike, count: int) -> Array:
    values = _numbers(response, "response", complex)
    values = values[None, None] if values.ndim == 1 else values
    if values.ndim != _AXES or values.shape[-1] != count or not values.size:
        raise DataError(
            f"response has shape {np.shape(response)}, and omega has {count} frequencies. It must "
            f"be ({count},), or (outputs, inputs, {count})."
        )
    if np.isinf(values).any():
        point = np.isinf(values).any(axis=(0, 1)).argmax()
        raise DataError(
            f"Point {point} of response is infinite. Replace it with NaN to leave it out."
        )
    return values


def _errors(std_err: ArrayLike, response: Array) -> Array:
    values = _numbers(std_err, "std_err", float)
    if values.shape not in ((), response.shape[-1:], response.shape):
        raise DataError(f"std_err has shape {values.shape}, which is not that of response.")
    values = np.broadcast_to(values, response.shape)
    if not ((values > 0) | np.isnan(response)).all():
        raise DataError("std_err must be above 0 wherever there is a response.")
    return values
