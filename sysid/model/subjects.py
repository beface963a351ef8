"""Models and plain python-control systems in one form, so that they can be shown together."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np

from sysid.algebra.layout import output_error_system
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Ratio
from sysid.arrays import Array
from sysid.model.conversion import ratios_of
from sysid.model.linear import Model, estimate_of
from sysid.model.simulation import Dynamics

ModelOrSystem: TypeAlias = Model | control.LTI

_FINE_STEP = 0.03  # of the fastest time constant, at which a sampled response looks smooth


class Subject(NamedTuple):
    """One system to compare or to draw. A plain one has no noise, offset or uncertainty."""

    given: ModelOrSystem
    label: str
    dynamics: Dynamics
    root: Array  # of the covariance of the system's coefficients
    dt: float
    output_names: Sequence[str]
    input_names: Sequence[str]
    shows_noise: bool = False

    @property
    def system(self) -> System:
        return self.dynamics.system

    @property
    def is_continuous(self) -> bool:
        return not isinstance(self.given, Model) and self.given.isctime(strict=True)

    def as_noise(self) -> "Subject":
        """A model's noise in place of its plant. A plain system stays as it is."""
        is_model = isinstance(self.given, Model)
        return self._replace(input_names=["noise"], shows_noise=True) if is_model else self

    def ratios(self, step: Array | None = None) -> list[list[Ratio]]:
        """G entry by entry, or each output's own entry of H, after a `step` in the coefficients."""
        system = self.system if step is None else self.system.moved(step)
        if self.shows_noise:
            return [[row[i]] for i, row in enumerate(system.noise_ratios())]
        return system.plant_ratios()


def subjects_of(
    given: Sequence[ModelOrSystem | Iterable[ModelOrSystem]],
    labels: Sequence[str] | None,
    dt: float | None = None,
) -> list[Subject]:
    """Check and label the systems. Continuous ones are sampled at `dt`, or at the others' rate."""
    systems: list[Any] = [
        x for item in given for x in (item if isinstance(item, list | tuple) else [item])
    ]
    if not systems or not all(
        isinstance(x, Model | control.TransferFunction | control.StateSpace) for x in systems
    ):
        kinds = [type(x).__name__ for x in systems]
        raise TypeError(f"Give one or more models or python-control systems; got {kinds}.")
    if labels is None:
        names = [repr(x.structure) if isinstance(x, Model) else x.name for x in systems]
        labels = [x if names.count(x) == 1 else f"{k}: {x}" for k, x in enumerate(names, 1)]
    labels = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(labels) != len(systems):
        raise ValueError(f"There are {len(systems)} systems and {len(labels)} labels.")
    common = dt or min((x.dt for x in systems if _is_timed(x)), default=0) or _fine_step(systems)
    return [_subject(x, label, common) for x, label in zip(systems, labels, strict=True)]


def _is_timed(given: ModelOrSystem) -> bool:
    return bool(given.dt) and given.dt is not True


def _fine_step(systems: list[ModelOrSystem]) -> float:
    poles = [abs(p) for x in systems if not isinstance(x, Model) and x.dt == 0 for p in x.poles()]
    return float(_FINE_STEP / max(poles)) if any(poles) else 1.0


def _subject(given: ModelOrSystem, label: str, dt: float) -> Subject:
    if isinstance(given, Model):
        estimate = estimate_of(given)
        dynamics, root = Dynamics.of(estimate), estimate.system_root
        return Subject(
            given, label, dynamics, root, given.dt, given.output_names, given.input_names
        )
    dt = given.dt if _is_timed(given) else dt
    system = output_error_system(ratios_of(given, dt))
    dynamics, root = Dynamics.of_plant(system), np.empty((len(system.coefficients), 0))
    return Subject(given, label, dynamics, root, dt, given.output_labels, given.input_labels)
