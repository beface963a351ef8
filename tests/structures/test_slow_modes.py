"""Slow modes of a state-space model: the plant's own, and those that are only drift."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.plant_tests import shared_drift
from plants.systems import binary
from tests.cases import quietly, rng


def drifting(seed, samples=600):
    data, gains = shared_drift(rng(seed), samples)
    with pytest.warns(sysid.DataWarning, match="slow response to the inputs could hide"):
        return sysid.SS().fit(data), data, gains


@pytest.mark.parametrize(("seed", "samples"), [(4, 600), (5, 1200), (16, 600), (46, 600)])
def test_drift_stays_out_of_the_plant(seed, samples):
    model, data, gains = drifting(seed, samples)
    value, std_err = model.static_gain
    assert np.all(np.abs(value - gains) < 3.5 * std_err)
    assert std_err.max() < 0.1
    assert "drifting disturbance" in model.report.notes[1]
    assert (model.structure.nx, len(model.modes())) == (3, 2)
    assert model.modes()["time_constant"].max() < 25
    np.testing.assert_allclose(np.std(model.residuals(data), axis=1), 0.115, rtol=0.15)
    assert np.abs(np.mean(data.y - model.simulate(data), axis=1)).max() < 0.3


def test_its_samples_scatter_as_its_errors_say_and_allow_a_design(tmp_path):
    sysid.save(drifting(4)[0], tmp_path / "model.json")
    model = sysid.load(tmp_path / "model.json")
    plant, K = model.to_ss(), model.kalman_gain
    L = control.dlqr(plant, plant.C.T @ plant.C, np.eye(2))[0]
    controller = control.ss(plant.A - plant.B @ L - K @ plant.C, K, -L, 0, model.dt)
    others = model.sample(200, rng=0, state_space=True)
    spread = np.std([x.dcgain() for x in others], axis=0)
    np.testing.assert_allclose(spread, model.static_gain.std_err, rtol=0.25)
    assert all(abs(control.feedback(x, controller, sign=1).poles()).max() < 1 for x in others)
    np.testing.assert_allclose(model.G.dcgain(), plant.dcgain())


def test_drift_is_set_apart_through_gaps():
    data, gains = shared_drift(rng(4), 600)
    data = sysid.Data(y=np.where(rng(1).random(data.y.shape) < 0.1, np.nan, data.y), u=data.u)
    np.testing.assert_allclose(quietly(sysid.SS().fit, data).static_gain.value, gains, rtol=0.1)


def test_a_slow_mode_of_the_plant_is_not_taken_for_drift():
    u = binary(rng(), 1500, 25)
    y = lfilter([0, 0.2], [1, -0.8], u) + lfilter([0, 0.005], [1, -0.995], u)
    model = sysid.SS().fit(sysid.Data(y=y + rng(1).normal(0, 0.05, 1500), u=u))
    assert model.static_gain.value == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("nx", [None, 3])
def test_a_weak_slow_mode_of_the_plant_is_found(nx):
    poles = np.array([0.9, 0.7, 0.9934])
    B = np.array([[1, 0.5], [-0.3, 1], [0.4, 0.2]])
    C = np.array([[2, 0.5, 1], [1, -1, 0.6]])
    for seed in range(5):
        u = np.array([binary(rng(2 * seed + k), 1200, 8) for k in range(2)])
        x = [lfilter([0, 1 - p], [1, -p], b @ u) for p, b in zip(poles, B, strict=True)]
        model = sysid.SS(nx).fit(sysid.Data(y=C @ x + rng(seed + 50).normal(0, 0.1, u.shape), u=u))
        np.testing.assert_allclose(model.static_gain.value, C @ B, atol=0.2)


@pytest.mark.parametrize(
    "fit",
    [
        sysid.SS(3).fit,
        lambda data: sysid.select(data, sysid.SS, nx=[2, 3, 4], nk=1).best,
        lambda data: sysid.SS().fit(data, sysid.PEM(start=drifting(4)[0])),
    ],
    ids=["given order", "select", "PEM"],
)
def test_drift_stays_out_of_the_plant_however_the_order_came_about(fit):
    data, gains = shared_drift(rng(4), 600)
    model = quietly(fit, data)
    assert (model.structure.nx, len(model.modes())) == (3, 2)
    np.testing.assert_allclose(model.static_gain.value, gains, rtol=0.1)


def test_drift_that_was_found_on_the_head_of_a_record_stays_apart_on_the_whole():
    data, gains = shared_drift(rng(4), 40_000)
    model = quietly(sysid.identify, data, structures=[sysid.SS])
    assert "and the fit on all" in " ".join(model.report.notes)
    assert len(model.modes()) == 2
    np.testing.assert_allclose(model.static_gain.value, gains, rtol=0.02)
