"""Models and plain python-control systems in one form, so that they can be shown together."""

import re
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import control
import numpy as np
from numpy.polynomial.polynomial import polytrim
from scipy.linalg import expm

from sysid.algebra.layout import output_error_system
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Matrices, Ratio, balanced, observer_form, parallel
from sysid.algebra.roots import Roots, channel_roots
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.experiments import same_sample_time
from sysid.data.frequency import FrequencyData, Measured, as_frequency_data
from sysid.data.signals import control_labels
from sysid.errors import DataError, StructureError
from sysid.model.base import dynamics_of, estimate_of, sampled_at
from sysid.model.dynamics import Dynamics
from sysid.model.linear import Model
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Source, check_channels
from sysid.structures.continuous.system import ContinuousSystem
from sysid.structures.grey_box.system import GreySystem
from sysid.structures.state_space.continuous import ContinuousStates
from sysid.structures.state_space.system import StateSpaceLayout

ModelOrSystem: TypeAlias = Model | control.LTI | FrequencyData

_LONGEST_NAME = 70  # characters; orders by channel would crowd out a plot
_ROUNDING = 1e-9  # of the Nyquist frequency
_FINE_STEP = 0.03  # of the fastest time constant, at which a sampled response looks smooth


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
    """The matrices of a state-space system, or of a transfer function channel by channel."""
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


@dataclass(frozen=True, eq=False)
class LabelledSystem:
    """One system to compare or to draw. A plain one has no noise, offset or uncertainty.

    A continuous one is sampled at `dt`, and only if its samples are needed.
    """

    given: Any
    label: str
    dt: float
    output_names: Sequence[str]
    input_names: Sequence[str]
    shows_noise: bool = False

    @property
    def is_model(self) -> bool:
        return isinstance(self.given, Model)

    @property
    def is_measured(self) -> bool:
        return isinstance(self.given, FrequencyData)

    @property
    def is_continuous(self) -> bool:
        return bool(self.given.dt == 0)

    @property
    def in_s(self) -> ContinuousSystem | ContinuousStates | GreySystem | None:
        """The plant of a model that is in continuous time before it is sampled."""
        system = estimate_of(self.given).system if self.is_model and not self.shows_noise else None
        return (
            system if isinstance(system, ContinuousSystem | ContinuousStates | GreySystem) else None
        )

    @cached_property
    def dynamics(self) -> Dynamics:
        if self.is_measured:
            raise TypeError(
                f"{self.label!r} is only a frequency response, which bode_plot can draw."
            )
        if self.is_model:
            return dynamics_of(self.given if self.given.dt else sampled_at(self.given, self.dt))
        return Dynamics.of_plant(system_of(self.given, self.dt))

    @property
    def system(self) -> System:
        return self.dynamics.system

    @property
    def root(self) -> Array:
        """A square root of the covariance of the system's coefficients."""
        return estimate_of(self.given).system_root if self.is_model else np.empty((0, 0))

    def check_suits(self, data: Data | FrequencyData) -> None:
        """Refuse data of other channels or of another rate. python-control may change names."""
        outputs, inputs, _ = control_labels(data.output_names, data.input_names)
        names = dict(zip(outputs + inputs, data.output_names + data.input_names, strict=True))
        own_outputs, own_inputs = (
            tuple(x if self.is_model else names.get(x, x) for x in labels)
            for labels in (self.output_names, self.input_names)
        )
        if isinstance(data, Data):
            Source(self.dt, own_outputs, own_inputs, 0, ()).signals(data)
            return
        check_channels("outputs", own_outputs, data.output_names)
        check_channels("inputs", own_inputs, data.input_names)
        if not data.dt and (self.is_continuous or self.in_s):
            return
        is_aliased = data.omega[-1] * self.dt > np.pi * (1 + _ROUNDING)
        if (data.dt and not same_sample_time(data.dt, self.dt)) or is_aliased:
            raise DataError(
                f"{self.label} has the sample time {self.dt:g}, which does not suit a response "
                f"with dt={data.dt:g} that reaches the frequency {data.omega[-1]:g}."
            )

    def as_noise(self) -> "LabelledSystem":
        """A model's noise in place of its plant. A plain system stays as it is."""
        return replace(self, input_names=["noise"], shows_noise=True) if self.is_model else self

    def roots(self, step: Array | None = None) -> list[list[Roots]]:
        """The roots in z of G, or of H's diagonal, after a `step` in the coefficients."""
        return (self.system if step is None else self.system.moved(step)).roots(self.shows_noise)

    def roots_in_s(self, step: Array | None) -> list[list[Roots]]:
        """The roots in s, with the integrators, of a continuous system or model."""

        def of_channel(i: int, j: int) -> Roots:
            (poles, zeros, _), integrators = self.continuous_roots(i, j, step)
            return Roots(
                np.pad(poles, (0, max(integrators, 0))), np.pad(zeros, (0, max(-integrators, 0))), 0
            )

        inputs = range(len(self.input_names))
        return [[of_channel(i, j) for j in inputs] for i in range(len(self.output_names))]

    def continuous_roots(self, i: int, j: int, step: Array | None = None) -> tuple[Roots, int]:
        """The roots in s of one channel of a continuous system, and its integrators."""
        if self.in_s:
            channel = (self.in_s if step is None else self.in_s.moved(step)).channels[i, j]
            return Roots(channel.poles, channel.zeros, 0), channel.integrators
        if isinstance(self.given, control.StateSpace):
            A, B, C, D = control.ssdata(self.given)
            return channel_roots(A, B[:, j], C[i], D[i, j])
        zeros, poles = (np.roots(P[i][j]).astype(complex) for P in control.tfdata(self.given))
        integrators = np.count_nonzero(poles == 0) - np.count_nonzero(zeros == 0)
        return Roots(poles[poles != 0], zeros[zeros != 0], 0), int(integrators)


def labelled_systems(
    given: Sequence[ModelOrSystem | Iterable[ModelOrSystem]],
    labels: Sequence[str] | None,
    dt: float | None = None,
) -> list[LabelledSystem]:
    """Check and label the systems. Continuous ones are sampled at `dt`, or at the others' rate."""
    systems: list[Any] = [
        x for item in given for x in (item if isinstance(item, list | tuple) else [item])
    ]
    if any(isinstance(x, NonlinearModel) for x in systems):
        raise TypeError("A nonlinear model has no single response: give model.linearize(u).")
    if not systems or not all(isinstance(x, Model | control.LTI | FrequencyData) for x in systems):
        kinds = [type(x).__name__ for x in systems]
        raise TypeError(f"Give one or more models or python-control systems; got {kinds}.")
    labels = default_labels(systems) if labels is None else labels
    labels = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(labels) != len(systems):
        raise ValueError(f"There are {len(systems)} systems and {len(labels)} labels.")
    systems = [as_frequency_data(x) if isinstance(x, Measured) else x for x in systems]
    if not (dt or any(x.dt for x in systems)):  # python-control then takes None for continuous
        systems = [x if x.dt == 0 else _in_continuous_time(x) for x in systems]
    common = dt or min((x.dt for x in systems if _is_timed(x)), default=0) or _own_step(systems)
    return [_subject(x, label, common) for x, label in zip(systems, labels, strict=True)]


def _in_continuous_time(given: control.LTI) -> control.LTI:
    own = copy(given)
    own.dt = 0
    return own


def default_labels(systems: Sequence[Any]) -> list[str]:
    names = [*map(_name, systems)]
    return [x if names.count(x) == 1 else f"{k}: {x}" for k, x in enumerate(names, 1)]


def _name(given: Any) -> str:
    """A system's own name, or what it is if python-control has only numbered it."""
    if isinstance(given, Model | NonlinearModel):
        name = repr(given.structure)
        return name if len(name) <= _LONGEST_NAME else f"{type(given.structure).__name__}(…)"
    if hasattr(given, "name") and not re.match(r"sys\[\d+\]", given.name):
        return str(given.name)
    if isinstance(given, Measured):
        return "measured"
    return "state-space system" if isinstance(given, control.StateSpace) else "transfer function"


def _is_timed(given: ModelOrSystem) -> bool:
    return bool(given.dt) and given.dt is not True


def _own_step(systems: list[Any]) -> float:
    """The time step where no system has a sample time. python-control takes ``dt=True`` as 1."""
    plants = (x for x in systems if x.dt == 0 and not isinstance(x, FrequencyData))
    each = (
        estimate_of(x).system.poles_in_s()[0] if isinstance(x, Model) else x.poles() for x in plants
    )
    poles = [abs(p) for own in each for p in own]
    is_continuous = any(poles) and not any(x.dt is True for x in systems)
    return float(_FINE_STEP / max(poles)) if is_continuous else 1.0


def _subject(given: ModelOrSystem, label: str, dt: float) -> LabelledSystem:
    if isinstance(given, Model | FrequencyData):
        return LabelledSystem(given, label, given.dt or dt, given.output_names, given.input_names)
    dt = given.dt if _is_timed(given) else dt
    return LabelledSystem(given, label, dt, given.output_labels, given.input_labels)
