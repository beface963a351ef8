"""The continuous-time structure."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.errors import DataError, StructureError
from sysid.model.source import Channels
from sysid.structures.base import described
from sysid.structures.constraints import (
    Constraint,
    Fixed,
    Integrator,
    StaticGain,
    as_constraints,
    gains_by_channel,
    linear_system,
)
from sysid.structures.continuous.kind import ContinuousKind
from sysid.structures.continuous.system import ContinuousLayout, ContinuousOrders
from sysid.structures.orders import Order, by_input, checked, spread
from sysid.structures.polynomial.structures import OutputErrorStructure

MOST_POLES = 60  # of a channel; beyond them, the coefficients of F leave the range of floats

Switch = bool | Sequence[bool] | Sequence[Sequence[bool]]


@dataclass(frozen=True, repr=False)
class Continuous(OutputErrorStructure):
    """Channels ``gain (1 + b1 s + …) / (s^integrators (1 + f1 s + …)) exp(-dead_time s)``.

    On a record, the inputs are held between samples, the plant is stable, and the data choose a
    noise model. So the fit suits open and closed loop. With one pole, `f1` is the time constant.

    Parameters
    ----------
    poles, zeros, integrators : int, list by input, or nested list [output][input]
        `poles` does not count the integrators. Only a frequency response may have more zeros.
    dead_time : bool, or lists of them
        Whether to estimate one. It need not be a whole number of samples.
    offset, constraints
        See `ModelStructure`. ``Fixed(dead_time=3)`` holds a dead time, in the data's unit of time.
    """

    poles: Order
    zeros: Order = 0
    _: KW_ONLY
    dead_time: Switch = False
    integrators: Order = 0

    def __post_init__(self) -> None:
        constraints = as_constraints(self.constraints)
        if any(isinstance(x, Integrator) for x in constraints):
            raise StructureError("Continuous takes integrators=1 in place of Integrator().")
        super().__post_init__()

    @property
    def orders(self) -> dict[str, Any]:
        """The orders by name, and whether there is a dead time."""
        return {x: getattr(self, x) for x in ("poles", "zeros", "dead_time", "integrators")}

    def __repr__(self) -> str:
        return described(self, {x: v for x, v in self.orders.items() if x == "poles" or np.any(v)})

    def _checked(self, name: str, order: Any) -> Any:
        if name != "dead_time":
            return checked(name, order)
        switches = np.array(order, object)
        if switches.ndim > 2 or not all(isinstance(x, bool | np.bool_) for x in switches.flat):
            raise StructureError(
                f"dead_time must be True or False, or lists of them by channel; got {order!r}. For "
                "a known one, give dead_time=True and constraints=[Fixed(dead_time=...)]."
            )
        return _as_tuples(switches.astype(bool).tolist())

    def _check_is_a_model(self) -> None:
        if max(np.max(self.poles) + np.max(self.integrators), np.max(self.zeros)) > MOST_POLES:
            raise StructureError(f"{self!r} is past the limit of {MOST_POLES} poles or zeros.")

    def _layout(self, outputs: int, inputs: int) -> Layout:
        """The least that the records must suffice for."""
        if not inputs:
            raise DataError(
                "Continuous needs an input, but the data have none. Give u=, or use ARMA."
            )
        return spread({"nb": 1, "nk": 1}, outputs, inputs, coupled=False, free_noise=False)

    def _kind(self, channels: Channels) -> ContinuousKind:
        shape = len(channels.output_names), len(channels.input_names)
        least = self._layout(*shape)
        layout = _continuous_layout(self, *shape, channels.dt)
        return ContinuousKind(self, least, layout, _constraints_of(self, layout))


def _continuous_layout(
    structure: Continuous, outputs: int, inputs: int, dt: float
) -> ContinuousLayout:
    """The layout of the plant, with white noise."""
    spread_out = {x: by_input(x, order, outputs, inputs) for x, order in structure.orders.items()}
    orders = ContinuousOrders(**spread_out)
    if dt and (orders.zeros > orders.poles + orders.integrators).any():
        raise StructureError(
            f"{structure!r} has more zeros than poles and integrators, and so no step response. "
            "It can only be fitted to a frequency response with dt=0."
        )
    return ContinuousLayout.with_white_noise(orders, dt)


def _constraints_of(structure: Continuous, layout: ContinuousLayout) -> Constraints:
    def in_own_terms(constraint: Constraint) -> Iterator[Constraint]:
        if not isinstance(constraint, StaticGain):
            yield constraint
            return
        for cell, gain in np.ndenumerate(gains_by_channel(constraint, layout.orders.poles.shape)):
            if not np.isnan(gain) and layout.orders.integrators[cell]:
                raise StructureError("An integrator has no static gain; fix its `gain` instead.")
            if not np.isnan(gain):
                yield Fixed(**{layout.names[layout.places[cell[0], cell[1]].start]: gain})

    return linear_system([x for item in structure.constraints for x in in_own_terms(item)], layout)


def _as_tuples(nested: Any) -> Any:
    return tuple(map(_as_tuples, nested)) if isinstance(nested, list) else nested
