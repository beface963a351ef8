import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sysid import Data, DataError

FRAME = pd.DataFrame({"t": [0, 0.2, 0.4, 0.6], "level": [1.0, 2, 4, 8], "pump": [0, 1, 1, 0]})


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
    ],
)
def test_from_frame(frame, options, dt):
    data = Data.from_frame(frame, outputs="level", inputs=["pump"], **options)
    assert (data.y.tolist(), data.u.tolist(), data.dt) == ([1, 2, 4, 8], [0, 1, 1, 0], dt)
    assert data.output_names + data.input_names == ("level", "pump")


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
