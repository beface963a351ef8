"""Plants that no structure holds exactly: real signal stays in, and a wrong model warns."""

import pickle

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import binary, held
from tests.cases import quietly, rng


def looped(B, F, controller, r, v, valve=lambda u: u):
    """The outputs and commands of a loop, with a disturbance `v` at the plant's input."""
    y, u, x, applied = np.zeros((4, len(r)))
    noise = rng(99).normal(0, 0.01, len(r))
    for k in range(len(B), len(r)):
        x[k] = B[1:] @ applied[k - 1 : k - len(B) : -1] - F[1:] @ x[k - 1 : k - len(F) : -1]
        y[k] = x[k] + noise[k]
        u[k] = controller(r[k] - y[k])
        applied[k] = valve(u[k]) + v[k]
    return sysid.Data(y=y, u=u)


def pid(kp, ki, kd):
    state = {"sum": 0.0, "last": 0.0}

    def law(error):
        change, state["last"] = error - state["last"], error
        state["sum"] += error
        return kp * error + ki * state["sum"] + kd * change

    return law


def test_a_controllers_kicks_are_not_bad_samples():
    B, F = held(np.polymul([30, 1], [10, 1]), 1, gain=2, delay=2)
    r = np.repeat([0.0, 1, 0, -1, 1, 0], 300)
    data = looped(B, F, pid(1.5, 0.04, 10), r, rng().normal(0, 0.02, len(r)))
    model = quietly(sysid.identify, data)
    assert not model.report.set_aside
    assert model.static_gain.value == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("lead", [0, 8])
def test_the_ringing_after_a_blow_is_not_bad_samples(lead):
    def true(angles):
        s = 1j * angles
        return np.exp(lead * s) * sum(s**2 / (s**2 + 0.08 * w * s + w**2) for w in (0.1, 0.3))

    force = 100 * np.exp(-(((np.arange(8192) - 90) / 10) ** 2))
    ringing = np.fft.irfft(true(2 * np.pi * np.fft.rfftfreq(8192)) * np.fft.rfft(force))
    noise = rng().normal(0, 0.005, (2, 8192))
    frf = sysid.estimate_frf(sysid.Data(y=ringing + noise[0], u=force + noise[1]))
    band = frf[(frf.omega > 0.05) & (frf.omega < 0.35)]
    assert np.median(np.abs(band.response / true(band.omega) - 1)) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_keeps_its_integrator(seed):
    u = np.tile(np.repeat([0, -4.0, 0, 3, 0, -2, 0], [50, 15, 50, 15, 50, 150, 700]), 4)
    charge = lfilter([0, 1e-4], [1, -1], u)
    lags = lfilter([0.02, -0.016], [1, -0.88], u) + lfilter([0, 1e-4], [1, -0.993], u)
    y = 3.6 + 0.6 * charge + 0.1 * charge**2 + lags + rng(seed).normal(0, 5e-4, len(u))
    data = sysid.Data(y=y.round(3), u=u)
    assert sysid.Integrator() in quietly(sysid.identify, data).structure.constraints


def test_a_sticky_valve_is_named():
    stem = [0.0]

    def valve(u):
        stem[0] = u if abs(u - stem[0]) > 0.5 else stem[0]
        return stem[0]

    B, F = held(np.polymul([25, 1], [4, 1]), 1, gain=1.2, delay=3)
    r = binary(rng(), 4000, 400)
    data = looped(B, F, pid(1, 0.05, 0), r, rng().normal(0, 0.02, len(r)), valve)
    assert any("sticky valve" in x for x in quietly(sysid.identify, data).report.warnings)
    free = looped(B, F, pid(1, 0.05, 0), r, rng().normal(0, 0.02, len(r)))
    assert not any("sticky" in x for x in quietly(sysid.identify, free).report.warnings)


def blender(gains):
    generator = rng()
    u = np.array([binary(generator, 1500, 15) for _ in range(2)])
    y = lfilter([0, 0.05], [1, -0.95], gains @ u) + generator.normal(0, 0.2, u.shape)
    return sysid.Data(y=y, u=u)


def test_gains_that_nearly_cancel_are_flagged():
    with pytest.warns(sysid.IdentifiabilityWarning, match="gains nearly cancel"):
        sysid.identify(blender(np.array([[1, -0.99], [1.2, -1.21]])))
    assert not sysid.identify(blender(np.array([[1, -0.3], [0.4, 1.2]]))).report.warnings


def test_a_model_that_the_record_refutes_warns_though_its_noise_model_hides_it():
    generator = rng()
    u = binary(generator, 12_000, 400)
    lags = (1500, 170, 60, 30, 18, 12)  # as of heat that diffuses
    y = sum(lfilter([0, 1 / T], [1, 1 / T - 1], u) * T**0.5 for T in lags)
    data = sysid.Data(y=y + generator.normal(0, 0.5, len(u)), u=u)
    assert quietly(sysid.Continuous(1).fit, data).report.warnings


@pytest.fixture(scope="module")
def pendulum():
    """2 / ((1 - 20 s) (1 + 4 s)), under PD control."""
    plant = control.sample_system(control.tf(2, np.polymul([-20, 1], [4, 1])), 1)
    B, F = np.append(0, plant.num[0][0]), plant.den[0][0]
    generator = rng()
    r = binary(generator, 3000, 40)
    data = looped(B, F, pid(-2, 0, -6), r, generator.normal(0, 0.1, len(r)))
    return data, quietly(sysid.Continuous(2).fit, data)


def test_continuous_fits_an_unstable_plant(pendulum):
    data, model = pendulum
    assert np.sort(np.log(model.G.poles().real)) == pytest.approx([-1 / 4, 1 / 20], rel=0.05)
    assert abs(model.params[0] - 2) < 3 * model.std_err[0] < 0.1
    assert np.nanstd(model.residuals(data)[50:]) < 0.03


def test_an_unstable_continuous_model_is_stored_whole(pendulum, tmp_path):
    data, model = pendulum
    sysid.save(model, tmp_path / "model.json")
    for copy in sysid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert copy.summary() == model.summary()
        np.testing.assert_allclose(copy.predict(data), model.predict(data))


def test_identify_chooses_continuous_orders():
    generator = rng()
    u = binary(generator, 800, 20)
    y = lfilter(*held(np.polymul([20, 1], [5, 1]), 1, gain=2, delay=4), u)
    data = sysid.Data(y=y + generator.normal(0, 0.01, len(u)), u=u)
    model = sysid.identify(data, structures=[sysid.Continuous])
    assert model.structure == sysid.Continuous(2, dead_time=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_sensors_rest_before_a_step_sets_the_level(seed):
    u = np.r_[0, np.full(999, 5.0)]
    speed = lfilter(np.r_[np.zeros(17), 3 * 0.25], [1, -0.75], u)
    speed += rng(seed).normal(0, 0.02, 1000) * (speed > 0)
    averaged = lfilter(np.ones(16) / 16, 1, speed)
    data = sysid.Data(y=np.repeat(averaged[::4], 4), u=u)
    model = quietly(sysid.Continuous(1, dead_time=True).fit, data)
    assert model.static_gain.value == pytest.approx(3, rel=0.03)


def test_a_well_known_input_does_not_hide_an_uncertain_one():
    u = np.array([binary(rng(1), 3000, 3), binary(rng(2), 3000, 40)])
    slow = lfilter([0, 0.03], [1, -0.99], u[1])
    drift = lfilter([0.12], [1, -0.99], rng(3).normal(size=3000))
    y = lfilter([0, 3], [1, -0.5], u[0]) + slow + drift + rng(4).normal(0, 0.3, 3000)
    with pytest.warns(sysid.IdentifiabilityWarning, match="step response"):
        sysid.identify(sysid.Data(y=y, u=u))
