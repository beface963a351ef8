import pickle

import control
import numpy as np
import pytest
from scipy.signal import bilinear, chirp

import sysid
from plants import loops
from plants.loops import s
from plants.systems import System, binary
from tests.cases import fitted, quietly, rng


def delayed(plant, samples):
    return plant.sample(1) * control.tf([1], np.eye(samples + 1)[0], 1)


PLANTS = {
    "lags": delayed(2 / (20 * s + 1) / (5 * s + 1), 2),
    "dead time": delayed(1 / (2 * s + 1), 25),
    "integrator": delayed(0.05 / s / (3 * s + 1), 3),
    "inverse response": delayed((1 - 8 * s) / (10 * s + 1) / (4 * s + 1), 0),
    "negative gain": delayed(-300 / (15 * s + 1), 4),
    "unstable": delayed(1 / (40 * s - 1), 2),
    "resonance": delayed(1 / (s**2 / 0.04 + s + 1), 1),
}


def best_on_a_grid(plant, pid, rates):
    """The largest integral gain on a plain grid from half to twice the tuned values."""
    z = np.exp(1j * np.geomspace(1e-3, 3.14, 400))
    w, G, factors = 2 * (z - 1) / (z + 1), plant(z), 2 ** np.linspace(-1, 1, 60)
    best = 0
    for reset in pid.integral_time * factors[:: 1 + (len(rates) > 1)]:
        for rate in rates[rates <= 2 * reset]:
            shape = 1 + 1 / (reset * w) + rate * w / (1 + rate * w / 10)
            gains = pid.gain * factors[np.abs(pid.gain * factors / reset) > best]
            is_robust = np.abs(1 + gains[:, None] * shape * G).min(axis=1) >= 1 / 1.6
            stable = (x for x in gains[is_robust] if is_stable(plant, x, reset, rate))
            best = max([best, *(abs(x / reset) for x in stable)])
    return best


def is_stable(plant, gain, reset, rate):
    num = gain * np.array([1.1 * reset * rate, reset + rate / 10, 1])
    den = [reset * rate / 10, reset, 0]
    num, den = bilinear(np.trim_zeros(num, "f"), np.trim_zeros(den, "f"))
    closed = np.polyadd(np.polymul(num, plant.num[0][0]), np.polymul(den, plant.den[0][0]))
    return np.abs(np.roots(closed)).max() < 1


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("name", PLANTS)
def test_the_gains_match_a_plain_grid_search(name, derivative):
    plant = PLANTS[name]
    pid = sysid.tune_pid(plant, derivative=derivative)
    assert loops.Loop(plant, None, None).peak(pid.to_tf()) == pytest.approx(1.6, abs=0.005)
    assert pid.margins.peak.value == pytest.approx(1.6, abs=0.005)
    rates = np.unique(pid.derivative_time * 2 ** np.linspace(-1, 1, 15))
    assert 0.99 < abs(pid.gain / pid.integral_time) / best_on_a_grid(plant, pid, rates) < 1.08


def test_the_published_controller_for_three_equal_lags():
    """Åström, Panagopoulos and Hägglund, Automatica 34(5), 1998."""
    pid = sysid.tune_pid(1 / (s + 1) ** 3, peak=1.4)
    assert (pid.gain, pid.integral_time) == pytest.approx((0.633, 1.95), rel=0.02)
    assert pid.to_tf().dt == 0


def test_the_transfer_function_is_the_stated_law():
    pid = sysid.tune_pid(control.tf([0.1], [1, -0.9, 0, 0], 0.25), derivative=True)
    rate = pid.derivative_time * s
    law = pid.gain * (1 + 1 / (pid.integral_time * s) + rate / (1 + rate / 10))
    z = np.exp(1j * np.array([0.01, 0.5, 3]))
    np.testing.assert_allclose(pid.to_tf()(z), law.sample(0.25, "tustin")(z))
    assert pid.to_tf().dt == 0.25
    assert str(pickle.loads(pickle.dumps(pid))) == str(pid)


@pytest.mark.parametrize("make", loops.LOOPS)
def test_with_data_the_promise_holds_for_the_true_plant(make):
    loop = make(rng())
    pid = sysid.tune_pid(quietly(sysid.identify, loop.data), data=loop.data)
    ideal = sysid.tune_pid(loop.plant)
    assert loop.peak(pid.to_tf()) < 1.65
    assert pid.margins.peak.upper == pytest.approx(1.6, abs=0.01)
    assert (pid.gain / pid.integral_time) / (ideal.gain / ideal.integral_time) > 0.7


def test_a_derivative_is_left_out_where_it_would_cost_gain():
    plant, data = loops.logged(rng(), 1 / (5 * s + 1), 0, binary(rng(1), 1000, 1), 0.05)
    pi, pid = (sysid.tune_pid(plant, derivative=x, data=data) for x in (False, True))
    assert (pid.gain, pid.integral_time, pid.derivative_time) == (pi.gain, pi.integral_time, 0)


def test_data_rescue_a_design_on_a_model_without_its_dead_time():
    loop = loops.five_lags(rng())
    simple = control.tf([2], [55, 1]).sample(1)
    assert loop.peak(sysid.tune_pid(simple).to_tf()) == np.inf
    assert loop.peak(quietly(sysid.tune_pid, simple, data=loop.data).to_tf()) < 1.65


def test_a_noisier_record_gives_a_more_cautious_controller():
    system, gains = System([0, 0, 0, 0.1], [1, -0.95]), []
    for noise in 0.01, 1:
        data = system.record(binary(rng(), 1000, 10), rng(1).normal(0, noise, 1000))
        pid = sysid.tune_pid(system.structure.fit(data))
        gains.append(pid.gain / pid.integral_time)
        assert pid.margins.peak.upper < 1.61
    assert gains[1] < 0.95 * gains[0]


def test_a_model_without_the_plants_integrator_gets_the_right_sign():
    loop = loops.swelling_level(rng())
    lag = delayed(2 * (1 - 6 * s) / (100 * s + 1) / (5 * s + 1) / (2 * s + 1), 1)
    assert loop.peak(quietly(sysid.tune_pid, lag, data=loop.data).to_tf()) < 1.65


def test_a_model_of_the_wrong_sign_is_refused():
    loop = loops.five_lags(rng())
    with pytest.raises(sysid.DataError, match="contradict the model"):
        sysid.tune_pid(-loop.plant, data=loop.data)


def test_a_stable_model_of_an_unstable_plant_is_refused():
    loop = loops.runaway(rng())
    mirrored = delayed(-1 / (50 * s + 1) / (3 * s + 1), 1)
    with pytest.raises(sysid.DataError, match=r"unstable pole at s = 0\.0[12]"):
        sysid.tune_pid(mirrored, data=loop.data)
    with pytest.warns(sysid.StabilityWarning), pytest.warns(sysid.PoorFitWarning):
        assert sysid.margins(mirrored, 3, data=loop.data).stable == 1


def test_a_sweep_is_not_taken_for_an_unstable_plant():
    u = chirp(np.arange(8000), 0.0005, 8000, 0.25, "logarithmic", phi=-90)
    loop = loops.Loop(*loops.logged(rng(), 1 / (50 * s + 1) / (s + 1), 1, u, 0.001, gain=2), None)
    assert loop.peak(sysid.tune_pid(loop.plant, data=loop.data).to_tf()) < 1.65


def test_a_continuous_model_is_tuned_at_the_rate_of_the_record():
    plant = 2 / (5 * s + 1) / (2 * s + 1)
    loop = loops.Loop(*loops.logged(rng(), plant, 0, binary(rng(1), 2000, 3), 0.01), None)
    assert loop.peak(sysid.tune_pid(plant, derivative=True, data=loop.data).to_tf()) < 1.62


@pytest.mark.parametrize("seed", range(3))
def test_a_resonance_between_the_points_of_a_response(seed):
    plant = 1 / (10 * s + 1) / (0.2 * s + 1) ** 2 / (s**2 / 9 + 0.02 * s / 3 + 1)
    omega = np.geomspace(0.01, 30, 200 + seed)
    true = plant(1j * omega)
    noise = 0.014 * rng(seed).standard_normal((len(omega), 2)) @ [1, 1j]
    data = sysid.FrequencyData(response=true * (1 + noise), omega=omega, std_err=0.02 * abs(true))
    pid = quietly(sysid.tune_pid, 1 / (10 * s + 1) / (0.2 * s + 1) ** 2, data=data)
    assert sysid.margins(plant, pid.to_tf()).peak.value < 1.65


def test_a_record_of_noise_is_refused():
    y, u = rng().standard_normal((2, 1000))
    with pytest.raises(sysid.DataError, match="do not show the plant"):
        sysid.tune_pid(PLANTS["lags"], data=sysid.Data(y=y, u=u))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (delayed(0.01 / s**2, 1), "needs phase lead. Give derivative=True"),
        (delayed(1 / (10 * s - 1), 3), "force a higher peak"),
        (delayed(1 / (2 * s - 1), 8), "no PID controller stabilises"),
        (s / (s + 1) ** 3, "no static gain"),
        (1 / (s + 1), "Nothing in this model limits the gain"),
        (fitted("two by two")[0], "one output and one input"),
        (fitted("ARMA")[0], "time series"),
    ],
)
def test_a_refusal_says_why(plant, message):
    with pytest.raises(sysid.StructureError, match=message):
        sysid.tune_pid(plant)


@pytest.mark.parametrize("peak", [1, 0.5, 11, np.nan, "2"])
def test_a_peak_must_be_above_one(peak):
    with pytest.raises(ValueError, match="peak must be"):
        sysid.tune_pid(PLANTS["lags"], peak=peak)
