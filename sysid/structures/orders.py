"""Check orders as users write them, and spread them over the channels of a record."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.errors import DataError, StructureError

Order = int | Sequence[int] | Sequence[Sequence[int]]
"""One number for all channels, a list by input, or a nested list ``[output][input]``."""

NAMES = ("nx", "na", "nb", "nc", "nd", "nf", "nk")
# Past these, a fit would take hours or gigabytes, and the number is surely a mistake.
MAX_ORDER, MAX_DELAY, MAX_PARAMETERS = 1000, 100_000, 5000


def checked(name: str, order: Any, depth: int = 0) -> Any:
    """An order as an int, or as nested tuples of them."""
    if isinstance(order, Integral) and not isinstance(order, bool) and int(order) >= 0:
        limit = MAX_DELAY if name == "nk" else MAX_ORDER
        if int(order) > limit:
            raise StructureError(f"{name}={order} is past the limit of {limit}.")
        return int(order)
    if isinstance(order, np.ndarray):
        return checked(name, order.tolist(), depth)
    if isinstance(order, Iterable) and not isinstance(order, str) and depth < 2:
        entries = tuple(checked(name, entry, depth + 1) for entry in order)
        if len({np.shape(entry) for entry in entries}) == 1:
            return entries
    raise StructureError(
        f"{name} must be a whole number from 0, a list of them by input, or a nested list "
        f"[output][input] with rows of equal length; got {order!r}."
    )


def spread(
    orders: Mapping[str, Order], outputs: int, inputs: int, coupled: bool, free_noise: bool
) -> Layout:
    """The layout on these channels. With `coupled`, A and C are full matrices."""
    if inputs and "nb" not in orders:
        raise DataError(
            "This structure models a time series, but the data have inputs. Use ARMAX, or "
            "leave the inputs out with Data(y=data.y, dt=data.dt)."
        )
    if not inputs and np.any(orders.get("nb", 0)):
        raise DataError(
            "This structure needs an input, but the data have none. Give u=, or use ARMA."
        )
    given = {"nb": 0, "nf": 0, "nk": 0, "na": 0, "nc": 0, "nd": 0, **orders}
    nb, nf, nk = (by_input(x, given[x], outputs, inputs) for x in ("nb", "nf", "nk"))
    na, nc, nd = (_by_output(x, given[x], outputs, coupled) for x in ("na", "nc", "nd"))
    # A channel without a numerator has no transfer function, and so no poles or delay.
    present = nb > 0
    by_letter = {"A": na, "B": nb, "C": nc, "D": nd, "F": nf * present}
    layout = Layout(by_letter, nk * present, free_noise)
    if layout.size > MAX_PARAMETERS:
        raise StructureError(
            f"These orders have {layout.size} parameters; the limit is {MAX_PARAMETERS}."
        )
    return layout


def by_input(name: str, order: Order, outputs: int, inputs: int) -> Array:
    values = np.asarray(order)
    if values.shape not in ((), (inputs,), (outputs, inputs)):
        raise StructureError(
            f"{name}={values.tolist()} does not match data with {outputs} output(s) and {inputs} "
            f"input(s). Give one number, a list of {inputs}, or {outputs} such list(s)."
        )
    return np.full((outputs, inputs), values)


def _by_output(name: str, order: Order, outputs: int, coupled: bool) -> Array:
    values = np.asarray(order)
    if values.shape in ((), (outputs,)):
        rows = np.full((outputs, outputs), values[..., None])
        return rows if coupled else rows * np.eye(outputs, dtype=int)
    if values.shape == (outputs, outputs) and (coupled or outputs == 1):
        return values
    raise StructureError(
        f"{name}={values.tolist()} does not match data with {outputs} output(s). Give one number "
        f"or a list of {outputs}" + (f", or {outputs} such lists." if coupled else ".")
    )
