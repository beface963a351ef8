"""Systems from python-control, beside models and alone."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.state_systems import with_poles
from tests.cases import fitted, quietly, rng

s = control.tf("s")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def curve(plot, k=0, cell=(0, 0)):
    return plot.lines[cell][k].get_data()


def stable_system():
    A = rng().standard_normal((10, 10))
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(10)
    return control.ss(A, *rng(1).standard_normal((2, 10)), 0)


@pytest.mark.parametrize("system", [1 / (s + 1) ** 5, stable_system()])
def test_a_finely_sampled_system_follows_its_own_output(system):
    sampled = control.ss(system).sample(0.001)
    response = control.forced_response(sampled, inputs=np.repeat([0.0, 1, -1, 2], 2000))
    fits = sysid.compare(sysid.Data.from_response(response), system, sampled, outliers="keep").fit
    np.testing.assert_allclose(fits, 100, atol=1e-4)


@pytest.mark.parametrize(
    "system",
    [100 / ((s + 1) ** 4 * (s + 100)), 100 / ((s + 0.1) * (s + 1000)), (s + 2) / (s + 2.0)],
)
def test_a_stiff_step_response_runs_until_it_has_settled(system):
    time, y = curve(sysid.step_plot(system))
    np.testing.assert_allclose(y, control.step_response(system, time).outputs, atol=1e-8)
    assert y[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("structure", [sysid.OE(2, 2, nk=10), sysid.ARMAX(2, 2, 1, nk=[10, 1])])
def test_the_state_space_form_has_the_models_roots(structure):
    u = rng().standard_normal((np.size(structure.nk), 1000))
    y = lfilter(np.r_[np.zeros(10), 1, 0.5], [1, -1.2, 0.6], u[0])
    y += lfilter([0, 1, -0.3], [1, -1.2, 0.6], u[1:]).sum(axis=0) + rng(1).normal(0, 0.1, 1000)
    model = quietly(structure.fit, sysid.Data(y=y, u=u))
    for lines in sysid.pole_zero_plot(model, model.to_ss()).lines.flat:
        roots = [np.sort_complex(x.get_xdata() + 1j * x.get_ydata()) for x in lines]
        assert [len(x) for x in roots] == [1, 2, 1, 2]
        np.testing.assert_allclose(np.concatenate(roots[2:]), np.concatenate(roots[:2]), atol=1e-8)


def test_each_output_counts_by_its_own_size_in_the_initial_state():
    plant = with_poles(rng(), np.array([0.99 * np.exp(0.1j)]), 2, 1)
    data = plant.record(rng(), 300)
    model = quietly(sysid.SS(2).fit, data)
    A, _, C, _ = control.ssdata(model.to_ss())
    free = np.array([C @ np.linalg.matrix_power(A, t) for t in range(300)]).swapaxes(0, 1)
    sizes, forced = data.y.std(axis=1)[:, None], model.simulate(data.u)
    regressors = (free / sizes[..., None]).reshape(-1, 2)
    state = np.linalg.lstsq(regressors, ((data.y - forced) / sizes).ravel(), rcond=None)[0]
    np.testing.assert_allclose(model.simulate(data), forced + free @ state, atol=1e-8)


def test_a_continuous_simulation_warns():
    time, u = np.arange(200) * 0.5, rng().standard_normal(200)
    with pytest.warns(sysid.DataWarning, match="Sample the system first"):
        sysid.Data.from_response(control.forced_response(1 / (s + 1), time, u))
    assert sysid.Data.from_response(control.forced_response(1 / (s + 1), time, 1)).dt == 0.5


def test_swapped_inputs_are_noticed_whatever_their_names():
    u = rng().standard_normal((2, 300))
    y = lfilter([0, 1], [1, -0.5], u[0] + 2 * u[1]) + rng(1).normal(0, 0.1, 300)
    model = sysid.OE(1, 1).fit(sysid.Data(y=y, u=u, input_names=["q.1", "q.2"]))
    with pytest.raises(sysid.DataError, match="must match in number and order"):
        sysid.compare(sysid.Data(y=y, u=u[::-1], input_names=["q.2", "q.1"]), model.G)


def test_a_pid_and_measured_responses_are_drawn():
    pid, omega = 2 + 1 / s + 0.5 * s, np.geomspace(0.01, 10, 50)
    measured = control.frd(1 / (s**2 * (s + 1)), omega)
    plot = sysid.bode_plot(fitted("BJ")[0], pid, measured)
    frequencies, magnitude = curve(plot, 1)
    np.testing.assert_allclose(magnitude, abs(pid(1j * frequencies)))
    np.testing.assert_allclose(curve(plot, 2, (1, 0)), [omega, -180 - np.degrees(np.arctan(omega))])
    with pytest.raises(sysid.StructureError, match="more zeros than poles"):
        sysid.step_plot(pid)
    with pytest.raises(TypeError, match="only a frequency response"):
        sysid.step_plot(measured)


@pytest.mark.parametrize("system", [1 / (s**2 * (s + 1)), -1 / (s + 1), (1 - s) / (s * (s + 1))])
def test_a_system_and_its_samples_share_a_branch(system):
    plot = sysid.bode_plot(
        system, control.ss(system), control.ss(system).sample(0.1), omega=[0.01, 1]
    )
    phases = [curve(plot, k, (1, 0))[1][0] for k in range(3)]
    assert np.ptp(phases) < 1


def test_an_unspecified_sample_time_is_one():
    time, _ = curve(sysid.step_plot(control.tf([0.5], [1, -0.5], True), 10 / (s + 10)))
    assert time[1] == 1


def test_a_second_plot_adds_to_the_legend():
    for ax in None, plt.subplots()[1]:
        first = sysid.step_plot(1 / (s + 1), labels=["a"], ax=ax)
        second = sysid.step_plot(2 / (s + 1), labels=["$b$"], ax=first.axes)
        assert [x.get_text() for x in second.legend.get_texts()] == ["a", "$b$"]
        assert len(second.figure.legends) + bool(second.axes[0, 0].get_legend()) == 1


def test_a_ranking_keeps_the_users_ticks():
    axes = plt.subplots()[1]
    axes.set_xticks([2, 4])
    quietly(sysid.select, fitted("ARX")[1], sysid.ARX, na=[1, 2], nb=2, nk=1).plot(ax=axes)
    assert list(axes.get_xticks()) == [2, 4]


@pytest.mark.parametrize("plot", [sysid.bode_plot, sysid.step_plot, sysid.pole_zero_plot])
def test_a_bad_level_leaves_no_figure(plot):
    with pytest.raises(ValueError, match="level"):
        plot(fitted("BJ")[0], level=95)
    assert not plt.get_fignums()
