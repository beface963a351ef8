"""Files past the limits are refused before they fill the memory. The limits are scaled down."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from sysid import DataError, read_data
from sysid.data import limits

ROWS = 4_000_000
TEXT = b"y,u\n" + b"1.5,2.5\n" * ROWS


def zipped(path, name):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, TEXT)


def parquet(path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"y": np.ones(ROWS)}).to_parquet(path)


def hdf5(path):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", (1, ROWS), float, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "gzip in parts": lambda path: path.write_bytes(gzip.compress(TEXT[:100_000]) * 320),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT[:100_000]) * 320),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT, preset=0)),
    "zip": lambda path: zipped(path, "log.csv"),
    "xlsx": lambda path: zipped(path, "[Content_Types].xml"),
    "mat": lambda path: savemat(str(path), {"y": np.ones(ROWS)}, False, do_compression=True),
    "parquet": parquet,
    "mat 7.3": hdf5,
}


@pytest.mark.parametrize("limit", ["MAX_BYTES", "ANY_EXPANSION_BELOW"])
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_small_file_cannot_fill_the_memory(tmp_path, monkeypatch, write, limit):
    write(tmp_path / "log")
    monkeypatch.setattr(limits, limit, 1_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="limit"):
            read_data(tmp_path / "log", outputs="y")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(TEXT) / 4


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 99), ("MAX_SAMPLES", 49)])
def test_plain_files_at_and_past_a_limit(tmp_path, monkeypatch, limit, value):
    (tmp_path / "log").write_bytes(b"1\n" * 50)
    monkeypatch.setattr(limits, limit, value + 1)
    assert len(read_data(tmp_path / "log", outputs=0)) == 50
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(DataError, match=f"limit of {value}"):
        read_data(tmp_path / "log", outputs=0)


def test_an_ordinary_compressed_file_is_not_held_to_the_limit_of_small_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ANY_EXPANSION_BELOW", 1000)
    np.savetxt(tmp_path / "log.gz", np.random.default_rng(0).normal(size=5000))
    assert len(read_data(tmp_path / "log.gz", outputs=0)) == 5000


def test_rows_are_not_padded_without_bound(tmp_path):
    (tmp_path / "log").write_text("y" + ",x" * 5000 + "\n" + "1,2\n" * 20_000)
    with pytest.raises(DataError, match="limit of 50,000,000 cells"):
        read_data(tmp_path / "log", outputs="y")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active["XFD5000"] = 1, 2, 3
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(DataError, match="stray cells"):
        read_data(tmp_path / "log.xlsx", outputs=0)
