"""What an engineer reads off a model first: its static gains and its modes."""

from typing import Any, NamedTuple

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import Array
from sysid.model.uncertainty import deviation
from sysid.structures.continuous.system import ContinuousSystem

_IMPOSED = 1e-12  # a relative error this small is the rounding of a constraint
_LOW_ANGLE = 1e-7  # rad/sample; here only integrators have turned the phase


class Gain(NamedTuple):
    """Numbers for one channel, else arrays ``[output, input]``."""

    value: Any
    std_err: Any


def static_gain(system: System, root: Array) -> Gain:
    """G(1). Where a channel integrates it is infinite, and has no standard error."""
    if isinstance(system, ContinuousSystem):
        first = [x.start for x in system.layout.places.values()]
        gains, errors = (
            np.reshape(x[first], system.shape)
            for x in (system.coefficients, np.linalg.norm(root, axis=1))
        )
        grows = (system.layout.orders.integrators > 0) & (gains != 0)
        return Gain(
            np.where(grows, np.copysign(np.inf, gains), gains), np.where(grows, np.nan, errors)
        )
    (gain, low), derivative = system.plant_response(np.array([0, _LOW_ANGLE]))
    value = gain.real.copy()
    error = deviation(root, derivative[:, 0].real)
    error[error < _IMPOSED * np.abs(value)] = 0
    if _integrates(system.poles()[0]).any():
        integrators = np.array(
            [[_integrates(x.poles).sum() for x in row] for row in system.roots()]
        )
        infinite = np.copysign(np.inf, (low * 1j**integrators).real)
        value = np.where(integrators, infinite, value)
        error = np.where(integrators, np.nan, error)
    return Gain(value, error)


def _integrates(poles: Array) -> Array:
    return np.asarray(np.abs(poles - 1) < ROOT_ROUNDING)


def modes(system: System, root: Array, dt: float) -> dict[str, Array]:
    """The columns of `Model.modes`. A sampled pole z stands for ``s = log(z) / dt``."""
    if isinstance(system, ContinuousSystem):
        s, ds = system.poles_in_s()
    else:
        poles, derivative = system.poles()
        poles, derivative = poles[poles != 0], derivative[:, poles != 0]
        s = np.where(_integrates(poles), 0, np.log(poles)) / dt
        ds = derivative / (poles * dt)
    kept = np.flatnonzero(s.imag >= 0)
    kept = kept[np.argsort(np.abs(s[kept]), kind="stable")]
    return described_modes(s[kept], ds[:, kept], root)


def described_modes(s: Array, ds: Array, root: Array) -> dict[str, Array]:
    """Of roots in continuous time, with their derivatives."""
    frequency = np.abs(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        turn = (ds / s).imag
        columns = {
            "time_constant": (np.where(s.real, -1 / s.real, np.inf), ds.real / s.real**2),
            "frequency": (frequency, frequency * (ds / s).real),
            "damping": (-s.real / frequency, turn * s.imag / frequency),
        }
        errors = {f"{name}_std_err": deviation(root, dx) for name, (_, dx) in columns.items()}
    return {name: value for name, (value, _) in columns.items()} | errors
