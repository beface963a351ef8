"""Nonlinear grey boxes."""

import math
from functools import cache

import control
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import sysid
from plants import equations
from plants.equations import first_state, integrated, swing
from tests.cases import quietly, rng
from tests.structures.grey_box.test_linear import errors, like


@cache
def pendulum():
    case = equations.pendulum(rng(1), 600)
    return case, case.structure(case.guesses(rng())).fit(case.data)


def box(rates, guesses, states, output=first_state, inputs=1, **options):
    return sysid.GreyBox(
        control.nlsys(rates, output, states=states, inputs=inputs), guesses, **options
    )


# Accuracy


@pytest.mark.parametrize("make", equations.NONLINEAR.values(), ids=equations.NONLINEAR)
def test_guesses_that_are_a_hundred_times_off_lead_to_the_truth(make):
    case = make(rng(1000))
    model = case.structure(case.guesses(rng(1001))).fit(case.data)
    assert errors(model, case.true).max() < 3
    assert (model.std_err < 0.02 * model.params).all()


def test_intervals_cover():
    cases = [equations.pendulum(rng(seed), 500) for seed in range(1000, 1010)]
    ratios = np.array([errors(x.structure().fit(x.data), x.true) for x in cases])
    assert 0.7 < np.sqrt(np.mean(ratios**2)) < 1.35


def test_an_unstable_plant_under_feedback():
    def rates(t, x, u, p):
        return [x[1], p["a"] * x[0] + p["g"] * x[2], (u[0] - x[2]) / p["tau"]]

    case = equations.levitator(rng(), 1000)
    model = box(rates, case.guesses(rng()), 3).fit(case.data)
    assert model.params == pytest.approx(case.structure().fit(case.data).params, rel=0.02)
    assert sysid.compare(case.data, model, steps=1).fit > 90


def test_each_experiment_has_its_own_initial_state():
    firsts = [[2, 0], [-0.5, 6]]
    cases = [equations.pendulum(rng(k), 300, x) for k, x in enumerate(firsts)]
    y = cases[0].data.y.copy()
    y[100:140], y[200] = np.nan, 30
    with pytest.warns(sysid.DataWarning, match="set aside"):
        model = cases[0].structure().fit([like(cases[0].data, y=y), cases[1].data])
    assert model.initial_states == pytest.approx(np.array(firsts), abs=0.25)
    assert errors(model, cases[0].true).max() < 3


def test_equations_with_if_and_math_give_the_same_fit():
    def scalar(t, x, u, p):
        friction = p["d"] * x[1] if x[1] > 0 else -p["d"] * abs(x[1])
        return [x[1], p["g"] * u[0] - friction - p["w2"] * math.sin(x[0])]

    case = equations.pendulum(rng(), 150)
    expected = case.structure().fit(case.data).params
    assert box(scalar, case.true, 2, x0=[1, 0]).fit(case.data).params == pytest.approx(
        expected, 0.01
    )


def test_equations_that_give_something_else_on_arrays_are_called_singly():
    def drag(t, x, u, p):
        return u - p["c"] * x * np.linalg.norm(x)

    u = equations.levels(rng(), 150, 10)
    y = integrated(drag, {"c": 2}, [0.5], u, 0.1)[0] + rng(1).normal(0, 0.003, 150)
    model = box(drag, {"c": 0.3}, 1).fit(sysid.Data(y=y, u=u, dt=0.1))
    assert model.params == pytest.approx([2], rel=0.01)


def stiff(fast):
    def rates(t, x, u, p):
        return [(x[1] - x[0]) / p["lag"], (p["gain"] * u[0] - x[1]) * fast]

    u = equations.levels(rng(), 200, 5)
    plant = control.tf(2, np.polymul([3, 1], [1 / fast, 1])).sample(1)
    y = control.forced_response(plant, inputs=u).outputs + rng(1).normal(0, 0.01, 200)
    return box(rates, {"lag": 1, "gain": 1}, 2).fit(sysid.Data(y=y, u=u))


def test_stiff_equations_are_integrated_in_smaller_steps():
    model = stiff(12)
    assert model.params == pytest.approx([3, 2], rel=0.01)
    assert "with 1 step" not in model.summary()


def test_equations_that_are_too_stiff_are_refused():
    with pytest.raises(sysid.StructureError, match="too stiff"):
        stiff(1e6)


def test_rough_equations_in_open_loop_are_fitted_to_simulate():
    """The plant has a second lag, so the best predictor of one lag is far too slow."""
    u = equations.levels(rng(), 600, 40)
    plant = control.tf(2, np.polymul([8, 1], [4, 1])).sample(1)
    data = sysid.Data(
        y=control.forced_response(plant, inputs=u).outputs + rng(1).normal(0, 1e-3, 600), u=u
    )
    model = quietly(
        box(lambda t, x, u, p: (p["K"] * u - x) / p["T"], {"K": 1, "T": 1}, 1).fit, data
    )
    best = quietly(sysid.OE(1, 1, offset=False).fit, data)
    assert model.linearize(0).static_gain.value == pytest.approx(best.static_gain.value, rel=0.01)
    assert "simulate the record best" in model.summary().replace("\n", " ")
    assert "may lack a mode" in model.report.warnings[0]


def test_the_measured_positioning_system_has_its_published_parameters(records):
    def rates(t, x, u, p):
        return [x[1], (u[0] - p["Fv"] * x[1] - p["Fc"] * np.sign(x[1]) - p["F0"]) / p["M"]]

    file = loadmat(records / "emps.mat")
    data = sysid.Data(y=file["qm"].ravel(), u=(file["vir"] * file["gtau"]).ravel(), dt=1e-3)
    model = quietly(box(rates, {"M": 2, "Fv": 5000, "Fc": 1, "F0": 0}, 2).fit, data)
    assert model.params[0] == pytest.approx(95.1089, rel=0.02)
    assert model.params[1:] == pytest.approx([203.5034, 20.3935, -3.1648], rel=0.06)


def test_the_measured_tanks_need_the_race(records):
    def rates(t, x, u, p):
        upper, lower = np.sqrt(np.maximum(x, 0))
        spills = np.maximum([x[0] - 1, x[1] + p["zero"] - 10], 0) / 4
        inflow = p["pipe"] * p["a1"] * upper + p["spill"] * spills[0]
        return [
            p["pump"] * u[0] - p["a1"] * upper - spills[0],
            inflow - p["a2"] * lower - spills[1],
        ]

    def level(t, x, u, p):
        return np.minimum(x[1:] + p["zero"], 10)

    table = pd.read_csv(records / "cascaded_tanks.csv")
    guesses = {"a1": 0.3, "pipe": 1, "a2": 1, "pump": 1e-3, "spill": 1, "zero": -0.1}
    structure = box(rates, guesses, 2, level, x0=[0.5, 5])
    model = quietly(structure.fit, sysid.Data(y=table.yEst, u=table.uEst, dt=4))
    test = sysid.Data(y=table.yVal, u=table.uVal, dt=4)
    assert np.sqrt(np.mean((model.simulate(test) - test.y) ** 2)) < 0.36


# The model


def test_it_simulates_as_scipy_integrates():
    case, model = pendulum()
    fitted = dict(zip(model.param_names, model.params, strict=True))
    u = case.data.u
    for initial, first in [(None, model.initial_states[0]), ("zero", [0, 0])]:
        expected = integrated(swing, fitted, first, u, 0.02)[0]
        assert model.simulate(u, initial=initial) == pytest.approx(expected, abs=1e-3)
    rest = np.arcsin(fitted["g"] * 2 / fitted["w2"])
    assert model.simulate(np.full(20, 2), initial="steady") == pytest.approx(rest)


def test_it_follows_a_fresh_record_from_another_state():
    case, model = pendulum()
    fresh = equations.pendulum(rng(7), 400, [-1, 3]).data
    clean = integrated(swing, case.true, [-1, 3], fresh.u, 0.02)[0]
    assert model.simulate(fresh) == pytest.approx(clean, abs=0.06)
    assert np.std(model.residuals(fresh)) == pytest.approx(0.03 * np.sqrt(1 - 0.7**2), rel=0.1)
    assert np.std(fresh.y - model.predict(fresh, 20)) == pytest.approx(0.03, rel=0.2)
    assert model.forecast(fresh[:300], 100, fresh.u[300:]).mean == pytest.approx(
        clean[300:], abs=0.06
    )
    check = sysid.check_residuals(model, fresh, level=0.99)
    assert check.white
    assert check.independent


def test_the_residuals_show_a_plant_that_has_changed():
    case, model = pendulum()
    y = integrated(swing, case.true | {"g": 10}, [1, 0], case.data.u, 0.02)[0]
    changed = like(case.data, y=y + rng().normal(0, 0.02, 600))
    assert not sysid.check_residuals(model, changed).white


@pytest.mark.parametrize(("x", "sign"), [(None, 1), ([3, 0], -1)])
def test_a_linearisation_is_that_of_theory(x, sign):
    _, model = pendulum()
    w2, d, g = model.params
    stiffness = sign * np.sqrt(w2**2 - (2 * g) ** 2)
    local = model.linearize(2, x=x)
    assert local.to_continuous()[0](3j) == pytest.approx(g / (stiffness - 9 + 3j * d), rel=1e-5)
    angle = np.arctan2(2 * g, stiffness)
    assert local.offset + 2 * g / stiffness == pytest.approx(angle, rel=1e-5)
    if sign > 0:
        slopes = np.array([-g * w2, 0, w2**2]) / stiffness**3
        assert local.static_gain.std_err == pytest.approx(
            np.sqrt(slopes @ model.cov @ slopes), 0.01
        )


def test_inputs_without_an_equilibrium_need_a_state():
    _, model = pendulum()
    with pytest.raises(sysid.DataError, match="no equilibrium"):
        model.linearize(10)
    assert "is no equilibrium" in model.linearize(10, x=[0, 1]).summary()


def test_it_converts_back_with_the_fitted_parameters():
    _, model = pendulum()
    system, t = model.to_nlsys(), np.arange(100) * 0.02
    options = {"rtol": 1e-8, "atol": 1e-10}
    y = control.input_output_response(
        system, t, 0.5, model.initial_states[0], solve_ivp_kwargs=options
    )
    assert y.outputs == pytest.approx(model.simulate(np.full(100, 0.5)), abs=1e-4)
    assert (system.input_labels, system.output_labels) == (["u"], ["y"])


def test_it_has_no_static_maps():
    with pytest.raises(AttributeError, match="HammersteinWiener"):
        _ = pendulum()[1].input_map


# Faults that a trial on other plants found


def test_disturbed_states_do_not_make_the_fit_a_simulator():
    """A limit cycle's phase wanders, so its best simulator has too small a `mu`."""

    def rates(t, x, u, p):
        return np.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - p["w2"] * x[0]])

    true, x, y, generator = {"mu": 3, "w2": 1.5}, np.array([1.0, 0]), [], rng()
    for _ in range(400):
        y.append(x[0] + generator.normal(0, 0.05))
        x = integrated(rates, true, x, np.zeros(2), 0.05)[:, 1] + [0, generator.normal(0, 0.1)]
    model = box(rates, true, 2, inputs=0, x0=[1, 0]).fit(sysid.Data(y=y, dt=0.05))
    assert "simulate the record" not in model.summary().replace("\n", " ")
    assert errors(model, true).max() < 3


def test_equations_may_change_their_arguments():
    def rates(t, x, u, p):
        x[0], u[0] = np.sin(x[0]), p["g"] * u[0]
        return [x[1], u[0] - p["d"] * x[1] - p["w2"] * x[0]]

    case, model = pendulum()
    assert box(rates, case.true, 2).fit(case.data).params == pytest.approx(model.params, rel=0.005)
