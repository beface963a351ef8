"""How closely models follow a measured frequency response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot

from sysid.arrays import TINY, Array, frozen
from sysid.data.frequency import FrequencyData, channels_of
from sysid.display import Displayed, Section, Table
from sysid.plots.responses import bode_plot
from sysid.plots.systems import LabelledSystem, ModelOrSystem, labelled_systems


@dataclass(frozen=True, eq=False, repr=False)
class ResponseComparison(Displayed):
    """The result of `compare` on a frequency response. Prints as a table.

    Attributes
    ----------
    labels
        The name of each model.
    outputs
        Each model's response, ``(models, outputs, inputs, frequencies)``.
    """

    labels: tuple[str, ...]
    outputs: Array
    _data: FrequencyData
    _models: Sequence[ModelOrSystem]
    steps: None = None

    @property
    def fit(self) -> Any:
        """The fit ``100 (1 - ‖Ĝ - G‖ / ‖Ĝ - mean Ĝ‖)``, averaged over the inputs.

        It is shaped as for a record. The largest values of a response count most in it.
        """
        return self._fits.item() if self._fits.size == 1 else frozen(self._fits.squeeze())

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw the models over the measured response."""
        return bode_plot(self._data, *self._models, labels=["measured", *self.labels], ax=ax)

    @property
    def _errors(self) -> Array:
        return np.asarray(np.abs(channels_of(self._data)[0] - self.outputs))

    @property
    def _fits(self) -> Array:
        size = np.nanstd(channels_of(self._data)[0], axis=-1) + TINY
        errors = np.sqrt(np.nanmean(self._errors**2, axis=-1))
        return np.asarray(100 * (1 - errors / size).mean(axis=2))

    def _sections(self) -> list[Section]:
        (response, std_err) = channels_of(self._data)
        each = self._errors
        by_model = (len(self.labels), -1)
        relative = (100 * each / (np.abs(response) + TINY)).reshape(by_model)
        columns = {name: self._fits[:, i] for i, name in enumerate(self._data.output_names)}
        more = {"median error, %": np.nanmedian(relative, axis=1)}
        if std_err is not None:
            squares = ((each / std_err) ** 2).reshape(by_model)
            more["errors / std_err"] = np.sqrt(np.nanmean(squares, axis=1))
        rows = [
            [
                label,
                *(f"{x[k]:.1f}" for x in columns.values()),
                *(f"{x[k]:.3g}" for x in more.values()),
            ]
            for k, label in enumerate(self.labels)
        ]
        header = ["Frequency-response fit, %", *columns, *more]
        return [Table(header, rows, "<" + ">" * (len(header) - 1))]


def compare_responses(
    data: FrequencyData, models: Sequence[ModelOrSystem], labels: Sequence[str] | None
) -> ResponseComparison:
    systems = labelled_systems(models, labels, data.dt)
    outputs = np.array([_response(x, data) for x in systems])
    labelled = tuple(x.label for x in systems)
    given = [x.given for x in systems]
    return ResponseComparison(labelled, frozen(outputs), data, given)


def _response(labelled: LabelledSystem, data: FrequencyData) -> Array:
    """A system's response at the data's frequencies, sampled first if the data are."""
    labelled.check_suits(data)
    if labelled.in_s and not data.dt:
        return np.moveaxis(labelled.in_s.at_rate(0).frequency_response(data.omega), 0, -1)
    if labelled.is_continuous and not (data.dt or labelled.is_measured):
        return np.asarray(labelled.given(1j * data.omega, squeeze=False))
    return np.moveaxis(labelled.system.frequency_response(data.omega * labelled.dt), 0, -1)
