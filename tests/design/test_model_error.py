import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import loops
from plants.loops import s
from plants.systems import PAPER, System, binary
from tests.cases import WITH_INPUT, fitted, quietly, rng

LAG = System([0, 0.2], [1, -0.8])
G = control.tf([0.2], [1, -0.8], 1)
OMEGA = np.geomspace(0.02, 3, 40)


def white(seed=0, samples=4000, noise=0.05):
    u, e = rng(seed).standard_normal((2, samples))
    return LAG.record(u, noise * e)


def share_bounded(model, data, loop):
    radius = sysid.model_error(model, data).radius(loop.omega)
    return np.mean(loop.distance(getattr(model, "G", model)) <= radius)


@pytest.mark.parametrize("make", loops.LOOPS)
def test_the_bound_holds_for_a_model_that_is_too_simple(make):
    loop = make(rng())
    model = quietly(sysid.ARMAX(1, 1, 1, nk=sysid.estimate_delay(loop.data)).fit, loop.data)
    lower, upper = model.frequency_band(loop.omega).magnitude
    true = np.abs(loop.plant(np.exp(1j * loop.omega)))
    assert make is loops.one_step or np.mean((lower < true) & (true < upper)) < 0.8
    assert share_bounded(model, loop.data, loop) >= 0.9


@pytest.mark.parametrize("make", loops.LOOPS)
def test_the_bound_on_the_true_plant_is_small(make):
    loop = make(rng(1))
    radius = sysid.model_error(loop.plant, loop.data).radius(loop.omega)
    assert np.median(radius / np.abs(loop.plant(np.exp(1j * loop.omega)))) < 0.15


def test_the_uncertainty_is_that_of_theory():
    """With white signals the variance of an order-n response is n/N times the noise ratio."""
    u, e = rng().standard_normal((2, 1200))
    error = sysid.model_error(control.tf([0], [1], 1), sysid.Data(y=0.5 * e, u=u))
    deviation = 0.5 * np.sqrt(21 / 1200)
    mean_distance = np.sqrt(np.pi) / 2  # of a complex normal variable of unit variance
    found = error.radius(np.linspace(0.5, 3, 200)).mean()
    assert found == pytest.approx((1.96 + mean_distance) * deviation, rel=0.15)


def test_a_wrong_gain_shows_in_full():
    error = sysid.model_error(1.3 * G, white(noise=0.001))
    np.testing.assert_allclose(error.radius(OMEGA), 0.3 * np.abs(G(np.exp(1j * OMEGA))), rtol=0.02)
    assert error.trusted() is None
    assert error.trusted(0.25) == pytest.approx((np.pi / 4000, np.pi))
    assert "none at 10 %. The response is within 25 %" in str(error)


def test_the_trusted_band_ends_where_a_missing_lag_reaches_the_tolerance():
    extra = control.tf([0.5, 0], [1, -0.5], 1)
    data = System([0, 0.1], np.convolve([1, -0.8], [1, -0.5])).record(
        *rng().normal(0, [[1], [1e-4]], (2, 4000))
    )
    _, highest = sysid.model_error(G, data).trusted()
    assert abs(extra(np.exp(1j * highest)) - 1) == pytest.approx(0.1, rel=0.03)


def test_a_higher_level_widens_the_bound():
    usual, surer = (sysid.model_error(G, white(), level=x).radius(OMEGA) for x in (0.95, 0.999))
    assert (surer > 1.2 * usual).all()


def test_a_slow_tail_is_seen_through_the_long_memory():
    plant = System([0, 0.502, -0.499], np.convolve([1, -0.5], [1, -0.996]))
    data = plant.record(binary(rng(), 20_000, 100), rng(1).normal(0, 0.3, 20_000))
    omega = np.geomspace(1e-3, 1e-2, 20)
    fast, z = control.tf([0.5], [1, -0.5], 1), np.exp(1j * omega)
    distance = np.abs(control.tf(plant.B, plant.F, 1)(z) - fast(z))
    radius = sysid.model_error(fast, data).radius(omega)
    assert np.all((distance < radius) & (radius < 1.3 * distance))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_record_is_silent_where_the_input_has_no_power(noise):
    u = sysid.multisine(4000, band=(0.02, 0.5))
    error = sysid.model_error(G, LAG.record(u, noise * rng().standard_normal(4000)))
    assert error.radius([0.1, 0.3]).max() < 0.01
    assert np.isinf(error.radius([0, 1e-4, 1.5, 3, 4])).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_loop_without_excitation_does_not_vouch_for_the_inverse_of_its_controller(seed):
    data = PAPER.record(np.zeros(5000), rng(seed).standard_normal(5000), gain=1)
    error = sysid.model_error(control.tf([-1], [1], 1), data)
    assert error.trusted(0.5) is None


def test_weak_excitation_under_feedback_gives_no_false_band():
    """Beyond the test signal a loop shows only its controller, which here is a delayed gain."""
    for seed in range(5):
        r, v = sysid.multisine(8000, band=(0.01, 0.4)), rng(seed).normal(0, 0.05, 8000)
        y = lfilter([0, 0.2], [1, -0.8, 0.2], r) + lfilter([1, -0.8], [1, -0.8, 0.2], v)
        data = sysid.Data(y=y, u=r - np.r_[0, y[:-1]])
        assert np.isinf(sysid.model_error(G, data).radius(np.linspace(1, 3, 300))).all()


def test_feedthrough_that_the_model_lacks_counts_as_error():
    data = white()
    data = sysid.Data(y=data.y + 0.3 * data.u, u=data.u)
    np.testing.assert_allclose(sysid.model_error(G, data).radius(OMEGA), 0.31, atol=0.03)


def test_a_delay_beyond_the_plain_lags_is_covered():
    late = G * control.tf([1], np.eye(301)[0], 1)
    data = white()
    error = sysid.model_error(late, sysid.Data(y=data.y[:-300], u=data.u[300:]))
    assert error.radius(OMEGA).max() < 0.04


@pytest.mark.parametrize("lost", ["at random", "in a block", "nine in ten", "an input"])
@pytest.mark.parametrize("make", [loops.five_lags, loops.swelling_level])
def test_gaps(make, lost):
    loop = make(rng(2))
    y, u, time = loop.data.y.copy(), loop.data.u.copy(), np.arange(len(loop.data))
    block = abs(time - 1500) < 200
    masks = {"at random": rng().random(len(y)) < 0.3, "nine in ten": time % 10 > 0}
    (u if lost == "an input" else y)[masks.get(lost, block)] = np.nan
    data = sysid.Data(y=y, u=u)
    assert share_bounded(1.1 * loop.plant, data, loop) >= 0.9
    assert sysid.model_error(loop.plant, data).trusted(0.25)


def test_lines_across_gaps_do_not_make_a_fast_plant_look_slow():
    data = white()
    y = np.where(rng(1).random(4000) < 0.3, np.nan, data.y)
    omega = np.linspace(0.8, 2, 30)
    z = np.exp(1j * omega)
    radius = sysid.model_error(0.75 * G, sysid.Data(y=y, u=data.u)).radius(omega)
    assert (radius > 0.25 * np.abs(G(z))).all()


def test_experiments_add_up_and_may_rest_at_different_levels():
    parts = [white(k, 1000) for k in range(4)]
    parts = [sysid.Data(y=x.y + 10 * k, u=x.u) for k, x in enumerate(parts)]
    one, four = (np.mean(sysid.model_error(G, x).radius(OMEGA)) for x in (parts[0], parts))
    assert 0.4 < four / one < 0.75  # a half, but for the further lags that more samples allow


def test_a_spike_is_left_out():
    data = white()
    y = data.y + 1000 * (np.arange(4000) == 700)
    with pytest.warns(sysid.DataWarning, match="set aside"):
        assert sysid.model_error(G, sysid.Data(y=y, u=data.u)).radius(OMEGA).max() < 0.03


@pytest.mark.parametrize("name", [*WITH_INPUT, "three inputs", "coupled", "two by two"])
def test_every_structure_and_its_python_control_system(name):
    model, data = fitted(name)
    omega = OMEGA / data.dt
    radius = sysid.model_error(model, data).radius(omega)
    assert radius.shape == model.frequency_band(omega).magnitude[0].shape
    np.testing.assert_allclose(sysid.model_error(model.to_ss(), data).radius(omega), radius, 1e-6)


def test_the_units_do_not_matter():
    data = white()
    other = sysid.Data(y=1e-7 * data.y + 3, u=1e5 * data.u, dt=1e-3)
    scaled = sysid.model_error(control.tf([0.2e-12], [1, -0.8], 1e-3), other)
    expected = 1e-12 * sysid.model_error(G, data).radius(OMEGA)
    np.testing.assert_allclose(scaled.radius(1e3 * OMEGA), expected, rtol=1e-3)


def test_gains_that_nearly_cancel_leave_no_trusted_band():
    gains = np.array([[1, 1], [1, 1.01]])
    u = rng().standard_normal((2, 3000))
    y = lfilter(LAG.B, LAG.F, gains @ u) + rng(1).normal(0, 0.05, u.shape)
    plant = control.ss(0.8 * np.eye(2), 0.2 * gains, np.eye(2), 0, 1)
    error = sysid.model_error(plant, sysid.Data(y=y, u=u))
    assert error.radius([0.1]).max() < 0.03
    assert error.trusted(0.5) is None
    assert "in every direction" in str(error)


@pytest.mark.parametrize("has_errors", [True, False])
def test_a_measured_response(has_errors):
    plant, simple = 1 / (10 * s + 1) / (s + 1), 1 / (11 * s + 1)
    omega = np.geomspace(0.01, 3, 300)
    noise = rng().normal(0, 0.002 / np.sqrt(2), (300, 2)) @ [1, 1j]
    std_err = 0.002 if has_errors else None
    data = sysid.FrequencyData(response=plant(1j * omega) + noise, omega=omega, std_err=std_err)
    error = sysid.model_error(simple, data)
    between = np.geomspace(0.011, 2.9, 77)
    excess = error.radius(between) - np.abs((plant - simple)(1j * between))
    assert np.mean(excess > 0) > 0.95
    assert np.median(excess) == pytest.approx(1.96 * 0.002, rel=0.25)
    assert np.isinf(error.radius([0.005, 4])).all()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_weight_lies_just_above_the_relative_error(order):
    data = System([0, 0.1], np.convolve([1, -0.8], [1, -0.5])).record(
        *rng().normal(0, [[1], [0.01]], (2, 4000))
    )
    error = sysid.model_error(G, data)
    weight = error.weight(order)
    omega = np.geomspace(1e-3, np.pi, 2000)
    relative = error.radius(omega) / np.abs(G(np.exp(1j * omega)))
    ratios = np.abs(weight(1j * omega)) / relative
    assert (weight.dt, len(weight.poles()), len(weight.zeros())) == (0, order, order)
    assert np.r_[weight.poles(), weight.zeros()].real.max() < 0
    assert ratios.min() >= 1
    assert np.median(ratios) < 1.5


def test_the_plot_shows_the_relative_error_and_keeps_names_as_text():
    data = sysid.Data(y=white().y, u=white().u, output_names="$T_$")
    model = sysid.OE(1, 1).fit(data)
    error = sysid.model_error(model, data)
    plot = error.plot()
    plot.figure.canvas.draw()
    omega, percent = plot.lines[1, 0][0].get_data()
    np.testing.assert_allclose(
        percent, 100 * error.radius(omega) / abs(model.G(np.exp(1j * omega))), 1e-6
    )
    assert "$T_$" in plot.axes[0, 0].get_title()
    plt.close("all")


def test_identify_gives_the_band_of_model_error():
    data = loops.five_lags(rng()).data
    model = sysid.identify(data)
    assert (
        "from {:.3g} to {:.3g}".format(*sysid.model_error(model, data).trusted())
        in model.report.notes[-1]
    )


def test_bad_input():
    data = sysid.Data(y=white().y, u=white().u, output_names="level", input_names="valve")
    model = sysid.OE(1, 1).fit(data)
    others = {
        "sample time": sysid.Data(y=data.y, u=data.u, dt=2),
        "must match in number": sysid.Data(y=data.y, u=[data.u, data.y]),
        r"is of \['level'\], and the data hold \['flow'\]": sysid.Data(
            y=data.y, u=data.u, output_names="flow"
        ),
        "Too few samples": data[:20],
        "is constant": sysid.Data(y=data.y, u=0 * data.u),
        "does not suit": sysid.FrequencyData(response=np.ones(3), omega=[1, 2, 5]),
    }
    for message, other in others.items():
        with pytest.raises(sysid.DataError, match=message):
            sysid.model_error(model, other)
    with pytest.raises(TypeError, match="models or python-control"):
        sysid.model_error(data, model)
    with pytest.raises(sysid.StructureError, match="time series"):
        sysid.model_error(*fitted("ARMA"))
    with pytest.raises(ValueError, match="tolerance"):
        sysid.model_error(model, data).trusted(0)
