import numpy as np
import pytest

import sysid
import systems
from tests.cases import problem, quietly, rng


@pytest.mark.parametrize("name", ["BJ", "OE", "ARMAX", "ARMA", "three inputs", "coupled"])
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
