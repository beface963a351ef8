import numpy as np
import pytest

import sysid
from plants.systems import PAPER, System
from tests.cases import PLANT, fitted, problem, quietly, rng


@pytest.mark.parametrize("name", ["BJ", "ARX", "coupled"])
def test_a_right_model_in_closed_loop_is_rejected_at_the_stated_level(name):
    p_values = []
    for seed in range(60 if name == "coupled" else 150):
        structure, _, data = problem(name, seed, 1200)
        own, fresh = data.split(0.35)
        model = structure.fit(own)
        checks = [sysid.check_residuals(model, part) for part in (own, fresh)]
        p_values.append([p for x in checks for p in (x.white_pvalue, x.independent_pvalue)])
    assert 0.025 < np.mean(np.array(p_values) < 0.05) < 0.08
    np.testing.assert_allclose(np.mean(p_values, axis=0), 0.5, atol=0.11)


def test_coloured_noise_is_not_blamed_on_the_plant():
    checks = []
    for seed in range(60):
        data = PAPER.record(*rng(seed).normal(0, [[1], [0.3]], (2, 1000)))
        checks.append(sysid.check_residuals(PLANT.structure.fit(data), data))
    assert not any(check.white for check in checks)
    assert np.mean([check.independent for check in checks]) > 0.86


@pytest.mark.parametrize("gain", [0, 1])
@pytest.mark.parametrize("structure", [sysid.BJ(1, 1, 1, 1), sysid.BJ(2, 1, 1, 2, nk=2)], ids=repr)
def test_a_wrong_plant_is_caught(structure, gain):
    data = PAPER.record(*rng().standard_normal((2, 1000)), gain=gain)
    check = sysid.check_residuals(quietly(structure.fit, data), data)
    assert not check.independent
    assert "plant model misses" in repr(check)


def test_a_plant_that_has_changed_is_caught():
    model = PAPER.structure.fit(PAPER.record(*rng().standard_normal((2, 2000))))
    changed = System([0, 1.3, 0.13], PAPER.F, PAPER.C, PAPER.D).record(
        *rng(1).standard_normal((2, 1000))
    )
    assert not sysid.check_residuals(model, changed).independent


def test_a_fault_behind_a_long_delay_is_caught():
    data = System([0] * 100 + [1, 0, 0, 0.3], [1]).record(*rng().standard_normal((2, 1000)))
    assert not sysid.check_residuals(sysid.OE(1, 0, 100).fit(data), data).independent


def test_a_time_series_has_only_whiteness():
    check = sysid.check_residuals(*fitted("ARMA"))
    assert (check.white, check.independent_pvalue) == (True, 1)
    assert "inputs" not in repr(check)


def test_too_many_lags():
    with pytest.raises(sysid.DataError, match="too few to test 400"):
        sysid.check_residuals(*fitted("BJ"), lags=400)
