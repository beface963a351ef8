"""The array type and the shape convention that the whole package shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

TINY = 1e-300
"""Added to a denominator that may be zero; it changes no other."""


def frozen(values: ArrayLike) -> Array:
    """A read-only view, for the attributes of immutable objects."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def squeezed(signals: Array) -> Array:
    """Signals ``(channels, time)`` as users see them: 1-D when there is one channel."""
    return signals[0] if len(signals) == 1 else signals


def runs_of(mask: Array) -> tuple[Array, Array]:
    """Where each run of True starts, and where it stops."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def numbers(document: dict[str, Any], key: str, *shape: int | None) -> Array:
    """A stored entry as finite numbers of this shape, in which None is any length."""
    values = np.array(document[key], float)
    fits = values.ndim == len(shape) and all(
        n in (None, m) for n, m in zip(shape, values.shape, strict=True)
    )
    if not (fits and np.isfinite(values).all()):
        raise KeyError(key)
    return values
