from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import lfilter

from sysid import Data, DataError, DataWarning, read_data

# test_plant_logs.py checks this warning, which most of these logs draw.
pytestmark = pytest.mark.filterwarnings("ignore:On the grid of dt")

FILES = Path(__file__).parent / "files"
_, VALVE, FLOW = np.loadtxt(FILES / "coarse_clock.csv", delimiter=",", skiprows=1).T
TAGS = {"outputs": "FC12.PV", "inputs": "FC12.OP", "time": "time"}
UNEVEN = {"outputs": "flow", "inputs": "valve", "time": "us"}
NAN = np.nan


def first_order_fit(data):
    """Gain, lag and dead time by output error, over the outputs that are present."""

    def errors(x):
        gain, lag, delay, level = x
        whole, part = divmod(abs(delay), 1)
        pole, early = np.exp(-1 / lag), np.exp(-(1 - part) / lag)
        b = [0] * (int(whole) + 1) + [1 - early, early - pole]
        y = level + gain * lfilter(b, [1, -pole], data.u - data.u[0])
        return (y - data.y)[~np.isnan(data.y)]

    gain, lag, delay, _ = least_squares(errors, [1, 8, 0.7, np.nanmean(data.y)]).x
    return gain, lag * data.dt, abs(delay) * data.dt


def regridded(t, y, u, **options):
    frame = pd.DataFrame({"t": t, "y": y, "u": u})
    return Data.from_frame(frame, outputs="y", inputs="u", time="t", regrid=True, **options)


@pytest.mark.parametrize("dt", [None, 250, 500, 1000, 2000])
def test_uneven_stamps_keep_gain_and_lag(dt):
    data = read_data(FILES / "uneven.csv", **UNEVEN, dt=dt, regrid=True)
    assert data.dt == (dt or 1000)
    assert_allclose(first_order_fit(data)[:2], [2, 10_000], rtol=0.01)


def test_holding_adds_no_dead_time():
    rng = np.random.default_rng(0)
    t, u = rng.uniform(0.4, 1.6, 2000).cumsum(), np.repeat(rng.normal(size=100), 20)
    age = np.maximum(t[:, None] - t[20::20] - 2, 0)
    y = 2 * (1 - np.exp(-age / 10)) @ np.diff(u[::20])
    assert_allclose(first_order_fit(regridded(t, y, u)), [2, 10, 2], atol=0.05)


def test_an_input_that_is_blank_unless_it_changes():
    for options in (TAGS, TAGS | {"time": None}):
        data = read_data(FILES / "on_change.csv", **options, regrid=True)
        assert_array_equal([data.y, data.u], [FLOW, VALVE])
        with pytest.warns(DataWarning, match="'FC12.OP' is blank in 97% .* regrid=True"):
            assert np.isnan(read_data(FILES / "on_change.csv", **options).u[1])


def test_rows_only_on_change():
    data = read_data(FILES / "deadband.csv", **TAGS, regrid=True)
    present = np.flatnonzero(~np.isnan(data.y))
    assert (data.dt, len(data), len(present)) == (1, 237, 120)
    assert_array_equal(data.u, VALVE[:237])
    assert_array_equal(data.y[present], FLOW[present])
    assert first_order_fit(data)[0] == pytest.approx(2, rel=0.01)
    with pytest.warns(DataWarning, match="regrid=True"):
        read_data(FILES / "deadband.csv", **TAGS)


def test_inputs_are_held_and_only_close_outputs_interpolated():
    t = np.array([0, 0.5, 1.25, 2.5, 6.2, 9.5, 10.5, 11])
    data = regridded(t, 10 * t, [NAN, NAN, 4, 8, NAN, 0, NAN, NAN], dt=1)
    assert_allclose(data.y, [0, 10, 20, NAN, NAN, NAN, 62, NAN, NAN, NAN, 100, 110])
    assert_array_equal(data.u, [NAN, 4, 6, 8, 8, 8, 8, 8, 8, 4, 0, 0])


def test_the_grid_is_the_loggers_own_where_most_rows_are_left_out():
    t = np.random.default_rng(0).choice([1, 2, 3, 4, 7], 300).cumsum() / 10
    data = regridded(t, t, t)
    assert data.dt == 0.1
    assert_array_equal(data.y[~np.isnan(data.y)], t)


def test_the_last_row_of_a_stamp_counts():
    with pytest.warns(DataWarning, match="1 row.* same stamp. Row 1"):
        data = regridded([0, 1, 1, 2], [1, 2, 3, 4], [0, 0, 5, 5])
    assert_array_equal([data.y, data.u], [[1, 3, 4], [0, 5, 5]])


@pytest.mark.parametrize("offset", [0.01, 0.4, 0.5])
def test_tags_with_stamps_of_their_own(offset):
    t = np.arange(100.0)
    outputs = pd.DataFrame({"t": t, "tag": "y", "value": 3 * t})
    inputs = pd.DataFrame({"t": t[:-1] + offset, "tag": "u", "value": 1.0 * (t[:-1] >= 50)})
    frame, options = pd.concat([inputs, outputs]), {"outputs": "y", "inputs": "u", "time": "t"}
    data = Data.from_frame(frame, **options, regrid=True)
    assert_allclose([data.y, data.u], [3 * t, np.clip(t + 1 - 50 - offset, 0, 1)])
    with pytest.raises(DataError, match=r"stamps of its own.* regrid=True"):
        Data.from_frame(frame, **options)


def test_an_index_gives_the_stamps_and_dt_the_grid():
    frame = pd.DataFrame({"y": [0, 1.5, 2.5, 4]}, pd.to_timedelta([0, 1.5, 2.5, 4], "s"))
    assert_allclose(Data.from_frame(frame, outputs="y", dt=2, regrid=True).y, [0, 2, 4])


@pytest.mark.parametrize(
    ("t", "dt"),
    [
        ([0, 1, 2.5, 3, 4.4], None),
        ([0, 0, 1, 1, 2], None),
        ([0, 1, 2, 3, 2e6], None),
        (range(5), 2),
    ],
)
def test_refusals_of_uneven_time_name_regrid(t, dt):
    with pytest.raises(DataError, match="regrid=True"):
        Data.from_frame(pd.DataFrame({"t": t, "y": 1}), outputs="y", time="t", dt=dt)


def test_the_uneven_file_is_refused_without_regrid():
    with pytest.raises(DataError, match="regrid=True"):
        read_data(FILES / "uneven.csv", **UNEVEN)


@pytest.mark.parametrize(
    ("t", "dt", "message"),
    [
        ([0, 2, 1], None, "backwards"),
        ([0, 1, 2], 1e-9, "limit of 2 to 10,000,000"),
        ([0, 1, 1e300], None, "limit of 2 to 10,000,000"),
        ([0, 1, 2], 5, "1 sample"),
    ],
)
def test_grids_that_are_refused(t, dt, message):
    with pytest.raises(DataError, match=message):
        regridded(t, 1, 1, dt=dt)


@pytest.mark.parametrize("cell", ["Bad", ""])
def test_an_input_is_not_held_through_an_outage(tmp_path, cell):
    rows = [f"{k},{cell if 30 <= k < 60 else k // 20},{k % 7}" for k in range(100)]
    (tmp_path / "log.csv").write_text("t,u,y\n" + "\n".join(rows))
    with pytest.warns(DataWarning, match="became gaps") if cell else nullcontext():
        data = read_data(tmp_path / "log.csv", outputs="y", inputs="u", time="t", regrid=True)
    assert np.flatnonzero(np.isnan(data.u)).tolist() == list(range(30, 60))


@pytest.mark.parametrize("regrid", [False, True])
def test_a_tagged_value_of_bad_quality_is_a_gap(tmp_path, regrid):
    rows = [f"{k},{tag},{k % 7}.5,{'Bad' if k == 9 else 'Good'}" for k in range(30) for tag in "uy"]
    (tmp_path / "log.csv").write_text("time,tag,value,quality\n" + "\n".join(rows))
    with pytest.warns(DataWarning, match="became gaps"):
        data = read_data(tmp_path / "log.csv", outputs="y", inputs="u", regrid=regrid)
    expected = np.where(np.arange(30) == 9, np.nan, np.arange(30) % 7 + 0.5)
    np.testing.assert_allclose([data.y, data.u], [expected, expected])
