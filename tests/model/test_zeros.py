"""Zeros and directions, and how a summary and a pole-zero plot present a model."""

import re

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import System, binary, held, unstable_plant
from sysid.algebra.zeros import transmission_zeros
from tests.cases import fitted, quietly, rng

# det G is proportional to (z - 1.2), though no channel has a zero.
COUPLED = control.ss(
    np.diag([0.8, 0.8, 0.6]), [[1, 0], [0, 1], [0, 1]], [[1, 0, 1.5], [1, 1, 0]], 0, 1
)


def coupled(seed, samples=800):
    u, e = rng(seed).standard_normal((2, 2, samples))
    return sysid.Data(y=control.forced_response(COUPLED, inputs=u).outputs + 0.3 * e, u=u)


@pytest.mark.parametrize("seed", range(10))
def test_transmission_zeros_are_python_controls(seed):
    generator = rng(seed)
    A, B, C = (generator.standard_normal(x) for x in [(6, 6), (6, 2), (2, 6)])
    D = generator.standard_normal((2, 2)) * [seed % 2, seed % 3]
    expected = control.ss(A, B, C, D).zeros()
    found = transmission_zeros((A, B * [1e6, 1], C * [[1e-5], [1]], D * [[10, 1e-5], [1e6, 1]]))
    np.testing.assert_allclose(np.poly(found), np.poly(expected[abs(expected) < 1e6]), 1e-6)


def test_a_plant_that_is_not_square_has_only_the_zeros_that_its_channels_share():
    A, B = np.array([[1.3, -0.4], [1, 0]]), np.eye(2, 1)
    shared, apart = np.array([[1, -0.3], [2, -0.6]]), np.array([[1, -0.3], [2, 0.6]])
    assert transmission_zeros((A, B, shared, np.zeros((2, 1)))) == pytest.approx([0.3])
    assert transmission_zeros((A.T, shared.T, B.T, np.zeros((1, 2)))) == pytest.approx([0.3])
    assert not len(transmission_zeros((A, B, apart, np.zeros((2, 1)))))


def test_a_zero_in_the_right_half_plane_and_its_error():
    found = [sysid.SS(3).fit(coupled(seed)).zeros() for seed in range(25)]
    lags, errors = np.array([x.loc[0, ["time_constant", "time_constant_std_err"]] for x in found]).T
    assert {len(x) for x in found} == {1}
    assert lags.mean() == pytest.approx(-1 / np.log(1.2), abs=3 * errors.mean() / 5)
    assert lags.std() == pytest.approx(errors.mean(), rel=0.35)


def test_delays_add_no_zeros():
    u, e = rng().standard_normal((2, 2000))
    model = sysid.OE(2, 2, nk=60).fit(
        System([0] * 60 + [1, -0.9], [1, -1.2, 0.35]).record(u, 0.1 * e)
    )
    (zero,) = model.zeros()["frequency"]
    assert zero == pytest.approx(-np.log(-model.params[1] / model.params[0]))


def test_the_zero_of_a_continuous_model_is_its_own():
    s = control.tf("s")
    u = binary(rng(), 1500, 10)
    y = control.forced_response(
        ((1 - 4 * s) / (10 * s + 1) / (3 * s + 1)).sample(1), inputs=u
    ).outputs
    model = sysid.Continuous(2, 1).fit(sysid.Data(y=y + rng(1).normal(0, 0.02, 1500), u=u))
    (zero,) = model.zeros().itertuples()
    assert (zero.time_constant, zero.time_constant_std_err) == pytest.approx(
        (model.params[1], model.std_err[1])
    )


def mixed(gains, seed=0):
    u, e = rng(seed).standard_normal((2, 2, 1000))
    return sysid.OE(1, 1).fit(sysid.Data(y=lfilter([0, 0.5], [1, -0.5], gains @ u) + 0.1 * e, u=u))


def test_the_intervals_of_the_directions_cover():
    gains = np.array([[2, 1], [1, 1]])
    truths = np.linalg.svd(gains)[1], np.array([[2, -1], [-1, 2]])
    covered = []
    for seed in range(30):
        found = mixed(gains, seed).directions()
        for x, true in zip((found.singular_values, found.rga), truths, strict=True):
            covered += [*((x.lower < true) & (true < x.upper)).flat]
    assert 0.88 < np.mean(covered) < 0.995


def test_a_determinant_of_unknown_sign_is_named():
    with pytest.warns(sysid.IdentifiabilityWarning, match="gains nearly cancel"):
        found = mixed(np.array([[1, 1], [1, 1.001]])).directions()
    assert found.singular_values.lower[-1] == 0
    assert "do not invert" in str(found)


def test_an_integrator_needs_a_frequency():
    u, e = rng().standard_normal((2, 500))
    data = System([0, 0.5], [1, -1]).record(u, 0.1 * e)
    model = sysid.OE(1, 1, constraints=[sysid.Integrator()]).fit(data)
    with pytest.raises(ValueError, match="integrates"):
        model.directions()
    assert model.directions(0.01).singular_values.value == pytest.approx([50], rel=0.01)
    assert f"integrates as {model.params[0]:.3g}/s" in str(model)


def test_the_plot_marks_transmission_zeros():
    plot = sysid.pole_zero_plot(sysid.SS(3).fit(coupled(0)), COUPLED)
    for lines in plot.lines.flat:
        places = [x.get_xdata() for x in lines if x.get_marker() == "D"]
        np.testing.assert_allclose(places, [[1.2], [1.2]], atol=0.06)
    plt.close("all")


def test_poles_that_crowd_at_one_are_magnified():
    crowded, apart = (control.tf([1], np.poly(x), 1) for x in ([0.999, 0.996, 0.2], [0.8, 0.2]))
    (inset,) = sysid.pole_zero_plot(crowded).axes[0, 0].child_axes
    assert inset.get_xlim() == pytest.approx((0.995, 1.001))
    assert not sysid.pole_zero_plot(apart).axes[0, 0].child_axes
    plt.close("all")


def test_a_system_without_a_name_is_called_what_it_is():
    plant = control.tf([1], [2, 1])
    plot = sysid.bode_plot(plant, plant.sample(0.1), control.ss(plant), control.tf(2, 1, name="K"))
    labels = ["1: transfer function", "2: transfer function", "state-space system", "K"]
    assert [x.get_text() for x in plot.legend.get_texts()] == labels
    plt.close("all")


@pytest.mark.parametrize("structure", [sysid.OE(1, 1), sysid.SS(1), sysid.Continuous(1)])
def test_a_summary_puts_gains_and_warnings_before_the_equation(structure):
    text = quietly(structure.fit, fitted("BJ")[1]).summary()
    assert text.index("gain") < text.index("Warning") < text.index("y - offset")


@pytest.mark.parametrize("structure", [None, sysid.SS(2)])
def test_an_unstable_pole_is_called_unstable(structure):
    system, data = unstable_plant(rng())
    overview = quietly((structure or system.structure).fit, data).summary().split("y - offset")[0]
    assert re.search(r"unstable pole|\d +unstable", overview)
    assert not re.search(r"(time constants?|\n\d+) +-", overview)


def limits_in(model):
    return [
        float(x) for x in re.search(r"data\s+allow\s+(\S+)\s+to\s+([\d.]+)", str(model)).groups()
    ]


@pytest.mark.parametrize(("noise", "widest"), [(0.002, 2), (0.3, 14)])
def test_a_chosen_dead_time_has_limits(noise, widest):
    system = System(*held(np.polymul([25, 1], [4, 1]), 1, gain=2, delay=6))
    for seed in range(4):
        data = system.record(binary(rng(seed), 1500, 30), rng(seed + 50).normal(0, noise, 1500))
        lower, upper = limits_in(quietly(sysid.identify, data))
        assert lower <= 6 <= upper <= lower + widest
    lower, upper = limits_in(quietly(sysid.select, data, sysid.OE, nb=2, nf=2, nk=range(4, 9)).best)
    assert lower <= 6 <= upper
    assert "allow" not in str(system.structure.fit(data))
