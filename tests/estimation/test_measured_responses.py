"""Responses as analysers give them: noisy tails, more modes than poles, any unit, no orders."""

import pickle

import control
import numpy as np
import pytest
import scipy.io

import sysid
from plants import processes
from plants.systems import binary
from sysid import SS, Continuous, FrequencyData, Stable
from tests.cases import quietly, rng


def pair(s, frequency, damping):
    return (s / frequency) ** 2 + 2 * damping * s / frequency + 1


def measured(response, omega, noise=0.01, seed=0):
    errors = np.tensordot([1, 1j], rng(seed).normal(0, noise, (2, *np.shape(response))), 1)
    return FrequencyData(response=response * (1 + errors), omega=omega)


def has_mode(model, frequency, within):
    return (np.abs(model.modes()["frequency"] / frequency - 1) < within).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_of_windowed_noise_counts_for_little(seed):
    omega = np.arange(1, 3001) * 2.0
    s = 1j * omega
    plant = 900 / s / (s + 3) / pair(s, 220, 0.01) * np.exp(-0.002 * s)
    floor = np.convolve([1, 1j] @ rng(seed + 9).normal(0, 5e-4, (2, 3000)), [0.5, 1, 0.5], "same")
    frf = FrequencyData(response=measured(plant, omega, seed=seed).response + floor, omega=omega)
    model = Continuous(3, integrators=1, dead_time=True).fit(frf)
    assert has_mode(model, 220, 0.002)
    assert model.params[-1] == pytest.approx(0.002, rel=0.05)


def test_a_model_that_is_too_small_does_not_depend_on_the_spacing():
    def fitted(omega):
        plant = 1 / (1 + 1j * omega) / (1 + 0.2j * omega) / (1 + 0.03j * omega)
        return quietly(Continuous(2).fit, measured(plant, omega, 0.002)).params

    logarithmic, even = fitted(np.geomspace(0.1, 60, 300)), fitted(np.linspace(0.1, 60, 3000))
    np.testing.assert_allclose(even, logarithmic, rtol=0.1)


def test_a_faint_mode_gives_way_to_the_main_one():
    omega = np.linspace(2, 9000, 4000)
    s = 1j * omega
    plant = 2e3 / s**2 * pair(s, 200, 0.02) / pair(s, 260, 0.02)
    plant *= pair(s, 2000, 0.02) / pair(s, 4500, 0.02)
    with pytest.warns(sysid.PoorFitWarning):
        assert has_mode(Continuous(2, 2, integrators=2).fit(measured(plant, omega)), 260, 0.02)


def test_a_narrow_resonance_that_is_missed_is_named():
    omega = np.geomspace(0.1, 100, 1500)
    s = 1j * omega
    plant = pair(s, 19.9, 0.003) / pair(s, 20, 0.003) / (1 + s)
    with pytest.warns(sysid.PoorFitWarning, match=r"near the frequency (19\.\d|20)"):
        Continuous(1).fit(measured(plant, omega))


def test_a_dead_time_does_not_spoil_a_poor_fit():
    omega = np.geomspace(0.1, 14, 250)
    frf = measured(1 / np.cosh(1.4j * omega + 0.15 * np.sqrt(1j * omega) + 0.12 * omega), omega)
    without, with_it = (quietly(Continuous(2, dead_time=x).fit, frf) for x in (False, True))
    assert sysid.compare(frf, with_it).fit > sysid.compare(frf, without).fit - 1


def many_modes(count, unit=1):
    omega, modes = np.linspace(1, 9, 500), np.linspace(1.5, 8.5, count)
    parts = rng().choice([-1, 1], count) * 0.1 / pair(1j * omega[:, None], modes, 0.006)
    return measured(parts.sum(axis=1), omega * unit, 0.002), modes * unit


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e10])
def test_forty_poles_in_any_unit(unit, tmp_path):
    frf, modes = many_modes(20, unit)
    model = Continuous(40, 38).fit(frf)
    sysid.save(model, tmp_path / "model.json")
    table = sysid.load(tmp_path / "model.json").modes()
    np.testing.assert_allclose(table["frequency"], modes, rtol=1e-3)
    assert (np.abs(table["damping"] - 0.006) < 5 * table["damping_std_err"]).all()
    assert (table["damping_std_err"] < 1e-3).all()
    assert np.abs(model.to_ss().poles()).max() == pytest.approx(modes[-1], rel=1e-3)


def test_more_zeros_than_poles():
    omega = np.geomspace(10, 1e6, 60)
    impedance = 5 + 2e-4j * omega + 30 / (1 + 2e-3j * omega)
    frf = measured(impedance, omega, 0.002)
    model = sysid.identify(frf)
    assert model.structure == Continuous(1, 2)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).G(1j * omega), impedance, rtol=0.003
    )
    assert len(sysid.bode_plot(frf, model).lines[0, 0]) == 2
    record = sysid.Data(y=np.arange(9.0), u=np.arange(9.0))
    for call in (
        model.to_ss,
        lambda: model.step_band([1]),
        lambda: sysid.step_plot(model),
        lambda: model.simulate(record),
    ):
        with pytest.raises(sysid.StructureError, match="more zeros than poles"):
            call()
    with pytest.raises(sysid.StructureError, match="more zeros than poles"):
        Continuous(1, 2).fit(record)


@pytest.mark.parametrize("name", processes.SHAPES)
def test_identify_finds_the_orders(name):
    process, omega = processes.SHAPES[name], np.geomspace(0.005, 3, 150)
    assert sysid.identify(measured(process.response(omega), omega)).structure == process.structure


def test_identify_gives_each_channel_its_dead_time():
    omega = np.geomspace(0.005, 2, 80)
    plant = [
        [2 * np.exp(-1j * omega * late) / (1 + 1j * omega * lag) for late, lag in ((1, 9), (6, 20))]
    ]
    model = sysid.identify(measured(np.array(plant), omega))
    np.testing.assert_allclose(model.params, [2, 9, 1, 2, 20, 6], rtol=0.02)


def test_select_ranks_orders_on_a_response():
    omega = np.geomspace(0.01, 3, 80)
    frf = measured(np.exp(-2j * omega) / (1j * omega) / (1 + 5j * omega), omega)
    ranking = sysid.select(frf, Continuous, poles=[1, 2], zeros=0)
    assert ranking.best.structure == Continuous(1, dead_time=True, integrators=1)
    assert len(ranking) == 8


MODES, DAMPINGS = np.array([21, 33, 58, 77, 140, 230]), np.array([20, 9, 25, 12, 6, 15]) / 1000


def modal_test(inputs=1, seed=0):
    omega = np.linspace(5, 280, 400)
    shapes = rng(1).uniform(0.3, 1, (4 + inputs, 6)) * rng(2).choice([-1, 1], (4 + inputs, 6))
    modes = 1 / pair(1j * omega, MODES[:, None], DAMPINGS[:, None]) / MODES[:, None] ** 2
    return measured(np.einsum("ik,jk,kw->ijw", shapes[:4], shapes[4:], modes), omega, 0.02, seed)


@pytest.mark.parametrize("inputs", [1, 2])
def test_channels_share_their_modes(inputs):
    model = SS().fit(modal_test(inputs))
    assert model.structure == SS(12)
    np.testing.assert_allclose(model.modes()["frequency"], MODES, rtol=1e-3)
    np.testing.assert_allclose(model.modes()["damping"], DAMPINGS, rtol=0.05)


def test_identify_prefers_shared_modes_where_they_are():
    assert sysid.identify(modal_test()).structure == SS(12)


def test_the_errors_of_shared_modes_are_as_stated():
    tables = [SS(12).fit(modal_test(seed=k)).modes() for k in range(12)]
    squares = [((x["damping"] - DAMPINGS) / x["damping_std_err"]) ** 2 for x in tables]
    assert 0.6 < np.mean(squares) < 1.6


def test_a_state_space_model_in_continuous_time(tmp_path):
    frf = modal_test()
    sysid.save(SS(12).fit(frf), tmp_path / "model.json")
    model = sysid.load(tmp_path / "model.json")
    system = model.to_ss()
    assert (system.dt, system.nstates) == (0, 12)
    assert sysid.compare(frf, system).fit.min() > 96
    np.testing.assert_allclose(model.G(50j), system(50j), rtol=1e-6)
    np.testing.assert_allclose(model.static_gain.value, system.dcgain())
    u = binary(rng(), 300, 4)
    y = control.forced_response(system.sample(0.004), inputs=u).outputs
    np.testing.assert_allclose(model.simulate(sysid.Data(y=y, u=u, dt=0.004)), y, atol=1e-9)
    times = np.linspace(0, 0.3, 4)
    lower, upper = model.step_band(times, level=0.6827)
    draws = [
        control.step_response(x, times).outputs for x in model.sample(300, 0, state_space=True)
    ]
    np.testing.assert_allclose((upper - lower) / 2, np.std(draws, axis=0), rtol=0.2, atol=1e-12)
    for plot in sysid.bode_plot, sysid.step_plot, sysid.pole_zero_plot:
        assert plot(model).figure


def test_a_sampled_response_gets_a_sampled_model_with_its_delay():
    angles = np.linspace(0.02, 3, 200)
    z = np.exp(1j * angles)
    plant = np.array([[z**-2 / (z - 0.9)], [z**-2 * (z - 0.2) / (z - 0.9) / (z**2 - z + 0.8)]])
    frf = measured(plant, angles)
    model = SS(nk=3).fit(FrequencyData(response=frf.response, omega=angles / 0.1, dt=0.1))
    assert (model.structure.nx, model.dt) == (3, 0.1)
    np.testing.assert_allclose(model.to_ss()(z), plant, rtol=0.01)


@pytest.mark.parametrize("structure", [Continuous, SS])
def test_an_unstable_response_is_followed_unless_stability_is_asked_for(structure):
    omega = np.geomspace(0.05, 20, 100)
    frf = measured(1 / pair(1j * omega, 1, -0.2), omega)
    with pytest.warns(sysid.StabilityWarning):
        assert structure(2).fit(frf).modes()["damping"][0] == pytest.approx(-0.2, rel=0.02)
    stable = quietly(structure(2, constraints=[Stable()]).fit, frf)
    assert stable.to_ss().poles().real.max() <= 0
    assert "misses" in stable.report.warnings[0]


def test_only_the_lines_that_reach_the_plant_are_kept():
    period = sysid.multisine(400, band=(0.1, 0.9))
    ripple = 0.02 * sysid.multisine(400, band=(1, 3))
    u = np.tile(period, 8)
    y = control.forced_response(control.tf(0.3, [1, -0.7], 1), inputs=u).outputs
    noise = rng().normal(0, 1e-5, (2, len(u)))
    frf = sysid.estimate_frf(sysid.Data(y=y + noise[0], u=u + 2 * np.tile(ripple, 8) + noise[1]))
    assert frf.omega.max() < 0.9


def test_a_system_without_a_timebase_is_drawn_as_python_control_does():
    line = sysid.bode_plot(control.tf([2], [1, 1], None)).axes[0, 0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.abs(2 / (1 + 1j * line.get_xdata())))


def test_the_measured_drive(records):
    content = scipy.io.loadmat(records / "two_mass_frf.mat", simplify_cells=True)["shapeit_data"]
    frf = FrequencyData(response=content["P"]["frf"], omega=content["w"])
    for fit in sysid.identify, Continuous(4, dead_time=True).fit:
        assert has_mode(quietly(fit, frf), 2 * np.pi * 58.85, 0.01)


def test_the_measured_machine_tool(records):
    frf = sysid.read_frf(records / "tool_frf.txt", unit="Hz", form="complex")[101:3501]
    model = quietly(sysid.identify, frf)
    assert all(has_mode(model, 2 * np.pi * x, 0.02) for x in (1074, 1961, 2617))


def test_a_lone_false_point_is_set_aside_and_a_sharp_mode_is_not():
    omega = np.geomspace(1, 1e4, 200)
    plant = 5 / (1 + 1j * omega / 40) / (1 + 1j * omega / 900)
    hum = measured(plant * np.where(np.arange(200) == 120, 1.3j, 1), omega, 0.004)
    with pytest.warns(sysid.DataWarning, match=f"{omega[120]:.4g}"):
        assert sysid.identify(hum).structure == Continuous(2)
    sharp = plant * pair(1j * omega, 0.99 * omega[120], 0.002) / pair(1j * omega, omega[120], 0.002)
    assert has_mode(quietly(sysid.identify, measured(sharp, omega, 0.004)), omega[120], 0.01)


def test_a_response_that_is_mostly_noise_says_so():
    omega = np.geomspace(0.1, 100, 300)
    with pytest.warns(sysid.IdentifiabilityWarning, match="mostly noise"):
        Continuous(1).fit(measured(1 / (1 + 1j * omega), omega, 0.35))


def test_identify_keeps_an_unstable_plant_and_prefers_a_stable_one_that_is_as_small():
    omega = np.geomspace(0.05, 20, 100)
    frf = measured(1 / (1j * omega - 1) / (1 + 0.2j * omega), omega)
    assert quietly(sysid.identify, frf).modes()["damping"][0] == -1
    assert (quietly(sysid.identify, frf, constraints=[Stable()]).modes()["damping"] > 0).all()
