"""Honest mistakes of size, which work or are refused before they fill the memory."""

import numpy as np
import pytest
from scipy.signal import freqz, lfilter

import sysid
from sysid.frequency import broadband
from tests.cases import quietly, rng


def lag(samples, nk=1, pole=0.9):
    u = rng().normal(size=samples)
    y = lfilter(np.eye(1, nk + 1, nk)[0], [1, -pole], u) + rng(1).normal(0, 0.05, samples)
    return sysid.Data(y=y, u=u)


def test_a_far_time_of_a_step_response_is_its_static_gain_or_is_refused():
    model = sysid.OE(1, 1).fit(lag(500))
    gain = model.static_gain
    expected = gain.value + 1.96 * gain.std_err * np.array([-1, 1])
    np.testing.assert_allclose(np.ravel(model.step_band([1e12])), expected, rtol=1e-5)
    integrating = sysid.OE(1, 1, constraints=[sysid.Integrator()]).fit(lag(500, pole=1))
    with pytest.raises(sysid.StructureError, match="samples ahead"):
        integrating.step_band([1e12])


@pytest.mark.parametrize("structure", [sysid.SS(1, nk=9000), sysid.ARX(1, 1, nk=9000)])
def test_a_state_for_each_of_thousands_of_samples_is_refused(structure):
    model = quietly(structure.fit, lag(10_000, nk=9000))
    with pytest.raises(sysid.StructureError, match="to_continuous"):
        model.to_ss()


def test_a_large_file_is_not_read_whole_to_find_that_it_is_no_model(tmp_path):
    with (tmp_path / "log.bin").open("wb") as file:
        file.truncate(60_000_000)
    with pytest.raises(sysid.DataError, match="lacks the mark"):
        sysid.load(tmp_path / "log.bin")


def test_a_response_is_as_right_when_memory_makes_its_blocks_larger(monkeypatch):
    u = rng().normal(size=(3, 20_000))
    y = lfilter([0, 0.2], [1, -0.9], u[0] - u[2]) + rng(1).normal(0, 0.05, 20_000)
    monkeypatch.setattr(broadband, "_ROOM", 0)
    frf = sysid.estimate_frf(sysid.Data(y=y, u=u))
    errors = (frf.response[0, 0] - freqz([0, 0.2], [1, -0.9], frf.omega)[1]) / frf.std_err[0, 0]
    assert 0.6 < np.mean(np.abs(errors) ** 2) < 1.5


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: sysid.multisine(10**8, band=(0, 3)), "limit"),
        (lambda: sysid.prbs(100, hold=1000), "never move"),
        (lambda: sysid.prbs(99, levels=[(0, 1), (1,)], channels=2), "rows of one length"),
        (lambda: sysid.FrequencyData(response=[[1, 2], [1]], omega=[1, 2]), "differ in length"),
        (lambda: sysid.SS(60).fit(sysid.Data(y=rng().normal(size=(8, 5000)))), "take minutes"),
    ],
)
def test_refusals(call, match):
    with pytest.raises(ValueError, match=match):
        call()
