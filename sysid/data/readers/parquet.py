"""Columns of Parquet files."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sysid.data.limits import check_rows, check_size
from sysid.data.readers.names import Key, matches
from sysid.data.readers.objects import frame_table
from sysid.data.readers.table import Table
from sysid.errors import DataError

SIGNATURE = b"PAR1"

_FLOAT = 8  # bytes
_SUFFIXES = ".parquet", ".parq", ".pq"
_LONGEST_NUMBER = 20  # digits


def columns(raw: bytes, keys: list[Key], packed: int) -> Table:
    """The table in a Parquet file: the columns that `keys` name, if they do, or else all."""
    return _joined({io.BytesIO(raw): {}}, keys, packed)


def folder(path: Path, keys: list[Key], timed: bool) -> Table:
    """The table in the parts below a folder. Folders such as ``tag=PV`` are columns too."""
    found = (x.relative_to(path) for x in path.rglob("*") if x.suffix in _SUFFIXES and x.is_file())
    parts = sorted((x for x in found if not any(n[0] in "._" for n in x.parts)), key=_numbered)
    if not parts:
        raise DataError("This folder holds no Parquet parts. Give the path of one file.")
    labels = {
        path / x: dict(re.findall(r"([^/=]+)=([^/]*)/", unquote(x.as_posix()))) for x in parts
    }
    return _joined(labels, keys, sum(x.stat().st_size for x in labels), timed)


def _numbered(path: Path) -> str:
    """A key that sorts part 2 before part 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_LONGEST_NUMBER), path.as_posix())


def _joined(
    parts: Mapping[Any, dict[str, str]], keys: list[Key], packed: int, timed: bool = False
) -> Table:
    import pandas as pd

    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile, read_metadata
    except ImportError as error:
        raise ImportError(
            f'Reading Parquet needs pyarrow: pip install "pyarrow>=14" ({error}).'
        ) from error
    try:
        heads = [read_metadata(x) for x in parts]
        schemas = [x.schema.to_arrow_schema() for x in heads]
        if any(x.names != schemas[0].names for x in schemas):
            raise DataError("The parts have different columns. Read each kind on its own.")
        names = _needed(schemas[0], keys)
        check_rows(sum(x.num_rows for x in heads))
        check_size(sum(_declared_size(x, names) for x in heads), packed)
        frames = []
        for (part, labels), head in zip(parts.items(), heads, strict=True):
            with ParquetFile(part, read_dictionary=_shared_texts(head)) as file:
                frames.append(file.read(names).to_pandas().assign(**labels))
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise DataError("The file is damaged or not Parquet. Export it again.") from error
    frames = _in_order(
        [x for x in frames if len(x)] or frames, keys[-1] if timed and keys else None
    )
    is_numbered = isinstance(frames[0].index, pd.RangeIndex) and len(frames) > 1
    return frame_table(pd.concat(frames, ignore_index=is_numbered), keys)


def _in_order(frames: list[Any], time: Key | None) -> list[Any]:
    """The parts by their first stamps, as their names may be random. Text is left as it is."""
    names = [*map(str, frames[0].columns)]
    found = matches(time, names) if isinstance(time, str) else []
    stamps = [x.iloc[:, found[0]].array if found else x.index.array for x in frames]
    kinds = "iufmM" if found else "mM"
    if len(frames) == 1 or any(x.dtype.kind not in kinds or not len(x) for x in stamps):
        return frames
    return [frames[k] for k in sorted(range(len(frames)), key=lambda k: stamps[k][0])]


def _shared_texts(metadata: Any) -> list[str]:
    """The columns whose texts can be unpacked once for all the rows that share them."""
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    return [
        column.path
        for i, column in enumerate(metadata.schema)
        if column.physical_type == "BYTE_ARRAY"
        and not any("DELTA" in x for group in groups for x in group.column(i).encodings)
    ]


def _needed(schema: Any, keys: list[Key]) -> list[str]:
    found = [matches(key, schema.names) if isinstance(key, str) else [] for key in keys]
    if not all(len(positions) == 1 for positions in found):
        return list(schema.names)
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for i, name in enumerate(schema.names) if [i] in found or name in index]


def _declared_size(metadata: Any, names: list[str]) -> int:
    """The bytes that these columns take in memory, where a run of equal values is spelled out."""
    size = 0
    for i in range(metadata.num_columns):
        column = metadata.schema.column(i)
        if column.path in names or column.path.split(".")[0] in names:
            for group in range(metadata.num_row_groups):
                part = metadata.row_group(group).column(i)
                spelled_out = part.num_values * max(_FLOAT, column.length)
                size += max(part.total_uncompressed_size, spelled_out)
    return size
