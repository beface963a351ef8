"""Files as instruments and other programs write them."""

import bz2
import datetime
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from sysid import Data, DataError, DataWarning, read_data

FILES = Path(__file__).parent / "files"
_, VALVE, FLOW = np.loadtxt(FILES / "coarse_clock.csv", delimiter=",", skiprows=1).T
NAMES = {"outputs": "flow", "inputs": "valve"}
TAGS = {"outputs": "FC12.PV", "inputs": "FC12.OP"}
LVM = (FILES / "two_blocks.lvm").read_text()


def assert_plant(data, dt):
    assert_array_equal([data.y, data.u], [FLOW, VALVE])
    assert data.dt == dt


def saved(folder, content):
    path = folder / "log"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("regrid", [False, True])
@pytest.mark.parametrize(
    ("name", "options", "dt"),
    [
        ("notes.csv", NAMES, 1),
        ("notes.csv", {"outputs": 2, "inputs": 1, "dt": 0.1}, 0.1),
        ("scope.csv", {"outputs": "CH2", "inputs": "CH1"}, 1e-5),
        ("scope.csv", {"outputs": 1, "inputs": 0}, 1e-5),
        ("two_blocks.lvm", NAMES, 0.02),
        ("two_blocks.lvm", {"outputs": 2, "inputs": 1, "time": "X_Value"}, 0.02),
        ("struct_array.mat", NAMES, 0.5),
        ("struct_array.mat", {"outputs": "run.Y(2).Data", "inputs": 1, "time": "run.X.Data"}, 0.5),
        ("with_time.mat", NAMES, 0.5),
        ("with_time.mat", NAMES | {"time": "log.time"}, 0.5),
        ("with_time.mat", NAMES | {"time": "time"}, 0.5),
        ("long.csv", TAGS, 1),
        ("long.csv", TAGS | {"time": "time"}, 1),
        ("coarse_clock.csv", NAMES | {"time": "ms"}, 20),
    ],
)
def test_every_file_holds_the_same_record(name, options, dt, regrid):
    assert_plant(read_data(FILES / name, **options, regrid=regrid), dt)


def test_a_given_dt_overrides_what_the_file_states():
    assert_plant(read_data(FILES / "scope.csv", outputs=1, inputs=0, dt=10), 10)
    assert_plant(read_data(FILES / "with_time.mat", **NAMES, dt=500), 500)


def test_a_scope_that_numbers_its_rows(tmp_path):
    text = "X,CH1,Start,Increment,\nSequence,Volt,-6e-03,2e-06\n0,1.5,\n1,2.5,\n2,3.5,\n"
    data = read_data(saved(tmp_path, text), outputs="CH1")
    assert (data.y.tolist(), data.dt) == ([1.5, 2.5, 3.5], 2e-6)


@pytest.mark.parametrize(
    "text", [LVM.replace(".", ","), LVM.replace("\t", ","), LVM.replace("\n", "\r\n")], ids=range(3)
)
def test_labview_dialects(tmp_path, text):
    assert_plant(read_data(saved(tmp_path, text), **NAMES), 0.02)


def test_labview_blocks(tmp_path):
    one = read_data(saved(tmp_path, LVM[: LVM.rindex("Channels")]), outputs=2)
    assert (one.y.tolist(), one.dt, one.output_names) == (FLOW[:120].tolist(), 0.02, ("Flow",))
    with pytest.warns(DataWarning, match="30 missing row.* Row 140"):
        paused = read_data(saved(tmp_path, LVM.replace("2.4\t2.4", "3\t3")), **NAMES)
    assert_array_equal(paused.y, [*FLOW[:120], *[np.nan] * 30, *FLOW[120:]])
    with pytest.warns(DataWarning, match="starts again .* row 140"):
        assert_plant(read_data(saved(tmp_path, LVM.replace("2.4\t2.4", "0\t0")), **NAMES), 0.02)
    with pytest.raises(DataError, match="channels change in row 139"):
        read_data(saved(tmp_path, LVM.replace("Valve", "Pump", 1)), **NAMES)


def test_long_exports_in_any_order_and_among_other_columns():
    long = pd.read_csv(FILES / "long.csv").assign(quality=192, unit="%")
    status = long[::2].assign(tag="FC12.MODE", value="AUTO")
    by_tag = pd.concat([long, status]).sort_values("tag", kind="stable")
    assert_plant(Data.from_frame(by_tag, **TAGS, time="time"), 1)
    assert_plant(Data.from_frame(long.set_index(["time", "tag"]), **TAGS, time="time"), 1)
    numbered = long.assign(tag=np.tile([7, 8], 240))
    assert_plant(Data.from_frame(numbered, outputs="8", inputs="7", time="time"), 1)
    with pytest.raises(DataError, match="Name that column 'value'"):
        Data.from_frame(long.rename(columns={"value": "x"}).assign(limit=9), **TAGS, time="time")
    with pytest.raises(DataError, match=r"The tags are 'FC12\.OP', 'FC12\.PV'"):
        read_data(FILES / "long.csv", outputs="FC13.PV", time="time")


def test_a_bad_first_value_of_a_long_export_is_not_taken_for_the_header(tmp_path):
    text = (FILES / "long.csv").read_text().replace("40.0", "about 40", 1)
    with pytest.raises(DataError, match=r"Row 2 .* 'about 40'"):
        read_data(saved(tmp_path, text), **TAGS, time="time")


def test_a_matrix_beside_a_variable_with_the_name_of_its_column(tmp_path):
    path, u = tmp_path / "log.mat", np.arange(8).reshape(4, 2)
    savemat(path, {"y": [1, 2, 3, 4], "u": u, "u1": [5, 6, 7, 8]})
    assert_array_equal(read_data(path, outputs="y", inputs="u").u, u.T)
    assert_array_equal(read_data(path, outputs="u1", inputs="u(:,1)").y, [5, 6, 7, 8])


def test_signals_on_different_time_bases_are_not_paired(tmp_path):
    def logged(label, time):
        return {"time": time, "signals": {"values": [1, 2, 3], "label": label}}

    savemat(tmp_path / "a.mat", {"a": logged("flow", [0, 1, 2]), "b": logged("valve", [0, 2, 4])})
    assert read_data(tmp_path / "a.mat", outputs="valve").dt == 2
    with pytest.raises(DataError, match="different times"):
        read_data(tmp_path / "a.mat", **NAMES)


def test_matlab_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "log.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, values, kind="double"):
            file.create_dataset(name, data=np.atleast_2d(values), compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        store("z", [FLOW, VALVE])
        store("log/time", np.arange(240) / 2)
        values = [store("#refs#/a", VALVE), store("#refs#/b", FLOW)]
        labels = [
            store(f"#refs#/{x}", np.uint16([[ord(c)] for c in x]), "char")
            for x in ("valve", "flow")
        ]
        for name, refs in (("values", values), ("label", labels)):
            file.create_dataset(f"log/signals/{name}", data=[refs], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_plant(read_data(path, **NAMES), 0.5)
    assert_plant(read_data(path, outputs="z1", inputs="z2"), 1)
    with pytest.raises(DataError, match="damaged"):
        read_data(saved(tmp_path, path.read_bytes()[:2000]), **NAMES)


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    path, index = tmp_path / "log.parquet", pd.date_range("2024-01-01", periods=240, freq="2s")
    pd.DataFrame({"note": "ok", "valve": VALVE, "flow": FLOW}, index).to_parquet(path)
    assert_plant(read_data(path, **NAMES), 2)
    assert_plant(read_data(path, outputs=2, inputs=1), 2)
    pd.read_csv(FILES / "long.csv").to_parquet(path)
    assert_plant(read_data(path, **TAGS, time="time"), 1)
    with pytest.raises(DataError, match="damaged"):
        read_data(saved(tmp_path, path.read_bytes()[:-20]), **NAMES)


@pytest.mark.parametrize(
    ("package", "content"),
    [("pyarrow", b"PAR1\0"), ("h5py", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")],
    ids=["parquet", "matlab"],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, package, content):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f'pip install "{package}'):
        read_data(saved(tmp_path, content), **NAMES)


@pytest.mark.parametrize("method", [gzip, bz2, lzma], ids=lambda method: method.__name__)
def test_compressed_files(tmp_path, method):
    packed = method.compress((FILES / "notes.csv").read_bytes())
    assert_plant(read_data(saved(tmp_path, packed), **NAMES), 1)
    with pytest.raises(DataError, match=r"damaged|cut short"):
        read_data(saved(tmp_path, packed[:-30]), **NAMES)


def test_zip_archives(tmp_path):
    for count, name in enumerate(["with_time.mat", "notes.csv"], 1):
        with zipfile.ZipFile(tmp_path / "log.zip", "a", zipfile.ZIP_DEFLATED) as archive:
            archive.write(FILES / name, name)
        if count == 1:
            assert_plant(read_data(tmp_path / "log.zip", **NAMES), 0.5)
    with pytest.raises(DataError, match="holds 2 files"):
        read_data(tmp_path / "log.zip", **NAMES)


def workbook(folder, *rows):
    book = openpyxl.Workbook()
    for row in (["t", "y"], *rows):
        book.active.append(row)
    book.active["B3"].number_format = "0.0"  # an empty cell with a format is stored too
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "Row 4 .*#DIV/0!.* 1 such"), ("=A4", "1 such.* Formulas")]
)
def test_cells_of_a_workbook_that_lack_a_value(tmp_path, cell, message):
    path = workbook(tmp_path, [0, 1], [1, None], [2, cell], [3, 4])
    with pytest.warns(DataWarning, match=message):
        assert_array_equal(read_data(path, outputs="y", time="t").y, [1, np.nan, np.nan, 4])


def test_a_column_of_formulas_that_were_never_calculated(tmp_path):
    with pytest.raises(DataError, match="open the workbook and save it again"):
        read_data(workbook(tmp_path, [0, "=A2"], [1, "=A3"], [2, "=A4"]), outputs="y")


@pytest.mark.parametrize("styles", [["[h]:mm:ss"] * 2, ["h:mm:ss"] * 2, ["h:mm", "[h]:mm:ss"]])
def test_elapsed_time_past_a_day(tmp_path, styles):
    path = workbook(tmp_path, *([datetime.timedelta(hours=k), k] for k in range(60)))
    book = openpyxl.load_workbook(path)
    for k, cell in enumerate(book.active["A"][1:]):
        cell.number_format = styles[k >= 24]
    book.save(path)
    data = read_data(path, outputs="y", time="t")
    assert (data.y.tolist(), data.dt) == (list(range(60)), 3600)


def test_a_compressed_mat_file(tmp_path):
    y = np.arange(50_000) % 7.0
    savemat(tmp_path / "log.mat", {"y": y, "u": -y}, do_compression=True)
    np.testing.assert_array_equal(read_data(tmp_path / "log.mat", outputs="y").y, y)
