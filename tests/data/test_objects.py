import datetime

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sysid import Data, DataError

FRAME = pd.DataFrame({"t": [0, 0.2, 0.4, 0.6], "level": [1.0, 2, 4, 8], "pump": [0, 1, 1, 0]})
DAYS = pd.date_range("2024-03-30", periods=4, freq="D", tz="CET")  # clocks change on the 31st


@pytest.mark.parametrize(
    ("frame", "options", "dt"),
    [
        (FRAME, {}, 1),
        (FRAME, {"dt": 3}, 3),
        (FRAME, {"time": 0}, 0.2),
        (FRAME.set_index("t"), {"time": "t"}, 0.2),
        (FRAME.convert_dtypes(), {"time": "t"}, 0.2),
        (FRAME.astype(str), {"time": "t"}, 0.2),
        (FRAME.astype({"pump": bool, "level": "category"}), {}, 1),
        (FRAME.set_index(pd.to_timedelta(FRAME.t, unit="min")), {}, 12),
        (FRAME.set_index(pd.period_range("2024-01-01", periods=4, freq="D")), {}, 86400),
        (FRAME.set_index(pd.date_range("2024-03-31", periods=4, freq="60min", tz="CET")), {}, 3600),
        (FRAME.set_index(DAYS.date), {}, 86400),
        (FRAME.set_index(DAYS), {}, 86400),
        (FRAME.set_index(DAYS.tz_convert("UTC")[0] + pd.to_timedelta(range(4), "D")), {}, 86400),
        (FRAME.assign(t=DAYS.astype(str)), {"time": "t"}, 86400),
        (FRAME.assign(t=DAYS.strftime("%d.%m.%Y %H:%M %z")), {"time": "t"}, 86400),
        (FRAME.assign(run="A").set_index(["run", "t"]), {"time": "t"}, 0.2),
        (FRAME.set_index(FRAME.t.to_numpy()), {"time": "index"}, 0.2),
    ],
)
def test_from_frame(frame, options, dt):
    data = Data.from_frame(frame, outputs="level", inputs=["pump"], **options)
    assert (data.y.tolist(), data.u.tolist(), data.dt) == ([1, 2, 4, 8], [0, 1, 1, 0], dt)
    assert data.output_names + data.input_names == ("level", "pump")


def test_a_position_past_the_columns_is_not_the_index():
    with pytest.raises(DataError, match="no column 2"):
        Data.from_frame(FRAME.set_index("t"), outputs=2)


def test_polars_frames():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "day": [datetime.date(2024, 3, day) for day in (29, 30, 31)],
            "level": [1, None, 4],
            "pump": [True, False, None],
        }
    )
    local = pl.col("day").dt.offset_by("1d").cast(pl.Datetime).dt.replace_time_zone("Europe/Oslo")
    for source in (frame, frame.with_columns(local)):
        data = Data.from_frame(source, outputs="level", inputs="pump", time="day")
        assert_array_equal([data.y, data.u], [[1, np.nan, 4], [1, 0, np.nan]])
        assert data.dt == 86400
    square = Data(y=pl.DataFrame({"a": [1, 2], "b": [3.0, None]}), u=pl.Series("c", [5, 6]))
    assert_array_equal(square.y, [[1, 2], [3, np.nan]])
    assert square.output_names + square.input_names == ("a", "b", "c")


def test_masks_in_a_list_are_gaps():
    masked = np.ma.masked_equal([1, -9999, 3], -9999)
    assert_array_equal(Data(y=[masked, [4, 5, 6]]).y, [[1, np.nan, 3], [4, 5, 6]])
    assert_array_equal(Data(y=list(masked)).y, [1, np.nan, 3])


def test_rows_are_time_even_in_a_wide_frame():
    data = Data.from_frame(pd.DataFrame(np.arange(6).reshape(2, 3)), outputs=range(3))
    assert_array_equal(data.y, [[0, 3], [1, 4], [2, 5]])
    assert data.output_names == ("y1", "y2", "y3")


@pytest.mark.parametrize(
    ("frame", "outputs", "message"),
    [
        (FRAME, "flow", "no column 'flow'. The columns are 0: 't', 1: 'level', 2: 'pump'"),
        (FRAME, [], "at least one column"),
        (FRAME, 1.5, "by its name or its 0-based position"),
        (FRAME, ["level", 1], "'level' is chosen twice"),
        (FRAME.set_axis(["a", "b", "a"], axis=1), "a", r"names columns \[0, 2\]"),
        (FRAME.set_axis([1, 2, 3], axis=1), 1, "also the label of column 0"),
        (FRAME.assign(level=[1, 2, "x", 4])[1:], "level", "Row 2 of column 'level' holds 'x'"),
        (FRAME.assign(level=1j), "level", "not a number"),
        (FRAME[:0], "level", "holds no numbers"),
        (FRAME.to_numpy(), 0, "takes a DataFrame"),
    ],
)
def test_frames_that_are_refused(frame, outputs, message):
    with pytest.raises(DataError, match=message):
        Data.from_frame(frame, outputs=outputs)


def test_from_response():
    u = np.random.default_rng(0).normal(size=30)
    plant = control.tf([0.5], [1, -0.8], 0.1, inputs="valve", outputs="flow")
    data = Data.from_response(control.forced_response(plant, inputs=u))
    assert_allclose(data.y, lfilter([0, 0.5], [1, -0.8], u), atol=1e-12)
    assert_array_equal(data.u, u)
    assert (data.dt, data.output_names, data.input_names) == (0.1, ("flow",), ("valve",))


def test_responses_with_several_channels_or_no_input():
    plant, time = control.ss(-np.diag([1, 2]), np.eye(2), np.eye(2), 0), np.linspace(0, 1, 11)
    decay = np.exp(-np.outer([1, 2], time))
    free = Data.from_response(control.initial_response(plant, time, [1, 1]))
    assert_allclose(free.y, decay)
    assert free.u is None
    forced = Data.from_response(control.forced_response(plant, time, np.ones((2, 11))))
    assert_allclose(forced.y, (1 - decay) / [[1], [2]], atol=1e-12)
    step = Data.from_response(control.step_response(plant, time, input=0, output=0))
    assert_allclose(step.y, 1 - decay[0], atol=1e-12)
    with pytest.raises(DataError, match="holds 2 experiments"):
        Data.from_response(control.step_response(plant, time))
    with pytest.raises(DataError, match="got StateSpace"):
        Data.from_response(plant)
