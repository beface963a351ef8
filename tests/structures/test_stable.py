"""The constraint that keeps a plant stable."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from sysid import ARMAX, ARX, SS, Stable
from tests.cases import quietly, rng

ORDERS = {ARX: (2, 2), ARMAX: (2, 2, 1), SS: (2,)}


def record(pole, samples=500):
    u, e = rng().normal(size=(2, samples))
    return sysid.Data(y=lfilter([0, 1], np.poly([pole, 0.4]), u + 0.3 * e), u=u)


@pytest.mark.parametrize("structure", ORDERS)
def test_an_unstable_fit_is_held_just_inside_the_circle(structure, tmp_path):
    data = record(1.004)
    free = quietly(structure(*ORDERS[structure]).fit, data)
    held = quietly(structure(*ORDERS[structure], constraints=[Stable()]).fit, data)
    assert "Stable() holds a pole" in held.report.warnings[-1]
    assert np.abs(free.to_ss().poles()).max() > 1
    assert 0.997 < np.abs(held.to_ss().poles()).max() < 1
    sysid.save(held, tmp_path / "model.json")
    assert sysid.load(tmp_path / "model.json").structure == held.structure


def test_it_is_least_squares_with_the_pole_at_its_limit():
    data = record(1.004)
    held = quietly(ARX(2, 2, offset=False, constraints=[Stable()]).fit, data)
    pole = np.abs(held.to_ss().poles()).max()
    rest = lfilter([1, -pole], 1, data.y)
    rows = np.column_stack([rest[1:-1], data.u[1:-1], data.u[:-2]])
    other, *B = np.linalg.lstsq(rows, rest[2:], rcond=None)[0]
    np.testing.assert_allclose(held.params, [*np.poly([pole, other])[1:], *B], atol=2e-3)


@pytest.mark.parametrize("structure", ORDERS)
def test_a_stable_fit_is_left_as_it_is(structure):
    free, held = (structure(*ORDERS[structure], constraints=x) for x in ([], [Stable()]))
    np.testing.assert_array_equal(*(quietly(x.fit, record(0.9)).params for x in (free, held)))


def test_an_integrator_that_is_asked_for_stays():
    model = ARX(2, 2, constraints=[Stable(), sysid.Integrator()]).fit(record(1))
    assert model.A.sum() == pytest.approx(0, abs=1e-12)


def test_identify_returns_a_stable_model():
    model = quietly(sysid.identify, record(1.012), constraints=[Stable()])
    assert np.abs(model.to_ss().poles()).max() < 1 + 1e-7


def test_the_tracker_refuses_it():
    with pytest.raises(sysid.StructureError, match="Stable"):
        sysid.Tracker(ARX(2, 2, constraints=[Stable()]))
