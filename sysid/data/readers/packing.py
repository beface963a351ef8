"""Unpack compressed files, but measure them first."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from sysid.data.limits import check_size
from sysid.errors import DataError

ZIP = b"PK\x03\x04"
CHUNK = 1 << 20  # bytes unpacked at a time

_PIECE = 1 << 16  # packed bytes that are taken at a time
_GZIP = b"\x1f\x8b"
_DEFLATE_RATIO = 1032  # the best that gzip can do
_STREAMS: dict[bytes, Callable[[bytes], Iterator[bytes]]] = {
    _GZIP: lambda raw: _chunks(gzip.GzipFile(fileobj=io.BytesIO(raw))),
    rb"BZh[1-9]1AY&SY": lambda raw: _of_all_streams(raw, bz2.BZ2Decompressor),
    rb"\xfd7zXZ\x00": lambda raw: _of_all_streams(raw, lzma.LZMADecompressor),
}


def unpacked(raw: bytes) -> bytes:
    """The content of a gzip, bzip2, xz or zip file. Any other file, or a workbook, as it is."""
    packed = len(raw)
    try:
        for signature, chunks in _STREAMS.items():
            if re.match(signature, raw):
                _check_trailer(raw)
                measure(chunks(raw), packed)
                raw = b"".join(chunks(raw))
                break
        if raw.startswith(ZIP):
            raw = _unzipped(raw, packed)
        # What was unpacked may be a workbook, which is a zip file too.
        if raw.startswith(ZIP) and len(raw) != packed:
            _measured_archive(raw, packed)
    except (BadZipFile, EOFError, OSError, RuntimeError, lzma.LZMAError, zlib.error) as error:
        raise DataError(
            "The file is damaged or not .xlsx, .zip, .gz, .bz2 or .xz, or it has a password. "
            "Copy or export it again."
        ) from error
    return raw


def measure(chunks: Iterable[bytes], packed: int) -> None:
    """Run through unpacked data without keeping it, and stop at the limit."""
    total = 0
    for chunk in chunks:
        total += len(chunk)
        check_size(total, packed)


def _chunks(stream: Any) -> Iterator[bytes]:
    with stream:
        while chunk := stream.read(CHUNK):
            yield chunk


def _of_all_streams(raw: bytes, unpacker: Callable[[], Any]) -> Iterator[bytes]:
    """The chunks of each stream in a file. Python's own files end at padding, or at damage."""
    source, pending = io.BytesIO(raw), b""
    while pending or (pending := source.read(_PIECE)):
        if not (pending := pending.lstrip(b"\0")):
            continue
        stream = unpacker()
        while not stream.eof:
            if stream.needs_input and not (pending := pending or source.read(_PIECE)):
                raise EOFError
            yield stream.decompress(pending, CHUNK)
            pending = b""
        pending = stream.unused_data


def _check_trailer(raw: bytes) -> None:
    """A gzip file ends with its size, which may understate it but saves unpacking most."""
    declared = int.from_bytes(raw[-4:], "little")
    if raw.startswith(_GZIP) and declared <= _DEFLATE_RATIO * len(raw):
        try:
            check_size(declared, len(raw))
        except DataError as error:
            raise DataError(f"{error} A gzip file that was cut short can look so too.") from None


def _unzipped(raw: bytes, packed: int) -> bytes:
    archive = _measured_archive(raw, packed)
    if "[Content_Types].xml" in archive.namelist():
        return raw
    files = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
    if len(files) != 1:
        raise DataError(
            f"The archive holds {len(files)} files and is not .xlsx. Unpack the one to read, "
            "or save a spreadsheet as .xlsx or CSV."
        )
    return b"".join(_chunks(archive.open(files[0])))


def _measured_archive(raw: bytes, packed: int) -> ZipFile:
    archive = ZipFile(io.BytesIO(raw))
    members = archive.infolist()
    check_size(sum(member.file_size for member in members), packed)
    # Python cannot unpack the other methods a chunk at a time.
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
        raise DataError("The archive is not packed by the usual method, deflate. Unpack it first.")
    measure((chunk for member in members for chunk in _chunks(archive.open(member))), packed)
    return archive
