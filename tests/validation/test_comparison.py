import control
import numpy as np
import pytest

import sysid
from plants.systems import System, binary, unstable_plant
from tests.cases import fitted, quietly, rng


def percent(y, output):
    return 100 * (
        1 - np.linalg.norm(y - output, axis=-1) / np.linalg.norm(y.T - y.mean(axis=-1), axis=0)
    )


@pytest.mark.parametrize("name", ["BJ", "coupled"])
def test_the_fit_is_the_normalised_error(name):
    model, data = fitted(name)
    assert sysid.compare(data, model).fit == pytest.approx(percent(data.y, model.simulate(data)))
    both = sysid.compare(data, model, model, steps=3).fit
    np.testing.assert_allclose(both, [percent(data.y, model.predict(data, 3))] * 2)


def test_simulation_and_prediction_differ_and_say_which_they_are():
    system = System([0, 0.02], [1, -0.98], [1], [1, -0.98])
    data = system.record(binary(rng(), 3000, 50), rng(1).normal(0, 0.08, 3000))
    model = sysid.ARX(1, 1).fit(data)
    simulation, prediction = sysid.compare(data, model), sysid.compare(data, model, steps=1)
    assert simulation.fit < 50 < 85 < prediction.fit
    assert repr(simulation).startswith("Simulation fit")
    assert repr(prediction).startswith("1-step prediction fit")


def test_a_time_series_is_predicted():
    model, data = fitted("ARMA")
    assert sysid.compare(data, model).fit == pytest.approx(percent(data.y, model.predict(data)))


def test_an_unstable_plant_diverges():
    system, data = unstable_plant(rng())
    model = system.structure.fit(data)
    with pytest.warns(sysid.StabilityWarning, match="diverges.*steps="):
        result = sysid.compare(data, model)
    assert result.fit == -np.inf
    assert "steps=" in repr(result)
    assert sysid.compare(data, model, steps=1).fit > 50


def test_plain_systems():
    plant = control.tf([2], [3, 1])
    u = rng().standard_normal(200)
    data = sysid.Data(y=control.forced_response(plant.sample(0.5), inputs=u).outputs, u=u, dt=0.5)[
        20:
    ]
    result = sysid.compare(data, plant, control.ss(plant.sample(0.5)), labels=["s", "z"])
    np.testing.assert_allclose(result.fit, 100, atol=1e-8)
    assert result.labels == ("s", "z")


def test_a_shift_in_level_is_pointed_out_and_can_be_refitted():
    system = System([0, 1], [1, -0.5])
    train, test = system.record(*rng().normal(0, [[1], [0.02]], (2, 600))).split(0.5)
    model, moved = system.structure.fit(train), sysid.Data(y=test.y + 1, u=test.u)
    assert "refit_offset=True" in repr(sysid.compare(moved, model))
    assert "refit_offset" not in repr(sysid.compare(test, model))
    assert (
        sysid.compare(moved, model).fit
        < 30
        < 90
        < sysid.compare(moved, model, refit_offset=True).fit
    )


def test_samples_within_the_delay_are_not_scored():
    system = System([0] * 100 + [1], [1])
    data = system.record(*rng().standard_normal((2, 300)))
    model = system.structure.fit(data)
    assert sysid.compare(data, model).fit == pytest.approx(
        percent(data.y[99:], model.simulate(data)[99:])
    )


def test_a_record_that_the_dead_time_and_the_state_use_up_draws_a_warning():
    system = System([0] * 38 + [1], [1, -0.8])
    data = system.record(*rng().standard_normal((2, 400)))
    with pytest.warns(sysid.DataWarning, match="take up 38 of these 50 samples"):
        sysid.compare(data[-50:], system.structure.fit(data))


def test_a_long_structure_gets_a_short_label():
    u, e = rng().standard_normal((2, 2, 300))
    data = sysid.Data(y=np.roll(u, 1, axis=1) + np.roll(u[::-1], 2, axis=1) + e, u=u)
    orders = [[1, 2], [2, 1]]
    model = quietly(sysid.BJ(orders, [0, 1], [1, 0], [[0, 1], [0, 0]], orders).fit, data)
    assert sysid.compare(data, model).labels == ("BJ(…)",)
