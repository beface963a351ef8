"""What an engineer reads off a model first: its static gains and its modes."""

from typing import Any, NamedTuple

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array
from sysid.model.uncertainty import deviation

_IMPOSED = 1e-12  # a relative error this small is the rounding of a constraint
_LOW_ANGLE = 1e-7  # rad/sample; here only integrators have turned the phase


class Gain(NamedTuple):
    """Numbers for one channel, else arrays ``[output, input]``."""

    value: Any
    std_err: Any


def static_gain(system: System, root: Array) -> Gain:
    """G(1). Where a channel integrates it is infinite, and has no standard error."""
    (gain, low), derivative = system.plant_response(np.array([0, _LOW_ANGLE]))
    value, error = gain.real.copy(), deviation(root, derivative[:, 0].real)
    error[error < _IMPOSED * np.abs(value)] = 0
    if _integrates(system.poles()[0]).any():
        integrators = np.array(
            [[_integrates(x.poles).sum() for x in row] for row in system.roots()]
        )
        infinite = np.copysign(np.inf, (low * 1j**integrators).real)
        value, error = np.where(integrators, infinite, value), np.where(integrators, np.nan, error)
    return Gain(value, error)


def _integrates(poles: Array) -> Array:
    return np.asarray(np.abs(poles - 1) < ROOT_ROUNDING)


def modes(system: System, root: Array, dt: float) -> dict[str, Array]:
    """The columns of `Model.modes`, from each pole z as ``s = log(z) / dt``."""
    poles, derivative = system.poles()
    kept = np.flatnonzero((poles.imag >= 0) & (poles != 0))
    kept = kept[np.argsort(np.abs(np.log(poles[kept])), kind="stable")]
    s = np.where(_integrates(poles[kept]), 0, np.log(poles[kept])) / dt
    ds, frequency = derivative[:, kept] / (poles[kept] * dt), np.abs(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        turn = (ds / s).imag
        columns = {
            "time_constant": (np.where(s.real, -1 / s.real, np.inf), ds.real / s.real**2),
            "frequency": (frequency, frequency * (ds / s).real),
            "damping": (-s.real / frequency, turn * s.imag / frequency),
        }
        errors = {f"{name}_std_err": deviation(root, dx) for name, (_, dx) in columns.items()}
    return {name: value for name, (value, _) in columns.items()} | errors
