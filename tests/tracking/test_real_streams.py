"""The tracker on slow plants, inputs that go off, frames and failed sensors."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import binary
from sysid import OE, Data, Tracker
from tests.cases import quietly, rng


def tracked(structure, y, u, **options):
    tracker = Tracker(structure, **options)
    tracker.update(y, u)
    return tracker


@pytest.mark.parametrize("off", [0.0, 10.0])
def test_an_input_that_goes_off_is_kept(off):
    u = np.where((np.arange(3000) % 1500 < 380) & (np.arange(3000) > 0), 80.0, off)
    y = lfilter([0, 0.1], [1, -0.95], u) + rng().normal(0, 0.1, 3000)
    model = quietly(lambda: tracked(OE(1, 1), y, u).model)
    assert model.report.samples > 2850  # all but the high-order model's head, and a few surprises
    assert model.static_gain.value == pytest.approx(2, rel=0.01)


def test_lags_of_hundreds_of_samples():
    u = binary(rng(), 5000, 600)
    F = np.poly([np.exp(-1 / 500), np.exp(-1 / 70)])
    y = lfilter([0, 0, 30 * F.sum()], F, u) + rng(1).normal(0, 0.2, 5000)
    tracker = tracked(OE(1, 2, nk=2), y, u, dt=2)
    assert tracker.model.static_gain.value == pytest.approx(30, rel=0.02)
    late = tracker.history().dropna().iloc[-3:]
    np.testing.assert_allclose(late["static_gain"], 30, rtol=0.05)
    np.testing.assert_allclose(late["time_constant_1"], 1000, rtol=0.05)


def test_a_gain_that_the_stream_cannot_show_is_called_undetermined():
    u = binary(rng(), 1500, 2)
    y = lfilter([0, 0.01], [1, -0.999], u) + rng(1).normal(0, 0.3, 1500)
    model = quietly(lambda: tracked(OE(1, 1), y, u).model)
    assert any("determine" in x for x in model.report.warnings)


def test_a_row_of_the_history_is_the_model_of_its_time():
    u, e = rng().standard_normal((2, 1500))
    y = lfilter([0, 1, 0.1], [1, -0.5, 0.75], u) + lfilter([1, 0.7], [1, -0.9], e)
    tracker = tracked(sysid.BJ(2, 1, 1, 2), y[:1280], u[:1280])
    then = quietly(lambda: tracker.model)
    tracker.update(y[1280:], u[1280:])
    np.testing.assert_allclose(tracker.history().loc[1279, then.param_names], then.params)


def test_the_history_has_the_gain_and_the_lag_with_their_errors():
    u = binary(rng(), 3000, 5)
    y = lfilter([0, 0.4], [1, -0.8], u) + rng(1).normal(0, 0.2, 3000)
    tracker = tracked(OE(1, 1), y, u, dt=0.5)
    history, model = tracker.history(), tracker.model
    mode = model.modes().iloc[0]
    expected = [
        *model.params,
        *model.static_gain,
        mode["time_constant"],
        mode["time_constant_std_err"],
    ]
    np.testing.assert_allclose(history.iloc[-1], expected)
    assert (np.abs(history["static_gain"] - 2) < 4 * history["static_gain_std_err"]).all()


def test_a_frame_names_the_channels_and_must_keep_their_order():
    u = pd.DataFrame(rng().normal(size=(300, 2)), columns=["fuel", "air"])
    tracker = tracked(OE(1, 1), rng(1).normal(size=300), u)
    with pytest.raises(sysid.DataError, match="order"):
        tracker.update(np.zeros(300), u[["air", "fuel"]])
    with pytest.raises(sysid.DataError, match="order"):
        tracker.update(0.0, u.iloc[0][["air", "fuel"]])


@pytest.mark.parametrize("failure", [0, 1500])
@pytest.mark.parametrize("structure", [OE(1, 1), sysid.SemiParametric(1, 1)])
def test_a_dead_output_does_not_stall_the_other(structure, failure):
    u = binary(rng(), 6000, 5)
    gain = np.where(np.arange(6000) < 2500, 2, 3)
    y = np.array([lfilter([0, 0.2], [1, -0.8], x * u) for x in (gain, -1)])
    y += rng(1).normal(0, 0.05, y.shape)
    y[1, failure:] = np.nan
    tracker = tracked(structure, y, u, forgetting=0.998)
    model = quietly(lambda: tracker.model)
    assert "'y2'" in model.report.warnings[0]
    expected = [3, -1 if failure else 0]
    np.testing.assert_allclose(model.static_gain.value[:, 0], expected, atol=0.05)
    assert tracker.history()["static_gain_y1_u1"].iloc[-2] == pytest.approx(3, abs=0.05)


def test_the_measured_hot_end(records):
    rows = [line.split() for line in (records / "hot_end.txt").read_text().splitlines()]
    time, y = np.array([x for x in rows if len(x) == 2], float).T
    moves, levels = np.array([x[1:] for x in rows if len(x) == 3], float).T
    data = Data(y=y, u=np.r_[0, levels][np.searchsorted(moves, time + 0.01)], dt=0.3)
    tracker = Tracker(OE(2, 2, nk=10), dt=0.3)
    tracker.update(data)
    assert 350 < quietly(lambda: tracker.model).static_gain.value < 395


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: Tracker(OE(1, 1)).update([[1, 2], [1]], [1, 2]), "differ in length"),
        (lambda: Tracker(OE(1, 1), output_names=3), "must be text"),
        (lambda: Tracker(OE(1, 1)).update(1.0, np.arange(1500.0)), "equally many"),
    ],
)
def test_mistakes_are_named(call, match):
    with pytest.raises(sysid.DataError, match=match):
        call()


def test_a_slow_plant_whose_input_has_long_been_off_warns_and_has_no_false_history():
    u = np.array([binary(rng(k), 16_000, 300) for k in (1, 2)])
    u[1, 8000:] = 0
    y = lfilter([0, 1 / 300], [1, -299 / 300], u[0] + u[1] / 2) + rng().normal(0, 0.05, 16_000)
    tracker = tracked(OE(1, 1), y[:8000], u[:, :8000], forgetting=0.9995)
    np.testing.assert_allclose(tracker.history()["static_gain_u2"].dropna(), 0.5, rtol=0.1)
    tracker.update(y[8000:], u[:, 8000:])
    assert any("undetermined" in x for x in quietly(lambda: tracker.model).report.warnings)
