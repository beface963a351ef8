"""Fits, choices and tests on records with missing samples."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import sysid
from plants import systems
from plants.systems import PAPER, System, binary, held, modes
from tests.cases import ALL, PLANT, deviations, problem, quietly, rng

LAG = System(*held(np.polymul([20, 1], [5, 1]), 1, gain=2, delay=6))


def lose(data, share, seed=0):
    y = np.where(rng(1000 + seed).random(data.y.shape) < share, np.nan, data.y)
    return sysid.Data(y=y, u=data.u)


def every(data, interval):
    return sysid.Data(y=np.where(np.arange(len(data)) % interval, np.nan, data.y), u=data.u)


def moved(system=LAG, seed=0, hold=23, noise=0.05, samples=1500):
    return system.record(
        binary(rng(seed), samples, hold), rng(seed + 500).normal(0, noise, samples)
    )


def coverage(fit, truth, runs):
    return np.mean([deviations(fit(seed), truth) < 1.96 for seed in range(runs)])


@pytest.mark.parametrize("name", ALL)
def test_every_structure_fits_through_gaps(name):
    structure, truth, data = problem(name)
    whole, model = structure.fit(data), structure.fit(lose(data, 0.2))
    assert deviations(model, truth).max() < 3.5
    assert (model.std_err < 3 * whole.std_err).all()
    np.testing.assert_allclose(model.noise_variance, whole.noise_variance, rtol=0.25, atol=0.05)


def test_intervals_cover_with_three_tenths_missing():
    def fit(seed):
        return quietly(PAPER.structure.fit, lose(systems.open_loop(rng(seed)).data, 0.3, seed))

    assert 0.91 < coverage(fit, PAPER.params, 60) < 0.98


def test_output_error_intervals_cover_under_coloured_noise():
    def fit(seed):
        data = PAPER.record(*rng(seed).normal(0, [[1], [0.3]], (2, 1500)))
        return PLANT.structure.fit(lose(data, 0.3, seed), sysid.PEM(start=PLANT.params))

    assert 0.91 < coverage(fit, PLANT.params, 80) < 0.98


def test_a_time_series_agrees_with_statsmodels():
    structure, _, data = problem("ARMA")
    data = lose(data, 0.3)
    model, peer = structure.fit(data), ARIMA(data.y, order=(2, 0, 1)).fit(cov_type="oim")
    assert deviations(model, peer.params[1:4] * [-1, -1, 1]).max() < 0.2
    np.testing.assert_allclose(model.std_err, peer.bse[1:4], rtol=0.05)


def test_gaps_under_feedback_leave_no_bias():
    structure, truth, data = problem("BJ", samples=20_000)
    assert deviations(structure.fit(lose(data, 0.3)), truth).max() < 3.5


def test_a_slow_log_of_a_fast_loop_warns():
    structure, _, data = problem("BJ", samples=4000)
    with pytest.warns(sysid.SysidWarning) as caught:
        structure.fit(every(data, 2))
    assert any("the model is biased" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("interval", [5, 30])
def test_a_slow_sensor_and_laboratory_samples(interval):
    model = LAG.structure.fit(every(moved(), interval))
    assert LAG.fit(model) > 90
    assert model.G.dcgain() == pytest.approx(2, rel=0.03)


def test_a_fast_plant_behind_a_slow_sensor():
    data = PLANT.record(*rng().normal(0, [[1], [0.1]], (2, 1500)))
    assert PLANT.fit(PLANT.structure.fit(every(data, 5))) > 97


@pytest.mark.parametrize("seed", range(4))
def test_a_pole_is_not_taken_for_its_alias(seed):
    """The input moves only when the sensor reads, so the two fit equally."""
    system = System([0, 0.007, 0.007], modes(0.947 + 0.108j))
    data = every(moved(system, seed, hold=20, noise=0.03), 10)
    assert system.fit(quietly(system.structure.fit, data)) > 95


def test_outputs_at_different_rates():
    structure, truth, data = problem("two by two", samples=2000)
    y = data.y.copy()
    y[1, np.arange(2000) % 7 > 0] = np.nan
    model = structure.fit(sysid.Data(y=y, u=data.u))
    assert deviations(model, truth).max() < 3.5
    np.testing.assert_allclose(model.noise_variance, [[0.25, 0.15], [0.15, 0.25]], atol=0.06)


@pytest.mark.parametrize("name", ["OE", "ARX"])
def test_a_record_without_noise_gives_the_plant_back(name):
    structure, truth, data = problem(name, noise=0)
    y = lose(data, 0.3).y.copy()
    y[400:600] = np.nan
    np.testing.assert_allclose(structure.fit(sysid.Data(y=y, u=data.u)).params, truth, atol=1e-6)


def test_an_outage_of_an_unstable_plant():
    system, data = systems.unstable_plant(rng(), 3000)
    y = data.y.copy()
    y[1000:1600] = np.nan
    assert deviations(system.structure.fit(sysid.Data(y=y, u=data.u)), system.params).max() < 3


def test_a_step_before_the_first_output():
    run = System([0, 0.1], [1, -0.95]).record(1.0 * (np.arange(200) > 2), np.zeros(200))
    data = sysid.Data(y=np.where(np.arange(200) < 10, np.nan, run.y), u=run.u)
    model = sysid.OE(1, 1).fit(data, sysid.WNSF(initial="steady"))
    np.testing.assert_allclose(model.params, [0.1, -0.95], atol=1e-6)


def test_a_short_hole_in_the_input_is_bridged_and_a_long_one_splits():
    data = moved()
    u = data.u.copy()
    u[[100, 101, 400]] = u[800:850] = np.nan
    with pytest.warns(sysid.DataWarning, match="3 missing input .* 1450 of 1500 .* in 2 stretch"):
        model = LAG.structure.fit(sysid.Data(y=data.y, u=u))
    np.testing.assert_allclose(model.params, LAG.structure.fit([data[:800], data[850:]]).params)


@pytest.mark.parametrize(("noise", "message"), [(1, "1 missing input"), (0.001, "in 2 stretch")])
def test_a_bridge_must_not_err_by_much_more_than_the_noise(noise, message):
    data = PLANT.record(*rng().normal(0, [[1], [noise]], (2, 1000)))
    with pytest.warns(sysid.DataWarning, match=message):
        model = PLANT.structure.fit(
            sysid.Data(y=data.y, u=np.r_[data.u[:500], np.nan, data.u[501:]])
        )
    assert model.noise_variance == pytest.approx(noise**2, rel=0.15)


def test_bridges_in_a_white_input_do_not_bias_the_gain():
    system = System([0, 1], [1, -0.5])
    data = system.record(*rng().standard_normal((2, 20_000)))
    u = np.where(rng(1).random(20_000) < 0.1, np.nan, data.u)
    assert (
        deviations(quietly(system.structure.fit, sysid.Data(y=data.y, u=u)), system.params).max()
        < 3
    )


@pytest.mark.parametrize("thin", [lambda x: lose(x, 0.3), lambda x: every(x, 5)])
def test_delays_and_orders_are_chosen_through_gaps(thin):
    system = System([0] * 12 + [0.2], [1, -0.9])
    data = thin(moved(system))
    assert sysid.estimate_delay(data) == 12
    ranking = sysid.select(data, sysid.OE, nb=[1, 2], nf=[1, 2], nk=[11, 12, 13])
    assert ranking.best.structure == system.structure


def test_the_delay_to_outputs_with_gaps_of_their_own():
    assert sysid.estimate_delay(lose(problem("two by two")[2], 0.3)) == [0, 1]


def test_residual_tests_keep_their_level_and_their_power():
    p_values = []
    for seed in range(60):
        data = lose(systems.open_loop(rng(seed), 600).data, 0.3, seed)
        check = sysid.check_residuals(
            quietly(PAPER.structure.fit, data, sysid.PEM(start=PAPER.params)), data
        )
        p_values += [check.white_pvalue, check.independent_pvalue]
    assert 0.4 < np.mean(p_values) < 0.6
    assert np.mean(np.array(p_values) < 0.05) < 0.12
    assert not sysid.check_residuals(quietly(sysid.OE(2, 2).fit, data), data).white
    assert not sysid.check_residuals(quietly(sysid.BJ(1, 1, 1, 0).fit, data), data).independent


def test_a_poor_fit_warns_through_gaps():
    with pytest.warns(sysid.PoorFitWarning, match="Check the delay"):
        sysid.OE(1, 1, 1).fit(lose(moved(), 0.3))


def test_compare_scores_the_samples_that_exist():
    data = lose(moved(), 0.3)
    result = sysid.compare(data, LAG.structure.fit(data))
    known = ~np.isnan(data.y) & (np.arange(1500) >= 6)
    error = (data.y - lfilter(LAG.B, LAG.F, data.u))[known]
    assert result.fit == pytest.approx(100 * (1 - error.std() / data.y[known].std()), abs=0.1)


def test_the_pole_of_drifting_noise_is_nearly_unbiased():
    errors = []
    for seed in range(100):
        system, data = systems.dead_time(rng(seed))
        model = system.structure.fit(data, sysid.PEM(start=system.params))
        errors.append((model.D[1] - system.D[1]) / model.std_err[3])
    assert abs(np.mean(errors)) < 0.5  # 0.9 at the minimum of the prediction errors


@pytest.mark.parametrize("structure", [sysid.ARMAX(2, 2, 1), sysid.SS(4)], ids=repr)
def test_a_gap_in_nearly_dependent_outputs_spoils_no_other_prediction(structure):
    u, e = rng().choice([-1.0, 1.0], (2, 1200)), rng(1).normal(0, 0.1, (2, 1200))
    y = lfilter([0, 0.5], [1, -0.9], u) + lfilter([1, 0.5], [1, -0.9], e)
    y = np.vstack([y, y.mean(axis=0) + rng(2).normal(0, 1e-4, 1200)])
    model = quietly(structure.fit, sysid.Data(y=y, u=u)[:800])
    y[0, 1000] = np.nan
    assert np.min(sysid.compare(sysid.Data(y=y, u=u)[800:], model, steps=1).fit) > 85
