"""Columns of Parquet files."""

import io
from typing import Any

from sysid.data.limits import check_rows, check_size
from sysid.data.readers.names import Key, matches
from sysid.data.readers.objects import frame_table
from sysid.data.readers.table import Table
from sysid.errors import DataError

SIGNATURE = b"PAR1"

_FLOAT = 8  # bytes


def columns(raw: bytes, keys: list[Key], packed: int) -> Table:
    """The table in a Parquet file: the columns that `keys` name, if they do, or else all."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(
            f'Reading Parquet needs pyarrow: pip install "pyarrow>=14" ({error}).'
        ) from error
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        names = _needed(file.schema_arrow, keys)
        check_rows(file.metadata.num_rows)
        check_size(_declared_size(file.metadata, names), packed)
        # A text that many rows share is then unpacked once.
        texts = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts)
        frame = file.read(names).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError("The file is damaged or not Parquet. Export it again.") from error
    return frame_table(frame, keys)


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
