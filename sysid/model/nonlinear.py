"""The result of a `HammersteinWiener` fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import control
import numpy as np
from numpy.typing import ArrayLike

from sysid.arrays import Array, frozen
from sysid.data import Data
from sysid.data.bridging import bridged
from sysid.display import Displayed, Section
from sysid.errors import DataError, DataWarning, warn
from sysid.model import conversion, summary
from sysid.model.estimate import Report
from sysid.model.linear import Model, estimate_of, source_of
from sysid.model.simulation import Dynamics, as_inputs, check_initial, check_steps
from sysid.model.uncertainty import deviation, quantile
from sysid.structures.hammerstein.curves import Curve
from sysid.structures.hammerstein.dynamics import NonlinearDynamics, NonlinearEstimate

if TYPE_CHECKING:
    from sysid.structures.hammerstein.structure import HammersteinWiener

_STEP = 1e-6  # standard errors, over which a linearisation changes in a straight line
_POINTS = 300  # of a drawn map


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearModel(Displayed):
    """``y = output_map(linear(input_map(u))) + C/D e``, with its uncertainty. Immutable.

    Attributes
    ----------
    structure : HammersteinWiener
    linear : Model
        The block between the maps, with its offset and the noise model.
    """

    structure: HammersteinWiener
    linear: Model
    _estimate: NonlinearEstimate

    @property
    def input_map(self) -> Any:
        """A callable, or a list of them by input. Without a map it is the identity."""
        inputs = list(self._estimate.blocks.inputs)
        return inputs[0] if len(inputs) == 1 else inputs

    @property
    def output_map(self) -> Curve:
        """A callable. Without a map it is the identity."""
        return self._estimate.blocks.output

    @property
    def params(self) -> Array:
        """Those of `linear`, then those of each input's map and of the output's."""
        own = (x.parameters for x in self._estimate.blocks.curves)
        return frozen(np.concatenate([self.linear.params, *own]))

    @property
    def param_names(self) -> list[str]:
        """A map's end with its signal, as in ``lower_u``, ``value3_u2`` or ``upper_y``."""
        count = len(self.input_names)
        signals = [f"u{j + 1}" if count > 1 else "u" for j in range(count)] + ["y"]
        pairs = zip(self._estimate.blocks.curves, signals, strict=True)
        return [
            *self.linear.param_names,
            *(f"{x}_{own}" for curve, own in pairs for x in curve.names),
        ]

    @property
    def cov(self) -> Array:
        """The covariance of `params`."""
        return frozen(self._root @ self._root.T)

    @property
    def std_err(self) -> Array:
        """The standard errors of `params`."""
        return frozen(np.linalg.norm(self._root, axis=1))

    def conf_int(self, level: float = 0.95) -> Array:
        """A row ``[lower, upper]`` for each of `params`."""
        return np.asarray(self.params[:, None] + np.outer(self.std_err, [-1, 1]) * quantile(level))

    @property
    def dt(self) -> float:
        """The sample time."""
        return self.linear.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each input, as in the data."""
        return self.linear.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of the output, as in the data."""
        return self.linear.output_names

    @property
    def report(self) -> Report:
        """How the fit went."""
        return self.linear.report

    def summary(self) -> str:
        """The maps, the estimates with standard errors, and how the fit went."""
        return repr(self)

    def simulate(
        self,
        u_or_data: ArrayLike | Data,
        *,
        initial: Literal["zero", "steady", "estimate"] | None = None,
    ) -> Array:
        """As `Model.simulate`. It warns outside the range that the data covered."""
        chosen = check_initial(initial, isinstance(u_or_data, Data))
        if isinstance(u_or_data, Data):
            y, u = source_of(self.linear).signals(u_or_data)
            if chosen == "estimate":
                return np.asarray(self._dynamics.simulate_along(y, u)[0])
            u_or_data = bridged(u)
        return np.asarray(
            self._dynamics.simulate(as_inputs(u_or_data, self.input_names), chosen == "steady")[0]
        )

    def predict(self, data: Data, steps: int = 1) -> Array:
        """Each output sample from the outputs up to `steps` samples earlier, and all inputs."""
        check_steps(steps)
        return np.asarray(
            self._dynamics.predictions(*source_of(self.linear).signals(data), steps)[0]
        )

    def residuals(self, data: Data) -> Array:
        """The one-step prediction errors. NaN in gaps."""
        predictions = self.predict(data)
        return np.asarray(data.y - predictions)

    def linearize(self, u: ArrayLike) -> Model:
        """The linear model for small moves around the equilibrium at these constant inputs.

        Its uncertainty includes that of the maps' slopes. Its offset makes it exact at `u`.
        """
        point = np.atleast_1d(np.asarray(u, float))
        if point.shape != (len(self.input_names),) or not np.isfinite(point).all():
            raise DataError(
                f"Give one finite value for each of the inputs {list(self.input_names)}; got {u!r}."
            )
        self._dynamics.check_range(point[:, None])
        own = self._estimate
        linear = estimate_of(self.linear)
        theta, offset = self._linearised(point, np.zeros(len(own.root)))
        moved = (self._linearised(point, _STEP * column)[0] for column in own.root.T)
        root = np.transpose([(x - theta) / _STEP for x in moved])
        if not theta[linear.system.in_polynomials().layout.mask("B")].any():
            warn(DataWarning(f"At u={u!r} a map is flat, so small moves have no effect."))
        estimate = replace(linear, theta=theta, root=root, offset=np.array([offset]))
        estimate = estimate.with_report(
            notes=(f"Linearised at u = {', '.join(f'{x:g}' for x in point)}.",)
        )
        return Model(
            replace(self.linear.structure, constraints=()), estimate, source_of(self.linear)
        )

    def to_nlsys(self) -> control.NonlinearIOSystem:
        """For python-control. It has the states of ``linear.to_ss()``; `simulate` has them at 0."""
        return conversion.nonlinear(
            self.linear.to_ss(), self._dynamics.mapped, self.linear.offset, self.output_map
        )

    def plot(self, *, level: float = 0.95, ax: Any = None) -> control.ControlPlot:
        """Draw each map over the range that the data covered, with its confidence band."""
        from sysid.plots.maps import plot_maps

        return plot_maps(self, level, ax)

    @cached_property
    def _dynamics(self) -> NonlinearDynamics:
        names = [f"The input {x!r}" for x in self.input_names] + ["The linear block's output"]
        return NonlinearDynamics(self._estimate, Dynamics.of(estimate_of(self.linear)), names)

    @property
    def _of_blocks(self) -> Array:
        """The rows of the root that belong to the blocks."""
        return self._estimate.root[-len(self._estimate.blocks.parameters) :]

    @property
    def _root(self) -> Array:
        of_maps = self._of_blocks[self._estimate.blocks.places[0].start :]
        return np.vstack([estimate_of(self.linear).root, of_maps])

    def _linearised(self, point: Array, step: Array) -> tuple[Array, float]:
        """The coefficients and the offset, after a `step` in the parameters."""
        system = estimate_of(self.linear).system.in_polynomials()
        own = self._estimate.blocks
        noise, plant = np.split(step, [len(step) - len(own.parameters)])
        blocks = own.with_parameters(own.parameters + plant)
        theta = system.coefficients.copy()
        theta[system.layout.mask("CD")] += noise
        theta[system.layout.mask("BF")] = blocks.coefficients
        gains = blocks.layout.system(blocks.coefficients).plant_response(np.zeros(1))[0].real[0, 0]
        inner = np.array(
            [blocks.offset + gains @ [f(x) for f, x in zip(blocks.inputs, point, strict=True)]]
        )
        slopes = np.concatenate(
            [f.slope(x) for f, x in zip(blocks.inputs, point[:, None], strict=True)]
        )
        slopes *= blocks.output.slope(inner)
        for term in system.layout.terms_of("B"):
            theta[term.place] *= slopes[term.column]
        return theta, float(blocks.output(inner)[0] - gains @ (slopes * point))

    def _sections(self) -> list[Section]:
        signals = [*self.input_names, self.output_names[0]]
        curves = dict(zip(signals, self._estimate.blocks.curves, strict=True))
        table = summary.parameter_table(self.param_names, self.params, self.std_err)
        return summary.nonlinear_sections(
            self.structure, estimate_of(self.linear), source_of(self.linear), curves, table
        )


def nonlinear_of(model: NonlinearModel) -> NonlinearDynamics:
    return model._dynamics


def maps_of(model: NonlinearModel) -> NonlinearEstimate:
    return model._estimate


def map_bands(model: NonlinearModel, level: float) -> list[tuple[Array, Array, Array] | None]:
    """For each input and the output: a grid, the map's values and their margin; None if no map."""
    blocks = model._estimate.blocks
    bands = list[tuple[Array, Array, Array] | None]()
    for curve, place, limits in zip(
        blocks.curves, blocks.places, model._estimate.ranges, strict=False
    ):
        corners = curve.knots if curve.is_flexible else curve.parameters
        grid = np.union1d(np.linspace(limits[0], limits[1], _POINTS), corners.clip(*limits))
        margin = quantile(level) * deviation(model._of_blocks[place], curve.derivative(grid))
        bands.append((grid, curve(grid), margin) if curve.names else None)
    return bands
