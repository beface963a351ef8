"""Models and plain python-control systems in one form, so that they can be shown together."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.rational import Ratio, noise_ratios, plant_ratios
from sysid.model import Model
from sysid.model.conversion import ratios_of
from sysid.model.estimate import Estimate, Report

System: TypeAlias = Model | control.LTI


class Subject(NamedTuple):
    """One system to compare or to draw. A plain one has no noise, offset or uncertainty."""

    system: System
    label: str
    estimate: Estimate
    dt: float
    output_names: Sequence[str]
    input_names: Sequence[str]
    shows_noise: bool = False

    @property
    def is_continuous(self) -> bool:
        return not isinstance(self.system, Model) and self.system.isctime(strict=True)

    def as_noise(self) -> "Subject":
        """A model's noise in place of its plant. A plain system stays as it is."""
        is_model = isinstance(self.system, Model)
        return self._replace(input_names=["noise"], shows_noise=True) if is_model else self

    def ratios(self) -> list[list[Ratio]]:
        """G entry by entry, or each output's own entry of H."""
        polynomials = self.estimate.layout.polynomials(self.estimate.theta)
        if self.shows_noise:
            return [[row[i]] for i, row in enumerate(noise_ratios(polynomials))]
        return plant_ratios(polynomials)


def subjects_of(
    given: Sequence[System | Iterable[System]],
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


def _is_timed(system: System) -> bool:
    return bool(system.dt) and system.dt is not True


def _fine_step(systems: list[System]) -> float:
    poles = [abs(p) for x in systems if not isinstance(x, Model) and x.dt == 0 for p in x.poles()]
    return float(0.03 / max(poles)) if any(poles) else 1.0


def _subject(system: System, label: str, dt: float) -> Subject:
    if isinstance(system, Model):
        return Subject(
            system, label, system._estimate, system.dt, system.output_names, system.input_names
        )
    dt = system.dt if _is_timed(system) else dt
    estimate = _certain(ratios_of(system, dt))
    return Subject(system, label, estimate, dt, system.output_labels, system.input_labels)


def _certain(ratios: list[list[Ratio]]) -> Estimate:
    """Transfer functions as an output-error model that is known exactly."""
    outputs, channels = len(ratios), [ratio for row in ratios for ratio in row]
    nk, nb, nf = np.array(
        [(r.delay, len(r.num) - r.delay, len(r.den) - 1) for r in channels]
    ).T.reshape(3, outputs, -1)
    none = np.zeros((outputs, outputs), int)
    layout = Layout({"A": none, "B": nb, "C": none, "D": none, "F": nf}, nk)
    theta = np.concatenate([r.num[r.delay :] for r in channels] + [r.den[1:] for r in channels])
    zero, report = np.zeros(outputs), Report("given", None, 0, 0, 0, "zero", True, "", 1, False)
    return Estimate(
        layout,
        theta,
        np.empty((len(theta), 0)),
        0,
        zero,
        np.zeros((outputs, 0)),
        np.eye(outputs),
        1,
        report,
    )
