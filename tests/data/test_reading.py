import datetime
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from sysid import DataError, DataWarning
from sysid.data import read_data

COLUMNS = {"outputs": "T1", "inputs": "Q1", "time": "Time"}
HEADER, BODY = "Time,T1,Q1\n", "0,20.5,0\n0.5,1021.25,50\n1,22,-3.5\n"
CLEAN = HEADER + BODY
T, Y, U = [0, 0.5, 1], [20.5, 1021.25, 22], [0, 50, -3.5]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LAYOUTS = {
    "clean": CLEAN,
    "windows": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1021", "1.021"),
    "thousands commas": CLEAN.replace("1021.25", '"1,021.25"'),
    "typography": GERMAN.replace("1021", "1\u00a0021").replace("-", "−"),
    "a mark for each column": GERMAN.replace("\n0,5", "\n0.5"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks and decimal commas": GERMAN.replace(";", " "),
    "blanks and units": "Time (s) T1 [°C] Q1 (%)\n" + BODY.replace(",", " "),
    "padded": CLEAN.replace(",", " ,\t"),
    "bars": CLEAN.replace(",", " | "),
    "declared separator": "sep=;\n" + GERMAN,
    "case and blanks in names": " TIME , t1,q1 \n" + BODY,
    "title": "Step test 5, rig B\n,,\nInterval,0.5\n1000,3,1\n" + CLEAN,
    "commented header": "# Rig B\n# Time T1 Q1\n" + BODY.replace(",", " "),
    "commas over blanks": "# " + HEADER + BODY.replace(",", " "),
    "blanks over tabs": "Time T1 Q1\n" + BODY.replace(",", "\t"),
    "groups and units": ",Rig,\n" + HEADER + "s,m3/h,1\n\n" + BODY,
    "wrapped names": 'Time,"T1\n(°C)",Q1\n' + BODY,
    "comments and empty rows": CLEAN.replace("\n1,", "\n\n# valve 2, open\n,,\n1,") + ",,\nEnd\n",
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "remarks": 'Time,Note,T1,Q1\n0,"a, b",20.5,0\n0.5,,1021.25,50,hot\n1,"c\nd",22,-3.5\n',
    "brackets for a minus": CLEAN.replace("-3.5", "(3.5)"),
    "a trailing minus": GERMAN.replace("-3,5", "3,5-"),
    "numbered columns": HEADER + "(1),(2),(3)\n" + BODY,
    "units in brackets": HEADER + "(s),(K),(1)\n" + BODY,
    "labels like comments": "Lot," + HEADER + "".join(f"#A,{x}\n" for x in BODY.split()),
    "comments, labels and quotes": "Lot,Time,T1,Q1,Note\n#A,0,20.5,0,\n"
    '# a 3" pipe\n#B,0.5,1021.25,50,"a\n% ""b""\n# c"\n// d\nC,1,22,-3.5,\n# end\n',
    "blanks in stamps": "Time T1 Q1\n"
    + "".join(f"2024-03-01 10:00:0{t:.1f} {y} {u}\n" for t, y, u in zip(T, Y, U, strict=True)),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **(options if "outputs" in options else COLUMNS | options))

    return write_and_read


def assert_clean(data, names=("T1", "Q1")):
    assert (data.y.tolist(), data.u.tolist(), data.dt) == (Y, U, 0.5)
    assert data.output_names + data.input_names == names


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_clean_record(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("", ("y", "u")),
        ("Rig B\n# 1,2,3\n", ("y", "u")),
        (HEADER, ("T1", "Q1")),
        ("Rig B\n,Plant,Plant\n" + HEADER + "s,K,W\n", ("T1", "Q1")),
    ],
)
def test_columns_by_position(read, above, names):
    assert_clean(read(above + BODY, outputs=1, inputs=2, time=0), names)


@pytest.mark.parametrize(
    ("name", "page"), [("Température", "cp1252"), ("Темп", "cp1251"), ("温度", "cp932")]
)
def test_the_names_asked_for_reveal_the_code_page(read, name, page):
    content = CLEAN.replace("T1", name).encode(page)
    assert_clean(read(content, **COLUMNS | {"outputs": name}), (name, "Q1"))


def test_date_and_clock_in_two_columns(read):
    content = "Date;Clock;T1\n31.01.2024;23:59:50;1\n01.02.2024;00:00:00;2\n"
    assert read(content, outputs="T1", time=["Date", "Clock"]).dt == 10


@pytest.mark.parametrize(
    ("content", "options", "y"),
    [
        ("T1\n20,5\n21,25\n", {}, [20.5, 21.25]),
        ("20,5\n21\n", {}, [20.5, 21]),
        ("20,5\n21,25\n", {}, [20, 21]),
        ("20,5\n21,25\n", {"decimal": ","}, [20.5, 21.25]),
        ("1,234;0\n2,500;1\n", {}, [1.234, 2.5]),
        ("1,234\t0\n2,500\t1\n", {"decimal": ","}, [1.234, 2.5]),
        ("1,234\t0\n2,500\t1\n", {"decimal": "."}, [1234, 2500]),
        ("1.234;0,5\n987;1\n", {}, [1234, 987]),
        ('a,b\n"(1,234.5)",1\n2-,1\n(.5),1\n', {}, [-1234.5, -2, -0.5]),
        ("a,b\nON,1\noff,2\n", {}, [1, 0]),
        ("a,b\n,1\nNaN,NaN\n3,3\n\n4,4\nn/a,5\n", {}, [np.nan, np.nan, 3, 4, np.nan]),
        ("a,b\n1,1\n2,2\n3\n4\n", {}, [1, 2, 3, 4]),
    ],
)
def test_values(read, content, options, y):
    assert_array_equal(read(content, outputs=0, **options).y, y)


@pytest.mark.parametrize(
    ("content", "y", "message"),
    [
        ("T1,Q1\n#DIV/0!,0\n2,1\nBad,1\n", [np.nan, 2, np.nan], "Row 2 of column 'T1' .* 2 such"),
        ("T1,Q1\n1,0\n,\n3,1\n", [1, np.nan, 3], "empty row.* first at row 3"),
        ("Tag,T1\nA,1\nB,2\nTotal,3\n", [1, 2], "Row 4 is not a row of data"),
        ("T1,Q1\n11,0\n12,1\n1", [11, 12], "Row 4 is not a row of data"),
    ],
)
def test_what_is_not_taken_as_written_is_reported(read, content, y, message):
    with pytest.warns(DataWarning, match=message):
        assert_array_equal(read(content, outputs="T1").y, y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)), "Export it again as CSV"),
        (b"PK\x03\x04 cut", "damaged or not .xlsx"),
        (b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM-cut-short", "Save it with -v7"),
        (BODY, "choose them by position"),
        (CLEAN.replace("T1", "T2"), "no column 'T1'. The columns are 0: 'Time', 1: 'T2', 2: 'Q1'"),
        ("Rig\n\n" + CLEAN.replace("20.5", "ca 20"), "log.csv: Row 4 of column 'T1' holds 'ca 20'"),
        (HEADER + "start,1,1\n" + BODY, "Row 2 of column 'Time' holds 'start'"),
        (CLEAN.replace("22", "inf"), "Row 4 of column 'T1' .* infinite"),
        (CLEAN.replace("1021", "1,021"), "Row 3 has more values"),
        (CLEAN.replace(",50", ',"50') + "1.5,1,1\n" * 600, "quote opens in row 3"),
        (CLEAN.replace(",1021.25", "").replace(",", " "), "Row 3 has 2 of 3 values"),
        ("Time\tT1\tQ1\n0\t1,234\t0\n1\t2,500\t1\n", 'Row 2 of column .T1.* decimal=","'),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_errors_name_the_cause_and_the_place(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_rows_far_down_are_read_like_the_first(read):
    rows = [f"{k};{k % 7};1" for k in range(2000)] + ["2000;2,5;1"]
    assert_array_equal(read("\n".join(["Time;T1;Q1", *rows])).y, [*np.arange(2000) % 7, 2.5])


def test_worksheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on T1"])
    start = datetime.datetime(2024, 3, 1)
    stamps = [start + datetime.timedelta(seconds=t) for t in T]
    sheet = book.create_sheet("Run 1")
    for row in (["Rig B"], [], ["Time", "T1", "Q1"], *zip(stamps, Y, U, strict=True)):
        sheet.append(row)
    book.save(path)
    assert_clean(read_data(path, **COLUMNS))
    second = book.copy_worksheet(sheet)
    second["B4"], second["C4"], second["C6"] = 1.234, "0,5", "1,5"
    book.save(path)
    with pytest.raises(DataError, match="choose one with sheet="):
        read_data(path, **COLUMNS)
    with pytest.raises(DataError, match=r"no sheet 'Run 9'.*'Run 1'"):
        read_data(path, **COLUMNS, sheet="Run 9")
    assert_clean(read_data(path, **COLUMNS, sheet="run 1"))
    data = read_data(path, **COLUMNS, sheet=2)
    assert (data.y[0], data.u[0]) == (1.234, 0.5)


def test_matlab_vectors_matrices_and_structs(tmp_path):
    path = tmp_path / "log.mat"
    both = np.column_stack([Y, U])
    savemat(path, {"Time": T, "T1": both[:, :1], "Q1": U, "z": both, "rig": {"y": Y}, "w": [1, 2]})
    assert_clean(read_data(path, **COLUMNS))
    assert_clean(read_data(path, outputs="rig.y", inputs="z2", dt=0.5), ("rig.y", "z2"))
    assert_array_equal(read_data(path, outputs="z").y, [Y, U])
    with pytest.raises(DataError, match="'w' has 2 samples and 'T1' has 3"):
        read_data(path, outputs="T1", inputs="w")


@pytest.mark.parametrize(
    ("name", "options", "positions", "dt"),
    [
        ("gas_furnace.csv", {"outputs": "CO2", "inputs": "InputGasRate", "dt": 9}, [1, 0], 9),
        ("dryer.dat", {"outputs": 1, "inputs": 0, "dt": 0.08}, [1, 0], 0.08),
        ("LakeHuron.csv", {"outputs": "value", "time": "time"}, [2], 1),
        ("sunspots.csv", {"outputs": "SUNACTIVITY", "time": "YEAR"}, [1], 1),
        ("tclab_mimo_3s.txt", {"outputs": [3, 4], "inputs": "Heater 2", "time": 0}, [3, 4, 2], 3),
    ],
)
def test_measured_records(records, name, options, positions, dt):
    data = read_data(records / name, **options)
    layout = {} if name == "dryer.dat" else {"delimiter": ",", "skiprows": 1}
    expected = np.loadtxt(records / name, usecols=positions, ndmin=2, **layout).T
    assert_allclose(np.vstack([data.y] if data.u is None else [data.y, data.u]), expected, 1e-14)
    assert data.dt == pytest.approx(dt, rel=2e-3)


def test_a_step_test_keeps_the_sample_before_the_step(records):
    with pytest.warns(DataWarning, match="repeat a stamp"):
        data = read_data(records / "tclab_step-test-data.csv", **COLUMNS)
    assert (len(data), data.dt) == (801, 1)
    assert data.u[0] < data.u[1] == data.u[-1]


def test_pandas_is_imported_on_first_use(request):
    check = "import sys, sysid.data; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, cwd=request.config.rootpath)
