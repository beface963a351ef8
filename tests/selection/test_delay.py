import numpy as np
import pytest

import sysid
from plants.systems import System, binary, held, three_inputs
from tests.cases import problem, rng


@pytest.mark.parametrize("gain", [0, 0.15])
@pytest.mark.parametrize("delay", [1, 4, 150, 400])
def test_a_sharp_response_in_open_and_closed_loop(delay, gain):
    system = System([0] * delay + [0.5, 0.3], [1, -0.7], [1, 0.5], [1, -0.8])
    assert (
        sysid.estimate_delay(system.record(*rng().normal(0, [[1], [0.5]], (2, 2000)), gain))
        == delay
    )


def test_feedthrough_is_found_but_feedback_is_not_taken_for_it():
    assert (
        sysid.estimate_delay(System([1], [1, -0.7]).record(*rng().standard_normal((2, 1000)))) == 0
    )
    assert sysid.estimate_delay(problem("BJ")[2]) == 1


def test_a_slow_response_in_closed_loop():
    system = System(*held(np.polymul([40, 1], [6, 1]), 1, delay=110), [1, -0.5], [1, -0.95])
    data = system.record(3 * binary(rng(), 2500, 80), rng(1).normal(0, 0.05, 2500), gain=0.6)
    assert sysid.estimate_delay(data) == pytest.approx(111, abs=1)


def test_by_input():
    assert sysid.estimate_delay(three_inputs(rng())[2]) == [3, 0, 9]


def test_an_input_without_effect():
    y, u = rng().standard_normal((2, 500))
    with pytest.warns(sysid.DataWarning, match="no clear effect"):
        assert sysid.estimate_delay(sysid.Data(y=y, u=u)) == 1
    with pytest.raises(sysid.DataError, match="needs an input"):
        sysid.estimate_delay(sysid.Data(y=y))


def test_a_step_test_with_a_long_dead_time():
    data = System([0] * 150 + [0.1], [1, -0.95]).record(
        1.0 * (np.arange(400) >= 5), rng().normal(0, 0.01, 400)
    )
    assert sysid.estimate_delay(data) == 150
