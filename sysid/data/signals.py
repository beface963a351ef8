"""Turn what users pass as signals, names and sample times into checked values."""

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from sysid.arrays import Array
from sysid.errors import DataError

Declared = Literal["open", "closed"] | None
"""What the user has said of the loop around one input."""


def as_signals(values: Any, label: str, channels: int | None = None) -> Array:
    """A new float array ``(channels, time)``. NaN marks a missing sample.

    Time runs down the rows of a DataFrame. Of any other 2-D input it is the longer axis,
    unless the number of `channels` is known and tells otherwise.
    """
    is_frame = hasattr(values, "iloc") or hasattr(values, "get_columns")
    if hasattr(values, "iloc"):
        missing = values.isna().to_numpy().T
        values = values.to_numpy().T
        if values.dtype.kind == "O":
            values = np.where(missing, None, values)
    elif is_frame:
        values = [column.to_numpy() for column in values.get_columns()]
    # NumPy drops the masks of arrays that it finds in a list.
    has_masks = isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values))
    try:
        array = np.ma.stack(values) if has_masks else np.asanyarray(values)
    except ValueError:
        raise DataError(f"The channels of {label} differ in length; they must be equal.") from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"{label} has shape {array.shape}; give one signal as a 1-D array of samples, "
            "or several as a 2-D array."
        )
    array = np.atleast_2d(array)
    rows, columns = array.shape
    if not is_frame and rows != channels and (columns == channels or rows > columns):
        array = array.T
    signals = _as_floats(array, label, values)
    if np.isinf(signals).any():
        where = _place(label, np.isinf(signals))
        raise DataError(f"{where} is infinite. Replace it with NaN to leave the sample out.")
    return signals


def _as_floats(array: Array, label: str, original: Any) -> Array:
    kind = array.dtype.kind
    if kind == "c":
        where = _place(label, array.imag != 0)
        raise DataError(f"{where} is complex; signals must be real. Pass {label}.real if meant.")
    if kind in "US" and not isinstance(original, np.ndarray):
        # NumPy has turned the numbers around the text into text too.
        mixed = np.atleast_2d(np.array(original, dtype=object))
        array = mixed if mixed.shape == array.shape else mixed.T
    if kind not in "biuf":
        is_number = np.vectorize(lambda x: x is None or isinstance(x, Real | Decimal | np.bool_))
        wrong = ~is_number(array) if array.dtype.kind == "O" else np.ones(array.shape, bool)
        if wrong.any():
            raise DataError(
                f"{_place(label, wrong)} is {str(array[wrong][0])!r:.40}, which is not a number. "
                "Convert text to numbers first, or use read_data."
            )
    return np.asarray(np.ma.filled(array.astype(float, order="C"), np.nan))


def _place(label: str, wrong: Array) -> str:
    channel, sample = np.unravel_index(np.argmax(wrong), wrong.shape)
    return f"Sample {sample} of {label}" + (f", channel {channel}," if len(wrong) > 1 else "")


def as_names(
    names: str | Iterable[str] | None, values: Any, letter: str, count: int
) -> tuple[str, ...]:
    """Channel names: those given, else a frame's own, else ``y`` or ``y1, y2, ...``."""
    if names is None:
        own = list(getattr(values, "columns", [getattr(values, "name", None)]))
        if len(own) == count and all(isinstance(name, str) and name for name in own):
            return tuple(own)
        return (letter,) if count == 1 else tuple(f"{letter}{i + 1}" for i in range(count))
    given = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    if len(given) != count or not all(isinstance(name, str) and name for name in given):
        raise DataError(f"{letter} has {count} channel(s) and needs as many names; got {given}.")
    return tuple(map(str, given))


def as_loops(loop: Any, inputs: int) -> tuple[Declared, ...]:
    """What is declared of each input, from one value for all or a list."""
    is_list = isinstance(loop, Iterable) and not isinstance(loop, str)
    loops = tuple(loop) if is_list else (loop,) * (inputs or loop is not None)
    are_known = all(x is None or (isinstance(x, str) and x in ("open", "closed")) for x in loops)
    if len(loops) != inputs or not are_known:
        raise DataError(
            f'loop must be "open", "closed" or None, or a list with one of those for each of the '
            f"{inputs} input(s); got {loop!r}."
        )
    return cast(tuple[Declared, ...], tuple(x and str(x) for x in loops))


def as_sample_time(dt: Any) -> float:
    """A positive, finite Python float, which is what python-control needs."""
    is_number = isinstance(dt, Real) and not isinstance(dt, bool | np.timedelta64)
    if not is_number or not 0 < float(dt) < math.inf:
        raise DataError(f"The sample time dt must be a positive, finite number; got {dt!r}.")
    return float(dt)


def control_labels(
    output_names: Sequence[str], input_names: Sequence[str]
) -> tuple[list[str], list[str], list[str]]:
    """Names for outputs, inputs and noises that python-control accepts, all different.

    It refuses a dot, reads a leading minus as a sign, and draws dollar signs as mathtext.
    """
    outputs = len(output_names)
    inputs = len(input_names)
    noises = ["e"] if outputs == 1 else [f"e_{name}" for name in output_names]
    labels: list[str] = []
    for name in (*output_names, *input_names, *noises):
        label = re.sub(r"[.$]|^-", "_", name)
        while label in labels:
            label += "_"
        labels.append(label)
    return labels[:outputs], labels[outputs : outputs + inputs], labels[outputs + inputs :]
