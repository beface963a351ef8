"""Hammerstein and Wiener models."""

import pickle
from functools import cache

import control
import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import sysid
from plants import curved, systems
from plants.curved import PLANTS
from sysid import BJ, OE, Data, HammersteinWiener
from sysid.maps import DeadZone, PiecewiseLinear, Polynomial, Saturation
from tests.cases import deviations, fitted, quietly, rng


@cache
def fit_of(name):
    data = PLANTS[name].record(rng(), 1500)
    return PLANTS[name].structure().fit(data), data


def steps(seed, low=-2, high=2):
    return np.repeat(rng(seed).uniform(low, high, 150), 10)


@pytest.mark.parametrize("name", PLANTS)
def test_it_simulates_and_linearises_as_the_plant_does(name):
    plant, (model, data) = PLANTS[name], fit_of(name)
    truth = plant.outputs(data.u)
    assert np.std((model.simulate(data) - truth)[100:]) < 0.01 * truth.std()
    local = model.linearize(plant.point)
    assert abs(local.static_gain.value - plant.gain) < 3.5 * local.static_gain.std_err
    level = np.full(5, plant.point)
    np.testing.assert_allclose(
        local.simulate(level, initial="steady"), model.simulate(level, initial="steady")
    )
    check = sysid.check_residuals(model, data, level=0.999)
    assert (check.white, check.independent, check.linear) == (True, True, True)


@pytest.mark.parametrize("name", PLANTS)
def test_python_control_and_files_hold_the_same_model(name, tmp_path):
    model, data = fit_of(name)
    u = data.u[:60]
    response = control.input_output_response(model.to_nlsys(), np.arange(60), u)
    np.testing.assert_allclose(response.outputs, model.simulate(u), atol=1e-9)
    sysid.save(model, tmp_path / "model.json")
    for again in (sysid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert (again.structure, again.summary()) == (model.structure, model.summary())
        np.testing.assert_array_equal(again.simulate(data), model.simulate(data))
        np.testing.assert_array_equal(again.cov, model.cov)


def test_it_is_nonlinear_least_squares():
    def outputs(u, b, f, lower, upper, offset):
        x = u.clip(lower, upper)
        return offset + lfilter([0, b], [1, f], x - x[0]) + x[0] * b / (1 + f)

    u, truth = steps(0, 30, 70), [0.3, -0.8, 40, 62, 7]
    y = outputs(u, *truth) + rng(1).normal(0, 0.5, len(u))
    model = HammersteinWiener(OE(1, 1), input=Saturation()).fit(
        Data(y=y, u=u), sysid.WNSF(initial="steady")
    )
    theta, covariance = curve_fit(outputs, u, y, truth)
    assert deviations(model, theta[:4]).max() < 0.1
    np.testing.assert_allclose(model.cov, covariance[:4, :4], rtol=0.02)
    assert model.param_names == ["b1", "f1", "lower_u", "upper_u"]


def test_flexible_maps_keep_the_mean_and_the_size_of_their_signals():
    u = steps(0, 1, 3)
    y = -np.tanh(lfilter([0, 0.2], [1, -0.8], u**2 - 4) / 4) + rng(1).normal(0, 0.01, len(u))
    structure = HammersteinWiener(OE(1, 1), input=Polynomial(2), output=PiecewiseLinear(6))
    model = structure.fit(Data(y=y, u=u))
    inner = model.linear.simulate(model.input_map(u))[50:]
    for before, after in ((u, model.input_map(u)), (inner, model.output_map(inner))):
        assert (after.mean(), after.std()) == pytest.approx((before.mean(), before.std()), abs=0.02)
        assert np.corrcoef(before, after)[0, 1] > 0.9
    assert model.linear.static_gain.value < 0


def test_an_even_map_on_one_of_two_inputs():
    u = np.array([steps(0), steps(1)])
    y = lfilter([0, 0.3], [1, -0.7], u[0] ** 2) + lfilter([0, 0, 0.1], [1, -0.9], u[1])
    structure = HammersteinWiener(OE(1, 1, [1, 2]), input=[Polynomial(2), None])
    model = structure.fit(Data(y=y + rng(2).normal(0, 0.05, len(y)), u=u))
    np.testing.assert_allclose(model.linearize([1, 0]).static_gain.value, [[2, 1]], rtol=0.03)
    assert model.input_map[1](3.0) == 3


def test_a_dead_zone_on_the_output():
    x = lfilter([0, 0.2], [1, -0.8], u := steps(0))
    y = 10 + x - x.clip(-0.3, 0.5) + rng(1).normal(0, 0.02, len(u))
    model = HammersteinWiener(OE(1, 1), output=DeadZone()).fit(Data(y=y, u=u))
    assert deviations(model, [0.2, -0.8, 9.6, 10.4]).max() < 3.5


def test_closed_loop_with_coloured_noise_gaps_and_two_experiments():
    setpoint, v = steps(0, -3, 3), lfilter([0.05], [1, -0.8], rng(1).standard_normal(1500))
    x, y, u = 0, np.zeros(1500), np.zeros(1500)
    for t in range(1500):
        y[t] = x + v[t]
        u[t] = setpoint[t] - y[t]
        x = 0.9 * x + 0.2 * np.clip(u[t], -1, 1.5)
    y[200:210] = np.nan
    data = Data(y=y, u=u)
    model = HammersteinWiener(BJ(1, 0, 1, 1), input=Saturation()).fit([data[:700], data[800:]])
    assert deviations(model, [0.2, -0.8, -0.9, -1, 1.5]).max() < 3.5
    assert np.nanstd(model.residuals(data)) == pytest.approx(0.05, rel=0.1)
    fits = sysid.compare(data, model, model.linearize(0)).fit
    assert fits[0] > fits[1] + 10


def test_bad_samples_are_set_aside():
    model, data = fit_of("saturation")
    y = np.where(np.arange(len(data)) == 500, -9999, data.y)
    with pytest.warns(sysid.DataWarning, match="set aside"):
        again = model.structure.fit(Data(y=y, u=data.u))
    assert deviations(again, model.params).max() < 0.3


def test_leaving_the_range_of_the_data_warns():
    with pytest.warns(sysid.DataWarning, match="'u' goes from 0 to 120"):
        fit_of("equal-percentage valve")[0].simulate([0, 120])
    with pytest.warns(sysid.DataWarning, match="linear block's output"):
        fit_of("square-root sensor")[0].linearize(40)
    with pytest.warns(sysid.DataWarning, match="flat"):
        fit_of("saturation")[0].linearize(1.5)


def test_the_plot_draws_each_map_with_its_band():
    model = fit_of("valve and sensor")[0]
    plot = model.plot()
    for axes, curve in zip(plot.axes[0], (model.input_map, model.output_map), strict=True):
        x, y = axes.lines[0].get_data()
        np.testing.assert_allclose(y, curve(x))
        assert len(axes.collections) == 1


@pytest.mark.parametrize("name", ["saturation", "square-root sensor"])
def test_the_residuals_of_a_linear_model_show_the_curve(name):
    data = PLANTS[name].record(rng(), 1500)
    assert sysid.check_residuals(OE(2, 2, 2).fit(data), data).linear_pvalue < 1e-10
    with pytest.warns(sysid.PoorFitWarning, match="HammersteinWiener"):
        sysid.identify(data)


def test_a_curve_too_slight_to_matter_draws_no_warning():
    u = steps(0)
    y = lfilter(curved.B, curved.F, u + 0.01 * u**2) + rng(1).normal(0, 0.01, len(u))
    model = sysid.identify(data := Data(y=y, u=u))
    assert not sysid.check_residuals(model, data).linear


@pytest.mark.parametrize("family", [systems.open_loop, systems.closed_loop])
def test_a_linear_plant_gives_even_p_values(family):
    cases = (family(rng(k), 500) for k in range(60))
    p_values = [
        sysid.check_residuals(quietly(x.structure.fit, data), data).linear_pvalue
        for x, data in cases
    ]
    assert 0.38 < np.mean(p_values) < 0.62  # three standard errors of a uniform mean
    assert sysid.check_residuals(*fitted("ARMA")).linear


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda data: HammersteinWiener(OE(1, 1)), "Give input="),
        (lambda data: HammersteinWiener(OE(1, 1), input=Saturation), "Give input="),
        (lambda data: HammersteinWiener(sysid.ARX(1, 1), input=Saturation()), "OE or BJ"),
        (lambda data: Polynomial(0), "whole number"),
        (lambda data: HammersteinWiener(OE(1, 1), input=[Saturation()] * 2).fit(data), "2 map"),
        (
            lambda data: HammersteinWiener(OE(1, 1), input=Polynomial(2)).fit(
                Data(y=data.y, u=np.sign(data.u) + data.u / 1000)
            ),
            "takes 2 levels",
        ),
        (
            lambda data: HammersteinWiener(
                OE(1, 1, constraints=[sysid.StaticGain(2)]), input=Polynomial(2)
            ).fit(data),
            "any gain",
        ),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(ValueError, match=match):
        call(fit_of("saturation")[1])


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_that_the_record_does_not_show_is_not_invented(seed):
    u = steps(seed)
    y = lfilter([0, 0.4], [1, -0.8], np.minimum(u, 1)) + rng(seed).normal(0, 0.05, len(u))
    model = HammersteinWiener(OE(1, 1), input=Saturation()).fit(Data(y=y, u=u))
    assert model.input_map(-5) == -5
    assert "no lower limit" in model.summary()


def test_a_map_on_the_wrong_side_warns():
    data = fit_of("sensor limits")[1]
    with pytest.warns(sysid.PoorFitWarning, match="other side"):
        HammersteinWiener(OE(2, 2, 2), input=Saturation()).fit(data)


def test_one_level_between_the_limits_gives_no_slope():
    u = np.repeat(rng().permutation([5.6, 18, 28.4, 44.7, 77.5, 86.4, 91, 94.7]), 100)
    y = lfilter([0, 0.4], [1, -0.8], u.clip(30, 70)) + rng(1).normal(0, 0.5, 800)
    with pytest.warns(sysid.IdentifiabilityWarning, match="more levels"):
        HammersteinWiener(OE(1, 1), input=Saturation()).fit(Data(y=y, u=u))


@pytest.mark.parametrize("name", ["saturation", "dead zone"])
@pytest.mark.parametrize("validated", [False, True])
def test_select_finds_the_map_and_the_orders(name, validated):
    plant = curved.PLANTS[name]
    ranking = sysid.select(
        plant.record(rng(), 800),
        sysid.HammersteinWiener,
        criterion=plant.record(rng(1), 800) if validated else "bic",
        input=[Saturation(), DeadZone(), Polynomial(2)],
        nb=2,
        nf=[1, 2],
        nk=2,
    )
    assert (len(ranking), ranking.best.structure) == (6, plant.structure())


def test_a_linear_model_or_another_map_can_be_the_start():
    plant = curved.PLANTS["saturation"]
    data = plant.record(rng(), 800)
    searched = plant.structure().fit(data)
    for other in (
        sysid.SS(2, 2),
        sysid.HammersteinWiener(sysid.OE(1, 1), input=Polynomial(3)),
    ):
        model = plant.structure().fit(data, sysid.PEM(start=quietly(other.fit, data)))
        assert model.params == pytest.approx(searched.params, abs=0.01)


def test_a_first_estimate_with_a_cancelled_integrator_does_not_flatten_the_map():
    plant = PLANTS["sensor limits"]
    model = plant.structure().fit(plant.record(rng(743)))
    assert model.params[-2:] == pytest.approx([-1, 1.5], abs=0.02)
