"""Continuous-time fits, on records from a simulation that shares no code with them."""

import pickle
from functools import cache

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sysid
from plants import processes
from plants.processes import Process, lags
from plants.systems import binary
from sysid import Continuous, Data, Fixed
from sysid.algebra.layout import Layout
from sysid.model.base import estimate_of, kind_of
from tests.cases import deviations, quietly, rng

FIRST_ORDER = Process(2.5, lags(14), dead_time=3.7)
SHAPES = [
    FIRST_ORDER,
    Process(2, lags(25, 6), dead_time=4.35),
    Process(-1.5, lags(20, 7), [1, -9], dead_time=2.6),
    Process(1, lags(15, 4), [1, 40]),
    Process(3, [1, 1.2, 16], dead_time=6.8),
    Process(0.02, lags(9), dead_time=3.45, integrators=1),
    Process(2, lags(9), [1, 4]),
]


@cache
def fitted():
    data = processes.open_loop(rng(), FIRST_ORDER)
    return FIRST_ORDER.structure.fit(data), data


@pytest.mark.parametrize("process", SHAPES, ids=lambda x: repr(x.structure))
def test_a_record_without_noise_gives_the_plant_back(process):
    u = binary(rng(), 700, 10)
    model = process.structure.fit(Data(y=process.outputs(u) + 60, u=u + 35)[100:])
    np.testing.assert_allclose(model.params, process.params, rtol=1e-5)
    np.testing.assert_allclose(
        model.simulate(u) - model.simulate(0 * u), process.outputs(u), atol=1e-4
    )


@pytest.mark.parametrize("process", SHAPES, ids=lambda x: repr(x.structure))
def test_coloured_noise_needs_no_guess(process):
    model = process.structure.fit(processes.open_loop(rng(), process))
    assert deviations(model, process.params).max() < 3.5


@pytest.mark.parametrize("process", SHAPES, ids=lambda x: repr(x.structure))
def test_derivatives_equal_differences(process):
    channels = sysid.Data(y=np.zeros(9), u=np.zeros(9), dt=0.7)
    layout = kind_of(process.structure, channels).parametrisation(Layout.of_noise(1, 1), 0)
    system = layout.system(process.params)
    u, angles = binary(rng(), 80, 5)[None], np.array([0.02, 1])
    for step in 1e-6 * np.diag(process.params):
        up, down = system.moved(step), system.moved(-step)
        for value, derivative in (
            (lambda x: x.simulated(u), system.simulation_derivative(u)),
            (lambda x: x.plant_response(angles)[0], system.plant_response(angles)[1]),
        ):
            expected = (value(up) - value(down)) / 2
            assert (
                np.abs(np.tensordot(step, derivative, 1) - expected).max()
                < 1e-6 * np.abs(expected).max()
            )


@pytest.mark.parametrize("record", [processes.open_loop, processes.pi_loop])
def test_standard_errors_match_the_scatter(record):
    models = [FIRST_ORDER.structure.fit(record(rng(k), FIRST_ORDER, 1000)) for k in range(30)]
    squares = np.mean([deviations(x, FIRST_ORDER.params) ** 2 for x in models], axis=0)
    assert ((squares > 0.4) & (squares < 1.9)).all()  # chi-squared with 30 degrees, at 99.8 %


def test_the_views_are_the_sampled_equivalent():
    model, data = fitted()
    gain, lag, dead_time = model.params
    pole, part = np.exp(-1 / lag), np.exp((dead_time - 4) / lag)
    np.testing.assert_allclose(model.F, [1, -pole])
    np.testing.assert_allclose(model.B, gain * np.array([0, 0, 0, 0, 1 - part, part - pole]))
    for system in (model.G, model.to_ss()):
        response = control.forced_response(system, inputs=data.u).outputs
        np.testing.assert_allclose(response + model.offset, model.simulate(data.u), atol=1e-8)
    plant, delay = model.to_continuous()
    assert (plant.dcgain(), -1 / plant.poles()[0], delay) == pytest.approx(tuple(model.params))
    assert model.static_gain == pytest.approx((gain, model.std_err[0]))
    assert model.modes()["time_constant_std_err"][0] == pytest.approx(model.std_err[1])


def test_predictions_equal_those_of_the_equivalent_polynomials():
    model, data = fitted()
    system = estimate_of(model).system.in_polynomials()
    held = Fixed(**dict(zip(system.layout.names, system.coefficients, strict=True)))
    same = sysid.BJ(2, len(model.C) - 1, len(model.D) - 1, 1, 4, offset=False, constraints=[held])
    y = np.where(rng().random(len(data)) < 0.2, np.nan, data.y)
    for y_given in (data.y, y):
        own, centred = Data(y=y_given, u=data.u), Data(y=y_given - model.offset, u=data.u)
        other = quietly(same.fit, centred)
        np.testing.assert_allclose(
            model.predict(own, 3)[300:], other.predict(centred, 3)[300:] + model.offset
        )
        ahead = model.forecast(own, 30, data.u[:30]).mean
        np.testing.assert_allclose(
            ahead, other.forecast(centred, 30, data.u[:30]).mean + model.offset
        )


def test_the_summary_is_in_time_constant_form():
    text = fitted()[0].summary()
    assert all(
        x in text for x in ("G = 2.", "exp(-3.", "/ (1 + 1", "time constant 1", "dead time 3.")
    )
    assert "dead time 3." in sysid.identify(fitted()[1]).summary()


@pytest.mark.parametrize("dt", [1e-6, 3600])
def test_the_unit_of_time_changes_nothing_else(dt):
    process = SHAPES[2]
    data = processes.open_loop(rng(), process, 600)
    plain, other = (process.structure.fit(Data(y=data.y, u=data.u, dt=x)) for x in (1, dt))
    units = dt ** np.array([0.0, 1, 1, 2, 1])
    np.testing.assert_allclose(other.params / units, plain.params, rtol=1e-4)
    np.testing.assert_allclose(other.std_err / units, plain.std_err, rtol=1e-2)


def test_gaps_bad_samples_and_several_experiments():
    data = fitted()[1]
    y = np.where(rng().random(len(data)) < 0.3, np.nan, data.y)
    y[[500, 1500]] = -9999
    spoiled = Data(y=y, u=data.u)
    with pytest.warns(sysid.DataWarning, match="set aside"):
        model = FIRST_ORDER.structure.fit([spoiled[:900], spoiled[1100:]])
    assert model.report.set_aside == [{"y": [500]}, {"y": [400]}]
    assert deviations(model, FIRST_ORDER.params).max() < 3


def test_constraints():
    data = fitted()[1]
    tied = sysid.Linear({"f1": 1, "dead_time": 1}, 17.7)
    model = Continuous(1, dead_time=True, constraints=[sysid.StaticGain(2.5), tied]).fit(data)
    assert (model.params[0], model.std_err[0], model.params[1:].sum()) == (
        2.5,
        0,
        pytest.approx(17.7),
    )
    model = Continuous(1, dead_time=True, constraints=[Fixed(dead_time=3.7)]).fit(data)
    assert (model.params[2], model.std_err[2]) == (3.7, 0)
    with pytest.raises(sysid.StructureError, match="must be stable"):
        Continuous(1, constraints=[Fixed(f1=-3)]).fit(data)


def test_channels_have_their_own_orders():
    u, noise = (
        np.array([binary(rng(k), 1200, 12) for k in range(2)]),
        rng(3).normal(0, 0.1, (2, 1200)),
    )
    rows = [[FIRST_ORDER, SHAPES[1]], [Process(0, [1]), Process(-1, lags(8))]]
    y = [rows[0][0].outputs(u[0]) + rows[0][1].outputs(u[1]), rows[1][1].outputs(u[1])]
    absent = [Fixed(gain_y2_u1=0)]
    structure = Continuous(
        [[1, 2], [0, 1]], dead_time=[[True, True], [False, False]], constraints=absent
    )
    model = structure.fit(Data(y=y + noise, u=u))
    truth = np.concatenate([x.params for row in rows for x in row])
    assert (np.abs(model.params - truth) <= 3.5 * model.std_err).all()
    assert model.param_names[:3] == ["gain_y1_u1", "f1_y1_u1", "dead_time_y1_u1"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).cov, model.cov)


def test_a_level_that_drifts_at_zero_input():
    process, u = SHAPES[5], binary(rng(), 900, 20)
    y = process.outputs(u) + 5 + rng(1).normal(0, 0.01, 900)
    data = Data(y=y, u=u + 35)[200:]
    model = process.structure.fit(data)
    assert model.drift == pytest.approx(-35 * 0.02, rel=0.01)
    assert sysid.compare(data, model).fit > 97
    assert model.static_gain.value == np.inf


def test_a_whole_number_of_samples_does_not_stall_the_fit():
    process = Process(2, lags(3), dead_time=4.0)
    models = [process.structure.fit(processes.open_loop(rng(k), process, 400)) for k in range(12)]
    assert any(abs(x.params[2] - 4) < 1e-3 for x in models)


def test_a_fast_log_is_well_conditioned():
    process, data = processes.fast_log(rng(), 30_000)
    model = process.structure.fit(data)
    omega = np.geomspace(1e-5, 5e-4, 30)
    np.testing.assert_allclose(
        model.to_continuous()[0](1j * omega), process.response(omega), rtol=0.05
    )
    assert sysid.compare(data, model).fit > 98.5
    assert sysid.check_residuals(model, data).white
    with pytest.warns(sysid.SysidWarning, match="loses them to rounding"):
        assert model.G.dt == 1


def test_too_simple_a_plant_follows_the_whole_response():
    process = Process(2, lags(30, 10, 5))
    u = binary(rng(), 1500, 40)
    data = Data(y=process.outputs(u) + rng(1).normal(0, 0.02, 1500), u=u)
    model = quietly(FIRST_ORDER.structure.fit, data)
    assert "is an approximation" in model.report.notes[0]
    assert model.params[0] == pytest.approx(2, rel=0.05)
    assert model.params[1:].sum() == pytest.approx(45, rel=0.1)  # the mean residence time


def test_under_feedback_too_simple_a_plant_warns():
    noise = processes.coloured(rng(1), 1500, 0.01)
    data = Process(2, lags(30, 10, 5)).in_loop(binary(rng(), 1500, 60), noise, gain=0.5, reset=30)
    with pytest.warns(sysid.PoorFitWarning):
        FIRST_ORDER.structure.fit(data)


def test_spare_poles_do_not_become_a_resonance():
    for seed in range(4):
        data = processes.open_loop(rng(seed), Process(2, lags(20)), 600)
        model = quietly(Continuous(3).fit, data)
        assert model.modes()["damping"].min() > 0.05 or model.report.warnings
        assert model.report.warnings or "hardly shows" in model.report.notes[0]


@pytest.mark.parametrize(
    ("y", "match"),
    [(lambda u: 0.01 * u.cumsum(), "integrators=1"), (lambda u: 0 * u, "or shows none")],
)
def test_what_the_record_does_not_determine_warns(y, match):
    u = binary(rng(), 600, 20)
    with pytest.warns(sysid.SysidWarning, match=match):
        Continuous(1).fit(Data(y=y(u) + rng(1).normal(0, 0.01, 600), u=u))


def test_other_solvers_and_select():
    model, data = fitted()
    again = FIRST_ORDER.structure.fit(data, sysid.PEM(start=[2, 10, 3]))
    assert deviations(again, model.params).max() < 0.1
    rough = quietly(FIRST_ORDER.structure.fit, data, sysid.WNSF(refine=False))
    np.testing.assert_allclose(rough.params, model.params, rtol=0.25)
    assert sysid.select(data, Continuous, poles=[1, 2]).best.structure == FIRST_ORDER.structure


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda data: Continuous(1, dead_time=3.0), "Fixed"),
        (lambda data: Continuous(1, 2).fit(data), "more zeros than poles"),
        (lambda data: Continuous(1, constraints=[sysid.Integrator()]), "integrators=1"),
        (lambda data: Continuous([1, 2]).fit(data), "does not match"),
        (lambda data: Continuous(100), "limit"),
        (lambda data: Continuous(1).fit(Data(y=data.y)), "needs an input"),
        (lambda data: Continuous(3, dead_time=True).fit(data[8:20]), "Too few samples|constant"),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(ValueError, match=match):
        call(fitted()[1])


@pytest.mark.parametrize("seed", range(6))
def test_an_input_without_effect_leaves_the_other_channel_alone(seed):
    u = np.array([binary(rng(seed + k), 1000, 15) for k in (10, 20)])
    y = FIRST_ORDER.outputs(u[0]) + rng(seed).normal(0, 0.05, 1000)
    alone = FIRST_ORDER.structure.fit(Data(y=y, u=u[0]))
    with pytest.warns(sysid.IdentifiabilityWarning, match="'u2'"):
        model = FIRST_ORDER.structure.fit(Data(y=y, u=u))
    assert (np.abs(np.log2(model.std_err[:3] / alone.std_err)) < 1).all()


def test_a_loop_without_a_setpoint_warns():
    data = FIRST_ORDER.in_loop(np.zeros(800), processes.coloured(rng(), 800, 0.1), 0.4, 14)
    with pytest.warns(sysid.IdentifiabilityWarning, match="Move the setpoint"):
        FIRST_ORDER.structure.fit(data)


def test_the_intervals_of_a_step_allow_for_drift():
    u, errors = (np.arange(200) > 30) * 1.0, []
    for walk, white in rng().normal(0, [[0.02], [0.05]], (12, 2, 200)):
        data = Data(y=FIRST_ORDER.outputs(u) + walk.cumsum() + white, u=u)
        model = quietly(FIRST_ORDER.structure.fit, data, sysid.WNSF(initial="steady"))
        errors.append(deviations(model, FIRST_ORDER.params)[0])
    assert np.mean(np.square(errors)) < 2.5


@pytest.mark.parametrize("structure", [FIRST_ORDER.structure, sysid.BJ(2, 0, 1, 1, 4)])
def test_experiments_at_different_levels_warn(structure):
    u, noise = (np.arange(200) > 30) * 1.0, rng().normal(0, 0.02, (2, 200))
    steps = [Data(y=FIRST_ORDER.outputs(k * u) + 0.3 * k + noise[k - 1], u=k * u) for k in (1, 2)]
    assert "different levels" in " ".join(quietly(structure.fit, steps).report.warnings)


def test_a_lag_within_a_sample_warns():
    data = processes.open_loop(rng(), Process(2, lags(0.2), dead_time=4.3))
    with pytest.warns(sysid.IdentifiabilityWarning, match="Sample faster"):
        FIRST_ORDER.structure.fit(data)


def test_poles_and_zeros_are_drawn_in_s():
    process = SHAPES[2]
    model = process.structure.fit(processes.open_loop(rng(), process))
    plot = sysid.pole_zero_plot(model)
    zeros, poles = (np.sort(line.get_xdata()) for line in plot.lines[0, 0])
    np.testing.assert_allclose([*zeros, *poles], [1 / 9, -1 / 7, -1 / 20], rtol=0.25)
    plt.close(plot.figure)


def test_a_step_from_an_operating_point_without_an_offset():
    u = np.where(np.arange(200) < 20, 40.0, 45.0)
    y = 2.5 * (40 + 5 * (1 - np.exp(-np.maximum(np.arange(200) - 20, 0) / 14)))
    data = Data(y=y + rng().normal(0, 0.1, 200), u=u)
    model = Continuous(1, offset=False).fit(data, sysid.WNSF(initial="steady"))
    assert deviations(model, [2.5, 14]).max() < 3.5


def test_a_constraint_on_one_of_two_outputs():
    data = processes.open_loop(rng(), FIRST_ORDER)
    other = -data.y + rng(1).normal(0, 0.2 * data.y.std(), len(data))
    both = Data(y=[data.y, other], u=data.u, dt=data.dt)
    model = Continuous(1, dead_time=True, constraints=[Fixed(gain_y1_u1=2.5)]).fit(both)
    np.testing.assert_allclose(model.params, [2.5, 14, 3.7, -2.5, 14, 3.7], rtol=0.1)
    assert (model.params[0], model.std_err[0]) == (2.5, 0)


@pytest.mark.parametrize("lead", [1, 10, 30])
def test_a_second_lag_is_not_taken_for_a_plant_that_was_moving(lead):
    u = np.r_[np.zeros(lead), np.full(600, 50)]
    y = Process(0.7, processes.lags(140, 20)).outputs(u) + rng().normal(21, 0.1, len(u))
    structure, data = Continuous(1, dead_time=True), sysid.Data(y=y, u=u)
    model = quietly(structure.fit, data)
    for fit in (model, quietly(structure.fit, data, sysid.PEM(start=model))):
        assert fit.report.initial == "steady"
        assert fit.static_gain.value == pytest.approx(0.7, rel=0.05)


def test_a_start_of_another_structure_ends_where_the_search_does():
    """The simpler start has no noise model, and the richer one would have kept its own."""
    data = processes.open_loop(rng(), Process(2, processes.lags(30, 12)), 1000)
    simple, rich = (Continuous(n, dead_time=True) for n in (1, 2))
    for structure, other in ((simple, rich), (rich, simple)):
        model = quietly(structure.fit, data, sysid.PEM(start=quietly(other.fit, data)))
        assert model.loss == pytest.approx(quietly(structure.fit, data).loss, rel=0.02)


def test_a_step_that_was_logged_from_its_own_instant():
    y = 2 * (1 - np.exp(-np.arange(200) / 20)) + rng().normal(0, 0.01, 200)
    data = sysid.Data(y=y, u=np.ones(200))
    model = sysid.Continuous(1, offset=False).fit(data, sysid.WNSF(initial="zero"))
    assert model.params == pytest.approx([2, 20], rel=0.01)
