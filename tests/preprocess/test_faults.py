"""What is set aside, and what is not."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import systems
from plants.damage import DAMAGE, HARMLESS, logged
from plants.systems import PAPER, System, binary
from tests.cases import PLANT, problem, quietly, rng


def changed(before, after):
    return set(np.flatnonzero((before != after) & ~np.isnan(after)).tolist())


def spoiled(kind, seed=0):
    system, clean = logged(rng(seed))
    y, u = clean.y.copy(), clean.u.copy()
    (DAMAGE | HARMLESS)[kind](rng(seed + 1), y, u)
    return system, clean, sysid.Data(y=y, u=u)


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_set_aside_and_little_else(kind, seed):
    system, clean, data = spoiled(kind, seed)
    model = quietly(system.structure.fit, data)
    assert system.step_fit(model) > 97
    for name in "yu":
        listed = set(model.report.set_aside.get(name, []))
        assert len(listed - changed(getattr(clean, name), getattr(data, name))) <= 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", HARMLESS)
def test_noise_and_disturbances_are_no_faults(kind, seed):
    system, _, data = spoiled(kind, seed)
    assert (
        quietly(system.structure.fit, data, sysid.PEM(start=system.params)).report.set_aside == {}
    )


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "u",
    [
        1.0 * (np.arange(600) == 100),
        1.0 * (np.arange(600) == 3),
        40 + 5.0 * (np.arange(600) % 150 == 80),
        40 + binary(rng(), 600, 20) + 30.0 * (np.arange(600) == 300),
        (40 + binary(rng(), 600, 20)) * (np.arange(600) // 30 != 9),
        1.0 * (np.arange(600) >= 2),
        1.0 * (np.arange(600) >= 12),
        binary(rng(), 600, 10),
    ],
    ids=[
        "impulse",
        "early impulse",
        "pulses",
        "large pulse",
        "switched off",
        "early step",
        "step",
        "binary",
    ],
)
@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_a_real_move_of_the_input_is_no_fault(u, pole, noise):
    y = lfilter([0, 0, 1 - pole], [1, -pole], u - u[0]) + rng(1).normal(0, noise, 600)
    model = quietly(sysid.OE(1, int(pole > 0), 2).fit, sysid.Data(y=y + 20, u=u))
    assert model.report.set_aside == {}


def test_a_late_response_to_pulses_is_no_fault_while_the_delay_is_unknown():
    u = 1.0 * np.isin(np.arange(900), [100, 310, 475, 700])
    data = System([0] * 40 + [1], [1]).record(u, rng().normal(0, 0.01, 900))
    assert sysid.estimate_delay(data) == 40


def test_a_dropout_does_not_hide_a_long_delay():
    data = System([0] * 40 + [0.2], [1, -0.9]).record(
        binary(rng(), 1500, 20), rng(1).normal(0, 0.05, 1500)
    )
    u = np.where(np.arange(1500) == 700, 0, data.u + 400)
    with pytest.warns(sysid.DataWarning, match="1 of 'u' .* at sample 700"):
        assert sysid.estimate_delay(sysid.Data(y=data.y, u=u)) == 40


def test_a_spike_that_the_controller_answered_is_a_fault_of_the_output_alone():
    r, e = rng().standard_normal((2, 1000))
    e[500] += 200
    assert quietly(PLANT.structure.fit, PLANT.record(r, e, gain=0.3)).report.set_aside == {
        "y": [500]
    }


@pytest.fixture(scope="module")
def bad():
    data = systems.open_loop(rng()).data
    y, u = data.y + 300, data.u + 40
    y[[0, 250, 999]], u[600] = -9999, 0
    return sysid.Data(y=y, u=u, output_names="TI1", input_names="$FV_1$")


LISTED = {"$FV_1$": [600], "TI1": [0, 250, 999]}


def test_one_warning_names_them_and_the_report_lists_them(bad, tmp_path):
    with pytest.warns(sysid.DataWarning) as caught:
        model = PAPER.structure.fit(bad)
    (warning,) = caught
    assert warning.filename == __file__
    for text in ("1 of '$FV_1$'", "sample 600", "3 of 'TI1' as spikes", "set_aside", '"keep"'):
        assert text in str(warning.message)
    model.report.set_aside["TI1"].clear()
    sysid.save(model, tmp_path / "m.json")
    for copy in (model, sysid.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        assert copy.report.set_aside == LISTED
    assert hash(model.report) == hash(copy.report)


def test_several_experiments_are_listed_one_by_one(bad):
    model = quietly(PAPER.structure.fit, [bad[:500], bad[700:900]])
    assert model.report.set_aside == [{"TI1": [0, 250]}, {}]


def test_each_output_has_its_own_faults():
    structure, truth, data = problem("coupled")
    y = data.y.copy()
    y[1, [300, 700]] += 60
    model = quietly(structure.fit, sysid.Data(y=y, u=data.u))
    assert model.report.set_aside == {"y2": [300, 700]}
    np.testing.assert_allclose(model.params, truth, atol=0.15)


@pytest.mark.parametrize(
    "solver",
    [
        sysid.WNSF(outliers="keep"),
        sysid.WNSF(refine=False),
        sysid.PEM(start=PAPER.params, outliers="keep"),
    ],
)
def test_they_can_be_kept(bad, solver):
    model = quietly(PAPER.structure.fit, bad, solver)
    assert (model.report.set_aside, model.report.samples) == ({}, 1000)
    assert model.noise_variance > 1e4


def test_an_unknown_option_is_refused(bad):
    for call in (sysid.WNSF, lambda **x: sysid.identify(bad, **x)):
        with pytest.raises(ValueError, match="outliers must be one of"):
            call(outliers="drop")


def test_select_sets_them_aside_once(bad):
    with pytest.warns(sysid.DataWarning) as caught:
        best = sysid.select(bad, sysid.BJ, nb=2, nc=[0, 1], nd=1, nf=[1, 2]).best
    assert (len(caught), best.structure, best.report.set_aside) == (1, PAPER.structure, LISTED)


def test_validation_leaves_them_out(bad):
    model = quietly(PAPER.structure.fit, bad)
    assert sysid.compare(bad, model, steps=1).fit > 50
    assert sysid.check_residuals(model, bad).white
    with pytest.warns(sysid.DataWarning, match="1 of 'TI1' as spikes, the first at sample 150"):
        assert sysid.compare(bad[100:500], model, steps=1).fit > 50
    assert sysid.compare(bad, model, steps=1, outliers="keep").fit < 0


def test_the_comparison_plot_marks_them(bad):
    plot = sysid.compare(bad, quietly(PAPER.structure.fit, bad)).plot()
    *_, of_output, of_input = plot.lines[0, 0]
    assert (of_output.get_xdata().tolist(), of_input.get_xdata().tolist()) == ([0, 250, 999], [600])
    assert 250 < plot.axes[0, 0].get_ylim()[0] == of_output.get_ydata()[0]
    plt.close(plot.figure)


def test_a_disturbance_that_runs_into_an_outage_is_no_burst():
    system, data = logged(rng())
    y = data.y.copy()
    y[700:715] += np.linspace(0.3, 2, 15) * y.std()
    y[715:760] = np.nan
    assert quietly(system.structure.fit, sysid.Data(y=y, u=data.u)).report.set_aside == {}


@pytest.mark.parametrize("after", range(0, 12, 3))
def test_a_sentinel_just_after_a_move_does_not_make_every_move_look_wrong(after):
    system, data = logged(rng(4))
    y, sample = data.y.copy(), np.flatnonzero(np.diff(data.u))[2] + system.delay + after
    y[sample] = -9999
    model = quietly(system.structure.fit, sysid.Data(y=y, u=data.u))
    assert model.report.set_aside == {"y": [sample]}


LAG = System([0, 0, 0.2], [1, -0.9])


def raw(u, seed=0):
    run = LAG.record(u, rng(seed).normal(0, 0.05, len(u)))
    return run.y + 60, run.u + 40


def gain_and_list(y, u):
    model = quietly(LAG.structure.fit, sysid.Data(y=y, u=u))
    return pytest.approx(model.G.dcgain(), abs=0.06), model.report.set_aside


@pytest.mark.parametrize("value", [0, -9999])
@pytest.mark.parametrize(("step", "sample"), [(120, 122), (120, 124), (3, 0), (3, 6)])
def test_a_sentinel_is_not_taken_for_the_answer_to_a_step(step, sample, value):
    y, u = raw(1.0 * (np.arange(600) >= step))
    y[sample] = value
    assert gain_and_list(y, u) == (2, {"y": [sample]})


@pytest.mark.parametrize("hold", [1, 20])
@pytest.mark.parametrize("samples", [[0], [0, 1, 2], [597, 598, 599]])
@pytest.mark.parametrize("signals", ["u", "uy"])
def test_zeros_in_the_first_or_last_rows(signals, samples, hold):
    record = dict(zip("yu", raw(binary(rng(1), 600, hold)), strict=True))
    for name in signals:
        record[name][samples] = 0
    assert gain_and_list(**record) == (2, dict.fromkeys(signals, samples))


def test_a_dropout_that_falls_in_a_gap_of_the_output():
    y, u = raw(binary(rng(1), 600, 20))
    y[300:330], u[305] = np.nan, 0
    assert gain_and_list(y, u) == (2, {"u": [305]})


@pytest.mark.parametrize("share", [0.2, 0.35, 0.6])
def test_every_copy_of_a_frequent_sentinel_goes(share):
    y, u = raw(binary(rng(1), 600, 20))
    samples = np.flatnonzero(rng(2).random(600) < share)
    y[samples] = -9999
    assert gain_and_list(y, u) == (2, {"y": samples.tolist()})


def test_a_sentinel_among_a_few_laboratory_samples():
    y, u = raw(binary(rng(1), 600, 23))
    y[np.arange(600) % 20 > 0], y[200] = np.nan, -9999
    assert gain_and_list(y, u) == (2, {"y": [200]})


def test_an_experiment_whose_sensor_was_dead():
    y, u = raw(binary(rng(1), 600, 20))
    model = quietly(LAG.structure.fit, [sysid.Data(y=y, u=u), sysid.Data(y=0 * y, u=u)])
    assert model.report.set_aside == [{}, {"y": list(range(600))}]


def test_a_forecast_does_not_start_from_a_sentinel():
    y, u = raw(binary(rng(1), 600, 20))
    model = sysid.BJ(1, 0, 1, 1, 2).fit(sysid.Data(y=y, u=u))
    with pytest.warns(sysid.DataWarning, match="at sample 599"):
        forecast = model.forecast(sysid.Data(y=np.r_[y[:-1], -9999], u=u), 1, u[-1:])
    assert forecast.mean == pytest.approx(y[-1], abs=0.5)


def test_a_coarse_sensor_is_no_poor_fit():
    y, u = raw(1.0 * (np.arange(600) >= 20))
    model = LAG.structure.fit(sysid.Data(y=np.round(y / 0.5) * 0.5, u=u))
    assert model.G.dcgain() == pytest.approx(2, abs=0.05)
