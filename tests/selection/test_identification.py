import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import plant_tests, systems
from plants.systems import System, binary, held
from sysid import Data, identify
from sysid.estimation.pipeline import Outcome
from sysid.selection.trust import with_trusted_band
from tests.cases import problem, quietly, rng


@pytest.mark.parametrize("name", ["BJ", "OE", "ARMAX", "ARMA", "three inputs"])
def test_the_true_structure_is_found(name):
    structure, truth, data = problem(name, samples=3000)
    model = sysid.identify(data)
    # A small zero and a small pole can stand in for each other, at the same cost.
    assert (type(model.structure), len(model.params)) == (type(structure), len(truth))
    assert model.structure.orders.get("nk") == structure.orders.get("nk")
    assert model.bic < structure.fit(data).bic + 1
    assert "Chosen among" in model.summary()


@pytest.mark.parametrize(
    "family", ["non_convex", "dead_time", "short_record", "step_test", "unstable_plant"]
)
def test_as_good_as_knowing_the_orders(family):
    behind = []
    for seed in range(5 if family in ("short_record", "unstable_plant") else 1):  # close calls
        system, data = getattr(systems, family)(rng(seed))
        informed = quietly(system.structure.fit, data, sysid.PEM(start=system.params))
        behind.append(system.fit(informed) - system.fit(quietly(sysid.identify, data)))
    assert np.median(behind) < 5


def test_a_slow_rise_is_not_taken_for_a_delay():
    _, data = systems.step_test(rng(7))
    with pytest.warns(sysid.DataWarning, match="assumed to be at rest"):
        model = sysid.identify(data)
    assert model.structure.nk < 8
    assert model.G.dcgain() == pytest.approx(2, rel=0.01)


def test_without_noise_the_simplest_exact_model_wins():
    system = systems.System([0, 0, 0, 1], [1, -0.8])
    model = sysid.identify(system.record(*rng().normal(0, [[1], [0]], (2, 300))))
    assert len(model.params) == 2
    assert system.fit(model) > 99.999


def test_too_short_a_record():
    with pytest.raises(sysid.DataError, match="Too few samples"):
        sysid.identify(problem("BJ")[2][:5])


def test_scattered_gaps_do_not_inflate_the_orders():
    system = systems.System([0, 1, 0.5], [1, -1.2, 0.6], [1], [1, -0.8])
    data = system.record(*rng().normal(0, [[1], [0.2]], (2, 800)))
    y = np.where(rng(1).random(800) < 0.03, np.nan, data.y)
    model = quietly(sysid.identify, sysid.Data(y=y, u=data.u))
    assert len(model.params) <= 6
    assert system.fit(model) > 95


# Tests as they are run on plants

LAG = System(*held([20, 1], 1, gain=2, delay=2))


def response(u, system=LAG):
    return lfilter(system.B, system.F, u)


def noisy(y, u, size=0.03, seed=1):
    return Data(y=y + rng(seed).normal(0, size, np.shape(y)), u=u)


@pytest.mark.parametrize("kind", plant_tests.KINDS)
def test_the_plant_is_found_from_each_kind_of_test(kind):
    for seed in range(2):
        system, data = plant_tests.KINDS[kind](rng(seed))
        assert system.step_fit(identify(data)) > 93


@pytest.mark.parametrize("name", plant_tests.PLANTS)
def test_each_channel_gets_its_own_model(name):
    plant = plant_tests.PLANTS[name](rng())
    model = identify(plant.data)
    assert plant.step_fit(model) > 95
    acts = [[x is not None for x in row] for row in plant.systems]
    assert (np.atleast_2d(model.static_gain.value) != 0).tolist() == acts
    assert (model.report.initial == "zero") == ("cold" in name)


def test_outputs_that_share_their_poles_get_a_state_space_model():
    structure, truth, data = problem("coupled", samples=3000)
    with pytest.warns(
        sysid.IdentifiabilityWarning, match="'y2' is uncertain"
    ):  # a gain of 0.86 ± 0.17
        model = identify(data)
    assert model.structure == sysid.SS(2)
    poles = np.linalg.eigvals(-truth[:4].reshape(2, 2))
    assert np.sort_complex(model.to_ss().poles()) == pytest.approx(np.sort_complex(poles), abs=0.03)
    assert quietly(identify, data, structures=[sysid.ARMAX]).structure == structure


@pytest.mark.parametrize("period", [200, 140])
def test_a_square_wave_gives_the_shortest_delay_and_says_so(period):
    u = (-1.0) ** (np.arange(2000) // (period // 2))
    data = noisy(response(u), u)[600:]
    model = identify(data)
    assert model.structure == sysid.OE(1, 1, 3)
    assert model.static_gain.value == pytest.approx(2, rel=0.01)
    assert f"{period // 2} samples longer fits as well, with the opposite" in str(
        model.report.notes
    )
    assert sysid.estimate_delay(data) == 3


def test_a_multisine_gives_the_shortest_delay():
    phases = 2 * np.pi * (np.outer(range(1, 12), np.arange(1800) / 100) + rng().random((11, 1)))
    u = np.sin(phases).sum(axis=0)
    assert identify(noisy(response(u), u)[300:]).structure == sysid.OE(1, 1, 3)


def test_a_delay_of_most_of_a_period_is_in_doubt():
    u = (-1.0) ** (np.arange(2000) // 100)
    late = System(*held([8, 1], 1, gain=2, delay=80))
    with pytest.warns(sysid.IdentifiabilityWarning, match="delay of 'u' is in doubt"):
        assert identify(noisy(response(u, late), u)[600:]).structure.nk == 81


def test_one_sine_excites_too_little():
    u = np.sin(np.arange(1500) / 16)
    with pytest.warns(sysid.IdentifiabilityWarning, match="excites too little"):
        identify(noisy(response(u), u)[300:])


def test_inputs_that_are_stepped_in_turn_keep_their_own_responses():
    pulse = 1.0 * ((np.arange(700) >= 30) & (np.arange(700) < 180))
    u = np.array([pulse, np.roll(pulse, 300)])
    y = response(u[0], System(*held([11, 1], 1, 6.6, 7))) + response(
        u[1], System(*held([14, 1], 1, -19, 3))
    )
    model = identify(noisy(y, u, 0.2))
    assert model.static_gain.value[0] == pytest.approx([6.6, -19], rel=0.02)


def test_a_level_is_an_integrator():
    model = identify(plant_tests.level(rng(2)).data)
    assert model.structure.constraints == (sysid.Integrator(),)
    assert "integrates" in model.summary()


def test_a_trend_is_a_disturbance_and_leaves_the_offset_right():
    u = binary(rng(), 1500, 30)
    data = noisy(response(u) + np.linspace(-2, 2, 1500) + 50, u)
    model = identify(data)
    assert model.static_gain.value == pytest.approx(2, rel=0.01)
    assert model.offset == pytest.approx(50, abs=1.5)


def test_drift_in_a_staircase_does_not_go_into_the_gain():
    u = np.repeat([0.0, 1, 2, 3], 150)
    model = identify(noisy(response(u) + np.linspace(0, 2, 600), u))
    assert model.static_gain.value == pytest.approx(2, rel=0.03)


def test_the_gain_of_a_step_test_is_covered():
    """A noise model with a dip at zero frequency would make its error several times too small."""
    u = 1.0 * (np.arange(250) >= 30)
    for data in (noisy(response(u), u, seed=k) for k in range(12)):
        informed = LAG.structure.fit(data)
        assert identify(data).static_gain.std_err > 0.8 * informed.static_gain.std_err


def test_a_long_quiet_record_gets_a_low_order():
    u = binary(rng(), 12_000, 400)
    lags = [(1, 60), (0.01, 8), (0.01, 200), (-0.01, 25)]
    y = sum(response(u, System(*held([lag, 1], 1, gain))) for gain, lag in lags)
    model = identify(noisy(y, u, 1e-4))
    assert len(model.F) <= 3
    assert model.static_gain.value == pytest.approx(1.01, rel=0.01)


def test_a_weak_resonance_is_kept():
    system, data = systems.resonant(rng())
    assert len(identify(data).F) == len(system.F)


def test_a_response_long_before_the_sketched_delay_is_found():
    system, data = systems.random_system(np.random.default_rng(237))
    assert system.fit(quietly(identify, data)) > 80


def test_feedthrough_is_found_and_not_taken_for_spikes():
    u = binary(rng(3), 500, 10)
    model = identify(noisy(lfilter([1, -0.7], [1, -0.9], u), u, 0.1))
    assert model.structure == sysid.OE(2, 1, 0)


@pytest.mark.parametrize("season", [12, 24])
def test_a_season_is_found(season):
    D = np.r_[1, np.zeros(season - 1), -0.9]
    y = lfilter([1], np.convolve(D, [1, -0.5]), rng().standard_normal(1500))
    model = identify(Data(y=y))
    assert model.noise_variance == pytest.approx(1, rel=0.1)
    assert f"season of {season} samples" in model.summary()


def test_pieces_of_a_record_give_the_same_structure():
    u = binary(rng(), 1500, 30)
    data = noisy(response(u), u)
    for length in (150, 50):
        pieces = [data[k : k + length] for k in range(0, 1500, length)]
        assert quietly(identify, pieces).structure == sysid.OE(1, 1, 3)


def test_a_long_record_is_chosen_on_its_head_and_fitted_whole():
    system, data = systems.closed_loop(rng(), 100_000)
    model = identify(data)
    assert model.structure == system.structure
    assert model.report.samples == len(data)
    assert "choice was made on 20000 samples" in model.summary()


# The last check


def test_an_unstable_model_comes_with_a_warning():
    system, data = systems.unstable_plant(rng(), pole=1.2)
    with pytest.warns(sysid.SysidWarning) as caught:
        assert identify(data).structure == system.structure
    assert "modulus 1.2" in str(caught.pop(sysid.StabilityWarning).message)


def test_an_input_without_effect_warns():
    y, u = rng().standard_normal((2, 500))
    with pytest.warns(sysid.IdentifiabilityWarning, match="or shows none"):
        identify(Data(y=y, u=u))


@pytest.mark.parametrize("focus", [None, "prediction"])
def test_a_loop_whose_setpoint_never_moves_warns(focus):
    model = quietly(identify, plant_tests.pi_loop(rng(), moves=0).data, focus=focus)
    assert "Move the setpoint" in model.report.warnings[0]
    assert model.structure.nk > 0


def test_inputs_that_the_data_cannot_tell_apart_warn():
    u = binary(rng(), 1000, 30)
    twins = np.array([u, u + rng(2).normal(0, 0.005, 1000)])
    with pytest.warns(sysid.IdentifiabilityWarning, match="Another structure fits about as well"):
        identify(noisy(response(u), twins, 0.1))


def test_feedthrough_that_might_be_feedback_warns_and_focus_settles_it():
    u = lfilter([1], [1, -0.9], rng().standard_normal(1000))
    data = noisy(lfilter([1], [1, -0.7], u), u, 0.1)
    with pytest.warns(sysid.DataWarning, match="Feedthrough and feedback look alike"):
        assert identify(data).structure.nk == 0
    assert identify(data, focus="simulation").structure.nk == 0
    assert quietly(identify, data, focus="prediction").structure.nk == 1


# Prediction or simulation


def test_in_open_loop_a_clearly_better_simulation_wins():
    """No linear model holds a valve that saturates, and the best predictor has too low a gain."""
    u = 3 * binary(rng(), 3000, 60) + 2 * binary(rng(4), 3000, 5)
    data = noisy(response(u.clip(-1.2, 1.2)), u, 0.002)
    chosen, predictor = (quietly(identify, data, focus=x) for x in (None, "prediction"))
    fits = sysid.compare(data, chosen, predictor).fit
    assert fits[0] > fits[1] + 10
    assert predictor.loss < chosen.loss
    assert "chosen for its simulation" in chosen.summary()


def test_under_feedback_the_predictor_stays_unless_the_focus_says_otherwise():
    system, data = systems.closed_loop(rng())
    model = identify(data)
    assert system.fit(model) > 85
    with pytest.warns(sysid.DataWarning, match="biased"):
        simulator = identify(data, focus="simulation")
    fits = sysid.compare(data, simulator, model).fit
    assert fits[0] > fits[1]


# Options


@pytest.fixture(scope="module")
def moves():
    u = binary(rng(), 1000, 25)
    return noisy(response(u), u)


@pytest.mark.parametrize("name", ["ARX", "ARMAX", "OE", "BJ", "SemiParametric", "SS"])
def test_only_the_given_structures_are_tried(moves, name):
    model = identify(moves, structures=[getattr(sysid, name)])
    assert type(model.structure).__name__ == name
    assert LAG.step_fit(model) > 97


def test_constraints_hold_and_bring_the_coefficients_that_they_name(moves):
    assert identify(moves, constraints=[sysid.StaticGain(2)]).static_gain.value == pytest.approx(2)
    model = identify(moves, constraints=iter([sysid.Fixed(b1=0.0)]))
    assert (model.param_names[0], model.params[0]) == ("b1", 0)
    assert LAG.step_fit(model) > 99


def test_a_constraint_on_one_of_several_channels():
    plant = plant_tests.PLANTS["2 × 2"](rng())
    system = plant.systems[1][0]
    gain = np.sum(system.B) / np.sum(system.F)
    model = identify(plant.data, constraints=[sysid.StaticGain([[None, None], [gain, None]])])
    assert model.static_gain.value[1, 0] == pytest.approx(gain)
    assert plant.step_fit(model) > 95


@pytest.mark.parametrize("constraint", [sysid.StaticGain(4), sysid.Integrator()])
def test_a_constraint_that_the_data_contradict_warns(moves, constraint):
    model = quietly(identify, moves[:500], constraints=[constraint])
    assert any("contradict the constraints" in x for x in model.report.warnings)


def test_max_time_gives_the_best_so_far(moves):
    with pytest.warns(sysid.PoorFitWarning, match="Allow more max_time"):  # no noise model yet
        model = identify(moves, max_time=0)
    assert "stopped at max_time=0 s" in model.summary()
    assert LAG.step_fit(model) > 95
    assert "max_time" not in identify(moves, max_time=600).summary()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"focus": "control"}, ValueError, "focus must be"),
        ({"max_time": -1}, ValueError, "max_time must be"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"structures": [sysid.OE(1, 1)]}, TypeError, "list of classes"),
        ({"structures": [sysid.ARMA]}, sysid.StructureError, "with inputs"),
        ({"constraints": [sysid.Fixed(g1=0)]}, sysid.StructureError, "no parameter 'g1'"),
        (
            {"structures": [sysid.SS], "constraints": [sysid.Integrator()]},
            sysid.StructureError,
            "cannot hold",
        ),
    ],
)
def test_bad_options(moves, options, error, message):
    with pytest.raises(error, match=message):
        identify(moves, **options)


# Drift that several outputs share


def with_shared_drift(seed):
    return plant_tests.shared_drift(rng(seed), [300, 600, 1200][seed % 3])


@pytest.mark.parametrize("seed", [3, 24, 96])
def test_a_plant_that_follows_drift_does_not_win_by_its_simulation(seed):
    data, gains = with_shared_drift(seed)
    np.testing.assert_allclose(quietly(identify, data).static_gain.value, gains, rtol=0.15)


def test_an_undamped_mode_beside_an_integrator_is_not_fitted_to_drift():
    """A slightly curved pump fills a tank, whose outflow wanders."""
    r = np.random.default_rng(4)
    u = 3 * r.choice([-1.0, 1.0], 26).repeat(60)[:1500]
    noise, load = 0.1 * r.normal(size=(1500, 2)).T
    flow = lfilter([0.05], [1, -0.95], (u + 0.004 * u**2).repeat(5))
    level = 50 + 0.004 * np.cumsum(flow + lfilter([1], [1, -0.99], load).repeat(5))
    data = Data(y=np.r_[50, level[4:-1:5]] + noise, u=45 + u)
    s = 1j * np.geomspace(0.005, 0.1, 200)
    response = quietly(identify, data).G(np.exp(s))
    np.testing.assert_allclose(np.abs(response), np.abs(0.02 / s / (4 * s + 1)), rtol=0.25)


def test_one_jump_of_a_sticky_valve_is_not_taken_for_a_cold_start():
    t, (on_input, on_output) = np.arange(750), rng().normal(0, [[0.03], [0.18]], (2, 750))
    u = np.interp(t, [0, 400, 430, 750], [25, 24.5, 23, 25]) + on_input
    model = quietly(identify, Data(y=99 - 1.2 * (t > 430) + on_output, u=u, loop="closed"))
    assert model.report.initial != "zero"
    assert model.report.warnings


def test_a_model_that_the_record_confirms_nowhere_draws_a_warning():
    u = binary(rng(), 1000, 5)
    y = lfilter([0, 0.2], [1, -0.8], u)
    data = noisy(y, u)
    right, reversed_gain = (sysid.OE(1, 1).fit(x) for x in (data, noisy(-y, u)))
    assert not with_trusted_band(Outcome(right, []), [data]).warnings
    (warning,) = with_trusted_band(Outcome(reversed_gain, []), [data]).warnings
    assert "at no frequency" in str(warning)


def test_a_search_of_continuous_models_reports_its_deadline_and_a_curve():
    u = rng().uniform(-1, 1, 100).repeat(6)
    data = noisy(lfilter([0, 0.2], [1, -0.8], u + u**2), u)
    report = quietly(identify, data, structures=[sysid.Continuous], max_time=0).report
    assert any("stopped at max_time" in x for x in report.notes)
    assert any("seems nonlinear" in x for x in report.warnings)


def test_a_delay_beyond_the_period_is_found_where_the_start_shows_it():
    u = np.r_[np.zeros(100), np.sign(np.sin(2 * np.pi * (np.arange(900) + 0.5) / 40))]
    y = lfilter([0] * 50 + [0.4], [1, -0.8], u) + rng(2).normal(0, 0.4, 1000)
    assert identify(Data(y=y, u=u)).structure == sysid.OE(1, 1, 50)
