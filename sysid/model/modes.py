"""What an engineer reads off a model first: its static gains, its modes and its zeros."""

from typing import Any, NamedTuple

import numpy as np

from sysid.algebra.least_squares import deviation
from sysid.algebra.parametrisation import System
from sysid.arrays import Array


class Gain(NamedTuple):
    """Numbers for one channel, else arrays ``[output, input]``."""

    value: Any
    std_err: Any


def modes(system: System, root: Array, dt: float) -> dict[str, Array]:
    """The columns of `Model.modes`. A sampled pole z stands for ``s = log(z) / dt``."""
    return _from_the_slowest(*system.poles_in_s(dt), root)


def zeros(system: System, root: Array, dt: float) -> dict[str, Array]:
    """The columns of `Model.zeros`."""
    s, changes = system.zeros_in_s(root, dt)
    return _from_the_slowest(s, changes, np.eye(len(changes)))


def _from_the_slowest(s: Array, ds: Array, root: Array) -> dict[str, Array]:
    kept = np.flatnonzero(s.imag >= 0)
    kept = kept[np.argsort(np.abs(s[kept]), kind="stable")]
    return described_modes(s[kept], ds[:, kept], root)


def described_modes(s: Array, ds: Array, root: Array) -> dict[str, Array]:
    """The time constant, frequency and damping of roots in s, each with its standard error."""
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
