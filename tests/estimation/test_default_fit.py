"""What `structure.fit(data)` promises for every structure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.signal import lfilter

import sysid
from plants import systems
from plants.systems import PAPER, System, modes
from tests.cases import ALL, PLANT, WITH_INPUT, deviations, problem, quietly, rng


@pytest.mark.parametrize("name", ALL)
def test_intervals_cover_and_good_fits_raise_no_warning(name):
    runs = 25 if name == "coupled" else 160
    z = [
        deviations(structure.fit(data), truth)
        for structure, truth, data in (problem(name, seed) for seed in range(runs))
    ]
    assert 0.91 < np.mean(np.array(z) < 1.96) < 0.985


@pytest.mark.parametrize("name", ALL)
def test_an_easy_record_takes_one_start_and_is_deterministic(name):
    structure, _, data = problem(name)
    first, second = structure.fit(data), structure.fit(data)
    assert first.report.starts == (2 if name == "two by two" else 1)
    np.testing.assert_array_equal(first.params, second.params)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("name", [*WITH_INPUT, "two by two"])
def test_a_record_without_noise_gives_the_plant_back(name, refine):
    structure, truth, data = problem(name, noise=0)
    model = structure.fit(data[50:], sysid.WNSF(refine=refine))
    plant = np.array([x[0] in "abf" for x in model.param_names])
    np.testing.assert_allclose(model.params[plant], truth[plant], rtol=0, atol=1e-6)
    assert (model.std_err[~plant] > 1).all()  # there was no noise to learn from


@given(
    radius=st.floats(0.3, 0.98),
    angle=st.floats(0.05, 3),
    pole=st.floats(0.3, 0.98),
    delay=st.integers(0, 20),
    shared=st.booleans(),
)
def test_any_plant_is_recovered_without_noise(radius, angle, pole, delay, shared):
    F = np.convolve(modes(radius * np.exp(1j * angle)), [1, -pole])
    system = System([0] * delay + [1, 0.1], F, shared_poles=shared)
    data = system.record(rng().standard_normal(500), np.zeros(500))[100:]
    model = system.structure.fit(sysid.Data(y=data.y + 10, u=data.u - 2))
    np.testing.assert_allclose(model.params, system.params, rtol=0, atol=1e-6)


@given(
    name=st.sampled_from(WITH_INPUT),
    y_unit=st.integers(-9, 9).map(lambda k: 10.0**k),
    u_unit=st.sampled_from([-3.0, 1e-6, 1e6]),
    y_level=st.floats(-300, 300),
    u_level=st.floats(-50, 50),
)
def test_units_and_offsets_change_nothing(name, y_unit, u_unit, y_level, u_level):
    structure, _, data = problem(name)
    raw = sysid.Data(y=(data.y + y_level) * y_unit, u=(data.u + u_level) * u_unit)
    plain, model = structure.fit(data), structure.fit(raw)
    scale = np.array([y_unit / u_unit if x[0] == "b" else 1 for x in model.param_names])
    np.testing.assert_allclose(model.params / scale, plain.params, atol=1e-7)
    np.testing.assert_allclose(model.std_err / abs(scale), plain.std_err, rtol=1e-6)
    np.testing.assert_allclose(
        model.simulate(raw) / y_unit - y_level, plain.simulate(data), atol=1e-5
    )


def test_coupled_outputs_in_very_different_units():
    structure, _, data = problem("coupled")
    units = np.array([[1e-9], [1e6]])
    raw = sysid.Data(y=(data.y + 5) * units, u=data.u + 3)
    plain, model = structure.fit(data), structure.fit(raw)
    np.testing.assert_allclose(model.simulate(raw) / units - 5, plain.simulate(data), atol=1e-6)
    np.testing.assert_allclose(model.residuals(raw) / units, plain.residuals(data), atol=1e-6)


def test_the_polish_ends_at_the_minimum_that_scipy_finds():
    structure, truth, data = problem("BJ")

    def errors(x):
        return lfilter([1, x[3]], [1, x[2]], data.y - lfilter([0, *x[:2]], [1, *x[4:]], data.u))

    expected = least_squares(errors, truth, xtol=1e-14, ftol=1e-14).x
    for solver in (sysid.WNSF(initial="zero"), sysid.PEM(start=0.9 * truth, initial="zero")):
        model = replace(structure, offset=False).fit(data, solver)
        np.testing.assert_allclose(model.params, expected, atol=1e-4)
        assert model.loss == pytest.approx(np.mean(errors(expected) ** 2))


@pytest.mark.parametrize("name", ALL)
def test_pem_from_a_model_stays_at_it(name):
    structure, _, data = problem(name)
    model = structure.fit(data)
    assert deviations(structure.fit(data, sysid.PEM(start=model)), model.params).max() < 0.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "family",
    [
        "non_convex",
        "resonant",
        "random_system",
        "fast_log",
        "dead_time",
        "short_record",
        "step_test",
        "unstable_plant",
    ],
)
def test_hard_records_fit_as_well_as_from_the_truth(family, seed):
    system, data = getattr(systems, family)(rng(seed))
    model = quietly(system.structure.fit, data)
    informed = quietly(system.structure.fit, data, sysid.PEM(start=system.params))
    assert len(data) * np.log(model.loss / informed.loss) < 10
    assert system.fit(model) > system.fit(informed) - 5


def test_a_long_hard_record_is_searched_on_an_excerpt():
    system, data = systems.fast_log(rng(1), 60_000)
    assert system.fit(system.structure.fit(data)) > 99.5


def test_a_record_cut_in_a_transient():
    data = PAPER.record(
        50.0 * (np.arange(600) < 100) + rng().standard_normal(600), rng(1).normal(0, 0.1, 600)
    )[101:]
    model = PAPER.structure.fit(data)
    assert model.report.initial == "estimate"
    assert deviations(model, PAPER.params).max() < 3
    assert abs(sysid.compare(data, model).outputs[0, 0, 0] - data.y[0]) < 1 < abs(data.y[0])


@pytest.mark.parametrize("delay", [0, 30])
@pytest.mark.parametrize("before", [1, 40])
def test_a_lone_step_gives_gain_and_time_constants(before, delay):
    system = System(*systems.held(np.polymul([60, 1], [12, 1]), 1, gain=2, delay=delay))
    run = system.record(1.0 * (np.arange(600) >= before), rng().normal(0, 0.005, 600))
    model = quietly(system.structure.fit, sysid.Data(y=run.y + 20, u=run.u + 5))
    assert model.report.initial == "steady"
    assert ["assumed to be at rest" in x for x in model.report.warnings] == [True] * (
        before + delay == 1
    )
    assert model.G.dcgain() == pytest.approx(2, rel=0.005)
    assert sorted(-1 / np.log(np.roots(model.F))) == pytest.approx([12, 60], rel=0.1)
    assert model.offset == pytest.approx(10, abs=0.05)


def test_a_step_in_mid_transient_is_not_taken_for_rest():
    system = System([0, 0.1], [1, -0.95])
    u = np.select([np.arange(400) < 50, np.arange(400) < 100], [3.0, 0.0], 1.0)
    model = system.structure.fit(system.record(u, rng().normal(0, 0.02, 400))[55:])
    assert model.report.initial == "estimate"
    assert deviations(model, system.params).max() < 3


def test_a_step_at_the_first_sample_from_a_zero_state():
    data = System([0, 0.2], [1, -0.9]).record(np.ones(80), np.zeros(80))
    model = sysid.OE(1, 1, offset=False).fit(data, sysid.WNSF(initial="zero"))
    np.testing.assert_allclose(model.params, [0.2, -0.9], atol=1e-8)


@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_armax_finds_an_unstable_pole(pole):
    system, data = systems.unstable_plant(rng(), 10_000, pole)
    assert np.abs(system.structure.fit(data).G.poles()).max() == pytest.approx(pole, abs=0.02)


def test_oe_intervals_cover_under_coloured_noise():
    models = [
        PLANT.structure.fit(PAPER.record(*rng(seed).normal(0, [[1], [0.3]], (2, 2000))))
        for seed in range(100)
    ]
    assert all(model.report.sandwich for model in models)
    assert 0.92 < np.mean([deviations(model, PLANT.params) < 1.96 for model in models]) < 0.98


def test_semi_parametric_is_unbiased_in_closed_loop_where_oe_is_not():
    structure, truth, data = problem("SemiParametric", samples=20_000)
    model = structure.fit(data)
    assert model.param_names == ["b1", "b2", "f1", "f2"]
    assert deviations(model, truth).max() < 3
    z = np.exp(1j * np.linspace(0.1, 2.5, 9))
    np.testing.assert_allclose(model.H(z), (z + 0.7) / (z - 0.9), rtol=0.12)
    assert np.abs(quietly(PLANT.structure.fit, data[:3000]).params - truth).max() > 0.3


def test_semi_parametric_allows_for_noise_that_couples_outputs():
    r, e = rng().standard_normal((2, 2, 4000))
    B = np.array([[1.0, 0.4], [-0.3, 0.8]])[..., None]
    C = np.array([[0.2, 0.6], [-0.6, 0.1]])[..., None]
    data = systems.matrix_armax(0 * B, B, C, r, e, gain=0.5)
    assert deviations(sysid.SemiParametric(1, 0).fit(data), B.ravel()).max() < 3


def test_half_a_million_samples():
    structure, truth, data = problem("BJ", samples=500_000)
    assert deviations(structure.fit(data), truth).max() < 4
