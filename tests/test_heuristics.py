"""Rules of the searches, each on a record where the fit goes wrong without it.

The rules that serve one feature, such as seasons or aliases, are tested beside that feature.
"""

import numpy as np
import pytest

import curved
import sysid
import systems
from tests.cases import quietly, rng


def seeded(make, seed):
    return make(np.random.default_rng(seed))


def test_a_fit_with_two_poles_more_separates_close_modes():
    system, data = systems.random_system(rng(8))
    informed = quietly(system.structure.fit, data, sysid.PEM(start=system.params))
    assert system.fit(quietly(system.structure.fit, data)) > system.fit(informed) - 3


def test_block_averages_spare_a_fast_log_the_other_starts():
    system, data = systems.fast_log(rng(1))
    assert system.structure.fit(data).report.starts <= 4


def test_a_plant_does_not_win_by_imitating_coloured_noise(records):
    data = sysid.read_data(records / "dryer.dat", outputs=1, inputs=0)
    assert sysid.compare(data[500:], quietly(sysid.OE(4, 4, 3).fit, data[:500])).fit > 90


def test_a_state_space_model_of_one_output_starts_from_the_armax_search():
    system, data = seeded(systems.resonant, 9003)
    assert system.fit(quietly(sysid.SS().fit, data)) > 60


def test_a_pole_is_dropped_together_with_the_zero_that_cancels_it():
    system, data = seeded(systems.resonant, 9016)
    assert system.fit(quietly(sysid.identify, data)) > 85


def test_the_orders_of_a_sampled_plant_are_preferred():
    system, data = seeded(systems.short_record, 9009)
    assert system.fit(quietly(sysid.identify, data)) > 85


def test_a_simulation_that_is_not_determined_does_not_win(records):
    data = sysid.read_data(records / "tclab_mimo_3s.txt", outputs=[3, 4], inputs=[1, 2], time=0)
    assert np.min(quietly(sysid.compare, data[140:], quietly(sysid.identify, data[:140])).fit) > 75


def test_the_linear_block_is_searched_again_behind_the_maps():
    plant = curved.PLANTS["square-root sensor"]
    model = plant.structure().fit(plant.record(np.random.default_rng(9002), 1000))
    assert model.linearize(plant.point).static_gain.value == pytest.approx(plant.gain, rel=0.05)
