"""How far a plant may lie from its model, whatever the plant's order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import control
import numpy as np
from control import ControlPlot
from numpy.typing import ArrayLike

from sysid.algebra.region import UNBOUNDED, Region
from sysid.arrays import TINY, Array, runs_of
from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.data.frequency import FrequencyData, Measured, as_frequency_data
from sysid.data.signals import as_names
from sysid.design.evidence import Evidence, RecordEvidence, ResponseEvidence, region_of
from sysid.design.transfer import Transfer, near
from sysid.design.weight import weight_above
from sysid.display import Displayed, Section
from sysid.errors import DataError
from sysid.model.base import source_of
from sysid.model.dynamics import check_steps
from sysid.model.source import distrusted
from sysid.model.uncertainty import as_points, quantile
from sysid.plots.design import plot_model_error
from sysid.plots.systems import LabelledSystem, ModelOrSystem
from sysid.preprocess.faults.screen import Outliers, without
from sysid.progress import timed

Measurements: TypeAlias = Data | Iterable[Data] | Measured

_TOLERANCE = 0.1  # a relative error that moves a phase margin by under 6 degrees
LOOSEST = 0.5  # a design survives no larger relative error
_TOLERANCES = _TOLERANCE, 0.25, LOOSEST  # that a summary tries in turn
_LEVEL = 0.95  # of the bound in a summary


@dataclass(frozen=True, eq=False, repr=False)
class ModelError(Displayed):
    """The result of `model_error`. Prints the band in which the model can be trusted.

    Attributes
    ----------
    level
        The probability with which the bound holds at each frequency.
    """

    level: float
    _plant: Transfer
    _evidence: Evidence

    def radius(self, omega: ArrayLike) -> Array:
        """The largest distance in the complex plane from the model's response to the plant's.

        It is 1-D for one channel, else ``(outputs, inputs, len(omega))``, and infinite where the
        data are silent. `omega` is in radians per unit of time.
        """
        omega = as_points(omega, "omega")
        radius = self._radius(*self._compared(omega)) * self._units
        return radius[:, 0, 0] if self._plant.shape == (1, 1) else np.moveaxis(radius, 0, -1)

    def trusted(self, tolerance: float = _TOLERANCE) -> tuple[float, float] | None:
        """The ends of the widest band with a relative error below `tolerance`, or None.

        With several channels the error is that in the worst direction of the inputs.
        """
        if not (isinstance(tolerance, Real) and tolerance > 0):
            raise ValueError(f"tolerance must be above 0, such as 0.1; got {tolerance!r}.")
        starts, stops = runs_of(self._relative < tolerance)
        lows, highs = self._omega[starts], self._omega[stops - 1]
        if not (highs > lows).any():
            return None
        widest = np.argmax(highs / lows)
        return float(lows[widest]), float(highs[widest])

    def weight(self, order: int = 2) -> control.TransferFunction:
        """A stable, minimum-phase W(s) whose magnitude lies above the relative error.

        The plant is then ``(1 + W Δ) G`` for some Δ of norm 1 or less. Frequencies at which the
        data are silent do not count, so keep a loop's crossover away from them.
        """
        check_steps(order, "order")
        known = np.isfinite(self._relative)
        if known.sum() <= 1:
            raise DataError("The data bound the error at no frequency, so there is no weight.")
        return weight_above(self._omega[known], self._relative[known], order)

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw each channel's magnitude with its bound and, below those, the relative error."""
        response, region = self._on_grid
        magnitude, radius = (
            x * self._units for x in (abs(response), self._radius(response, region))
        )
        curves = self._omega, magnitude, radius, self._relative
        return plot_model_error(self._plant.labelled, *curves, self.trusted(), self.level, ax)

    @property
    def _units(self) -> Array:
        """Each channel's gain in the user's units, for a gain of 1 in those of the evidence."""
        return np.outer(self._evidence.output_sizes, 1 / self._evidence.input_sizes)

    def _compared(self, omega: Array) -> tuple[Array, Region]:
        """The model's response and the plant's region, in the units of the evidence."""
        within = omega.clip(*self._evidence.omega[[0, -1]])
        response = self._plant.response(within) / self._units
        return response, region_of(self._evidence, omega, self.level)

    @staticmethod
    def _radius(response: Array, region: Region) -> Array:
        """The bound on each entry. One above both the response and 1 says nothing of the plant."""
        spread = region.radii
        is_silent = spread > np.clip(np.abs(region.centre), 1, np.sqrt(UNBOUNDED))
        return np.where(is_silent, np.inf, np.abs(region.centre - response) + spread)

    @cached_property
    def _omega(self) -> Array:
        omega = self._evidence.omega
        return np.union1d(omega, near(self._plant.roots).clip(omega[0], omega[-1]))

    @cached_property
    def _on_grid(self) -> tuple[Array, Region]:
        return self._compared(self._omega)

    @cached_property
    def _relative(self) -> Array:
        """The bound on ``|(G - Ĝ) u| / |Ĝ u|`` over all inputs u, at each frequency of the grid.

        With more inputs than outputs some u have no effect, so the two sides change places.
        """
        response, (centre, left, right) = self._on_grid
        is_silent = np.isinf(self._radius(*self._on_grid)).all(axis=(1, 2))
        if response.shape[1] < response.shape[2]:
            response, centre, right, left = (
                x.swapaxes(1, 2) for x in (response, centre, left, right)
            )
        _, gains, axes = np.linalg.svd(response, full_matrices=False)
        inverse = axes.conj().swapaxes(1, 2) / np.maximum(gains, 1 / UNBOUNDED)[:, None]
        errors = Region((centre - response) @ inverse, left, right @ inverse)
        relative = np.linalg.norm(errors.centre, 2, axis=(1, 2)) + errors.size
        return np.where(is_silent | (relative > np.sqrt(UNBOUNDED)), np.inf, relative + TINY)

    def _sections(self) -> list[Section]:
        return [trust_in_words(self)]


@timed()
def model_error(
    model: ModelOrSystem,
    data: Measurements,
    *,
    level: float = 0.95,
    outliers: Outliers = "set_aside",
) -> ModelError:
    """Bound the distance from a model to the plant, whatever the plant's order.

    A model's own bands allow for noise alone. This bound also allows for a structure that is too
    small. It is the distance to a high-order ARX model of the data, plus that model's own
    uncertainty, and holds in open and in closed loop.

    Parameters
    ----------
    model : Model or python-control system
    data : Data, list of Data, or FrequencyData
        Those that the model was fitted to, or others from the same plant.
    level : float
        The probability with which the bound holds at each frequency.
    outliers : {"set_aside", "keep"}
        As for `compare`.
    """
    quantile(level)  # checks it
    if isinstance(data, Measured):
        return _on_response(model, as_frequency_data(data), level)
    Transfer.of(model)  # checks it first, in case the two have changed places
    records = as_records(data)
    plant = Transfer.of(model, records[0].dt)
    labelled = plant.labelled
    _check_signals(labelled, records[0])
    fits = [(source_of(labelled.given), labelled.given.report)] if labelled.is_model else []
    trusted = [without(x, distrusted(x, fits, plant.delays, outliers)) for x in records]
    is_own = fits and all(map(fits[0][0].includes, records))
    at_rest = fits[0][1].initial == "steady" if is_own else None
    return ModelError(level, plant, RecordEvidence(trusted, plant.delays, at_rest))


def error_on_screened(model: Any, records: list[Data]) -> ModelError:
    """The error of a model on its own records, whose bad samples are gaps already."""
    plant = Transfer.of(model)
    evidence = RecordEvidence(records, plant.delays, model.report.initial == "steady")
    return ModelError(_LEVEL, plant, evidence)


def _on_response(model: ModelOrSystem, data: FrequencyData, level: float) -> ModelError:
    plant = Transfer.of(model, data.dt)
    _check_signals(plant.labelled, data)
    if plant.labelled.in_s and not data.dt:
        plant = plant.at(0)
    return ModelError(level, plant, ResponseEvidence(data, plant))


def _check_signals(labelled: LabelledSystem, data: Data | FrequencyData) -> None:
    """Refuse data that do not suit the model, or whose signals go by other names than its own."""
    labelled.check_suits(data)
    sides = (
        ("y", labelled.output_names, data.output_names),
        ("u", labelled.input_names, data.input_names),
    )
    for letter, own, given in sides if labelled.is_model else ():
        unnamed = as_names(None, None, letter, len(own))
        if own != given and unnamed not in (own, given):
            raise DataError(
                f"The model is of {list(own)}, and the data hold {list(given)}. If those are the "
                "same signals, give them the model's names."
            )


def plant_region(error: ModelError, omega: Array) -> tuple[Array, Region, tuple[Array, Array]]:
    """The model's response and the plant's region, with the sizes of the signals they are in."""
    evidence = error._evidence
    return *error._compared(omega), (evidence.output_sizes, evidence.input_sizes)


def plant_of(error: ModelError) -> Transfer:
    """The model at the sample time of the data."""
    return error._plant


def unstable_poles_of(error: ModelError) -> Array:
    """Those that the data clearly show, in s."""
    return error._evidence.unstable_poles


def span_of(error: ModelError) -> Array:
    """The frequencies at which the data were examined."""
    return error._omega


def trust_in_words(error: ModelError) -> str:
    """A sentence on the band in which a model is close to the plant."""
    for tolerance in _TOLERANCES:
        if band := error.trusted(tolerance):
            claim = f"within {100 * tolerance:g} % of the plant"
            where = "from {:.3g} to {:.3g} rad per unit of time".format(*band)
            if tolerance == _TOLERANCE:
                return f"Trusted band: the response is {claim} {where}."
            return f"Trusted band: none at {100 * _TOLERANCE:g} %. The response is {claim} {where}."
    directions = " in every direction of the inputs" * (min(error._plant.shape) > 1)
    return (
        "Trusted band: none. At no frequency do the data show the response to be within "
        f"{100 * LOOSEST:g} % of the plant{directions}."
    )
