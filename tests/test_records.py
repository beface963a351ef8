"""Measured records against published and independently computed results."""

import numpy as np
import pytest

import sysid
from tests.cases import quietly


def test_gas_furnace(records):
    data = sysid.read_data(records / "gas_furnace.csv", outputs=1, inputs=0, dt=9)
    model = sysid.BJ(nb=3, nc=0, nd=2, nf=1, nk=3).fit(data)
    values = np.array([-0.530, -0.380, -0.519, -1.532, 0.633, -0.549])
    errors = np.array([0.075, 0.103, 0.108, 0.047, 0.050, 0.038])
    assert (np.abs(model.params - values) < errors / 2).all()
    np.testing.assert_allclose(model.std_err, errors, rtol=0.2)
    assert sysid.estimate_delay(data) == 3


def test_lake_huron(records):
    model = sysid.ARMA(1, 1).fit(sysid.read_data(records / "LakeHuron.csv", outputs="value"))
    np.testing.assert_allclose(model.params, [-0.7446, 0.3213], atol=0.06)


def test_sunspots(records):
    model = sysid.ARMA(2, 0).fit(sysid.read_data(records / "sunspots.csv", outputs=1))
    np.testing.assert_allclose(model.params, [-1.3907, 0.6886], atol=0.02)
    assert model.offset == pytest.approx(49.66, abs=0.5)


def test_dryer_as_published(records):
    """The published fit comes out when the whole record's means are taken off first."""
    raw = sysid.read_data(records / "dryer.dat", outputs=1, inputs=0)
    train, test = sysid.Data(y=raw.y - raw.y.mean(), u=raw.u - raw.u.mean()).split(0.5)
    model = sysid.ARX(2, 2, 3, offset=False).fit(train)
    assert sysid.compare(test, model).fit == pytest.approx(89.17, abs=0.5)


def test_dryer_raw_has_a_shift_in_level_between_its_halves(records):
    train, test = sysid.read_data(records / "dryer.dat", outputs=1, inputs=0).split(0.5)
    models = sysid.ARX(2, 2, 3).fit(train), sysid.identify(train)
    assert "shift in level" in repr(sysid.compare(test, *models))
    assert (sysid.compare(test, *models, refit_offset=True).fit > 89).all()


def test_tclab_step(records):
    with pytest.warns(sysid.DataWarning, match="repeat"):
        data = sysid.read_data(
            records / "tclab_step-test-data.csv", outputs="T1", inputs="Q1", time="Time"
        )
    for fit in (sysid.OE(nb=2, nf=2).fit, sysid.identify):
        with pytest.warns(sysid.DataWarning, match="assumed to be at rest"):  # one sample before it
            model = fit(data)
        plant, _ = model.to_continuous()
        assert plant.dcgain() == pytest.approx(0.6954, rel=0.03)
        assert max(-1 / plant.poles().real) == pytest.approx(141.4, rel=0.12)


@pytest.mark.parametrize("structure", [sysid.Continuous(2), sysid.Continuous(1, dead_time=True)])
def test_tclab_step_in_continuous_time(records, structure):
    path = records / "tclab_step-test-data.csv"
    data = quietly(sysid.read_data, path, outputs="T1", inputs="Q1", time="Time")
    model = structure.fit(data, sysid.WNSF(initial="steady"))
    assert model.static_gain.value == pytest.approx(0.6954, rel=0.02)
    assert model.modes()["time_constant"][0] == pytest.approx(141.4, rel=0.1)


def test_tclab_two_heaters(records):
    data = sysid.read_data(records / "tclab_mimo_3s.txt", outputs=[3, 4], inputs=[1, 2], time=0)
    plant = quietly(sysid.ARMAX(2, 2, 2).fit, data).to_ss()
    gain = plant.dcgain()
    assert np.abs(plant.poles()).max() < 1
    assert gain[0, 0] > abs(gain[1, 0])
    assert gain[1, 1] > abs(gain[0, 1])


def test_tclab_two_heaters_start_cold(records):
    data = sysid.read_data(records / "tclab_mimo_3s.txt", outputs=[3, 4], inputs=[1, 2], time=0)
    model = quietly(sysid.identify, data)
    assert model.report.initial == "zero"
    assert model.static_gain.value[0, 0] == pytest.approx(0.6, abs=0.1)
    assert (model.static_gain.value[1] > 0).all()


def test_the_tanks_did_not_start_cold(records):
    train, test = (
        sysid.read_data(records / "cascaded_tanks.csv", outputs=f"y{x}", inputs=f"u{x}", dt=4)
        for x in ("Est", "Val")
    )
    assert quietly(sysid.compare, test, quietly(sysid.identify, train)).fit > 72.2 - 2


def test_the_exchanger_has_feedthrough(records):
    data = sysid.read_data(records / "exchanger.csv", outputs="th", inputs="q")
    model = quietly(sysid.identify, data[:3000])
    assert "Feedthrough and feedback look alike" in " ".join(model.report.warnings)
    assert "HammersteinWiener" in " ".join(model.report.warnings)
    assert sysid.compare(data[3000:], model).fit > 60.2 - 2  # the best of ARX, N4SID and CVA


def test_the_cd_arm_gets_a_stable_model(records):
    table = np.loadtxt(records / "cd_arm.dat").T
    data = sysid.Data(y=table[2:], u=table[:2])
    model = quietly(sysid.identify, data[:1365])
    assert any("best predictor of this closed loop is unstable" in x for x in model.report.warnings)
    assert sysid.compare(data[1365:], model).fit.mean() > 73.6 - 2


def test_air_passengers_have_a_season(records):
    data = sysid.read_data(records / "air_passengers.csv", outputs="y")
    model = sysid.identify(data[:120])
    assert "season of 12 samples" in model.summary()
    errors = model.residuals(data)[120:]
    assert 100 * (1 - np.sqrt(np.mean(errors**2)) / data.y[120:].std()) > 74.8 - 2  # AR(13)


def test_the_exchanger_with_static_maps(records):
    data = sysid.read_data(records / "exchanger.csv", outputs="th", inputs="q")
    cubic = sysid.maps.Polynomial(3)
    model = sysid.HammersteinWiener(sysid.OE(3, 3, 0), input=cubic, output=cubic).fit(data[:3000])
    assert np.sqrt(np.mean((model.simulate(data[3000:]) - data.y[3000:]) ** 2)) < 0.30


def test_the_tanks_with_a_static_map(records):
    train, test = (
        sysid.read_data(records / "cascaded_tanks.csv", outputs=f"y{x}", inputs=f"u{x}", dt=4)
        for x in ("Est", "Val")
    )
    model = sysid.HammersteinWiener(sysid.OE(2, 2), output=sysid.maps.Polynomial(3)).fit(train)
    assert np.sqrt(np.mean((quietly(model.simulate, test) - test.y) ** 2)) < 0.50


@pytest.mark.parametrize("rows", [160, 180])
def test_identify_does_not_lose_to_a_plain_model_on_a_short_record(records, rows):
    whole = sysid.read_data(records / "armadillo.csv", outputs=4, inputs=[1, 2])[:-1]
    plain = quietly(sysid.ARX(4, 4, nk=0).fit, whole[:rows])
    chosen = quietly(sysid.identify, whole[:rows])
    assert sysid.compare(whole, chosen).fit > sysid.compare(whole, plain).fit
