import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import freqz, lfilter

import sysid
from plants.systems import System, binary, unstable_plant
from tests.cases import ALL, fitted, problem, quietly, rng


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def band_of(axes):
    """The lowest and highest value of the first filled band."""
    values = axes.collections[0].get_paths()[0].vertices[:, 1]
    return values.min(), values.max()


def all_plots(model, data):
    plots = [
        data.plot(),
        sysid.bode_plot(model),
        sysid.pole_zero_plot(model),
        sysid.bode_plot(model, noise=True),
    ]
    plots += [sysid.compare(data, model).plot(), sysid.check_residuals(model, data).plot()]
    return plots + ([sysid.step_plot(model)] if model.input_names else [])


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("OE", "ARX")])
def test_every_plot_of_every_structure_has_its_own_figure_and_finite_lines(name):
    plots = all_plots(*fitted(name))
    assert len({plot.figure for plot in plots}) == len(plots)
    for plot in plots:
        assert isinstance(plot, control.ControlPlot)
        assert any(np.isfinite(line.get_ydata()).any() for line in plot.lines[0, 0])


def test_names_show_as_typed():
    structure, _, data = problem("BJ")
    data = sysid.Data(y=data.y, u=data.u, output_names="cost $a_$", input_names="_TI101.PV")
    for plot in all_plots(structure.fit(data), data):
        plot.figure.draw_without_rendering()
        assert any("cost $a_$" in axes.get_title() + axes.get_ylabel() for axes in plot.axes.flat)


@pytest.mark.parametrize("others", [False, True])
def test_bode_values_follow_the_settings(monkeypatch, others):
    for key, value in {"dB": others, "Hz": others, "deg": not others}.items():
        monkeypatch.setitem(control.config.defaults, f"freqplot.{key}", value)
    model, _ = fitted("BJ")
    plot = sysid.bode_plot(model)
    (x, gain), (_, phase) = (plot.lines[row, 0][0].get_data() for row in range(2))
    omega = x * (2 * np.pi if others else 1)
    response, band = model.G(np.exp(0.5j * omega)), model.frequency_band(omega)
    shown = (lambda g: 20 * np.log10(g)) if others else np.asarray
    np.testing.assert_allclose(gain, shown(np.abs(response)))
    np.testing.assert_allclose(
        phase * (1 if others else np.pi / 180), np.unwrap(np.angle(response))
    )
    np.testing.assert_allclose(
        band_of(plot.axes[0, 0]), shown([np.min(band.magnitude), np.max(band.magnitude)])
    )
    assert omega[-1] == pytest.approx(2 * np.pi)


def test_a_slow_plant_with_a_long_delay():
    system = System([0] * 200 + [0.02], [1, -0.99])
    model = system.structure.fit(
        system.record(binary(rng(), 4000, 300), rng(1).normal(0, 0.1, 4000))
    )
    omega, phase = sysid.bode_plot(model).lines[1, 0][0].get_data()
    np.testing.assert_allclose(
        np.radians(phase), np.angle(freqz(1, model.F, omega)[1]) - 200 * omega
    )
    assert omega[0] < 0.002 < 0.1 < omega[-1]
    plot = sysid.step_plot(model)
    line = plot.lines[0, 0][0]
    time, step = line.get_data()
    np.testing.assert_allclose(step, lfilter(model.B, model.F, np.ones(len(time))))
    assert step[-1] == pytest.approx(2, rel=0.02)
    assert line.get_drawstyle() == "steps-post"
    assert band_of(plot.axes[0, 0])[1] == pytest.approx(model.step_band(time)[1].max())


def test_plain_systems_overlay():
    model, _ = fitted("BJ")
    plant = control.tf([1], [2, 1], name="design")
    bode = sysid.bode_plot([model, plant, control.ss(model.G)], omega=[0.1, 1, 2])
    lines = bode.lines[0, 0]
    np.testing.assert_allclose(lines[1].get_ydata(), 1 / np.sqrt(1 + 4 * np.array([0.01, 1, 4])))
    np.testing.assert_allclose(lines[2].get_ydata(), lines[0].get_ydata())
    time, step = sysid.step_plot(model, plant, horizon=5).lines[0, 0][1].get_data()
    np.testing.assert_allclose(step, 1 - np.exp(-time / 2), atol=1e-12)
    assert time[-1] == 5
    assert bode.figure.legends[0].get_texts()[1].get_text() == "design"


def test_pole_regions_hold_the_sampled_poles():
    model, _ = fitted("BJ")
    plot = sysid.pole_zero_plot(model)
    zeros, poles = (np.dot([1, 1j], line.get_data()) for line in plot.lines[0, 0])
    np.testing.assert_allclose(zeros, np.roots(model.B))
    np.testing.assert_allclose(poles, np.roots(model.F))
    region = plot.axes[0, 0].patches[1].get_path()
    drawn = np.array([max(G.poles(), key=np.imag) for G in model.sample(1000, rng=0)])
    assert np.mean(region.contains_points(np.c_[drawn.real, drawn.imag])) == pytest.approx(
        0.95, abs=0.025
    )


def test_the_users_axes():
    model, data = fitted("BJ")
    figure, axes = plt.subplots(2)
    first, second = (sysid.bode_plot(model, ax=axes) for _ in range(2))
    assert first.figure is figure
    assert first.lines[0, 0][0].get_color() != second.lines[0, 0][0].get_color()
    np.testing.assert_array_equal(data.plot(ax=axes).lines[1, 0][0].get_data(), [data.time, data.u])
    with pytest.raises(ValueError, match="2 by 1 axes"):
        sysid.bode_plot(model, ax=axes[0])
    with pytest.raises(ValueError, match="differ"):
        sysid.step_plot(model, fitted("coupled")[0])


def test_comparison_and_residual_values():
    model, data = fitted("BJ")
    measured, predicted = sysid.compare(data, model, steps=2).plot().lines[0, 0]
    np.testing.assert_array_equal(measured.get_ydata(), data.y)
    np.testing.assert_allclose(predicted.get_ydata(), model.predict(data, 2))
    lags, values = sysid.check_residuals(model, data).plot().lines[0, 1][0].get_data()
    e, u = (x - x.mean() for x in (model.residuals(data), data.u))
    assert values[lags == 3] == pytest.approx(e[3:] @ u[:-3] / np.sqrt((e @ e) * (u @ u)), abs=1e-6)


def test_a_diverging_simulation_leaves_the_data_visible():
    system, data = unstable_plant(rng())
    plot = quietly(sysid.compare, data, system.structure.fit(data)).plot()
    assert np.ptp(plot.axes[0, 0].get_ylim()) < 4 * np.ptp(data.y)


def test_long_names_are_whole_and_do_not_overlap():
    model, data = fitted("two by two")
    names = [f"Plant2.Column_C101.TopTemperature_TIC20{k}.PV [°C]" for k in range(4)]
    data = sysid.Data(y=data.y, u=data.u, output_names=names[:2], input_names=names[2:])
    model = model.structure.fit(data)
    for plot in (data.plot(), sysid.bode_plot(model), sysid.check_residuals(model, data).plot()):
        plot.figure.draw_without_rendering()
        texts = [x for axes in plot.axes.flat for x in (axes.title, axes.yaxis.label)]
        boxes = [x.get_window_extent() for x in texts if x.get_text()]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        shown = "".join("".join(x.get_text().split()) for x in texts)
        assert all(name.replace(" ", "") in shown for name in names)


def test_noisy_points_do_not_lead_a_measured_phase_astray():
    omega = np.geomspace(0.01, 100, 2000)
    noise = rng().normal(0, 0.1, (2000, 2)) @ [1, 1j]
    frf = sysid.FrequencyData(
        response=1 / (1 + 1j * omega) + noise, omega=omega, std_err=np.full(2000, 0.14)
    )
    phase = frf.plot().lines[1, 0][0].get_ydata()
    assert np.abs(phase + 45).max() < 270
