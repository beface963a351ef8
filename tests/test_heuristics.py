"""Rules of the searches, each on a record where the fit goes wrong without it.

The rules that serve one feature, such as seasons or aliases, are tested beside that feature.
"""

import re

import numpy as np
import pytest

import sysid
from plants import curved, damage, plant_tests, state_systems, systems
from sysid.selection.stepwise import moves
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from tests.cases import quietly, rng


def candidates(model):
    return int(re.search(r"among (\d+)", model.report.notes[0])[1])


def test_a_fit_with_two_poles_more_separates_close_modes():
    system, data = systems.random_system(rng(8))
    informed = quietly(system.structure.fit, data, sysid.PEM(start=system.params))
    assert system.fit(quietly(system.structure.fit, data)) > system.fit(informed) - 3


def test_block_averages_find_the_poles_of_a_fast_log():
    system, data = systems.fast_log(rng(7))
    assert system.fit(quietly(system.structure.fit, data)) > 95


def test_a_plant_does_not_win_by_imitating_coloured_noise(records):
    data = sysid.read_data(records / "dryer.dat", outputs=1, inputs=0)
    assert sysid.compare(data[500:], quietly(sysid.OE(4, 4, 3).fit, data[:500])).fit > 90


def test_a_state_space_model_of_one_output_starts_from_the_armax_search():
    system, data = systems.resonant(np.random.default_rng(9003))
    assert system.fit(quietly(sysid.SS().fit, data)) > 70


def test_the_orders_of_a_sampled_plant_are_preferred():
    system, data = systems.unstable_plant(rng(0))
    assert quietly(sysid.identify, data).structure == system.structure


def test_a_slow_pole_that_no_input_drives_is_not_taken():
    system, data = systems.unstable_plant(rng(7))
    assert quietly(sysid.identify, data).structure == system.structure


def test_a_noise_model_gains_nothing_from_its_initial_state():
    assert type(quietly(sysid.identify, plant_tests.level(rng(0)).data).structure) is sysid.OE


def test_a_noise_model_can_be_dropped_at_once():
    assert type(quietly(sysid.identify, plant_tests.square_wave(rng(1)).data).structure) is sysid.OE


def test_a_simulation_that_is_not_determined_does_not_win():
    generator = rng(2)
    system, data = damage.logged(generator)
    y, u = data.y.copy(), data.u.copy()
    damage.load_step(generator, y, u)
    assert system.step_fit(quietly(sysid.identify, sysid.Data(y=y, u=u))) > 92


def test_a_cold_start_is_searched_from_both_sides(records):
    data = sysid.read_data(records / "tclab_mimo_3s.txt", outputs=[3, 4], inputs=[1, 2], time=0)
    assert np.min(quietly(sysid.compare, data[140:], quietly(sysid.identify, data[:140])).fit) > 75


def test_separate_channels_are_not_searched_where_they_cannot_win():
    data = state_systems.three_by_three(rng()).record(rng(), 1500)
    assert candidates(sysid.identify(data)) == 1


def test_shared_poles_are_not_searched_where_they_cannot_win(monkeypatch):
    data = plant_tests.PLANTS["3 × 3, two channels absent"](rng()).data
    monkeypatch.delattr("sysid.selection.finalists.in_state_space")
    assert type(sysid.identify(data).structure) is sysid.BJ


def test_a_channel_that_has_settled_is_left_alone(monkeypatch):
    data = plant_tests.PLANTS["2 × 2"](rng()).data
    model = sysid.identify(data)
    monkeypatch.setattr("sysid.selection.stepwise.thresholds.UNSETTLING", np.inf)
    thorough = sysid.identify(data)
    assert model.structure == thorough.structure
    assert candidates(model) < candidates(thorough)


def test_poles_are_added_and_dropped_without_changing_the_gain():
    """As a lag in series, as a lag with its own zero, and together with the nearest zero."""
    B, F = np.poly([0.52]), np.poly([0.9, 0.5])
    model = PolynomialModel({("B", 0, 0): B, ("F", 0, 0): F[1:]}, np.array([[4]]))
    shapes = set()
    for start, *_ in moves.of_poles(model, (0, 0), samples=1000):
        own_b, own_f = (start.polynomial((letter, 0, 0)) for letter in "BF")
        assert own_b.sum() / own_f.sum() == pytest.approx(B.sum() / F.sum(), rel=0.05)
        shapes.add((len(own_b), len(own_f) - 1))
    assert shapes == {(2, 3), (3, 3), (2, 1), (1, 1)}


def test_white_noise_has_a_slow_disturbance_among_its_neighbours():
    starts = (x for move in moves.of_noise(PolynomialModel.empty(1, 0), 0, "CD") for x in move)
    gains = [x.polynomial(("C", 0, 0)).sum() / x.polynomial(("D", 0, 0)).sum() for x in starts]
    assert max(gains) > 3


def test_a_descent_goes_on_past_the_kinks_of_a_limit():
    plant = curved.PLANTS["sensor limits"]
    data = plant.record(np.random.default_rng(9007), 1000, colour=0.9)
    assert plant.structure(sysid.BJ(2, 1, 1, 2, 2)).fit(data).report.converged


def test_the_linear_block_is_searched_again_behind_the_maps():
    plant = curved.PLANTS["square-root sensor"]
    model = plant.structure().fit(plant.record(np.random.default_rng(9002), 1000))
    assert model.linearize(plant.point).static_gain.value == pytest.approx(plant.gain, rel=0.05)
