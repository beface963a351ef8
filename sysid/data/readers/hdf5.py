"""MATLAB files of version 7.3, which are HDF5, as the values that SciPy gives for older ones."""

import io
import math
from typing import Any

import numpy as np

from sysid.data.limits import check_size
from sysid.errors import DataError

_NOT_ARRAYS = ("MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode")


def load(raw: bytes, packed: int) -> dict[str, Any]:
    """The variables, with structs as dictionaries and arrays of structs as lists."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            'Reading MATLAB 7.3 needs h5py: pip install "h5py>=3.10". Or save the file with -v7.'
        ) from error
    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            sizes: list[int] = []
            file.visititems(lambda _, node: sizes.append(_declared_size(node)))
            check_size(sum(sizes), packed)
            return dict(_value(file, set()))
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DataError("The file is damaged. Save it with -v7 or -v7.3 again.") from error


def _declared_size(node: Any) -> int:
    if not getattr(node, "shape", None):
        return 0
    return int(max(math.prod(node.shape), math.prod(node.chunks or ())) * node.dtype.itemsize)


def _value(node: Any, seen: set[Any]) -> Any:
    """What a group or data set holds. Each is read once, so that the measured size holds."""
    import h5py

    if node.id in seen or any(mark in node.attrs for mark in _NOT_ARRAYS):
        return None
    seen.add(node.id)
    if isinstance(node, h5py.Group):
        return _struct(node, seen)
    if not node.shape or node.external or node.is_virtual:
        return None
    array = node[()].T  # MATLAB stores columns first
    if h5py.check_ref_dtype(node.dtype):
        return [_value(node.file[ref], seen) if ref else None for ref in array.ravel("F")]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return array.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    return np.squeeze(array)


def _struct(group: Any, seen: set[Any]) -> Any:
    import h5py

    # Other links could lead out of the file, and "#refs#" is reached through references.
    own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    fields = {name: _value(group[name], seen) for name in own if not name.startswith("#")}
    # An array of structs is stored field by field, as lists that have no class of their own.
    spread = (
        isinstance(value, list) and "MATLAB_class" not in group[name].attrs
        for name, value in fields.items()
    )
    if fields and group.name != "/" and all(spread):
        return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    return fields
