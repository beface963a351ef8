"""All conversion to and from python-control."""

from collections.abc import Callable, Sequence

import control
import numpy as np
from numpy.polynomial.polynomial import polytrim
from scipy.linalg import expm

from sysid.algebra.layout import output_error_system
from sysid.algebra.observer import Matrices, balanced, observer_form, padded, parallel
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Ratio
from sysid.arrays import Array
from sysid.data.signals import control_labels
from sysid.errors import StructureError, SysidWarning, warn
from sysid.model.source import Source
from sysid.model.unsampling import continuous_channels
from sysid.structures.continuous.system import ContinuousSystem
from sysid.structures.state_space.system import StateSpaceLayout

_CROWDED = (
    "The poles are so close to z = 1 that a sampled transfer function loses them to rounding. "
    "Use to_ss() or to_continuous(), which are exact."
)
_TOO_LATE = (
    "The dead time is too long for a Padé factor to hold over the data's band. Use "
    "to_continuous(), which gives it apart."
)


def plant(system: System, source: Source) -> control.TransferFunction:
    outputs, inputs, _ = labels_of(source)
    if isinstance(system, ContinuousSystem) and not system.suits_polynomials:
        warn(SysidWarning(_CROWDED if source.dt else _TOO_LATE))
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
    channels = continuous_channels(system, source.dt)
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


def nonlinear(
    linear: control.StateSpace,
    before: Callable[[Array], Array],
    offset: float,
    after: Callable[[Array], Array],
) -> control.NonlinearIOSystem:
    """A linear system between static maps."""
    A, B, C, D = control.ssdata(linear)

    def mapped(u: Array) -> Array:
        return before(np.reshape(u, (-1, 1)))[:, 0]

    return control.nlsys(
        lambda t, x, u, params: A @ x + B @ mapped(u),
        lambda t, x, u, params: after(C @ x + D @ mapped(u) + offset),
        inputs=linear.input_labels,
        outputs=linear.output_labels,
        states=linear.nstates,
        dt=linear.dt,
    )


def system_of(given: control.LTI, dt: float) -> System:
    """A python-control system in its own form. A continuous one is sampled through a hold."""
    is_continuous = given.isctime(strict=True)
    if not is_continuous and not getattr(given, "nstates", 0):
        return output_error_system(_ratios(control.tf(given)))
    A, B, C, D = _matrices(given)
    if not len(A):
        return output_error_system(_ratios(control.tf(given)))
    if is_continuous:
        held = expm(np.pad(np.hstack([A, B]) * dt, [(0, B.shape[1]), (0, 0)]))
        A, B = np.split(held[: len(A)], [len(A)], axis=1)
    layout = StateSpaceLayout(len(A), len(C), np.where(D.any(axis=0), 0, 1).tolist())
    return layout.system(layout.parameters([A, B, C, D, np.zeros_like(C.T)]))


def _matrices(given: control.LTI) -> Matrices:
    """Those of a state-space system, or a realisation of a transfer function channel by channel."""
    if isinstance(given, control.StateSpace):
        return given.A, given.B, given.C, given.D
    outputs = np.eye(given.noutputs)
    inputs = np.eye(given.ninputs)
    parts = [
        (outputs[:, [i]], observer_form(den[None, None], num[None, None]), inputs[[j]])
        for i, j in np.ndindex(given.noutputs, given.ninputs)
        for num, den in [_proper(given, i, j)]
    ]
    return balanced(parallel(parts))


def _proper(given: control.TransferFunction, i: int, j: int) -> tuple[Array, Array]:
    """A channel's numerator and monic denominator, in ascending powers of 1/s or of 1/z."""
    num, den = (np.asarray(P[i][j], float) for P in control.tfdata(given))
    if len(num) > len(den):
        raise StructureError(
            f"The system {given.name!r} is not causal: it has more zeros than poles, and so no "
            "response in time."
        )
    return np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]


def _ratios(given: control.TransferFunction) -> list[list[Ratio]]:
    return [
        [Ratio(*map(polytrim, _proper(given, i, j))) for j in range(given.ninputs)]
        for i in range(given.noutputs)
    ]


def labels_of(source: Source) -> tuple[list[str], list[str], list[str]]:
    return control_labels(source.output_names, source.input_names)
