"""All conversion to and from python-control."""

from collections.abc import Sequence

import control
import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Ratio, padded
from sysid.arrays import Array
from sysid.data.signals import control_labels
from sysid.errors import SysidWarning, warn
from sysid.model.source import Source


def plant(system: System, source: Source) -> control.TransferFunction:
    outputs, inputs, _ = labels_of(source)
    if system.inexact_ratios:
        warn(SysidWarning(system.inexact_ratios))
    return _discrete(system.ratios(), source.dt, outputs, inputs)


def noise(system: System, source: Source) -> control.TransferFunction:
    outputs, _, noises = labels_of(source)
    return _discrete(system.ratios(noise=True), source.dt, outputs, noises)


def _discrete(
    ratios: list[list[Ratio]], dt: float, outputs: list[str], inputs: list[str]
) -> control.TransferFunction:
    # python-control reads descending powers of z, which ours are at equal lengths.
    pairs = [[padded(ratio, max(map(len, ratio))) for ratio in row] for row in ratios]
    return _transfer_function(pairs, dt, outputs, inputs)


def _transfer_function(
    pairs: Sequence[Sequence[Sequence[Array]]], dt: float, outputs: list[str], inputs: list[str]
) -> control.TransferFunction:
    num, den = ([[pair[k] for pair in row] for row in pairs] for k in range(2))
    return control.tf(num, den, dt, outputs=outputs, inputs=inputs)


def continuous(system: System, source: Source) -> tuple[control.TransferFunction, Array]:
    """The continuous-time plant, and each channel's dead time."""
    outputs, inputs, _ = labels_of(source)
    channels = system.unsampled(source.dt)
    dead_times = np.array([[channel.dead_time for channel in row] for row in channels])
    pairs = [[(channel.num, channel.den) for channel in row] for row in channels]
    return _transfer_function(pairs, 0, outputs, inputs), dead_times


def state_space(system: System, source: Source, with_noise: bool) -> control.StateSpace:
    outputs, inputs, noises = labels_of(source)
    return control.ss(
        *system.matrices(with_noise),
        source.dt,
        outputs=outputs,
        inputs=inputs + noises * with_noise,
        remove_useless_states=False,
    )


def labels_of(source: Source) -> tuple[list[str], list[str], list[str]]:
    return control_labels(source.output_names, source.input_names)
