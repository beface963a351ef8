"""The parameters of static maps and of the linear block between them, and their summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import System
from sysid.arrays import Array
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.model.summary import Body, parameter_table
from sysid.structures.hammerstein.curves import Curve
from sysid.structures.hammerstein.plant import Blocks, states_by_input
from sysid.structures.polynomial.summary import channel_lines, polynomial_lines


@dataclass(frozen=True, eq=False)
class MapLayout:
    """The places in θ of C and D, of B and F, of the offset, and of each map's parameters.

    As a `Parametrisation`, it gives the system of the linear block.
    """

    linear: Layout
    curves: Sequence[Curve]  # of the inputs and then of the output; only their knots count here
    ranges: Array  # (map, 2): what the record covered of the signal into each map

    @cached_property
    def of_linear(self) -> Array:
        """Where θ holds each parameter of the linear block."""
        return np.argsort(np.argsort(self.linear.mask("BF"), kind="stable"))

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names. A map's end with its signal, as in ``lower_u`` or ``upper_y``."""
        inputs = self.linear.inputs
        signals = [f"u{j + 1}" if inputs > 1 else "u" for j in range(inputs)] + ["y"]
        pairs = zip(self.curves, signals, strict=True)
        of_maps = [f"{name}_{signal}" for curve, signal in pairs for name in curve.names]
        return [*(self.linear.names[k] for k in np.argsort(self.of_linear)), "offset", *of_maps]

    @property
    def reported(self) -> Array:
        return np.append(self.of_linear, np.arange(self.linear.size + 1, len(self.names)))

    def scales(self, y_size: Array, u_size: Array) -> Array:
        of_linear = self.linear.scales(y_size, u_size)[np.argsort(self.of_linear)]
        of_maps = np.repeat([*u_size, *y_size], [len(x.names) for x in self.curves])
        return np.concatenate([of_linear, y_size, of_maps])

    def system(self, theta: Array) -> System:
        return self.linear.system(theta[self.of_linear])

    def jacobian(self, theta: Array) -> Array:
        return np.asarray(np.eye(len(theta))[self.of_linear])

    def blocks(self, theta: Array) -> Blocks:
        """The plant that θ describes, without initial states."""
        plant = plant_layout(self.linear)
        states = np.empty((0, sum(states_by_input(plant))))
        blank = Blocks(plant, np.zeros(plant.size), 0, self.curves[:-1], self.curves[-1], states)
        return blank.with_parameters(theta[self.linear.size - plant.size :])


def plant_layout(linear: Layout) -> Layout:
    """The layout of B and F alone."""
    none = np.zeros((1, 1), int)
    return linear.changed(C=none, D=none)


def noise_layout(linear: Layout) -> Layout:
    """The layout of C and D alone."""
    return Layout.of_noise(1, linear.inputs, linear.orders["C"], linear.orders["D"])


def map_summary(estimate: Estimate, source: Source) -> Body:
    """The linear block's channels, and then the equation, each map's knots and all parameters."""
    layout = estimate.parametrisation
    assert isinstance(layout, MapLayout)
    noise = "C/D e" if layout.linear.has_noise_model else "e"
    lines = list(polynomial_lines(estimate, estimate.system.in_polynomials()))
    for name, curve in zip(source.input_names + source.output_names, layout.curves, strict=True):
        if curve.is_flexible:
            knots = ", ".join(f"{x:.4g}" for x in curve.knots)
            lines.append(f"The values of the map of {name} are at {knots}")
    equations = "\n  ".join([f"y = output_map(B/F input_map(u) + offset) + {noise}", *lines])
    channels = "\n".join(["The linear block:", *channel_lines(estimate, source)])
    return Body([channels], [equations, parameter_table(estimate)])
