"""How large a file and a record may be, so that a mistake cannot fill the memory."""

from sysid.errors import DataError

MAX_SAMPLES = 100_000_000  # of one signal, which then takes 800 MB
MAX_BYTES = 2_000_000_000  # of a file, unpacked; parsing it takes several times as much
MAX_EXPANSION = 100  # measured signals pack to a tenth or so of their size
ANY_EXPANSION_BELOW = 500_000_000  # bytes; signals that mostly rest pack much better
MAX_CELLS = 50_000_000  # of a worksheet; as many filled ones take about MAX_BYTES


def check_size(unpacked: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that holds too many when unpacked."""
    if unpacked > MAX_BYTES:
        raise DataError(
            f"The file holds more than the limit of {MAX_BYTES:,} bytes of data. "
            "Export fewer columns or a shorter stretch of time."
        )
    if unpacked > max(MAX_EXPANSION * packed, ANY_EXPANSION_BELOW):
        raise DataError(
            f"The file unpacks from {packed:,} bytes to more than {ANY_EXPANSION_BELOW:,}, past "
            f"the limit of {MAX_EXPANSION} times its size. If it is sound, save it uncompressed."
        )


def check_rows(rows: int) -> None:
    """Refuse a table that is longer than a record may be."""
    if rows > MAX_SAMPLES:
        raise DataError(
            f"There are {rows:,} rows, past the limit of {MAX_SAMPLES:,}. "
            "Export a shorter stretch of time."
        )
