"""Variables of MATLAB files."""

import io
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.table import Key, Table
from sysid.errors import DataError


def variables(raw: bytes) -> tuple[Table, dict[str, list[Key]]]:
    """The signals of a MATLAB file as columns, and the columns that each variable became."""
    import pandas as pd
    from scipy.io.matlab import MatReadError, loadmat

    try:
        content = loadmat(io.BytesIO(raw), simplify_cells=True)
    except (
        MatReadError,
        NotImplementedError,
        OSError,
        ValueError,
        TypeError,
        IndexError,
        zlib.error,
    ) as error:
        raise DataError("The file is damaged or of version 7.3. Save it with -v7.") from error
    columns = []
    matrices: dict[str, list[Key]] = {}
    for name, array in _arrays(content):
        signals = np.atleast_2d(array.T if array.shape[0] >= array.shape[-1] else array)
        suffixes = range(1, len(signals) + 1) if len(signals) > 1 else [""]
        matrices[name] = [f"{name}{suffix}" for suffix in suffixes]
        columns += [pd.Series(signal, index=range(1, len(signal) + 1)) for signal in signals]
    if not columns:
        raise DataError("There are no numeric vectors. Save tables and objects as plain arrays.")
    return Table([str(name) for names in matrices.values() for name in names], columns), matrices


def _arrays(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif _is_signal(value) and not name.startswith("__"):
            yield prefix + name, value.astype(value.dtype.newbyteorder("="))


def _is_signal(value: Any) -> bool:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return numeric and value.ndim in (1, 2) and value.size > 1


def expanded(keys: list[Key], matrices: dict[str, list[Key]]) -> list[Key]:
    """The name of a matrix stands for all of its columns."""
    return [column for key in keys for column in matrices.get(str(key), [key])]
