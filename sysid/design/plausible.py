"""The plants that a design must serve, at every frequency.

Data show a plant over a limited band, and a loop reaches from zero to the Nyquist frequency. Two
assumptions close the gap. Below the band, the model's relative error stays as it is at the edge,
but for any integrator that the model lacks. Above it, the plant's gain does not rise again.
"""

from typing import NamedTuple

import numpy as np

from sysid.algebra.region import Region
from sysid.arrays import TINY, Array, runs_of
from sysid.design.error import ModelError, plant_region, unstable_poles_of
from sysid.design.nyquist import is_unstable
from sysid.design.transfer import Transfer
from sysid.errors import DataError
from sysid.model.uncertainty import quantile

_DECADE = 10  # over which the noise at the edge of the band cannot fake half an integrator
_EXTENDED = 3  # times below the lowest frequency shown, a response has had no room to change much
_RISEN = 1.5  # times its own uncertainty; noise makes a response so large in one record of fifty
_SHOWN = 2  # times its own uncertainty; noise alone never makes a response so large


class PlausiblePlants(NamedTuple):
    """A model's response, and the region of the plant's, on a grid of frequencies."""

    omega: Array
    nominal: Array
    region: Region
    band: tuple[float, float]  # outside which the region rests on the assumptions alone
    poles: Array  # in s: the model's or, if the data show more unstable ones, those


def plausible_plants(
    plant: Transfer, omega: Array, error: ModelError | None, level: float
) -> PlausiblePlants:
    """Those within the model error or, without one, within the model's own covariance."""
    nominal = plant.response(omega)
    if error:
        response, region, (outputs, inputs) = plant_region(error, omega)
        own = nominal / outputs[:, None] * inputs
        # The error is that of a sampled plant, also where this loop is continuous.
        region = region._replace(centre=region.centre - response + own)
    else:
        own, region = nominal, plant.region(omega, quantile(level))
        outputs, inputs = map(np.ones, plant.shape)
    gains = np.linalg.norm(region.centre, axis=(1, 2))
    is_shown = gains > _SHOWN * region.size
    if not is_shown.any():
        raise DataError(
            "The data do not show the plant's response at any frequency. Move the inputs further, "
            "for longer, or in a longer pattern; in closed loop, move the setpoint."
        )
    has_risen = gains > _RISEN * region.size
    starts, stops = runs_of(is_shown)
    widest = starts[np.argmax(omega[stops - 1] / omega[starts])]
    region = _extended_down(
        region, own * _missing_slope(omega, region, own, is_shown), is_shown, widest
    )
    region = _without_rise(region, has_risen | (omega < omega[widest]))
    band = omega[starts[0]] / _EXTENDED, omega[stops[-1] - 1]
    shown = unstable_poles_of(error) if error else np.empty(0)
    shown = shown[np.abs(shown) > omega[starts[0]]]
    poles = shown if len(shown) > is_unstable(omega, plant.poles).sum() else plant.poles
    return PlausiblePlants(omega, nominal, region.scaled(outputs, 1 / inputs), band, poles)


def _missing_slope(omega: Array, region: Region, nominal: Array, is_shown: Array) -> Array:
    """The integrators that the first decade of the data shows and the model lacks, as a gain."""
    shown = np.flatnonzero(is_shown)
    ends = shown[[0, np.searchsorted(omega[shown], _DECADE * omega[shown[0]]) - 1]]
    measured, modelled = (np.linalg.norm(x[ends], axis=(1, 2)) for x in (region.centre, nominal))
    first, last = np.log(measured / (modelled + TINY))
    count = np.round((first - last) / np.log(_DECADE))
    return np.asarray(np.maximum(omega[ends[0]] / omega, 1) ** count)[:, None, None]


def _extended_down(region: Region, nominal: Array, is_shown: Array, below: int) -> Region:
    """The region with the relative error of the next frequency that is shown, where none is."""
    centre, left, right = (x.astype(complex) for x in region)
    hidden = np.flatnonzero(~is_shown[:below])
    shown = np.flatnonzero(is_shown)
    edges = shown[np.searchsorted(shown, hidden)]
    change = nominal[hidden] @ np.linalg.pinv(nominal[edges])
    centre[hidden] = nominal[hidden] + change @ (centre - nominal)[edges]
    left[hidden], right[hidden] = change @ left[edges], right[edges]
    return Region(centre, left, right)


def _without_rise(region: Region, is_shown: Array) -> Region:
    """The region shrunk where it is not shown, so that its gain falls away from where it is."""
    gains = np.linalg.norm(region.centre, axis=(1, 2)) + region.size + TINY
    bounds = gains.copy()
    for start, stop in zip(*runs_of(~is_shown), strict=True):
        bounds[start:stop] = np.minimum.accumulate(gains[start - 1 : stop])[1:]
        if stop < len(gains):
            from_above = np.minimum.accumulate(gains[stop : start - 1 : -1])[:0:-1]
            bounds[start:stop] = np.maximum(bounds[start:stop], from_above)
    factor = (bounds / gains)[:, None, None]
    return Region(factor * region.centre, factor * region.left, region.right)
