import copy
import pickle
from decimal import Decimal

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sysid import Data, DataError

Y, U = [3, 1, 4, 1, 5, 9, 2, 6, 5, 3], [1, 0, 0, 1, 1, 0, 1, 0, 0, 1]
FORMS = {
    "list": list,
    "tuple": tuple,
    "vector": np.array,
    "column": lambda x: np.array(x)[:, None],
    "row": lambda x: np.array(x)[None, :],
    "int16": lambda x: np.array(x, np.int16),
    "float32": lambda x: np.array(x, np.float32),
    "series": pd.Series,
    "nullable": lambda x: pd.Series(x, dtype="Int64"),
    "frame": pd.DataFrame,
    "matrix": lambda x: np.array([x]).view(np.matrix),
    "decimals": lambda x: [Decimal(value) for value in x],
    "simulated": lambda x: control.forced_response(control.tf(1, 1, 1), inputs=x).outputs,
}


@pytest.fixture
def data():
    return Data(y=[Y, Y[::-1]], u=U, dt=0.5, output_names=["TI101.PV", "cost $a_$"])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_record(form):
    data = Data(y=form(Y), u=form(U))
    assert type(data.y) is np.ndarray
    assert data.y.dtype == data.u.dtype == np.float64
    assert (data.y.tolist(), data.u.tolist()) == (Y, U)
    assert (data.output_names, data.input_names) == (("y",), ("u",))


def test_time_is_the_longer_axis_except_in_a_frame():
    wide = np.arange(6.0).reshape(2, 3)
    assert_array_equal(Data(y=wide).y, wide)
    assert_array_equal(Data(y=wide.T).y, wide)
    assert_array_equal(Data(y=pd.DataFrame(wide)).y, wide.T)


def test_pandas_objects_lend_their_names():
    data = Data(y=pd.DataFrame({"a": Y, "b": Y}), u=pd.Series(U, name="valve"))
    assert (data.output_names, data.input_names) == (("a", "b"), ("valve",))


@pytest.mark.parametrize(
    "y",
    [
        [1, np.nan, 3],
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        np.ma.masked_equal([1, -999, 3], -999),
    ],
)
def test_missing_samples_are_nan(y):
    assert_array_equal(Data(y=y).y, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y, "u": U[1:]}, "y has 10 samples and u has 9"),
        ({"y": [1, 2, np.inf]}, "Sample 2 of y is infinite"),
        ({"y": [1, 2, 3], "u": [[1, 2, 3], [1, -np.inf, 3]]}, "Sample 1 of u, channel 1, is inf"),
        ({"y": [1, 2j, 3]}, "Sample 1 of y is complex"),
        ({"y": [1, 2, "high"]}, "Sample 2 of y is 'high'"),
        ({"y": pd.Series([1, "high", 3])}, "Sample 1 of y is 'high'"),
        ({"y": [[1, 2, 3], [1, 2]]}, "channels of y differ in length"),
        ({"y": []}, r"y has shape \(0,\)"),
        ({"y": np.ones((2, 3, 4))}, r"y has shape \(2, 3, 4\)"),
        ({"y": Y, "output_names": ["a", "b"]}, "needs as many names"),
        ({"y": Y, "u": U, "input_names": "y"}, "Two channels are named 'y'"),
    ],
)
def test_bad_signals_are_named_with_their_place(arguments, message):
    with pytest.raises(DataError, match=message):
        Data(**arguments)


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, None, True, "1", np.timedelta64(5, "ns")])
def test_bad_sample_times(dt):
    with pytest.raises(DataError, match="dt must be a positive, finite number"):
        Data(y=Y, dt=dt)


@pytest.mark.parametrize("dt", [2, np.int64(2), np.float32(2)])
def test_sample_time_is_a_python_float(dt):
    data = Data(y=Y, dt=dt)
    assert type(data.dt) is float
    assert_array_equal(data.time, range(0, 20, 2))


def test_slices_keep_names_and_sample_time(data):
    part = data[2:-3]
    assert (part.y[0].tolist(), part.u.tolist()) == (Y[2:-3], U[2:-3])
    assert (part.dt, part.output_names) == (0.5, ("TI101.PV", "cost $a_$"))
    assert data[:1].y.shape == (2, 1)
    assert Data(y=Y)[3:].u is None


@pytest.mark.parametrize(
    ("samples", "error", "message"),
    [(3, TypeError, "Slice"), (np.s_[::2], DataError, "resample"), (np.s_[20:], DataError, "none")],
)
def test_bad_slices(data, samples, error, message):
    with pytest.raises(error, match=message):
        data[samples]


def test_split(data):
    train, test = data.split(0.7)
    assert (train.u.tolist(), test.u.tolist()) == (U[:7], U[7:])


@pytest.mark.parametrize("fraction", [0, 1, 70, 0.01, np.nan])
def test_split_leaves_no_part_empty(data, fraction):
    with pytest.raises(DataError, match="between 0 and 1"):
        data.split(fraction)


def test_the_callers_array_stays_their_own():
    y = np.array(Y, float)
    data = Data(y=y)
    y[0] = -1
    assert data.y[0] == Y[0]


@pytest.mark.parametrize(
    "clone", [lambda x: x, lambda x: x[:], copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_are_equal_and_immutable(data, clone):
    other = clone(data)
    assert repr(other) == repr(data)
    assert (other.y.tolist(), other.u.tolist()) == ([Y, Y[::-1]], U)
    with pytest.raises(ValueError, match="read-only"):
        other.y[0, 0] = 0
    with pytest.raises(AttributeError):
        other.dt = 2
