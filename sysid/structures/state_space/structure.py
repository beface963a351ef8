"""The state-space structure."""

from dataclasses import dataclass

import numpy as np

from sysid.algebra.layout import Layout
from sysid.errors import StructureError
from sysid.estimation.thresholds import MOST_STATES
from sysid.model.source import Channels
from sysid.structures.base import constrained_layout
from sysid.structures.constraints import Stable, as_constraints
from sysid.structures.orders import MAX_PARAMETERS, Order, spread
from sysid.structures.polynomial.structures import EquationErrorStructure
from sysid.structures.state_space.kind import StateSpaceKind
from sysid.structures.state_space.predictor_form import parameter_count


@dataclass(frozen=True, repr=False)
class SS(EquationErrorStructure):
    """The structure ``x⁺ = A x + B u + K e``, ``y = C x + D u + e``, for any number of channels.

    The plant may be unstable, and without inputs this is a time series. The model's `to_ss` and
    `kalman_gain` give the matrices; its `A`, `B` and `C` are the equivalent ARMAX polynomials.
    A fit to a frequency response has no K, and is in continuous time if the response is.

    Parameters
    ----------
    nx : int, optional
        The number of states, not counting those of the delays. By default the data choose it.
    nk : int or list by input
        The delay in samples. An input with 0 has a column in D.
    offset
        See `ModelStructure`.
    constraints
        Only `Stable`.
    """

    nx: int | None = None
    nk: Order = 1

    def __post_init__(self) -> None:
        if not all(isinstance(x, Stable) for x in as_constraints(self.constraints)):
            raise StructureError(
                "SS cannot hold constraints other than Stable(), because its matrices change with "
                "the basis of the state. Use ARMAX or BJ, whose coefficients, gains and "
                "integrators can be fixed."
            )
        is_count = isinstance(self.nx, int | np.integer) and not isinstance(self.nx, bool)
        if self.nx is not None and not (is_count and 1 <= self.nx <= MOST_STATES):
            raise StructureError(
                f"nx must be a whole number from 1 to {MOST_STATES}, or None; got {self.nx!r}. "
                "To try several, use select(data, SS, nx=range(1, 9))."
            )
        if self.nk is None or np.array(self.nk, object).ndim > 1:
            raise StructureError(
                f"SS takes one delay for each input, which all outputs share; got nk={self.nk}."
            )
        super().__post_init__()

    def _check_is_a_model(self) -> None:
        """Accept every order, since each that it allows gives a model."""

    def _layout(self, outputs: int, inputs: int) -> Layout:
        """The layout of the ARMAX model that is just large enough to hold this one."""
        if np.ndim(self.nk) and np.shape(self.nk) != (inputs,):
            raise StructureError(
                f"nk={np.asarray(self.nk).tolist()} does not match data with {inputs} input(s). "
                "Give one number, or one for each input."
            )
        size = parameter_count(self.nx or 1, outputs, np.full(inputs, self.nk) == 0)
        if size > MAX_PARAMETERS:
            raise StructureError(f"{self!r} has {size} parameters; the limit is {MAX_PARAMETERS}.")
        degree = -(-(self.nx or 1) // outputs)
        orders = {"na": degree, "nb": degree * bool(inputs), "nc": degree, "nk": self.nk}
        return spread(orders, outputs, inputs, coupled=True, free_noise=False)

    def _kind(self, channels: Channels) -> StateSpaceKind:
        kind = StateSpaceKind(self, *constrained_layout(self, channels))
        kind.is_continuous = not channels.dt
        return kind
