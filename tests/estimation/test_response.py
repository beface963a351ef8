"""Fits to frequency responses."""

import pickle
from functools import cache

import control
import numpy as np
import pytest
from scipy.optimize import curve_fit

import sysid
from plants import processes, systems
from plants.processes import SHAPES, Process
from plants.systems import PAPER, binary
from sysid import OE, Continuous, Data, FrequencyData
from tests.cases import deviations, quietly, rng

OMEGA = np.geomspace(0.005, 3, 150)
PLANT = SHAPES["inverse response"]
TRUTH = systems.System(PAPER.B, PAPER.F).params


def measured(process, seed=0, noise=0.03):
    return processes.measured(rng(seed), process.response(OMEGA), OMEGA, noise)


@cache
def fitted():
    return PLANT.structure.fit(measured(PLANT))


@pytest.mark.parametrize("name", SHAPES)
def test_a_response_without_noise_gives_the_plant_back(name):
    model = SHAPES[name].structure.fit(measured(SHAPES[name], noise=0))
    np.testing.assert_allclose(model.params, SHAPES[name].params, rtol=1e-7)


@pytest.mark.parametrize("dead_time", [0, 0.3, 20, 60, 300])
def test_any_dead_time_is_found(dead_time):
    process = Process(2, [1, 1.2, 16], dead_time=dead_time)
    assert deviations(process.structure.fit(measured(process)), process.params).max() < 3.5


def test_it_is_weighted_least_squares():
    def stacked(omega, gain, lag):
        G = gain / (1 + 1j * lag * omega)
        return np.r_[G.real, G.imag]

    errors = 0.02 / (1 + OMEGA)
    values = stacked(OMEGA, 2, 15) + np.tile(errors, 2) * rng().standard_normal(300) / np.sqrt(2)
    model = Continuous(1).fit(
        FrequencyData(response=values[:150] + 1j * values[150:], omega=OMEGA, std_err=errors)
    )
    theta, covariance = curve_fit(stacked, OMEGA, values, [2, 15], np.tile(errors, 2))
    np.testing.assert_allclose(model.params, theta, rtol=1e-5)
    np.testing.assert_allclose(model.cov, covariance, rtol=1e-3)


def test_ten_modes_over_three_decades():
    truth, frf = processes.ten_modes(rng())
    model = Continuous(20, 18).fit(frf)
    np.testing.assert_allclose(model.modes()["frequency"], truth, rtol=2e-3)
    response = model.to_ss()(1j * frf.omega)
    np.testing.assert_allclose(response, model.G(1j * frf.omega), rtol=1e-5)
    assert np.median(np.abs(response / frf.response - 1)) < 0.02


def test_a_zero_at_the_origin():
    s = 1j * OMEGA
    frf = processes.measured(rng(), s / (1 + 0.4 * s + 16 * s**2), OMEGA, 0.03)
    assert Continuous(2, 1).fit(frf).modes()["frequency"][0] == pytest.approx(0.25, rel=0.01)


def test_correlated_points_do_not_narrow_the_intervals():
    frfs = (sysid.estimate_frf(systems.open_loop(rng(k), 2000).data) for k in range(25))
    models = [OE(2, 2).fit(x) for x in frfs]
    assert 0.6 < np.mean([deviations(x, TRUTH) ** 2 for x in models]) < 1.6
    assert all(x.report.sandwich for x in models)


def test_a_closed_loop_is_not_biased_by_its_own_errors():
    errors = []
    for r, e in rng().standard_normal((25, 2, 2000)):
        model = quietly(OE(2, 2).fit, sysid.estimate_frf(PAPER.record(r, e, gain=1), reference=r))
        errors.append((model.params - TRUTH) / model.std_err)
    assert np.abs(np.mean(errors, axis=0)).max() < 0.6


def test_a_sampled_response_is_fitted_behind_its_hold():
    process = Process(2.5, [1, 4], dead_time=3.7)
    u = np.tile(sysid.prbs(255), 4)
    frf = sysid.estimate_frf(Data(y=process.outputs(u) + rng().normal(0, 0.01, len(u)), u=u))
    model = process.structure.fit(frf)
    assert (model.dt, model.G.dt) == (1, 1)
    assert deviations(model, process.params).max() < 3.5


def test_a_model_in_continuous_time():
    model = fitted()
    G, dead_time = model.to_continuous()
    exact = G(1j * OMEGA) * np.exp(-1j * OMEGA * dead_time)
    assert (model.dt, model.G.dt, model.H.dt, model.to_ss().dt) == (0, 0, 0, 0)
    for system in (model.G, model.to_ss(), control.tf(model.B, model.F)):
        np.testing.assert_allclose(system(1j * OMEGA), exact, rtol=1.1e-3)
    magnitude, phase = model.frequency_band(OMEGA, level=1e-9)
    np.testing.assert_allclose(magnitude[0] * np.exp(1j * phase[0]), exact)
    assert np.abs(np.diff(phase[0])).max() < 1
    time = np.arange(0, 90, 0.5)
    lower, upper = model.step_band(time, level=0.9999)
    step = PLANT.outputs(np.ones(len(time)), dt=0.5, fine=5)
    assert ((lower <= step + 1e-9) & (step <= upper + 1e-9)).all()
    assert np.isnan(model.noise_variance)
    assert len(model.kalman_gain) == model.to_ss().nstates
    assert model.sample(2, rng=0)[1].dcgain() == pytest.approx(-1.5, rel=0.03)
    assert "150 frequencies" in model.summary()
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.G.den[0][0], model.G.den[0][0])


def test_it_takes_the_sample_time_of_a_record():
    u = binary(rng(), 600, 20)
    data = Data(y=PLANT.outputs(u, dt=2) + rng().normal(0, 0.01, 600), u=u, dt=2)[100:]
    assert sysid.compare(data, fitted()).fit > 97
    assert np.std(fitted().residuals(data)) < 0.02
    assert sysid.check_residuals(fitted(), data).white_pvalue > 0
    assert np.isnan(fitted().forecast(data, 2, [1, 1]).lower).all()
    with pytest.raises(sysid.DataError, match="forced_response"):
        fitted().simulate(u)


def test_several_channels_from_python_control_with_constraints():
    plants = [[Process(2, [1, 9]), Process(-1, [1, 3])]]
    response = [[measured(x, k).response for k, x in enumerate(row)] for row in plants]
    frd = control.frd(np.array(response), OMEGA)
    tied = [sysid.Linear({"f1_u1": 1, "f1_u2": -3}), sysid.Fixed(gain_u2=-1)]
    model = Continuous(1, constraints=tied).fit(frd)
    assert model.params[1] == pytest.approx(3 * model.params[3])
    assert (np.abs(model.params - [2, 9, -1, 3]) <= 3 * model.std_err).all()


def test_compare_scores_models_and_systems():
    frf = measured(PLANT)
    comparison = sysid.compare(frf, fitted(), PLANT.rational)
    error = np.linalg.norm(frf.response - PLANT.rational(1j * OMEGA))
    assert comparison.fit[1] == pytest.approx(
        100 * (1 - error / np.linalg.norm(frf.response - frf.response.mean()))
    )
    assert comparison.fit[0] > 95
    assert "median error" in repr(comparison)
    assert len(comparison.plot().lines[0, 0]) == 3


def test_the_plot_has_error_bars():
    frf = FrequencyData(response=[1, 1j], omega=[1, 2], std_err=0.1 * np.sqrt(2))
    (bars,) = frf.plot().axes[1, 0].collections
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], np.degrees([-0.196, 0.196]), rtol=1e-3)


@pytest.mark.parametrize(
    ("structure", "frf", "category", "match"),
    [
        (Continuous(1), measured(Process(1, [1, -5])), sysid.StabilityWarning, "unstable"),
        (Continuous(1), measured(Process(1, [1, 12, 20])), sysid.PoorFitWarning, "misses"),
    ],
)
def test_warnings(structure, frf, category, match):
    with pytest.warns(category, match=match):
        structure.fit(frf)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (sysid.BJ(1, 1, 1, 1).fit, "Continuous, SS or OE"),
        (sysid.SS(nk=3).fit, "no samples of delay"),
        (lambda frf: sysid.SS(8).fit(frf[:6]), "Too few frequencies"),
        (lambda frf: sysid.identify(frf, structures=[sysid.BJ]), "Continuous and SS"),
        (lambda frf: sysid.identify(frf[:2]), "Too few frequencies"),
        (lambda frf: sysid.identify(FrequencyData(response=0 * OMEGA, omega=OMEGA)), "is 0"),
        (OE(1, 1).fit, "give the response its dt"),
        (lambda frf: Continuous(5).fit(frf[:2]), "Too few frequencies"),
        (lambda frf: sysid.compare(frf, control.tf(1, [1, 0], 5)), "sample time 5"),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(ValueError, match=match):
        call(measured(PLANT))


def test_a_noise_floor_does_not_count_as_response():
    omega, process = np.linspace(0.01, 10, 600), Process(1, [1, 1.2, 16])
    noise = np.array([1, 1j]) @ rng().normal(0, 0.005, (2, 600))
    model = process.structure.fit(
        FrequencyData(response=process.response(omega) + noise, omega=omega)
    )
    np.testing.assert_allclose(model.params, process.params, rtol=0.01)


def two_lags():
    omega = np.geomspace(0.01, 3, 80)
    G = np.array([[2 / (1 + 10j * omega), 1 / (1 + 3j * omega)]])
    errors = np.tensordot([1, 1j], rng().normal(0, 0.01, (2, *G.shape)), 1)
    return sysid.FrequencyData(response=G * (1 + errors), omega=omega)


@pytest.mark.parametrize("channel", [0, 1])
def test_any_channel_that_has_not_converged_is_reported(channel):
    start = np.array([[2.0, 10], [1, 3]])
    start[channel] = 30, 900
    solver = sysid.PEM(start=start.ravel(), max_iter=3)
    assert not quietly(sysid.Continuous(1).fit, two_lags(), solver).report.converged


def test_a_model_of_another_structure_can_start_a_fit_to_a_response():
    larger = quietly(sysid.Continuous(2, 1).fit, two_lags())
    model = sysid.Continuous(1).fit(two_lags(), sysid.PEM(start=larger))
    assert model.params == pytest.approx([2, 10, 1, 3], rel=0.01)
