import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.signal import lfilter

import sysid
from plants import loops
from plants.loops import s
from plants.systems import System, binary, held
from tests.cases import fitted, quietly, rng

PI = (0.8 * (1 + 1 / (20 * s))).sample(1, "tustin")
LAGS = System(*held(np.polymul([20, 1], [4, 1]), 1, gain=2, delay=3))
TRUE = control.tf(LAGS.B[4:], np.pad(LAGS.F, (0, 3)), 1)


def record(seed=0, noise=0.3):
    return LAGS.record(binary(rng(seed), 1500, 10), rng(seed + 500).normal(0, noise, 1500))


CONTINUOUS = {
    "lags": (2 / (s + 1) ** 3, 1 + 0.3 / s),
    "integrator": (1 / s / (s + 1) / (0.2 * s + 1), 0.5 + 0.05 / s),
    "unstable": (1 / (s - 1) / (0.1 * s + 1) ** 2, 2.5 + 0.5 / s),
    "inverse response": ((1 - 2 * s) / (s + 1) ** 2, 0.2 + 0.1 / s),
    "resonance": (1 / (s + 1) / (s**2 / 25 + 0.004 * s + 1), 0.02 / s + 0.01),
    "high gain": (1 / (s + 1) ** 2, control.tf(1e7, 1)),
    "low gain": (1 / (s + 1) ** 2, 1e-7 / s),
    "ideal derivative": (1 / (s + 1) ** 4, 1 + 0.4 / s + s),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_nominal_margins_are_python_controls(name):
    plant, controller = CONTINUOUS[name]
    gain, phase, distance, _, crossover, _ = control.stability_margins(plant * controller)
    found = sysid.margins(plant, controller)
    assert found.stable == 1
    assert (found.gain.value, found.phase.value) == pytest.approx((gain, phase), rel=1e-3)
    assert found.peak.value == pytest.approx(1 / distance, rel=1e-3)
    assert found.delay.value == pytest.approx(np.radians(phase) / crossover, rel=1e-3)
    assert found.gain.lower == found.gain.value == found.gain.upper


def test_those_of_a_sampled_model_too():
    model = LAGS.structure.fit(record())
    response = control.frequency_response(model.G * PI, np.geomspace(1e-3, 1, 2000))
    gain, phase, distance, *_ = control.stability_margins(response)
    found = sysid.margins(model, PI)
    values = found.gain.value, found.phase.value, found.peak.value
    assert values == pytest.approx((gain, phase, 1 / distance), rel=1e-3)


def test_a_sampled_lag_goes_unstable_at_the_nyquist_frequency():
    assert sysid.margins(control.tf([0.5], [1, -0.5], 1), 1).gain.value == pytest.approx(3)


ROOTS = st.lists(st.floats(-1.3, 1.3).map(lambda x: round(x, 2)), min_size=1, max_size=4)


@given(ROOTS, st.floats(-3, 3), st.integers(0, 6), st.sampled_from([0, 0.01, 0.3]))
def test_stability_is_that_of_the_closed_loop_poles(poles, gain, delay, reset):
    plant = control.tf([0.3], np.pad(np.poly([x for x in poles if x != -1]), (0, delay + 1)), 1)
    controller = (gain or 1) * (
        1 + control.tf([reset], [1, -1], 1) if reset else control.tf(1, 1, 1)
    )
    radius = np.abs(control.feedback(plant * controller).poles()).max()
    if abs(radius - 1) > 1e-4:
        assert sysid.margins(plant, controller).stable == (radius < 1)


@pytest.mark.parametrize(("gain", "is_stable"), [(0.5, True), (-0.5, False)])
def test_a_resonant_controller(gain, is_stable):
    plant, controller = 1 / (s + 1), 1 + gain * s / (s**2 + 4)
    assert (control.feedback(plant * controller).poles().real.max() < 0) == is_stable
    assert sysid.margins(plant, controller).stable == is_stable


def test_an_unstable_loop_says_so():
    found = sysid.margins(TRUE, 8 * PI)
    assert (found.stable, found.peak.value, found.delay.value) == (0, np.inf, 0)
    assert found.gain.value < 1
    assert "The loop around the model is unstable" in str(found)


def test_a_loop_that_only_a_false_mode_makes_unstable_puts_the_model_in_doubt():
    false_mode = ((s**2 + 0.3 * s + 0.25) / (s**2 + 0.002 * s + 0.25)).sample(1, "tustin")
    found = quietly(sysid.margins, TRUE * false_mode, PI, data=record(noise=0.03))
    assert (found.peak.value, found.stable) == (np.inf, 1)
    assert "the model is in doubt" in " ".join(str(found).split())
    assert "in doubt" not in str(sysid.margins(TRUE, 8 * PI))


def test_dead_time_is_exact_in_continuous_time():
    omega = np.geomspace(0.01, 3, 100)
    response = 2 * np.exp(-7j * omega) / (1 + 5j * omega)
    model = sysid.Continuous(1, dead_time=True).fit(
        sysid.FrequencyData(response=response, omega=omega)
    )
    found = sysid.margins(model, 0.03 * (5 * s + 1) / s)  # the loop is 0.06 exp(-7 s) / s
    assert found.gain.value == pytest.approx(np.pi / 14 / 0.06, rel=1e-3)
    assert found.delay.value == pytest.approx(np.pi / 2 / 0.06 - 7, rel=1e-3)


def test_a_continuous_model_of_a_record_takes_both_kinds_of_controller():
    model = sysid.Continuous(2, dead_time=True).fit(record(noise=0.05))
    smooth, sampled = (sysid.margins(model, x) for x in (0.8 * (1 + 1 / (20 * s)), PI))
    assert smooth.delay.value - sampled.delay.value == pytest.approx(0.5, abs=0.03)  # the hold
    plant, dead_time = model.to_continuous()
    loop = plant * 0.8 * (1 + 1 / (20 * s))
    turn = brentq(lambda w: np.angle(-loop(1j * w) * np.exp(-1j * w * dead_time)), 0.1, 0.4)
    assert smooth.gain.value == pytest.approx(1 / abs(loop(1j * turn)), rel=1e-3)


def test_the_intervals_are_those_of_the_models_own_samples():
    model = LAGS.structure.fit(record())
    z = np.exp(1j * np.geomspace(0.01, 1, 500))
    peaks = [np.abs(1 / (1 + G(z) * PI(z))).max() for G in model.sample(1000, rng())]
    found = sysid.margins(model, PI).peak
    lower, upper = np.percentile(peaks, [2.5, 97.5])
    assert (found.lower, found.upper) == pytest.approx((lower, upper), abs=0.15 * (upper - lower))


def test_with_data_the_intervals_hold_for_a_model_that_is_too_simple():
    true, data = sysid.margins(TRUE, PI), record()
    model = quietly(sysid.OE(1, 1, nk=4).fit, data)
    trusting, wary = (quietly(sysid.margins, model, PI, data=x) for x in (None, data))
    for name in "gain", "phase", "delay", "peak":
        value = getattr(true, name).value
        assert getattr(wary, name).lower < value < getattr(wary, name).upper
    assert not trusting.gain.lower < true.gain.value < trusting.gain.upper


def test_a_loop_that_only_the_model_survives():
    with pytest.warns(sysid.PoorFitWarning, match="contradict the model"):
        found = sysid.margins(control.tf([0.08], [1, -0.96], 1), 8 * PI, data=record(noise=0.02))
    assert found.peak.value < 2
    assert (found.stable, found.peak.upper) == (0, np.inf)


def test_a_crossover_that_the_record_does_not_show_warns():
    data = LAGS.record(sysid.multisine(3000, band=(0.005, 0.03)), rng().normal(0, 0.05, 3000))
    with pytest.warns(sysid.DataWarning, match="show the plant only from"):
        sysid.margins(TRUE, 3 * PI, data=data)


def column(gains, noise):
    u = rng().standard_normal((2, 2000))
    y = lfilter([0, 0.1], [1, -0.9], gains @ u) + rng(1).normal(0, noise, u.shape)
    return sysid.Data(y=y, u=u)


def decoupler(gains):
    return control.ss(
        np.eye(2), 0.02 * np.eye(2), np.linalg.inv(gains), 0.2 * np.linalg.inv(gains), 1
    )


def test_several_channels():
    gains = np.array([[2, -1], [1, 3]])
    data = column(gains, 0.05)
    model = sysid.OE(1, 1).fit(data)
    sensitivity = control.feedback(
        control.ss([], [], [], np.eye(2), 1), model.to_ss() * decoupler(gains)
    )
    expected = control.singular_values_response(
        sensitivity, np.linspace(1e-3, np.pi, 999)
    ).magnitude.max()
    for found in (
        sysid.margins(model, decoupler(gains)),
        sysid.margins(model, decoupler(gains), data=data),
    ):
        assert found.peak.value == pytest.approx(expected, rel=1e-3)
        assert (found.stable, np.isnan(found.gain.value)) == (1, True)
        assert found.peak.upper < 1.1
    assert sysid.margins(model, decoupler(gains * [[1], [-1]])).stable == 0


def test_a_decoupler_for_a_determinant_of_unknown_sign():
    believed = np.array([[1, 1], [1, 1.004]])
    plant = control.ss(0.9 * np.eye(2), 0.1 * believed, np.eye(2), 0, 1)
    data = column(np.array([[1, 1], [1, 0.996]]), 0.05)
    assert sysid.margins(plant, decoupler(believed)).stable == 1
    assert quietly(sysid.margins, plant, decoupler(believed), data=data).stable < 0.7


def test_the_plots():
    loop = loops.five_lags(rng())
    found = sysid.margins(loop.plant, PI / 2, data=loop.data)
    plot = found.plot()
    x, y = plot.lines[0, 0][0].get_data()
    assert 1 / np.hypot(x + 1, y).min() == pytest.approx(found.peak.value)
    assert len(plot.axes[0, 0].collections) == 1
    model, _ = fitted("two by two")
    found = sysid.margins(model, control.ss([], [], [], 0.05 * np.eye(2), model.dt))
    assert found.plot().lines[0, 0][0].get_ydata().max() == pytest.approx(found.peak.value)
    plt.close("all")


@pytest.mark.parametrize(
    ("controller", "error", "message"),
    [
        (control.tf([1], [1, -1], 2), sysid.StructureError, "sample time 2 and the model 0.5"),
        (1 / s, sysid.StructureError, r"controller.sample\(model.dt"),
        (control.ss([], [], [], np.eye(2), 0.5), sysid.StructureError, "2 input"),
        ("PI", TypeError, "python-control system"),
        (np.nan, TypeError, "python-control system"),
    ],
)
def test_bad_controllers(controller, error, message):
    with pytest.raises(error, match=message):
        sysid.margins(fitted("BJ")[0], controller)
