import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import PAPER, System, binary
from tests.cases import ALL, fitted, problem, rng

WITH_PLANT = [name for name in ALL if name != "ARMA"]


@pytest.mark.parametrize("name", WITH_PLANT)
def test_simulation_is_forced_response_plus_the_offset(name):
    model, data = fitted(name)
    u, offset = data.u[..., :60], np.reshape(model.offset, (-1, 1))
    response = control.forced_response(model.to_ss(), inputs=u, squeeze=False).outputs
    np.testing.assert_allclose(np.atleast_2d(model.simulate(u)), response + offset)
    held = np.atleast_2d(u)[:, :1] * np.ones(30)
    level = np.atleast_2d(model.to_ss().dcgain()) @ held + offset
    np.testing.assert_allclose(np.atleast_2d(model.simulate(held, initial="steady")), level)


@pytest.mark.parametrize("name", WITH_PLANT)
def test_a_record_gives_its_own_initial_state(name):
    model, data = fitted(name)
    y = model.simulate(data.u, initial="steady")
    cut = sysid.Data(y=y, u=data.u, dt=0.5)[333:]
    np.testing.assert_allclose(model.simulate(cut), cut.y, atol=1e-8)
    np.testing.assert_allclose(model.residuals(cut), 0, atol=1e-8)


@pytest.mark.parametrize("name", ALL)
def test_residuals_give_the_loss(name):
    model, data = fitted(name)
    e = np.atleast_2d(model.residuals(data))
    np.testing.assert_allclose(data.y - model.predict(data), e.squeeze(), atol=1e-9)
    assert np.linalg.det(e @ e.T / model.report.samples) ** (1 / len(e)) == pytest.approx(
        model.loss, rel=1e-4
    )


@pytest.mark.parametrize("steps", [1, 2, 7])
@pytest.mark.parametrize("name", ["BJ", "OE", "ARMAX"])
def test_prediction_equals_a_plain_loop(name, steps):
    model, data = fitted(name)
    plant = lfilter(model.B, np.convolve(model.A, model.F), data.u) + model.offset
    den = np.convolve(model.A, model.D)
    v = data.y - plant
    e = lfilter(den, model.C, v)
    expected = [
        plant[t] + lfilter(model.C, den, np.r_[e[: t - steps + 1], np.zeros(steps)])[-1]
        for t in range(500, 540)
    ]
    np.testing.assert_allclose(model.predict(data, steps)[500:540], expected)


@pytest.mark.parametrize("name", ALL)
def test_prediction_tends_to_simulation(name):
    model, data = fitted(name)
    gaps = [
        np.abs(model.predict(data, k) - model.simulate(data))[..., 600:].max() for k in (1, 400)
    ]
    assert gaps[1] < 1e-6
    assert gaps[0] > 1 or name == "OE"


@pytest.mark.parametrize("name", ALL)
def test_a_forecast_is_the_prediction_from_the_records_end(name):
    model, data = fitted(name)
    future = None if data.u is None else data.u[..., 600:650]
    mean, lower, upper = model.forecast(data[:600], 50, future)
    for k in (1, 4, 50):
        np.testing.assert_allclose(
            mean[..., k - 1], model.predict(data, k)[..., 599 + k], atol=1e-7
        )
    width = np.atleast_2d(upper - lower)
    np.testing.assert_allclose(
        width[:, 0], 2 * 1.959964 * np.sqrt(np.diag(np.atleast_2d(model.noise_variance)))
    )
    assert (np.diff(width) > -1e-9).all()


def test_forecast_intervals_cover_and_widen():
    inside = []
    for seed in range(100):
        data = PAPER.record(*rng(seed).standard_normal((2, 350)))
        _, lower, upper = PAPER.structure.fit(data[:300]).forecast(data[:300], 50, data.u[300:])
        inside.append((lower < data.y[300:]) & (data.y[300:] < upper))
    assert 0.89 < np.mean(inside) < 0.97  # the interval leaves the parameters' uncertainty out
    assert (upper - lower)[-1] > 2.5 * (upper - lower)[0]


def test_drifting_noise_leaves_the_simulation_on_the_data():
    for seed in range(10):
        run = System([0, 1], [1, -0.5], [1], [1, -1]).record(
            binary(rng(seed), 400, 5), rng(seed).normal(0, 0.1, 400)
        )
        data = sysid.Data(y=run.y + 300, u=run.u)
        error = data.y - sysid.BJ(1, 0, 1, 1).fit(data).simulate(data)
        assert abs(error.mean()) < 2 * error.std()


def test_simulation_and_prediction_run_through_missing_outputs():
    model, data = fitted("BJ")
    y = data.y.copy()
    y[400:410] = np.nan
    gapped = sysid.Data(y=y, u=data.u, dt=0.5)
    np.testing.assert_array_equal(np.isnan(model.residuals(gapped)), np.isnan(y))
    np.testing.assert_allclose(model.simulate(gapped), model.simulate(data))
    assert not np.isnan(model.predict(gapped)).any()
    with pytest.raises(sysid.DataError, match=r"data\[:400\]"):
        model.forecast(sysid.Data(y=data.y, u=data.u + 0 * y, dt=0.5)[:405], 1, [0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: m.predict(problem("BJ")[2]), "sample time 1 and the model 0.5"),
        (lambda m, d: m.predict(fitted("coupled")[1]), "must match"),
        (lambda m, d: m.predict(d.y), "Give one Data"),
        (lambda m, d: m.predict(d[:3]), "Too few samples"),
        (lambda m, d: m.predict(d, 0), "steps must be"),
        (lambda m, d: m.simulate([1, np.nan]), "Sample 1 of u is missing"),
        (lambda m, d: m.simulate(np.ones((2, 9))), "u has 2"),
        (lambda m, d: m.simulate([1], initial="estimate"), "initial must be"),
        (lambda m, d: m.forecast(d, 5), "future input"),
        (lambda m, d: m.forecast(d, 5, [1, 2]), "5 samples each"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(*fitted("BJ"))


def test_channels_in_another_order_are_refused():
    model, data = fitted("coupled")
    with pytest.raises(sysid.DataError, match="number and order"):
        model.simulate(sysid.Data(y=data.y, u=data.u, dt=0.5, input_names=["u2", "u1"]))
    with pytest.raises(sysid.DataError, match="number and order"):
        model.simulate(pd.DataFrame({"u2": data.u[1], "u1": data.u[0]}))
