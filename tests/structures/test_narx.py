"""Polynomial NARX models, and `identify` with nonlinear structures."""

import json
import pickle
from functools import cache

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from benchmarks.records import RECORDS
from plants import curved
from sysid.data.experiments import Experiment
from sysid.structures.narx.objective import RunObjective
from sysid.structures.narx.stretches import Stretches
from sysid.structures.narx.terms import Terms
from tests.cases import quietly, rng

TRUE = {"y(t-1)": 0.7, "u(t-1)": 0.5, "y(t-1)·u(t-1)": -0.25}


def bilinear(u, first=0.0, load=None):
    y = np.full(len(u), first)
    for t in range(1, len(u)):
        y[t] = (
            0.7 * y[t - 1] + (0.5 - 0.25 * y[t - 1]) * u[t - 1] + (0 if load is None else load[t])
        )
    return y


def levels(seed, samples=1000):
    return rng(seed).uniform(-1, 1, samples // 5).repeat(5)


def record(seed=0, noise=0.03, samples=1000, **names):
    u = levels(seed, samples)
    return sysid.Data(y=bilinear(u) + rng(seed + 50).normal(0, noise, samples), u=u, **names)


def disturbed(seed=0):
    u = levels(seed)
    return sysid.Data(y=bilinear(u, load=rng(seed + 50).normal(0, 0.03, 1000)), u=u)


@cache
def fitted(make=record):
    return sysid.NARX().fit(make())


def terms(model):
    return dict(zip(model.param_names, model.params, strict=True))


def text(model):
    return " ".join(model.summary().split())


# The choice


def test_a_record_without_noise_gives_the_equation_exactly():
    assert terms(sysid.NARX().fit(record(noise=0))) == pytest.approx(TRUE)


def test_noise_in_the_equation_leaves_its_terms():
    assert terms(fitted(disturbed)) == pytest.approx(TRUE, abs=0.015)


def test_the_polish_removes_the_bias_of_noise_on_the_output():
    structure, data = sysid.NARX(1, 2, 3), record(noise=0.15, samples=3000)
    plain = terms(quietly(structure.fit, data, sysid.WNSF(refine=False)))
    assert plain["y(t-1)"] < 0.68
    assert terms(structure.fit(data)) == pytest.approx(TRUE, abs=0.012)


def test_the_standard_errors_of_given_terms_are_honest():
    start = sysid.NARX(1, 2, 3).fit(record(noise=0.1))
    models = [
        quietly(start.structure.fit, record(k, 0.1), sysid.PEM(start=start)) for k in range(1, 21)
    ]
    ratios = [(x.params - [TRUE[k] for k in x.param_names]) / x.std_err for x in models]
    assert 0.75 < np.sqrt(np.mean(np.square(ratios))) < 1.3
    assert "do not allow for the choice of terms" in text(start)


def test_a_long_delay_is_found():
    data = record(samples=1500)
    model = sysid.NARX().fit(sysid.Data(y=data.y[:-39], u=data.u[39:]))
    assert {"u(t-40)", "y(t-1)·u(t-40)"} <= set(model.param_names)


def test_outputs_that_drive_each_other():
    u, y = np.array([levels(0, 1500), levels(1, 1500)]), np.zeros((2, 1500))
    for t in range(1, 1500):
        a, b = y[:, t - 1]
        y[:, t] = 0.6 * a + 0.5 * u[0, t - 1] - 0.3 * a * b, 0.5 * b + 0.3 * a**2 + 0.4 * u[1, t]
    train, test = sysid.Data(y=y + rng().normal(0, 0.005, y.shape), u=u).split(0.7)
    model = sysid.NARX().fit(train)
    assert terms(model)["y2: y1(t-1)²"] == pytest.approx(0.3, abs=0.03)
    assert quietly(sysid.compare, test, model).fit.min() > 97
    assert sysid.compare(test, model, steps=3).fit.min() > 97


def test_gaps_and_several_experiments():
    y = record(1).y.copy()
    y[rng().random(1000) < 0.2], y[500:600] = np.nan, np.nan
    model = sysid.NARX().fit([sysid.Data(y=y, u=record(1).u), record(2)[333:700]])
    u = 0.8 * levels(3)
    assert quietly(model.simulate, u)[20:] == pytest.approx(bilinear(u)[20:], abs=0.05)


@pytest.mark.parametrize("degree", [None, 3])
def test_the_summary_says_when_a_linear_model_does_as_well(degree):
    u = levels(0)
    y = lfilter([0, 1], [1, -1.2, 0.5], u) + rng(1).normal(0, 0.1, 1000)
    model = quietly(sysid.NARX(degree=degree).fit, sysid.Data(y=y, u=u))
    assert "A linear model does as well" in text(model)
    assert degree or not any("·" in x or "²" in x for x in model.param_names)
    assert "does as well" not in text(fitted())
    assert not sysid.NARX(degree=1).fit(sysid.Data(y=y, u=u)).report.warnings


@pytest.mark.parametrize("seed", range(3))
def test_two_levels_of_an_input_give_a_warning_and_no_wild_model_between_them(seed):
    """A tank's level settles at the square of its inflow, so the gain at 1.25 is 2.5."""
    u, y = rng(seed).choice([0.5, 2], 100).repeat(20), np.ones(2000)
    for t in range(1, len(u)):
        y[t] = y[t - 1] + (u[t - 1] - np.sqrt(y[t - 1])) / 10
    with pytest.warns(sysid.IdentifiabilityWarning, match="two levels"):
        model = sysid.NARX().fit(sysid.Data(y=y + rng(50).normal(0, 0.02, 2000), u=u))
    assert max(name.count("u(") + name.count("u(t)²") for name in model.param_names) == 1
    assert model.linearize(1.25).G.dcgain() == pytest.approx(2.5, rel=0.35)


def test_coloured_errors_in_closed_loop_draw_a_warning():
    load, r = lfilter([1], [1, -0.9], rng(1).normal(0, 0.02, 1000)), rng(0).uniform(-1, 1, 1000)
    y, u = np.zeros((2, 1000))
    for t in range(1, 1000):
        y[t] = 0.7 * y[t - 1] + (0.5 - 0.25 * y[t - 1]) * u[t - 1] + load[t]
        u[t] = r[t] - 0.3 * y[t]
    model = quietly(sysid.NARX(lags=1, degree=2).fit, sysid.Data(y=y, u=u, loop="closed"))
    assert "errors are coloured, which biases it" in text(model)


def test_a_chaotic_time_series_is_judged_by_its_predictions():
    y = np.full(500, 0.3)
    for t in range(2, 500):
        y[t] = 1 - 1.4 * y[t - 1] ** 2 + 0.3 * y[t - 2]
    model = sysid.NARX().fit(sysid.Data(y=y))
    assert terms(model) == pytest.approx({"1": 1, "y(t-2)": 0.3, "y(t-1)²": -1.4})
    assert model.forecast(sysid.Data(y=y[:-5]), 5).mean == pytest.approx(y[-5:])


def test_the_slopes_of_free_runs_are_those_of_differences():
    signals = 0.3 * rng().standard_normal((3, 60))
    products = Terms.all_of([(0, 1), (1, 2), (2, 0)], 2)
    both = Terms.joined([products.of_output(0), products.of_output(1)])
    objective = RunObjective(both, Stretches.of([Experiment(signals[:2], signals[2:])], 2))
    theta = 0.2 * rng(1).standard_normal(len(both))
    changes = [
        objective.at(theta + x).outputs - objective.at(theta - x).outputs
        for x in 1e-6 * np.eye(len(both))
    ]
    assert objective.slopes(objective.at(theta)) == pytest.approx(
        np.divide(changes, 2e-6), abs=1e-7
    )


@pytest.mark.parametrize(("name", "error"), [("heat exchanger", 0.17), ("Silverbox", 0.35e-3)])
def test_measured_records(records, name, error):
    (source,) = (x for x in RECORDS if x.name == name)
    train, test = source.read(records / source.file)
    simulated = quietly(quietly(sysid.NARX().fit, train).simulate, test)
    assert np.sqrt(np.mean((simulated - test.y) ** 2)) < error


# The model


def test_the_printed_equation_is_the_model_in_the_users_names_and_units():
    data = record(noise=0)
    names = {"output_names": "level", "input_names": "<b>valve"}
    model = sysid.NARX().fit(sysid.Data(y=300 + 20 * data.y, u=5 + data.u / 10, **names))
    lines = model.summary().split("\n\n")[1].replace("\n    ", " ").splitlines()
    code = lines[0].split(" = ")[1].replace(" Δ", " * Δ").replace("·", " * ")
    y, u = (float(x.split(" - ")[1]) for x in lines[1].split(", "))
    code = code.replace("Δlevel(t-1)", f"({310 - y})").replace("Δ<b>valve(t-1)", f"({5.04 - u})")
    assert y + eval(code) == pytest.approx(300 + 20 * (0.7 * 0.5 + (0.5 - 0.25 * 0.5) * 0.4))
    assert "<b>" not in model._repr_html_()


def test_a_simulation_stays_finite_and_warns_beyond_the_record():
    for size in (-30, 1e200):
        with pytest.warns(sysid.DataWarning, match="'u' goes from .* covered only"):
            y = fitted().simulate(np.r_[0, np.full(200, size)])
        assert np.abs(y).max() < 2 * np.ptp(record().y)


def test_bare_inputs_start_from_equilibrium():
    model = sysid.NARX().fit(record(noise=0))
    assert model.simulate(np.full(10, 0.4)) == pytest.approx(0.2 / 0.4)
    u = levels(1, 100)
    assert model.simulate(u, initial="zero") == pytest.approx(bilinear(u))


@pytest.mark.parametrize("make", [record, disturbed])
def test_predictions_reach_the_noise_of_the_sensor_or_of_the_equation(make):
    fresh = make(4)
    assert np.std(fitted(make).residuals(fresh)) == pytest.approx(0.03, rel=0.07)
    assert sysid.check_residuals(fitted(make), fresh, level=0.999).white
    forecasts = [
        quietly(fitted(make).forecast, fresh[:k], 10, fresh.u[k : k + 10])
        for k in range(100, 990, 30)
    ]
    _, lower, upper = np.swapaxes(forecasts, 0, 1)
    following = np.array([fresh.y[k : k + 10] for k in range(100, 990, 30)])
    assert 0.88 < np.mean((lower < following) & (following < upper)) < 0.99


def test_several_steps_ahead_and_through_a_gap_the_equation_is_iterated():
    model, data = fitted(disturbed), disturbed(4)
    a, b, c = (terms(model)[x] for x in TRUE)
    expected = data.y[:-3]
    for k in range(3):
        expected = a * expected + (b + c * expected) * data.u[k : k - 3]
    assert model.predict(data, 3)[3:] == pytest.approx(expected)
    y = data.y.copy()
    y[[101, 102]] = np.nan
    assert model.predict(sysid.Data(y=y, u=data.u))[103] == pytest.approx(expected[100])


def test_a_linearisation_is_that_of_theory():
    model = fitted(disturbed)
    a, b, c = (terms(model)[x] for x in TRUE)

    def gain(a, b, c):
        return b * (1 - a) / (1 - a - c * 0.6) ** 2

    local, level = model.linearize(0.6), b * 0.6 / (1 - a - c * 0.6)
    assert pytest.approx([1, -a - c * 0.6]) == local.A
    assert local.static_gain.value == pytest.approx(gain(a, b, c))
    assert local.offset + 0.6 * gain(a, b, c) == pytest.approx(level)
    slopes = [(gain(*np.add([a, b, c], x)) - gain(a, b, c)) / 1e-7 for x in 1e-7 * np.eye(3)]
    slopes = np.array([dict(zip(TRUE, slopes, strict=True))[x] for x in model.param_names])
    assert local.static_gain.std_err == pytest.approx(
        np.sqrt(slopes @ model.cov @ slopes), rel=1e-3
    )


def test_it_converts_to_a_python_control_system():
    u = levels(1, 100)
    response = control.input_output_response(fitted().to_nlsys(), np.arange(100), u)
    assert response.outputs == pytest.approx(quietly(fitted().simulate, u, initial="zero"))


@pytest.mark.parametrize("make", [record, disturbed])
def test_files_and_pickles_hold_it_whole(make, tmp_path):
    model = fitted(make)
    sysid.save(model, tmp_path / "m.json")
    for other in (sysid.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        assert (other.structure, other.summary()) == (model.structure, model.summary())
        assert np.array_equal(other.predict(make(1), 2), model.predict(make(1), 2))


@pytest.mark.parametrize(
    ("key", "factor"), [("lags", 0), ("lags", 10**9), ("channels", 9), ("sizes", 0)]
)
def test_a_damaged_file_is_refused(key, factor, tmp_path):
    sysid.save(fitted(), tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    document["structure"][key] = np.multiply(document["structure"][key], factor).tolist()
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(sysid.DataError, match="damaged"):
        sysid.load(tmp_path / "m.json")


# Bad input


@pytest.mark.parametrize(
    "options", [{"lags": 0}, {"degree": 2.5}, {"terms": True}, {"lags": [1, 2]}]
)
def test_orders_must_be_whole_numbers(options):
    with pytest.raises(sysid.StructureError, match="whole number"):
        sysid.NARX(**options)


def test_too_many_candidate_terms_are_refused_with_their_count():
    with pytest.raises(sysid.StructureError, match="1,370,754 candidate terms"):
        sysid.NARX(lags=20, degree=5).fit(record())


def test_too_short_a_record_is_refused():
    with pytest.raises(sysid.DataError, match="Too few samples"):
        sysid.NARX(lags=20).fit(record()[:24])


# identify


RIVALS = [sysid.OE, sysid.NARX, sysid.HammersteinWiener]


def test_identify_stays_linear_by_default_and_names_the_call():
    with pytest.warns(sysid.PoorFitWarning, match=r"structures=\[.*NARX"):
        assert isinstance(sysid.identify(record()), sysid.Model)


def test_identify_takes_a_nonlinear_structure_only_if_it_is_clearly_better():
    assert sysid.identify(record(), structures=RIVALS).structure == sysid.NARX()
    saturated = quietly(
        sysid.identify, curved.PLANTS["saturation"].record(rng(), 1200), structures=RIVALS
    )
    assert saturated.structure.input == sysid.maps.Saturation()
    u = levels(0)
    y = lfilter([0, 1], [1, -0.8], u) + rng(1).normal(0, 0.1, 1000)
    model = sysid.identify(sysid.Data(y=y, u=u), structures=RIVALS)
    assert isinstance(model, sysid.Model)
    assert "no clear gain" in text(model)


@pytest.mark.parametrize("seed", range(2))
def test_drift_does_not_make_identify_take_a_linear_polynomial(seed):
    u = rng(seed).uniform(-1, 1, 140).repeat(10)
    y = lfilter([0, 0.02, 0.02], [1, -1.6, 0.64], u) + rng(seed + 9).normal(0, 0.02, 1400).cumsum()
    model = quietly(sysid.identify, sysid.Data(y=y, u=u), structures=[sysid.BJ, sysid.NARX])
    assert model.G.dcgain() == pytest.approx(1, rel=0.15)


def test_identify_refuses_constraints_on_a_nonlinear_structure():
    with pytest.raises(sysid.StructureError, match="no constraints"):
        sysid.identify(record(), structures=RIVALS, constraints=[sysid.StaticGain(1)])
