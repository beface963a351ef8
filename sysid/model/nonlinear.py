"""The result of a nonlinear fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen
from sysid.errors import DataError
from sysid.model.base import FittedModel, dynamics_of, source_of, with_report
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.linear import Model
from sysid.model.source import Source

if TYPE_CHECKING:
    from sysid.structures.hammerstein.dynamics import MapDynamics


class NonlinearDynamics(Dynamics, ABC):
    """The equations of a nonlinear model. Its `system` is a linear one that resembles it."""

    @abstractmethod
    def linearized(self, u: Array, x: Array | None, source: Source) -> Model:
        """The linear model at the equilibrium with these inputs that is nearest to the state x."""

    @abstractmethod
    def to_nlsys(self, source: Source) -> control.NonlinearIOSystem:
        """The equations as a python-control system."""


def through(estimate: Estimate, u: Array, y: Array) -> Estimate:
    """The linear estimate with the offset and the drift that let it rest at these signals."""
    trend = estimate.system.resting(u)
    trend = estimate.system.in_polynomials().resting(u) if trend is None else trend
    return replace(estimate, offset=y - trend[:, 0], drift=-trend[:, 1:])


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearModel(FittedModel):
    """A fitted `HammersteinWiener`, `NARX` or nonlinear `GreyBox`, with its uncertainty.

    The parameters of ``y = output_map(linear(input_map(u))) + C/D e`` are those of `linear`, then
    those of each input's map and of the output's. `NARX` has a coefficient for each term. Both warn
    when a simulation leaves the range that the data covered. A grey box has the user's parameters.

    Bare inputs are simulated from equilibrium by `NARX`, and by a grey box from the state in which
    its first record began.
    """

    structure: Any

    def linearize(self, u: ArrayLike, *, x: ArrayLike | None = None) -> Model:
        """The linear model for small moves around the equilibrium at these constant inputs.

        Its uncertainty follows from that of the parameters, and its offset makes it exact at `u`.
        Of a grey box's equilibria it takes the one nearest to the state `x`, or to the record's.
        For `NARX`, `x` is the outputs.
        """
        point = np.atleast_1d(np.asarray(u, float))
        if point.shape != (len(self.input_names),) or not np.isfinite(point).all():
            raise DataError(
                f"Give one finite value for each of the inputs {list(self.input_names)}; got {u!r}."
            )
        near = None if x is None else np.atleast_1d(np.asarray(x, float))
        model = self._equations.linearized(point, near, source_of(self))
        note = [f"Linearised at u = {', '.join(f'{x:g}' for x in point)}."] * bool(len(point))
        return with_report(model, notes=(*note, *model.report.notes))

    def to_nlsys(self) -> control.NonlinearIOSystem:
        """The model as a python-control system.

        A grey box is the user's system with the fitted parameters. Static maps have the states of
        ``linear.to_ss()``, which `simulate` starts at 0. The state of `NARX` is the last samples of
        each signal.
        """
        return self._equations.to_nlsys(source_of(self))

    @property
    def initial_states(self) -> Array:
        """The state of a grey box at the start of each experiment, ``(experiments, states)``."""
        return frozen(self._of("initial_states", "GreyBox").initial_states)

    # Static maps

    @cached_property
    def linear(self) -> Model:
        """The block between the maps, with its offset and the noise model."""
        return self._maps.linear_block(source_of(self))

    @property
    def input_map(self) -> Any:
        """The map of the input, as a callable; for several inputs, a list of them."""
        inputs = list(self._maps.blocks.inputs)
        return inputs[0] if len(inputs) == 1 else inputs

    @property
    def output_map(self) -> Any:
        """The map of the output, as a callable. A signal without a map has the identity."""
        return self._maps.blocks.output

    def plot(self, *, level: float = 0.95, ax: Any = None) -> control.ControlPlot:
        """Draw each map over the range that the data covered, with its confidence band."""
        from sysid.plots.maps import plot_maps

        return plot_maps(self._maps.bands(level), source_of(self), level, ax)

    @property
    def _equations(self) -> NonlinearDynamics:
        return cast(NonlinearDynamics, dynamics_of(self))

    @property
    def _maps(self) -> MapDynamics:
        return cast("MapDynamics", self._of("blocks", "HammersteinWiener"))

    def _of(self, member: str, structure: str) -> Any:
        """The dynamics, if they are of the only structure that has this member."""
        if not hasattr(self._equations, member):
            raise AttributeError(
                f"Only a model of {structure} has that. For {self.structure!r}, see linearize, "
                "to_nlsys and compare(data, model).plot()."
            )
        return self._equations
