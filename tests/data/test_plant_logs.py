"""Logs as plants keep them: pauses, qualities, dates in digits, and files in parts."""

import bz2
import gzip
import io
import lzma

import control
import numpy as np
import pandas as pd
import pytest

import sysid
from sysid import Data, DataError, DataWarning
from tests.cases import quietly, rng


@pytest.mark.parametrize("minutes", [15, 60, 240])
@pytest.mark.parametrize(("first", "last"), [(6, 17), (8, 15), (0, 19), (1, 23)])
@pytest.mark.parametrize("days", [5, 6, 7])
def test_nights_and_weekends_are_gaps(minutes, first, last, days):
    times = pd.date_range("2024-01-01", "2024-03-01", freq=f"{minutes}min")
    frame = pd.DataFrame({"y": np.arange(len(times), dtype=float)}, times)
    kept = frame[(times.hour >= first) & (times.hour <= last) & (times.day_of_week < days)]
    data = quietly(Data.from_frame, kept, outputs="y")
    assert data.dt == 60 * minutes
    known = ~np.isnan(data.y)
    np.testing.assert_array_equal(data.y[known], kept["y"].iloc[0] + np.flatnonzero(known))


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y%m%d", 86400),
        ("%Y%m%d%H%M", 600),
        ("%Y%m%d%H%M%S", 5),
        ("%H%M%S", 2),
        ("%y%m%d%H%M", 3600),
        ("%H%M", 60),
    ],
)
def test_dates_and_clocks_in_digits(form, step):
    times = pd.date_range("2024-01-31 23:58:00", periods=90, freq=f"{step}s")
    frame = pd.DataFrame({"t": times.strftime(form).astype("int64"), "y": np.arange(90.0)})
    data = Data.from_frame(frame, outputs="y", time="t")
    assert (data.dt, len(data)) == (step, 90)


@pytest.mark.parametrize("first", [0, 10_000, 1_700_000_000])
def test_counts_of_seconds_stay_numbers(first):
    frame = pd.DataFrame({"t": first + 5 * np.arange(300), "y": np.arange(300.0)})
    assert Data.from_frame(frame, outputs="y", time="t").dt == 5


def test_the_time_level_of_an_index():
    times = pd.date_range("2024-01-01", periods=9, freq="min")
    index = pd.MultiIndex.from_product([["rig"], times], names=["unit", "when"])
    assert Data.from_frame(pd.DataFrame({"y": np.arange(9.0)}, index), outputs="y").dt == 60


def test_days_in_an_arrow_zone():
    pa = pytest.importorskip("pyarrow")
    days = pd.Series(pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin"))
    stamps = days.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin")))
    frame = pd.DataFrame({"t": stamps, "y": np.arange(60.0)})
    assert Data.from_frame(frame, outputs="y", time="t").dt == 86400


def test_regrid_says_how_much_is_gaps():
    frame = pd.DataFrame({"t": [0, 1, 2, 3, 10, 11], "y": np.arange(6.0)})
    with pytest.warns(DataWarning, match="50% of 'y' is gaps"):
        Data.from_frame(frame, outputs="y", time="t", regrid=True)


def tagged(good, bad, column="quality"):
    quality = [bad if k in (3, 4) else good for k in range(8)]
    return pd.DataFrame({"time": range(8), "tag": "PV", "value": np.arange(8.0), column: quality})


@pytest.mark.parametrize(
    ("good", "bad", "column"),
    [
        (192, 20, "quality"),
        (216, 0, "Quality"),
        (192, 68, "opc_quality"),
        (0, 0x80310000, "StatusCode"),
        ("0x00000000", "0x40900000", "status"),
        ("Good", "BadNoCommunication", "status"),
        ("Good", "Uncertain_LastUsableValue", "quality"),
        ("OK", "Comm Fail", "status"),
        (False, True, "Questionable"),
        (1, 0, "IsGood"),
    ],
)
def test_a_poor_quality_is_a_gap(good, bad, column):
    long = tagged(good, bad, column)
    wide = long.drop(columns="tag").rename(columns={"value": "PV", column: f"PV.{column}"})
    for frame in long, wide:
        with pytest.warns(DataWarning, match="2 such cell"):
            data = Data.from_frame(frame, outputs="PV", time="time")
        assert np.flatnonzero(np.isnan(data.y)).tolist() == [3, 4]


@pytest.mark.parametrize(("good", "bad"), [(1, 2), ("Good", "Frozen")])
def test_a_quality_that_is_not_understood_is_named(good, bad):
    with pytest.warns(DataWarning, match="not a quality that is understood"):
        data = Data.from_frame(tagged(good, bad), outputs="PV", time="time")
    assert not np.isnan(data.y).any()


@pytest.mark.parametrize("unknown", ["", "NULL", "unavailable", "Comm Fail", "Bad_Timeout"])
def test_a_switch_is_not_held_through_an_unknown_state(tmp_path, unknown):
    rows = [f"room,{20 + k},{k}" for k in range(8)]
    rows += ["heater,off,0", "heater,on,2", f"heater,{unknown},4", "heater,off,6"]
    (tmp_path / "log.csv").write_text("entity_id,state,t\n" + "\n".join(rows) + "\n")
    options = {"outputs": "room", "inputs": "heater", "time": "t", "regrid": True}
    data = quietly(sysid.read_data, tmp_path / "log.csv", **options)
    np.testing.assert_array_equal(data.u, [0, 0, 1, 1, np.nan, np.nan, 0, 0])


TEXT = ("t,y\n" + "".join(f"{k},{np.sin(k):.4f}\n" for k in range(60))).encode()


@pytest.mark.parametrize("packer", [lzma, bz2, gzip])
def test_a_packed_file_is_read_to_its_end_or_refused(tmp_path, packer):
    first, second = packer.compress(TEXT[:300]), packer.compress(TEXT[300:])
    path = tmp_path / "log.csv.packed"
    path.write_bytes(first + b"\0" * 4 + second)
    assert len(sysid.read_data(path, outputs="y")) == 60
    for damaged in first + second[:-9], first + b"junk" + second:
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=r"damaged|cut short"):
            sysid.read_data(path, outputs="y")


def lvm(rate, blocks):
    text = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n"
    for k in range(blocks):
        text += f"Channels\t2\t\nSamples\t500\t0\nX0\t{500 * k / rate:.16E}\t0\n"
        text += f"Delta_X\t{1 / rate:.6f}\t1.000000\n***End_of_Header***\nX_Value\ty\tu\tComment\n"
        text += "".join(f"\t{np.sin(i):.5f}\t\n" for i in range(500))
    return text


@pytest.mark.parametrize(
    ("rate", "blocks"), [(3000, 1), (1024, 1), (51200, 3), (1651.6, 3), (100, 1)]
)
def test_labviews_rounded_step_and_unused_channel(tmp_path, rate, blocks):
    (tmp_path / "a.lvm").write_text(lvm(rate, blocks))
    data = sysid.read_data(tmp_path / "a.lvm", outputs="y")
    assert (len(data), data.dt) == (500 * blocks, pytest.approx(1 / rate, rel=1e-9))


def test_a_folder_of_parquet_parts_in_any_encoding(tmp_path):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = pd.date_range("2024-01-01", periods=60, freq="s").astype(str).tolist()
    for k in range(12):
        part = {"t": times[5 * k :][:5], "y": 5.0 * k + np.arange(5), "spectrum": [[1.0, 2.0]] * 5}
        encoding = {"t": ("PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY")[k % 3]}
        path = tmp_path / f"part-{k}.parquet"
        pq.write_table(pa.table(part), path, use_dictionary=False, column_encoding=encoding)
    (tmp_path / "_SUCCESS").touch()
    np.testing.assert_array_equal(sysid.read_data(tmp_path, outputs="y", time="t").y, range(60))
    with pytest.raises(DataError, match="no column 'yy'"):
        sysid.read_data(tmp_path, outputs="yy")
    with pytest.raises(DataError, match="not one number"):
        sysid.read_data(tmp_path, outputs="spectrum")


def test_a_spreadsheets_clock_passes_its_false_leap_day(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["t", "y"])
    for k in range(130):
        book.active.append([k / 2, k])
        book.active.cell(k + 2, 1).number_format = "hh:mm"
    book.save(tmp_path / "a.xlsx")
    data = sysid.read_data(tmp_path / "a.xlsx", outputs="y", time="t")
    assert (data.dt, len(data)) == (43200, 130)


def test_a_nested_column_that_is_not_chosen_does_not_matter():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"y": np.arange(9.0)}).with_columns(meta=pl.struct(a="y", b="y"))
    assert len(Data.from_frame(frame, outputs="y")) == 9


def test_an_impulse_without_samples_is_refused():
    with pytest.raises(DataError, match="no input samples"):
        Data.from_response(control.impulse_response(control.tf(1, [1, 1])))


def as_parquet():
    file = io.BytesIO()
    pd.read_csv(io.BytesIO(TEXT)).to_parquet(file)
    return file.getvalue()


LONG = tagged(192, 20).to_csv(index=False).replace("PV", "y").replace("time", "t")
STAMPED = "Rig 4\nt;y\n;bar\n" + "".join(f"31.01.2024 10:00:{k:02};{k},5\n" for k in range(30))
BODE = "Points,9\nf (Hz),Gain (dB),Phase (deg)\n" + "".join(
    f"{k},-{k}.5,-{9 * k}\n" for k in range(1, 10)
)
SAMPLES = {
    "text": lambda: TEXT,
    "long": LONG.encode,
    "stamped": STAMPED.encode,
    "LabVIEW": lambda: lvm(3000, 2).encode()[:900],
    "xz": lambda: lzma.compress(TEXT),
    "Parquet": as_parquet,
    "response": BODE.encode,
}
RUNS = 60
PIECES = [*(bytes([x]) for x in b'\n\t,;"\0#-:.e9\xff '), b"1e999", b"NaN", b"X_Value", b"9" * 30]


def damaged(raw, random):
    for _ in range(random.integers(1, 4)):
        at = random.integers(min(len(raw), random.choice([120, len(raw)])) + 1)
        cut = at + random.choice([0, 1, 3, 40, 400])
        raw = raw[:at] + PIECES[random.integers(len(PIECES))] * random.integers(3) + raw[cut:]
    return raw


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_data_or_a_data_error(tmp_path, name):
    sound, path, read = SAMPLES[name](), tmp_path / "log", 0
    for seed in range(RUNS):
        path.write_bytes(damaged(sound, rng(seed)) if seed else sound)
        time = None if name == "LabVIEW" else "t"
        options = {"outputs": "y", "time": time, "regrid": seed % 3 == 1}
        try:
            found = (
                quietly(sysid.read_frf, path)
                if name == "response"
                else quietly(sysid.read_data, path, **options)
            )
        except DataError:
            continue
        read += len(found) > 0
    assert 0 < read < RUNS


def test_lunches_nights_and_weekends_in_hours():
    t = np.arange(0, 21 * 24, 0.25)
    t = t[(t % 24 >= 7) & (t % 24 < 17) & (t % 24 // 1 != 12) & (t // 24 % 7 < 5)]
    assert (
        quietly(Data.from_frame, pd.DataFrame({"t": t, "y": t}), outputs="y", time="t").dt == 0.25
    )


def test_compact_stamps_row_names_and_a_quality_for_the_row(tmp_path):
    rows = [f'"{k}",20240131T1000{k:02}Z,{k}.5,{"Bad" if k == 2 else "Good"}' for k in range(6)]
    (tmp_path / "r.csv").write_text('"when","y","Quality"\n' + "\n".join(rows) + "\n")
    data = quietly(sysid.read_data, tmp_path / "r.csv", outputs="y", time="when")
    np.testing.assert_array_equal(data.y, [0.5, 1.5, np.nan, 3.5, 4.5, 5.5])


@pytest.mark.parametrize("row", ["{},{},", '"{}","{}",', "{},{},checked"])
def test_a_last_cell_without_a_name_does_not_shift_quoted_names(tmp_path, row):
    rows = [row.format(k, 10 + k) for k in range(6)]
    (tmp_path / "log.csv").write_text('"u","y"\n' + "\n".join(rows) + "\n")
    data = quietly(sysid.read_data, tmp_path / "log.csv", outputs="y", inputs="u", dt=1)
    np.testing.assert_array_equal([data.u, data.y], [np.arange(6), np.arange(10, 16)])


def test_parts_with_random_names_are_ordered_by_time(tmp_path):
    pytest.importorskip("pyarrow")
    for k, name in enumerate("cab"):
        pd.DataFrame({"t": [2 * k, 2 * k + 1], "y": k}).to_parquet(tmp_path / f"{name}.parquet")
    assert sysid.read_data(tmp_path, outputs="y", time="t").y.tolist() == [0, 0, 1, 1, 2, 2]
