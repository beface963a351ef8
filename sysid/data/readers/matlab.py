"""Variables of MATLAB files."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.limits import check_size
from sysid.data.readers import hdf5
from sysid.data.readers.packing import CHUNK, measure
from sysid.data.readers.table import Table
from sysid.errors import DataError

_HEADER = 128  # bytes, which end with the version and the byte order
_HDF5_VERSION = (b"\x00\x02IM", b"\x02\x00MI")
_COMPRESSED = 15  # the type of such an element
_TAG = 8  # bytes: an element's type and size
_LABEL_FIELDS, _VALUE_FIELDS = ("label", "name"), ("values", "data")
# Where Simulink and dSPACE keep the signals, and the time that goes with them.
_CLOCKS = {"signals": "time", "Y": "X.Data"}


class _Variable(NamedTuple):
    path: str
    array: Array
    label: str
    clock: str  # the path at which its time would be


def variables(raw: bytes, packed: int) -> Table:
    """The signals of a MATLAB file as columns, named as in MATLAB and by their labels."""
    import pandas as pd

    is_hdf5 = raw[:_HEADER].endswith(_HDF5_VERSION)
    content = hdf5.load(raw, packed) if is_hdf5 else _load(raw, packed)
    found = [x for name, value in content.items() for x in _walk(value, name, "", "")]
    if not found:
        raise DataError("There are no numeric vectors. Save tables and objects as plain arrays.")
    paths = {variable.path for variable in found}
    names: list[str] = []
    columns, places = [], {}
    for path, array, *_ in found:
        signals = np.atleast_2d(array.T if array.shape[0] >= array.shape[-1] else array)
        places[path] = list(range(len(names), len(names) + len(signals)))
        names += _column_names(path, len(signals), paths)
        columns += [pd.Series(x, index=range(1, len(x) + 1), copy=False) for x in signals]
    timed = [x for x in found if x.clock in places]
    clocks = {i: places[x.clock][0] for x in timed for i in places[x.path]}
    labels = [(x.label, places[x.path]) for x in found if x.label]
    labels += [("time", [clock]) for clock in sorted(set(clocks.values()))]
    aliases = [(path, place) for path, place in places.items() if len(place) > 1]
    aliases += [(label, place) for label, place in labels if label not in paths]
    return Table(names, columns, aliases=aliases, clocks=clocks)


def _column_names(path: str, count: int, taken: set[str]) -> list[str]:
    """The columns of ``z`` are ``z1, z2``, or ``z(:,1), z(:,2)`` if those are variables."""
    if count == 1:
        return [path]
    short = [f"{path}{k + 1}" for k in range(count)]
    return short if taken.isdisjoint(short) else [f"{path}(:,{k + 1})" for k in range(count)]


def _walk(value: Any, path: str, label: str, clock: str) -> Iterator[_Variable]:
    if isinstance(value, dict):
        texts = {name.lower(): x.strip() for name, x in value.items() if isinstance(x, str)}
        own = next(filter(None, map(texts.get, _LABEL_FIELDS)), "")
        for name, x in value.items():
            is_struct = isinstance(x, dict | list)
            beside = f"{path}.{_CLOCKS[name]}" if is_struct and name in _CLOCKS else clock
            yield from _walk(x, f"{path}.{name}", own * (name.lower() in _VALUE_FIELDS), beside)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        for k, x in enumerate(value if isinstance(value, list) else value.ravel("F"), 1):
            index = f"({k})" if isinstance(x, dict) else f"{{{k}}}"
            yield from _walk(x, path + index, "", clock)
    elif _is_signal(value) and not path.startswith("__"):
        native = value.astype(value.dtype.newbyteorder("="), copy=False)
        yield _Variable(path, native, label, clock)


def _is_signal(value: Any) -> bool:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return numeric and value.ndim in (1, 2) and value.size > 1


def _load(raw: bytes, packed: int) -> dict[str, Any]:
    from scipy.io.matlab import MatReadError, loadmat

    try:
        order = "<" if raw[:_HEADER].endswith(b"IM") else ">"
        elements = list(_compressed_elements(raw, order))
        tags = (zlib.decompressobj().decompress(x[:CHUNK], _TAG) for x in elements)
        check_size(sum(struct.unpack(f"{order}2I", tag)[1] for tag in tags), packed)
        measure((chunk for element in elements for chunk in _inflated(element)), packed)
        return dict(loadmat(io.BytesIO(raw), simplify_cells=True))
    except DataError:
        raise
    except (
        MatReadError,
        OSError,
        ValueError,
        TypeError,
        IndexError,
        struct.error,
        zlib.error,
    ) as error:
        raise DataError("The file is damaged. Save it with -v7 or -v7.3 again.") from error


def _compressed_elements(raw: bytes, order: str) -> Iterator[memoryview]:
    start = _HEADER if all(raw[:4]) else len(raw)  # version 4 has a zero there, and no packing
    while start + _TAG <= len(raw):
        kind, size = struct.unpack_from(f"{order}2I", raw, start)
        start += _TAG + size
        if kind == _COMPRESSED:
            yield memoryview(raw)[start - size : start]


def _inflated(element: memoryview) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for start in range(0, len(element), CHUNK):
        rest: bytes | memoryview = element[start : start + CHUNK]
        while rest and not stream.eof:
            yield stream.decompress(rest, CHUNK)
            rest = stream.unconsumed_tail
