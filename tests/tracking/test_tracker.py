import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import systems
from plants.systems import binary
from sysid import OE, Data, Tracker
from tests.cases import ALL, deviations, problem, quietly, rng


def tracked(structure, data, **options):
    tracker = Tracker(structure, **options)
    tracker.update(data)
    return tracker


def lagging(u, gain=2.0, pole=0.8, noise=0.1):
    return 50 + lfilter([0, 1 - pole], [1, -pole], gain * u) + rng(9).normal(0, noise, len(u))


@pytest.mark.parametrize("name", ALL)
def test_without_forgetting_it_is_close_to_the_batch_fit(name):
    structure, _, data = problem(name, samples=5000)
    data = Data(y=3 * data.y + 300, u=None if data.u is None else data.u / 2 + 40)
    model, batch = tracked(structure, data).model, structure.fit(data)
    assert deviations(batch, model.params).max() < 1.5
    np.testing.assert_allclose(model.std_err, batch.std_err, rtol=0.3)
    np.testing.assert_allclose(model.noise_variance, batch.noise_variance, rtol=0.1, atol=0.1)
    assert np.all(np.abs(np.mean(model.residuals(data), axis=-1)) < 0.1)


def test_blocks_questions_and_pickles_change_nothing():
    structure, _, data = problem("BJ", samples=1500)
    y = data.y.copy()
    y[[400, 900]], y[1000:1020] = [30, np.nan], np.nan
    whole, pieces = (Tracker(structure, forgetting=0.998) for _ in range(2))
    whole.update(y, data.u)
    for k in range(300):
        pieces.update(y[k], data.u[k])
    for part in np.array_split(np.arange(300, 1500), 17):
        assert pieces.model.dt == 1
        pieces = pickle.loads(pickle.dumps(pieces))
        pieces.update(list(y[part]), data.u[part])
    np.testing.assert_array_equal(pieces.model.cov, whole.model.cov)
    assert pieces.history().equals(whole.history())
    np.testing.assert_array_equal(
        whole.history()[whole.model.param_names].iloc[-1], whole.model.params
    )


def test_it_follows_a_change_and_then_holds():
    u = np.r_[binary(rng(), 5500, 5), np.ones(20_000)]
    data = Data(y=lagging(u, np.where(np.arange(len(u)) < 3000, 2, 3)), u=u + 30)
    tracker = tracked(OE(1, 1), data[:5500], forgetting=0.998)
    before = tracker.model.static_gain
    tracker.update(data.y[5500:], data.u[5500:] + rng().normal(0, 0.005, 20_000))
    after = tracker.model.static_gain
    assert (before.value, after.value) == pytest.approx((3, 3), rel=0.02)
    assert after.std_err < 1.5 * before.std_err
    assert "at rest" in tracker.model.summary()


def test_one_input_may_rest_while_another_is_tracked():
    u = np.array([binary(rng(k), 14_000, 5) for k in range(2)])
    u[1, 3000:] = 1
    y = lagging(u[0], np.where(np.arange(14_000) < 8000, 2, 3)) - lagging(u[1], 1, noise=0)
    gain = tracked(OE(1, 1), Data(y=y, u=u), forgetting=0.998).model.static_gain
    np.testing.assert_allclose(gain.value, [[3, -1]], rtol=0.03)


def test_the_covariance_allows_for_the_forgetting():
    data = systems.closed_loop(rng(), 8000).data
    remembering, forgetting = (
        tracked(systems.PAPER.structure, data, forgetting=x).model for x in (1, 0.999)
    )
    np.testing.assert_allclose(
        forgetting.std_err / remembering.std_err, np.sqrt(8000 / 2000), rtol=0.2
    )


@pytest.mark.parametrize("structure", [OE(1, 1), sysid.BJ(1, 0, 1, 1)])
def test_a_plant_may_outlast_the_high_order_model(structure):
    u = binary(rng(), 5000, 20)
    gain = tracked(structure, Data(y=lagging(u, pole=0.97, noise=0.02), u=u)).model.static_gain
    assert abs(gain.value - 2) < 3 * gain.std_err < 0.01


def test_bad_samples_and_gaps_do_not_throw_it():
    u = binary(rng(), 4000, 5)
    y, spoiled = lagging(u), u.copy()
    clean = tracked(OE(1, 1), Data(y=y, u=u)).model
    y[[20, 700]], y[1500:1700], y[[900, 3000]] = -9999, -9999, y[[900, 3000]] + 2
    y[rng().random(4000) < 0.03], spoiled[[1100, 2500]] = np.nan, [1e4, np.nan]
    model = tracked(OE(1, 1), Data(y=y, u=spoiled)).model
    assert deviations(clean, model.params).max() < 2
    assert model.noise_variance == pytest.approx(clean.noise_variance, rel=0.1)
    assert "bad value" in model.report.notes[0]


def test_constraints_and_a_drifting_level():
    u = binary(rng(), 3000, 5)
    y = lfilter([0, 0.1], [1, -1], u) + rng(1).normal(0, 0.1, 3000)
    model = tracked(OE(1, 1, constraints=[sysid.Integrator()]), Data(y=y, u=u + 30)).model
    assert (*model.params, model.drift) == pytest.approx((0.1, -1, -3), rel=0.02)


def test_its_memory_does_not_grow():
    u = binary(rng(), 70_000, 5)
    tracker = tracked(OE(1, 1), Data(y=lagging(u), u=u)[:1000], forgetting=0.98, arx_order=5)
    size = len(pickle.dumps(tracker))
    tracker.update(lagging(u)[1000:], u[1000:])
    assert len(pickle.dumps(tracker)) < 1.01 * size
    history = tracker.history()
    assert (len(history) <= 512, history.index[0] < 600, history.index[-1]) == (True, True, 69_999)


def test_single_samples_of_several_channels():
    structure, _, data = problem("two by two", samples=600)
    tracker = Tracker(structure, output_names=["a", "b"], input_names=["c", "d"])
    for y, u in zip(data.y.T, data.u.T, strict=True):
        tracker.update(y, u)
    np.testing.assert_array_equal(tracker.model.params, tracked(structure, data).model.params)


def test_it_says_when_it_has_no_model():
    tracker = Tracker(OE(1, 1))
    for samples, match in ((0, "none yet"), (10, "Too few"), (500, "'u' has not moved")):
        if samples:
            tracker.update(rng().standard_normal(samples), np.ones(samples))
        with pytest.raises(sysid.DataError, match=match):
            _ = tracker.model
        assert tracker.history().empty


@pytest.mark.parametrize(
    ("y", "u"),
    [
        ([1.0, 2], [1.0]),
        (np.inf, 1.0),
        ("1", 1.0),
        (1.0, None),
        (1.0, [1.0, 2]),
        ([1, 2], [1, np.inf]),
    ],
)
def test_a_refused_update_changes_nothing(y, u):
    structure, _, data = problem("BJ", samples=300)
    tracker = tracked(structure, data)
    before = pickle.dumps(tracker)
    with pytest.raises(sysid.DataError):
        tracker.update(y, u)
    assert pickle.dumps(tracker) == before


def test_a_wrong_delay_warns():
    u = binary(rng(), 3000, 2)
    model = quietly(lambda: tracked(OE(1, 1), Data(y=lagging(np.roll(u, 4)), u=u)).model)
    assert "check the delay" in model.report.warnings[0]


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: Tracker(sysid.SS(2)), "polynomial structure"),
        (lambda: Tracker(OE(1, 1), forgetting=1.2), "at most 1"),
        (lambda: Tracker(OE(2, 2), forgetting=0.5).update(1.0, 1.0), "memory of 2"),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(ValueError, match=match):
        call()


def test_a_small_dither_after_a_large_test_is_no_rest():
    u = binary(rng(), 8000, 5) * np.where(np.arange(8000) < 2000, 30, 1)
    data = Data(y=lagging(u, np.where(np.arange(8000) < 3000, 2, 1)), u=u)
    assert tracked(OE(1, 1), data, forgetting=0.996).model.static_gain.value == pytest.approx(
        1, rel=0.05
    )


def test_codes_at_the_start_do_not_set_the_scale():
    u = binary(rng(), 2000, 5)
    y, u[:200] = lagging(u), -9999
    assert tracked(OE(1, 1), Data(y=y, u=u)).model.static_gain.value == pytest.approx(2, rel=0.02)


def test_oe_is_right_in_coloured_noise():
    u = binary(rng(), 4000, 5)
    y = lagging(u, noise=0) + lfilter([0.1], [1, -0.95], rng(1).standard_normal(4000))
    assert deviations(tracked(OE(1, 1), Data(y=y, u=u)).model, [0.4, -0.8]).max() < 3


def test_a_stale_model_warns():
    u = binary(rng(), 4000, 5)
    tracker = tracked(OE(1, 1), Data(y=np.where(np.arange(4000) < 2000, lagging(u), np.nan), u=u))
    with pytest.warns(sysid.DataWarning, match="out of date"):
        assert tracker.model.static_gain.value == pytest.approx(2, rel=0.02)


def test_inputs_in_a_fixed_ratio_give_no_model():
    u = binary(rng(), 1000, 5)
    with pytest.raises(sysid.DataError, match="moved together"):
        _ = tracked(OE(1, 1), Data(y=lagging(u), u=[u, 2 * u + 5])).model


@pytest.mark.parametrize("band", [(0.01, 0.5), (0.1, 0.2)])
def test_a_narrow_band_input_does_not_bias_it(band):
    u = np.tile(sysid.multisine(1000, band=band), 4)
    model = tracked(sysid.SemiParametric(1, 1), Data(y=lagging(u), u=u)).model
    assert deviations(model, [0.4, -0.8]).max() < 3
    assert model.static_gain.std_err < 0.02


def under_a_sine(seed, forgetting):
    u = np.sin(0.1 * np.arange(6000))
    data = Data(y=lagging(u, noise=0) + rng(seed).normal(0, 0.1, 6000), u=u)
    model = quietly(lambda: tracked(OE(1, 1), data, forgetting=forgetting).model)
    return deviations(model, [0.4, -0.8]).max() < 4, bool(model.report.warnings)


def test_a_single_sine_gives_the_plant():
    assert sum(under_a_sine(seed, 1)[0] for seed in range(10)) >= 8


def test_a_single_sine_in_a_short_memory_is_right_or_warns():
    assert all(any(under_a_sine(seed, 0.998)) for seed in range(10))


def test_an_input_above_the_plants_band_warns():
    u = np.tile(sysid.multisine(1000, band=(0.7, 1.5)), 4)
    tracker = tracked(OE(1, 1), Data(y=lagging(u, pole=0.93, noise=0.02), u=u))
    with pytest.warns(sysid.IdentifiabilityWarning, match="too narrow a band"):
        _ = tracker.model
