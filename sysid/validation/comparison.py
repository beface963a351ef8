"""How closely models follow a record."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot

from sysid.arrays import Array, frozen
from sysid.data import Data
from sysid.data.experiments import bridged, stretches
from sysid.data.frequency import Measured, as_frequency_data
from sysid.data.record import signals_of
from sysid.display import Displayed, Section, Table
from sysid.errors import DataWarning, StabilityWarning, warn
from sysid.model.base import dynamics_of, estimate_of, source_of
from sysid.model.dynamics import Dynamics, check_steps
from sysid.model.linear import Model
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import distrusted
from sysid.plots.systems import LabelledSystem, ModelOrSystem, default_labels, labelled_systems
from sysid.plots.traces import plot_comparison
from sysid.preprocess.faults.screen import Outliers, SetAside, without
from sysid.validation.responses import ResponseComparison, compare_responses

# A shift in level is pointed out if it makes this share of the error, and visibly costs fit.
_SHIFT_SHARE, _SHIFT_POINTS = 0.2, 0.5
_MOST_USED = 0.5  # of a record; the state can then bend a wrong simulation onto the rest

_DIVERGES = (
    "The simulation of {} diverges, because the plant is unstable. Judge it by prediction: "
    "compare(data, model, steps=1), or more steps."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """The result of `compare`. Prints as a table.

    Attributes
    ----------
    labels
        The name of each model.
    steps
        The prediction horizon, or None for simulation.
    outputs
        What each model gives, ``(models, outputs, time)``.
    """

    labels: tuple[str, ...]
    steps: int | None
    outputs: Array
    _data: Data
    _fits: Array
    _levelled_fits: Array
    _set_aside: SetAside | None = None

    @property
    def fit(self) -> Any:
        """The fit ``100 (1 - ‖y - ŷ‖ / ‖y - mean y‖)``; ``-inf`` if a simulation diverges.

        By model and then by output, with axes of length 1 dropped: a number for one of each.
        """
        return self._fits.item() if self._fits.size == 1 else frozen(self._fits.squeeze())

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw the measured outputs with each model's."""
        return plot_comparison(
            self._data, self.labels, self.outputs, self._fits, self._kind, self._set_aside or {}, ax
        )

    @property
    def _kind(self) -> str:
        return "Simulation" if self.steps is None else f"{self.steps}-step prediction"

    def _sections(self) -> list[Section]:
        rows = [
            [label, *("diverges" if fit == -np.inf else f"{fit:.1f}" for fit in fits)]
            for label, fits in zip(self.labels, self._fits, strict=True)
        ]
        header = [f"{self._kind} fit, %", *self._data.output_names]
        advice = [_DIVERGES.format(row[0]) for row in rows if "diverges" in row[1:]]
        error, levelled_error = 100 - self._fits, 100 - self._levelled_fits
        if (levelled_error < (1 - _SHIFT_SHARE) * error - _SHIFT_POINTS).any():
            advice.append(
                "Much of the error is a shift in level. With refit_offset=True the fit is "
                f"{', '.join(f'{fit:.1f}' for fit in self._levelled_fits.flat)}."
            )
        if self._set_aside:
            counts = (f"{len(samples)} of {name!r}" for name, samples in self._set_aside.items())
            advice.append(f"Bad samples are left out: {', '.join(counts)}.")
        return [Table(header, rows, "<" + ">" * (len(header) - 1)), *advice]


def compare(
    data: Data | Measured,
    *models: ModelOrSystem | NonlinearModel,
    steps: int | None = None,
    refit_offset: bool = False,
    labels: Sequence[str] | None = None,
    outliers: Outliers = "set_aside",
) -> Comparison | ResponseComparison:
    """Simulate models on a record, or predict it, and say how close each comes.

    Parameters
    ----------
    data : Data or FrequencyData
        Best a record that the models were not fitted to. Each initial state is fitted to it. On a
        measured frequency response, the models' own responses are scored.
    *models : Model, NonlinearModel or python-control system
        A plain system has no offset and no noise model.
    steps : int, optional
        Predict this many samples ahead. By default the outputs are simulated from the inputs
        alone, which is the harder test; a time series is predicted one step ahead.
    refit_offset : bool
        Fit each output's level to the record too, as detrending it on its own would. That judges
        the dynamics alone, when the level has moved since the model's data were recorded.
    labels : sequence of str, optional
        Names for the models, by default their structures.
    outliers : {"set_aside", "keep"}
        Whether bad samples are left out of the fits, as they are when a model is estimated.
    """
    if isinstance(data, Measured):
        if steps is not None or refit_offset:
            raise ValueError("steps and refit_offset apply to a record, not a frequency response.")
        return compare_responses(as_frequency_data(data), models, labels)
    if not isinstance(data, Data):
        raise TypeError("compare takes one Data, not a list, and then the models.")
    given = [x for item in models for x in (item if isinstance(item, list | tuple) else [item])]
    linear = [_stand_in(x) if isinstance(x, NonlinearModel) else x for x in given]
    systems = labelled_systems(linear, default_labels(given) if labels is None else labels, data.dt)
    dynamics = [
        dynamics_of(x) if isinstance(x, NonlinearModel) else own.dynamics
        for x, own in zip(given, systems, strict=True)
    ]
    if steps is not None:
        check_steps(steps)
    elif not (data.input_names or all(x.moves_freely for x in dynamics)):
        steps = 1
    for labelled in systems:
        labelled.check_suits(data)
    fitted = [(source_of(x.given), x.given.report) for x in systems if isinstance(x.given, Model)]
    set_aside = distrusted(data, fitted, systems[0].system.delays, outliers)
    trusted = without(data, set_aside) if set_aside else data
    pairs = zip(systems, dynamics, strict=True)
    followed = (_follow(*x, trusted, steps, refit_offset) for x in pairs)
    outputs, fits, levelled = map(np.array, zip(*followed, strict=True))
    labels_shown = tuple(x.label for x in systems)
    return Comparison(labels_shown, steps, frozen(outputs), data, fits, levelled, set_aside)


def _stand_in(model: NonlinearModel) -> Model:
    """A linear model with the channels, the delays and the records of a nonlinear one."""
    return Model(model.structure, estimate_of(model), source_of(model))


def _check_length(labelled: LabelledSystem, dynamics: Dynamics, y: Array) -> None:
    """Warn if the dead time and the fitted initial state take up much of the record."""
    used = dynamics.unpredictable + math.ceil(len(labelled.system.poles()[0]) / len(y))
    if used > _MOST_USED * y.shape[1]:
        message = (
            f"The dead time and the initial state of {labelled.label} take up {used} of these "
            f"{y.shape[1]} samples, so its fit is too good. Compare on a longer record, or "
            "simulate the whole record and score its end."
        )
        warn(DataWarning(message))


def _follow(
    labelled: LabelledSystem, dynamics: Dynamics, data: Data, steps: int | None, refit_offset: bool
) -> tuple[Array, Array, Array]:
    """The output, its fit, and the fit that it would have at the level of the record."""
    y, u = signals_of(data)
    steps = steps if labelled.is_model else None  # without a noise model, past outputs tell nothing
    output = dynamics.predictions(y, u, steps) if steps else dynamics.simulate_along(y, u)
    if steps is None and dynamics.diverges(len(data)):
        warn(StabilityWarning(_DIVERGES.format(labelled.label)))
        return output, np.full(len(y), -np.inf), np.full(len(y), -np.inf)
    _check_length(labelled, dynamics, y)
    error = y - output
    for part in stretches(bridged(u), 1):  # within the delay, any model is right
        error[:, part][:, : dynamics.unpredictable] = np.nan
    scored = np.ma.masked_array(y, np.isnan(error))
    shift = np.nanmean(error, axis=1)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.nanmean(np.array([error, error - shift]) ** 2, axis=2)
    fit, levelled = 100 * (1 - np.sqrt(np.ma.filled(squares / scored.var(axis=1), np.nan)))
    return (output + shift, levelled, levelled) if refit_offset else (output, fit, levelled)
