"""Declared loops, and fits on references."""

import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import network
import sysid
from plants import plant_tests
from plants.systems import PAPER, System, binary, held
from tests.cases import quietly, rng

B, F = [0, 0.1], [1, -0.9]
TRUE = control.tf([0.1], F, 1)


def noisy_input(seed=0, sensor=0.5, samples=2000, **known):
    """A command drives the input, which is measured with noise. The true gain is 1."""
    generator = rng(seed)
    r = binary(generator, samples, 10)
    e = generator.standard_normal((3, samples))
    u = lfilter([0, 0.4], [1, -0.6], r) + lfilter([0.1], [1, -0.9], e[0])
    y = lfilter(B, F, u) + 0.05 * e[1]
    return sysid.Data(y=y + 30, u=u + 5 + sensor * e[2], **{"reference": r} | known)


def loaded_loop(seed=0, samples=12_000, **known):
    """A loop whose disturbance passes through the plant, so that its noise is of high order."""
    plant = System(*held(np.polymul([20, 1], [4, 1]), 1, gain=2, delay=3))
    generator = rng(seed)
    r = 2 * binary(generator, samples, 1500)
    load = lfilter([0.07], [1, -0.995], generator.standard_normal(samples))
    v = lfilter(plant.B, plant.F, load) + generator.normal(0, 0.08, samples)
    data = plant.record(r, v, gain=0.8)
    return sysid.Data(y=data.y, u=data.u, **known), r


def error_of(model):
    z = np.exp(1j * np.geomspace(0.01, 0.3))
    return np.abs(model.to_ss()(z) / TRUE(z) - 1).max()


# The record


def test_both_survive_slicing_resampling_and_pickling():
    data = noisy_input(loop="open")
    for other in data[100:], data.split(0.5)[0], data.resample(4), pickle.loads(pickle.dumps(data)):
        assert (other.loop, other.reference.shape) == ("open", other.u.shape)
    np.testing.assert_array_equal(data[100:].reference, data.reference[100:])
    as_input = sysid.Data(y=data.y, u=data.reference).resample(4)
    np.testing.assert_array_equal(data.resample(4).reference, as_input.u)
    assert "references ['r'], loop='open'" in repr(data)


def test_a_loop_for_each_input():
    y, *u = rng().standard_normal((3, 50))
    assert sysid.Data(y=y, u=u, loop=["closed", None]).loop == ("closed", None)
    assert (sysid.Data(y=y, u=u).loop, sysid.Data(y=y, u=u).reference) == (None, None)


@pytest.mark.parametrize("regrid", [False, True])
def test_files_and_frames(tmp_path, regrid):
    frame = pd.DataFrame(dict(zip(["PV", "OP", "SP"], rng().standard_normal((3, 40)), strict=True)))
    frame["time"] = 2.0 * np.arange(40)
    frame.to_csv(tmp_path / "log.csv", index=False)
    choice = {
        "outputs": "PV",
        "inputs": "OP",
        "reference": "SP",
        "loop": "closed",
        "time": "time",
        "regrid": regrid,
    }
    for data in (
        sysid.read_data(tmp_path / "log.csv", **choice),
        sysid.Data.from_frame(frame, **choice),
    ):
        assert (data.loop, data.input_names, data.dt) == ("closed", ("OP",), 2)
        np.testing.assert_allclose(data.reference, frame["SP"])
        assert [x.get_ylabel() for x in data.plot().axes.flat] == ["PV", "OP", "SP"]
    own = sysid.Data.from_frame(frame, outputs="PV", inputs=["OP", "SP"], reference="SP")
    np.testing.assert_array_equal(own.reference, own.u[1])
    plt.close("all")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"reference": np.ones(7)}, "y has 50 samples and reference has 7"),
        ({"reference": np.ones(50), "u": None}, "there are none"),
        ({"loop": "Closed"}, "loop must be"),
        ({"loop": True}, "loop must be"),
        ({"loop": ["open", "open"]}, "each of the 1 input"),
        ({"loop": "open", "u": None}, "each of the 0 input"),
    ],
)
def test_bad_input(known, message):
    with pytest.raises(sysid.DataError, match=message):
        sysid.Data(**{"y": np.arange(50), "u": np.arange(50)} | known)


# Declared loops


def test_a_declared_loop_settles_feedthrough_against_feedback():
    u = lfilter([1], [1, -0.9], rng().standard_normal(1000))
    y = lfilter([1], [1, -0.7], u)
    y += rng(1).normal(0, 0.1, 1000)
    with pytest.warns(sysid.DataWarning, match='loop="closed"'):
        sysid.identify(sysid.Data(y=y, u=u))
    assert sysid.identify(sysid.Data(y=y, u=u, loop="open")).structure.nk == 0
    assert sysid.estimate_delay(sysid.Data(y=y, u=u, loop="closed")) == 1


def test_a_thermostat_is_not_taken_for_feedthrough():
    generator, y, u = rng(), np.zeros(3000), np.zeros(3000)
    state = 0
    for k in range(3000):
        y[k] = state + generator.normal(0, 0.02)
        u[k] = y[k] < (0.6 if u[k - 1] else 0.4)
        state += 0.03 * (u[k] - state) + generator.normal(0, 0.01)
    assert sysid.estimate_delay(sysid.Data(y=y, u=u)) == 1


def test_a_record_that_contradicts_its_declaration_warns():
    closed = plant_tests.pi_loop(rng()).data
    with pytest.warns(sysid.SysidWarning) as caught:
        sysid.BJ(1, 1, 1, 1).fit(sysid.Data(y=closed.y, u=closed.u, loop="open"))
    assert any("clearly follows the outputs" in str(x.message) for x in caught)
    u = binary(rng(), 1000, 10)
    data = sysid.Data(y=lfilter(B, F, u) + rng(1).normal(0, 0.05, 1000), u=u, loop="closed")
    with pytest.warns(sysid.DataWarning, match="holds still"):
        sysid.OE(1, 1).fit(data)


def test_feedthrough_in_a_declared_loop_warns_in_a_fit_and_in_the_tracker():
    data = PAPER.record(*rng().standard_normal((2, 500)), gain=1)
    data = sysid.Data(y=data.y, u=data.u, loop="closed")
    structure = sysid.BJ(3, 1, 1, 2, nk=0)
    assert any("same sample" in x for x in quietly(structure.fit, data).report.warnings)
    with pytest.warns(sysid.PoorFitWarning, match="same sample"):
        sysid.Tracker(structure).update(data)
    with pytest.warns(sysid.DataWarning, match="no noise model"):
        sysid.Tracker(sysid.OE(2, 2)).update(data)


def test_the_wall(records):
    file = records / "thermic_res_wall.dat"
    train, test = sysid.read_data(file, outputs=2, inputs=[0, 1], loop="open").split(2 / 3)
    assert sysid.compare(test, sysid.identify(train)).fit > 82


# Two stages

CALLS = {
    "OE": sysid.OE(1, 1).fit,
    "BJ": sysid.BJ(1, 1, 1, 1).fit,
    "ARX": sysid.ARX(1, 1).fit,
    "ARMAX": sysid.ARMAX(1, 1, 1).fit,
    "SemiParametric": sysid.SemiParametric(1, 1).fit,
    "SS": sysid.SS(1).fit,
    "Continuous": sysid.Continuous(1).fit,
    "select": lambda data: sysid.select(data, sysid.OE, nb=1, nf=[1, 2], nk=1).best,
    "identify": sysid.identify,
}


@pytest.mark.parametrize("fit", CALLS.values(), ids=CALLS)
def test_a_noisy_input_biases_no_kind_of_model(fit, tmp_path):
    data = noisy_input()
    model = fit(data)
    assert error_of(quietly(fit, sysid.Data(y=data.y, u=data.u))) > 0.045 > error_of(model)
    assert model.report.method == "Two-stage"
    assert "This is the two-stage fit" in model.summary()
    assert abs(np.mean(model.simulate(data) - data.y)) < 0.02
    assert model.loss == pytest.approx(np.mean(model.residuals(data) ** 2), rel=0.02)
    sysid.save(model, tmp_path / "model.json")
    assert sysid.load(tmp_path / "model.json").summary() == model.summary()


def test_the_standard_errors_are_the_scatter_of_the_estimates():
    models = [sysid.OE(1, 1).fit(noisy_input(seed)) for seed in range(50)]
    params, errors = (
        np.array([getattr(x, name) for x in models]) for name in ("params", "std_err")
    )
    np.testing.assert_allclose(params.mean(axis=0), [0.1, -0.9], atol=7e-4)
    np.testing.assert_allclose(params.std(axis=0), errors.mean(axis=0), rtol=0.25)


def test_a_right_direct_fit_is_kept():
    for seed in range(10):
        r, e = rng(seed).standard_normal((2, 1000))
        plain = PAPER.record(r, e, gain=1)
        model = PAPER.structure.fit(sysid.Data(y=plain.y, u=plain.u, reference=r, loop="closed"))
        np.testing.assert_array_equal(model.params, PAPER.structure.fit(plain).params)
        assert "agrees with it" in model.summary()


def test_too_small_a_noise_model_in_closed_loop():
    structure, (data, r) = sysid.BJ(2, 1, 1, 2, nk=4), loaded_loop()
    with pytest.warns(sysid.PoorFitWarning, match="rejects this noise model.*reference="):
        gain, error = structure.fit(data).static_gain
    assert abs(gain - 2) > 3 * error
    gain, error = structure.fit(loaded_loop(reference=r, loop="closed")[0]).static_gain
    assert abs(gain - 2) < 3 * error < 0.8


def test_a_direct_fit_that_is_the_less_precise_gives_way():
    _, r = loaded_loop()
    model = quietly(sysid.ARX(3, 2, nk=4).fit, loaded_loop(reference=r)[0])
    assert model.report.method == "Two-stage"


def test_coloured_errors_that_do_not_bias_the_plant_draw_no_warning():
    r, e = rng().standard_normal((2, 3000))
    data = System(B, F, [1, 0.3]).record(5 * r, 0.02 * e, gain=2)
    assert sysid.OE(1, 1).fit(sysid.Data(y=data.y, u=data.u, loop="closed")).report.sandwich


def test_an_unstable_plant():
    r, e = rng().standard_normal((2, 4000))
    data = System([0, 0.5], [1, -1.1], [1, 0.9], shared_poles=True).record(r, 0.4 * e, gain=1)
    model = sysid.ARX(1, 1).fit(sysid.Data(y=data.y, u=data.u, reference=r))
    assert model.report.method == "Two-stage"
    assert np.all(np.abs(model.params - [-1.1, 0.5]) < 3 * model.std_err)
    assert model.std_err.max() < 0.03


def test_constraints_hold():
    model = sysid.OE(1, 1, constraints=[sysid.StaticGain(1)]).fit(noisy_input())
    assert model.report.method == "Two-stage"
    assert model.static_gain.value == pytest.approx(1, abs=1e-9)


def test_gaps_and_several_experiments():
    parts = []
    for k in range(3):
        data = noisy_input(k)
        y, r = np.where(rng(k).random(2000) < 0.2, np.nan, data.y), data.reference.copy()
        r[900:960] = np.nan
        parts.append(sysid.Data(y=y, u=data.u, reference=r))
    assert error_of(sysid.BJ(1, 1, 1, 1).fit(parts)) < 0.03


def test_an_open_input_stands_for_itself():
    data, load = noisy_input(), 20 * rng(7).standard_normal(2000)
    y, u = data.y + lfilter([0, 0.01], [1, -0.5], load), [load, data.u]
    model = sysid.BJ(1, 1, 1, 1).fit(
        sysid.Data(y=y, u=u, reference=data.reference, loop=["open", None])
    )
    assert model.report.method == "Two-stage"
    np.testing.assert_allclose(model.params[[0, 1, -2, -1]], [0.01, 0.1, -0.5, -0.9], rtol=0.04)


def test_a_reference_that_cannot_be_used_leaves_the_direct_fit_and_says_why():
    data = noisy_input(sensor=0)
    r, two = data.reference, [data.u, rng(3).standard_normal(2000)]
    reasons = {
        "never moves": (sysid.OE(1, 1), noisy_input(sensor=0, reference=np.full(2000, 0.1))),
        "too few references: 1": (
            sysid.OE(1, 1),
            sysid.Data(y=data.y, u=two, reference=[r, 2 * r]),
        ),
        "do not explain": (sysid.OE(1, 1), noisy_input(reference=binary(rng(9), 2000, 100))),
        "same references": (sysid.OE(1, 1), [data, sysid.Data(y=data.y, u=data.u)]),
        "too short": (sysid.OE(1, 1), data[:25]),
        "linear models": (
            sysid.HammersteinWiener(sysid.OE(1, 1), input=sysid.maps.Polynomial(2)),
            data,
        ),
    }
    for reason, (structure, record) in reasons.items():
        note = quietly(structure.fit, record).report.notes[-1]
        assert note.startswith("This is the direct fit, because")
        assert reason in note


# The other calls


def test_a_measured_response_uses_the_records_own():
    data = noisy_input()
    unrelated = rng(5).standard_normal(2000)
    given = sysid.estimate_frf(sysid.Data(y=data.y, u=data.u), reference=data.reference)
    for own in data, noisy_input(reference=[unrelated, data.reference]):
        np.testing.assert_array_equal(sysid.estimate_frf(own).response, given.response)
    with pytest.warns(sysid.DataWarning, match="reference="):
        sysid.estimate_frf(noisy_input(sensor=0, reference=None, loop="closed"))
    sysid.estimate_frf(noisy_input(reference=None, loop="open"))


def test_the_model_error_is_not_fooled_by_a_noisy_input():
    data, omega = noisy_input(samples=8000), np.geomspace(0.03, 0.3, 30)
    plain = sysid.Data(y=data.y, u=data.u)
    biased, z = sysid.BJ(4, 2, 2, 2).fit(plain), np.exp(1j * omega)
    distance = np.abs(biased.G(z) - TRUE(z))
    assert np.mean(distance < sysid.model_error(biased, plain).radius(omega)) < 0.7
    assert np.mean(distance < sysid.model_error(biased, data).radius(omega)) > 0.9
    assert np.median(sysid.model_error(TRUE, data).radius(omega) / np.abs(TRUE(z))) < 0.08


def test_the_errors_of_a_two_stage_fit_are_tested_against_the_references():
    data = noisy_input()
    model = sysid.OE(1, 1).fit(data)
    assert sysid.check_residuals(model, data).independent
    assert not sysid.check_residuals(model, sysid.Data(y=data.y, u=data.u)).independent
    assert not sysid.check_residuals(quietly(sysid.OE(1, 1, nk=3).fit, data), data).independent


def test_the_network_example(capsys):
    network.report("", *network.logged(rng(), 0, 1500))
    assert "T4 → T1, T1 → T2, T2 → T3, T3 → T4\n" in (printed := capsys.readouterr().out)
    assert "confirm these links" in printed
    quietly(network.report, "", network.logged(rng(), 0.8, 1500)[0], None)
    assert "do not believe" in capsys.readouterr().out
