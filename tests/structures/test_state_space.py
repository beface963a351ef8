import pickle
from functools import cache

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.state_systems import pulses, structure_on_shakers, with_poles
from plants.systems import binary, closed_loop, resonant, short_record, unstable_plant
from sysid import PEM, SS, WNSF, Data
from sysid.estimation import thresholds
from tests.cases import quietly, rng

POLES = np.array([0.9 * np.exp(0.4j), 0.8 * np.exp(1.5j), 0.7])  # five states, on two outputs


@cache
def known(feedback=False, seed=0, samples=2000):
    plant = with_poles(rng(), POLES, 2, 2)
    return plant, plant.record(rng(seed + 1), samples, feedback)


@cache
def fitted():
    return SS().fit(known()[1])


def gain_errors(model, plant):
    return (model.static_gain.value - plant.system.dcgain()) / model.static_gain.std_err


@pytest.mark.parametrize("feedback", [False, True])
def test_it_finds_the_order_and_the_minimum_next_to_the_truth(feedback):
    plant, data = known(feedback)
    model, oracle = SS().fit(data), SS(5).fit(data, PEM(start=plant.params))
    assert model.structure == SS(5)
    assert model.loss == pytest.approx(oracle.loss, rel=1e-5)
    assert plant.fit(model.to_ss(), data) > 93
    np.testing.assert_allclose(model.offset, 10, atol=0.1)
    np.testing.assert_allclose(model.noise_variance, plant.noise, atol=0.1)
    assert "nx=5 was chosen from the data, and it is a clear choice" in model.report.notes[0]


def test_the_null_space_fit_alone_is_efficient_where_the_outputs_do_not_divide_the_order():
    _, data = known(samples=20_000)
    alone, polished = SS(5).fit(data, WNSF(refine=False)), SS(5).fit(data)
    assert (alone.report.method, alone.report.refinements) == ("WNSF", 0)
    assert 0 < 2 * len(data) * np.log(alone.loss / polished.loss) < 3


def test_with_one_output_it_is_armax():
    data = closed_loop(rng(), 3000).data
    model, armax = SS(3).fit(data), sysid.ARMAX(3, 3, 3).fit(data)
    for letter in "ABC":
        np.testing.assert_allclose(getattr(model, letter), getattr(armax, letter), atol=2e-3)
    np.testing.assert_allclose(model.static_gain, armax.static_gain, rtol=0.03)
    np.testing.assert_allclose(model.modes(), armax.modes(), rtol=0.05, atol=1e-9)
    assert model.bic == pytest.approx(armax.bic, abs=0.1)
    np.testing.assert_allclose(model.predict(data, 4), armax.predict(data, 4), atol=0.05)
    own, other = (x.forecast(data, 5, np.ones(5)) for x in (model, armax))
    np.testing.assert_allclose(own, other, atol=0.02)


def test_the_kalman_gain_gives_the_models_predictions():
    model, data = fitted(), known()[1]
    (A, B, C, _), K = control.ssdata(model.to_ss()), model.kalman_gain
    observer = control.ss(A - K @ C, np.hstack([B, K]), C, 0, 1)
    inputs = np.vstack([data.u, data.y - model.offset[:, None]])
    predicted = control.forced_response(observer, inputs=inputs).outputs + model.offset[:, None]
    np.testing.assert_allclose(predicted[:, 200:], model.predict(data)[:, 200:], atol=1e-8)


def test_standard_errors_match_the_scatter():
    plant = known()[0]
    models = [SS(5).fit(known(seed=seed, samples=1000)[1]) for seed in range(30)]
    assert 0.8 < np.std([gain_errors(x, plant) for x in models]) < 1.25
    true = np.abs(np.log(POLES))[[1, 0, 2]]
    tables = (model.modes().sort_values("damping") for model in models)
    errors = [(x.frequency - true) / x.frequency_std_err for x in tables]
    assert 0.75 < np.std(errors) < 1.3


def test_feedthrough_and_delays_by_input():
    plant = known()[0]._replace(D=np.array([[0.5, 0], [-1.0, 0]]))
    data = plant.record(rng(), 2003)
    late = Data(y=data.y[:, :-3], u=[data.u[0, :-3], data.u[1, 3:]])
    model = SS(nk=[0, 4]).fit(late)
    assert (model.structure.nx, model.to_ss().nstates, len(model.kalman_gain)) == (5, 8, 8)
    true, own = pulses(*plant[:4]), pulses(*control.ssdata(model.to_ss()))
    np.testing.assert_allclose(own[..., 0], true[..., 0], atol=0.1)
    np.testing.assert_allclose(own[3:, :, 1], true[:-3, :, 1], atol=0.1)
    assert sysid.check_residuals(model, late, level=0.999).independent
    ahead = model.forecast(late[:1000], 2, late.u[:, 1000:1002]).mean[:, -1]
    np.testing.assert_allclose(ahead, model.predict(late, 2)[:, 1001], atol=1e-8)


def test_an_unstable_plant():
    model = SS().fit(unstable_plant(rng(), 3000, pole=1.15).data)
    assert np.abs(model.to_ss().poles()).max() == pytest.approx(1.15, abs=0.06)
    assert "The plant is unstable" in model.summary()


def test_an_integrator_whose_output_dwarfs_the_noise():
    u, e = rng().standard_normal((2, 2000))
    data = Data(y=lfilter([0, 0.1], np.poly([1, 0.7]), u + 0.1) + 0.05 * e, u=u)
    model = SS().fit(data)
    assert model.report.converged
    np.testing.assert_allclose(np.sort(model.to_ss().poles()), [0.7, 1], atol=0.02)
    assert sysid.compare(data, model).fit > 99


def test_a_step_test():
    u = 1.0 * (np.arange(300) > 30)
    y = 5 + lfilter([0, 0.1], [1, -0.95], u) + rng().normal(0, 0.02, 300)
    model = SS().fit(Data(y=y, u=u + 3))
    assert (model.report.initial, model.report.converged) == ("steady", True)
    assert (model.static_gain.value, model.offset) == pytest.approx((2, -1), abs=0.05)


def test_a_record_without_noise_converts_back_to_continuous_time():
    true = control.ss([[-0.1, 2], [-2, -0.1]], [[1, 0], [0.5, 2]], [[1, 0], [1, 3]], 0)
    response = control.forced_response(true.sample(0.2), inputs=rng().standard_normal((2, 300)))
    plant, dead_times = SS().fit(Data.from_response(response)).to_continuous()
    np.testing.assert_allclose(plant(1.5j), true(1.5j), rtol=1e-6)
    assert not dead_times.any()


def test_a_time_series():
    plant = with_poles(rng(), POLES[:1], 2, 1)._replace(B=np.zeros((2, 1)))
    model = SS().fit(Data(y=plant.record(rng(), 5000).y))
    assert (model.G, model.static_gain) == (None, None)
    (mode,) = model.modes().itertuples()
    assert abs(mode.frequency - abs(np.log(POLES[0]))) < 3 * mode.frequency_std_err < 0.05


def test_units_change_nothing():
    data, sizes = known()[1], np.array([[1e9], [1e-9]])
    model = SS().fit(Data(y=data.y * sizes, u=data.u * 1e5))
    for own, plain in zip(model.static_gain, fitted().static_gain, strict=True):
        np.testing.assert_allclose(own * 1e5 / sizes, plain, rtol=1e-4)


@pytest.mark.parametrize("length", [500, 50])
def test_several_experiments(length):
    plant, data = known()
    model = SS(5).fit([data[k : k + length] for k in range(0, len(data), length)])
    assert np.abs(gain_errors(model, plant)).max() < 3
    assert plant.fit(model.to_ss(), data) > 92


def with_gaps(data, share):
    return Data(y=np.where(rng().random(data.y.shape) < share, np.nan, data.y), u=data.u)


def test_gaps_cost_no_states_and_no_bias():
    plant, data = known()
    gappy = with_gaps(data, 0.3)
    model = SS().fit(gappy)
    assert model.structure.nx == 5
    assert np.abs(gain_errors(model, plant)).max() < 3
    np.testing.assert_allclose(model.noise_variance, plant.noise, atol=0.1)
    assert np.isfinite(model.predict(gappy, 2)).all()


def test_gaps_that_are_only_filled_draw_a_warning(monkeypatch):
    monkeypatch.setattr(thresholds, "AFFORDABLE_GAPS", 0)
    plant, data = known()
    assert SS(5).fit(with_gaps(data, 0.002)).loss == pytest.approx(fitted().loss, rel=0.01)
    with pytest.warns(sysid.DataWarning, match="gaps are filled"):
        model = SS(5).fit(with_gaps(data, 0.2))
    assert plant.fit(model.to_ss(), data) > 92


def test_a_spike_is_set_aside():
    data = known()[1]
    y = np.array(data.y)
    y[1, 700] += 100
    model = quietly(SS(5).fit, Data(y=y, u=data.u))
    assert model.report.set_aside == {"y2": [700]}
    assert model.loss == pytest.approx(fitted().loss, rel=0.01)


def test_the_scan_goes_on_past_orders_that_gain_nothing(monkeypatch):
    monkeypatch.setattr(thresholds, "ORDERS_AHEAD", 0)
    data = structure_on_shakers(rng()).record(rng(), 2000)
    model = SS().fit(data)
    assert (model.structure.nx, model.report.starts) == (16, 5)


def test_short_records_get_no_states_that_fit_noise():
    orders = [quietly(SS().fit, short_record(rng(seed)).data).structure.nx for seed in range(2, 7)]
    assert max(orders) <= 4


@pytest.mark.parametrize(
    ("structure", "category", "message"),
    [
        (SS(6), sysid.IdentifiabilityWarning, "do not support 6 states"),
        (SS(2), sysid.PoorFitWarning, "raise nx"),
        (SS(nk=3), sysid.PoorFitWarning, "Check the delays"),
    ],
)
def test_a_wrong_structure_warns(structure, category, message):
    with pytest.warns(category, match=message):
        structure.fit(known()[1])


def test_forgotten_feedthrough_warns():
    plant = known()[0]._replace(D=np.array([[0.5, 0], [1.0, 0]]))
    u, e = rng().standard_normal((2, 2, 2000))
    y = control.forced_response(plant.system, inputs=u).outputs + 0.3 * e
    with pytest.warns(sysid.PoorFitWarning, match="nk=0"):
        SS().fit(Data(y=y, u=u))


def slow_tanks(seed, noise):
    A = np.diag(np.exp(-5 / np.array([62, 90, 23, 30]))) + 0.1 * np.eye(4, k=2)
    true = control.ss(A, [[0.4, 0], [0, 0.3], [0, 0.2], [0.15, 0]], np.eye(2, 4), 0, 1)
    u = np.array([binary(rng(seed + k), 1000, 10) for k in (0, 50)])
    y = control.forced_response(true, inputs=u).outputs + rng(seed).normal(0, noise, (2, 1000))
    return true, Data(y=y, u=u)


def test_samples_scatter_as_the_errors_say_where_the_noise_is_only_the_sensors():
    for seed in range(2):
        model = SS(4).fit(slow_tanks(seed, 0.05)[1])
        gains = [x.dcgain() for x in model.sample(200, 0, state_space=True)]
        np.testing.assert_allclose(np.std(gains, axis=0), model.static_gain.std_err, rtol=0.3)


def test_one_clean_output_does_not_excuse_the_other():
    true, data = slow_tanks(0, [[0], [0.05]])
    model = quietly(SS().fit, data)
    np.testing.assert_allclose(model.static_gain.value, true.dcgain(), rtol=0.01)
    assert "exactly" not in model.report.stop_reason


@pytest.mark.parametrize("structure", [SS(4), sysid.ARMAX(2, 2, 2)])
def test_a_clean_output_beside_a_noisy_one_warns(structure):
    model = quietly(structure.fit, slow_tanks(0, [[0], [0.05]])[1])
    assert any("'y1' has no noise" in message for message in model.report.warnings)


def test_inputs_that_cannot_be_told_apart():
    data = known()[1]
    with pytest.warns(sysid.IdentifiabilityWarning, match="'u1' and 'u3' are identical"):
        model = SS(5).fit(Data(y=data.y, u=[*data.u, data.u[0]]))
    assert model.static_gain.std_err[:, 0].min() > 100 > 1 > model.static_gain.std_err[:, 1].max()


def test_a_loop_whose_setpoint_never_moves():
    y = lfilter([1, 0.5], [1, -0.4], rng().standard_normal(1000))
    with pytest.warns(sysid.IdentifiabilityWarning, match="Move the setpoint"):
        SS(1).fit(Data(y=y, u=-0.5 * y))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SS(0), "from 1 to 60"),
        (lambda: SS(2.5), "whole number"),
        (lambda: SS(61), "from 1 to 60"),
        (lambda: SS(nk=[[1, 2], [1, 2]]), "one delay for each input"),
        (lambda: SS(constraints=[sysid.Integrator()]), "cannot hold constraints"),
        (lambda: SS(nk=[1, 1, 1]).fit(known()[1]), "2 input"),
        (lambda: SS(9).fit(known()[1][:25]), "Too few samples"),
        (lambda: SS().fit(known()[1], PEM(start=[1.0])), "needs a model as its start"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_select_ranks_orders():
    data = known()[1]
    ranking = sysid.select(data, SS, nx=range(4, 7), nk=1)
    assert ranking.best.structure == SS(5)
    assert ranking.candidates[0][2:4] == (pytest.approx(fitted().bic, abs=0.1), 30)
    validated = sysid.select(data, SS, nx=[2, 5], nk=1, criterion=known(seed=1)[1])
    assert [x.structure.nx for x in validated.candidates] == [5, 2]


def test_it_is_stored_whole(tmp_path):
    model = fitted()
    sysid.save(model, tmp_path / "model.json")
    for copy in sysid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert (copy.structure, copy.summary()) == (model.structure, model.summary())
        np.testing.assert_array_equal(copy.cov, model.cov)
        np.testing.assert_array_equal(copy.kalman_gain, model.kalman_gain)


def test_every_view_is_the_same_plant():
    model, z = fitted(), np.exp(0.3j)
    A, B = (
        np.array([[np.polyval(P[::-1], 1 / z) for P in row] for row in x])
        for x in (model.A, model.B)
    )
    for response in model.G(z), np.linalg.solve(A, B):
        np.testing.assert_allclose(response, model.to_ss()(z), rtol=1e-9)
    np.testing.assert_allclose(model.H(z), model.to_ss(noise=True)(z)[:, 2:], rtol=1e-9)
    gains = [x.dcgain() for x in model.sample(300, 0, state_space=True)]
    np.testing.assert_allclose(np.std(gains, axis=0), model.static_gain.std_err, rtol=0.2)
    u = np.array([binary(rng(k), 50, 5) for k in range(2)])
    expected = control.forced_response(model.to_ss(), inputs=u).outputs + model.offset[:, None]
    np.testing.assert_allclose(model.simulate(u), expected, atol=1e-9)


def test_a_weak_and_sharp_mode_is_found():
    data = resonant(np.random.default_rng(500)).data
    model, armax = (quietly(x.fit, data) for x in (SS(6), sysid.ARMAX(6, 6, 6)))
    assert len(data) * np.log(model.loss / armax.loss) < 10


_OTHER_LOSS = pytest.mark.xfail(
    strict=True, reason="0.067: the published model minimises the errors' sum, not their volume"
)


@pytest.mark.parametrize(
    ("output", "published"), [pytest.param(0, 0.058, marks=_OTHER_LOSS), (1, 0.156), (2, 0.019)]
)
def test_the_evaporator(records, output, published):
    """ControlSystemIdentification.jl's manual gives these five-step errors for this model."""
    table = np.loadtxt(records / "evaporator.dat").T
    data = Data(y=table[3:], u=table[:3])
    model, fresh = quietly(SS(8, nk=0).fit, data[:3300]), data[3300:]
    assert np.mean((fresh.y - model.predict(fresh, 5))[output] ** 2) < 1.1 * published
