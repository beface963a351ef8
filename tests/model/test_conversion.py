import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import System
from tests.cases import ALL, fitted, problem, quietly, rng


def exact_model(B, F, dt=1.0, **options):
    system = System(B, F)
    run = system.record(rng().standard_normal(3000), np.zeros(3000))
    structure = sysid.OE(**system.structure.orders, **options)
    return structure.fit(sysid.Data(y=run.y, u=run.u, dt=dt))


@pytest.mark.parametrize(
    ("B", "F"),
    [
        ([0, 0, 0.8], [1, 0, 0.25]),
        ([0, 1, 2, 3, -1], [1, -0.5]),
        ([0, 0, 1, 2], [1]),
        ([2], [1]),
        ([1e-15, 5e-15], [1, -0.5]),
    ],
)
def test_python_control_simulates_what_lfilter_does(B, F):
    model, u = exact_model(B, F, dt=0.1), rng(1).standard_normal(40)
    expected = lfilter(B, F, u) / max(B)
    np.testing.assert_allclose(
        control.forced_response(model.G / max(B), inputs=u).outputs, expected, atol=1e-6
    )
    np.testing.assert_allclose(
        control.forced_response(model.to_ss(), inputs=u).outputs / max(B), expected, atol=1e-6
    )


@pytest.mark.parametrize("name", ALL)
def test_transfer_functions_and_state_space_are_the_polynomials(name):
    model, _ = fitted(name)
    z = np.exp(0.4j)

    def at_z(P):
        return np.array(
            [
                [np.polyval(x[::-1], 1 / z) for x in row]
                for row in (P if isinstance(P, list) else [[P]])
            ]
        )

    A, B, C, D, F = (at_z(getattr(model, letter)) for letter in "ABCDF")
    H = np.linalg.solve(D @ A, C)
    G = np.linalg.solve(A, B / F)[:, : len(model.input_names)]
    np.testing.assert_allclose(model.H(z, squeeze=False), H, atol=1e-12)
    np.testing.assert_allclose(
        model.to_ss(noise=True)(z, squeeze=False), np.hstack([G, H]), atol=1e-10
    )
    if model.G is not None:
        np.testing.assert_allclose(model.G(z, squeeze=False), G)
        np.testing.assert_allclose(model.to_ss()(z, squeeze=False), G)
        assert (model.G.dt, tuple(model.G.input_labels)) == (0.5, model.input_names)


def test_matrix_armax_has_the_observer_order_and_closes_a_loop():
    structure, _, data = problem("coupled")
    plant = structure.fit(data).to_ss()
    assert plant.nstates == 2
    true = np.linalg.eigvals(
        np.array([[0.8, -0.3], [0.2, 0.6]]) - 0.3 * np.array([[1, 0.4], [-0.3, 0.8]])
    )
    poles = control.feedback(plant, 0.3 * np.eye(2)).poles()
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(true), atol=0.05)
    assert quietly(sysid.ARMAX(2, 2, 2).fit, data).to_ss().nstates == 4


def test_names_that_python_control_refuses():
    structure, _, data = problem("coupled")
    named = sysid.Data(
        y=data.y,
        u=data.u,
        output_names=["TI101.PV", "TI101_PV"],
        input_names=["-flow", "cost $a_$"],
    )
    model = structure.fit(named)
    assert model.output_names == ("TI101.PV", "TI101_PV")
    assert model.G.output_labels == ["TI101_PV", "TI101_PV_"]
    assert model.to_ss().input_labels == ["_flow", "cost _a__"]


@pytest.mark.parametrize("dt", [0.01, 0.3])
@pytest.mark.parametrize(
    ("num", "den", "delay"),
    [
        ([2], [5, 1], 7),
        ([-1, 2], [1, 0.6, 4], 0),
        ([3], [2, 2, 3, 1], 2),
        ([1, 3], [1, 1], 0),
        ([2], [1, 1, 0], 3),
    ],
)
def test_sampling_fitting_and_converting_back(num, den, delay, dt):
    true = control.tf(num, den)
    (b,), (F,) = (x[0] for x in control.tfdata(true.sample(dt)))
    constraints = [sysid.Integrator()] * (den[-1] == 0)
    model = exact_model(np.pad(b, (len(F) - len(b) + delay, 0)), F, dt, constraints=constraints)
    plant, dead_time = model.to_continuous()
    assert dead_time == pytest.approx(delay * dt)
    assert plant.isctime(strict=True)
    np.testing.assert_allclose(
        np.sort_complex(plant.poles()), np.sort_complex(true.poles()), atol=1e-5
    )
    np.testing.assert_allclose(plant([0.01j, 1j, 5j]), true([0.01j, 1j, 5j]), rtol=1e-5)


def test_a_dead_time_between_samples():
    """3 exp(-4.6 s) / (5 s + 1) at dt = 2, by the modified z-transform."""
    pole, late = np.exp(-2 / 5), np.exp(-1.4 / 5)
    plant, dead_time = exact_model(
        [0, 0, 0, 3 * (1 - late), 3 * (late - pole)], [1, -pole], dt=2
    ).to_continuous()
    assert (dead_time, plant.dcgain(), *plant.poles()) == pytest.approx((4.6, 3, -0.2))
    assert not plant.zeros().size


def test_each_channel_has_its_dead_time():
    model = fitted("three inputs")[0]
    plant, dead_times = model.to_continuous()
    np.testing.assert_allclose(plant.dcgain(), model.G.dcgain())
    np.testing.assert_allclose(dead_times[0, 1:], [0, 4])


@pytest.mark.parametrize(
    ("B", "F", "message"),
    [([0, 1], [1, 0.5], "negative real axis"), ([0, 1, 2, 3], [1, -0.5], "z = 0")],
)
def test_models_with_no_continuous_form(B, F, message):
    with pytest.raises(sysid.StructureError, match=message):
        exact_model(B, F).to_continuous()
