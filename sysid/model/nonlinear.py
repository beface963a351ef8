"""The result of a nonlinear fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.errors import DataError
from sysid.model.base import FittedModel, dynamics_of, source_of
from sysid.model.linear import Model

if TYPE_CHECKING:
    from sysid.structures.hammerstein.dynamics import MapDynamics
    from sysid.structures.hammerstein.structure import HammersteinWiener


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearModel(FittedModel):
    """The model ``y = output_map(linear(input_map(u))) + C/D e``, with its uncertainty.

    Its parameters are those of `linear`, then those of each input's map and of the output's.
    Its simulation warns outside the range that the data covered.
    """

    structure: HammersteinWiener

    @cached_property
    def linear(self) -> Model:
        """The block between the maps, with its offset and the noise model."""
        return Model(self.structure.linear, self._maps.linear_block(), source_of(self))

    @property
    def input_map(self) -> Any:
        """The map of the input, as a callable; for several inputs, a list of them."""
        inputs = list(self._maps.blocks.inputs)
        return inputs[0] if len(inputs) == 1 else inputs

    @property
    def output_map(self) -> Any:
        """The map of the output, as a callable. A signal without a map has the identity."""
        return self._maps.blocks.output

    def linearize(self, u: ArrayLike) -> Model:
        """The linear model for small moves around the equilibrium at these constant inputs.

        Its uncertainty includes that of the maps' slopes. Its offset makes it exact at `u`.
        """
        point = np.atleast_1d(np.asarray(u, float))
        if point.shape != (len(self.input_names),) or not np.isfinite(point).all():
            raise DataError(
                f"Give one finite value for each of the inputs {list(self.input_names)}; got {u!r}."
            )
        note = f"Linearised at u = {', '.join(f'{x:g}' for x in point)}."
        estimate = self._maps.linearised(point).with_report(notes=(note,))
        return Model(replace(self.structure.linear, constraints=()), estimate, source_of(self))

    def to_nlsys(self) -> control.NonlinearIOSystem:
        """The model as a python-control system, with the states of ``linear.to_ss()``.

        `simulate` starts with those states at 0.
        """
        return self._maps.to_nlsys(self.linear.to_ss())

    def plot(self, *, level: float = 0.95, ax: Any = None) -> control.ControlPlot:
        """Draw each map over the range that the data covered, with its confidence band."""
        from sysid.plots.maps import plot_maps

        return plot_maps(self._maps.bands(level), source_of(self), level, ax)

    @property
    def _maps(self) -> MapDynamics:
        return cast("MapDynamics", dynamics_of(self))
