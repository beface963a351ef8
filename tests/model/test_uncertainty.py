import numpy as np
import pytest
from scipy.signal import freqz, lfilter

import sysid
from plants.systems import PAPER, System
from sysid.model.base import estimate_of
from tests.cases import ALL, fitted, problem, rng


@pytest.mark.parametrize("name", ALL)
def test_derivatives_equal_differences(name):
    estimate = estimate_of(fitted(name)[0])
    layout, theta = estimate.parametrisation, estimate.theta
    angles, u = np.array([0.1, 2.0]), rng().standard_normal((layout.inputs, 20))
    for respond in (
        lambda x: layout.system(x).plant_response(angles),
        lambda x: layout.system(x).noise_response(angles),
        lambda x: (layout.system(x).simulated(u), layout.system(x).simulation_derivative(u)),
    ):
        differences = [
            (respond(theta + h)[0] - respond(theta - h)[0]) / 2e-7
            for h in 1e-7 * np.eye(len(theta))
        ]
        np.testing.assert_allclose(respond(theta)[1], differences, rtol=1e-4, atol=1e-6)


def test_bands_cover_the_true_responses():
    omega = np.linspace(0.05, 3, 12)
    G, H = freqz(PAPER.B, PAPER.F, omega)[1], freqz(PAPER.C, PAPER.D, omega)[1]
    truths = (
        np.abs(G),
        np.angle(G),
        np.abs(H),
        np.angle(H),
        lfilter(PAPER.B, PAPER.F, np.ones(13))[1:],
    )
    inside = []
    for seed in range(300):
        model = PAPER.structure.fit(problem("BJ", seed)[2])
        bands = (
            *model.frequency_band(omega),
            *model.frequency_band(omega, noise=True),
            model.step_band(range(1, 13)),
        )
        inside.append(
            [(low < x) & (x < high) for x, (low, high) in zip(truths, bands, strict=True)]
        )
    np.testing.assert_allclose(np.mean(inside, axis=(0, 2)), 0.95, atol=0.03)


@pytest.mark.parametrize("name", ["BJ", "coupled"])
def test_samples_scatter_as_the_band_says(name):
    model, _ = fitted(name)
    plants = model.sample(600, rng=0)
    magnitudes = np.abs([plant(np.exp(0.5j * 0.8)) for plant in plants])
    band = np.array(model.frequency_band([0.8], 0.8).magnitude)[..., 0]
    np.testing.assert_allclose(np.quantile(magnitudes, [0.1, 0.9], axis=0), band, rtol=0.02)
    assert model.sample(1, np.random.default_rng(0))[0](2) == pytest.approx(plants[0](2))


@pytest.mark.parametrize("b", [[1], [-1], [1, -2], [-1, 2]])
def test_phase_is_unwrapped_on_a_coarse_grid(b):
    system = System([0] * 200 + b, [1, -0.99])
    model = system.structure.fit(system.record(*rng().normal(0, [[1], [0.01]], (2, 2000))))
    dense = np.linspace(0, 3, 30_001)
    expected = np.unwrap(np.angle(freqz(system.B, system.F, dense)[1]))
    expected += 2 * np.pi * (expected[0] < -3)
    np.testing.assert_allclose(
        np.mean(model.frequency_band(dense[::10_000]).phase, axis=0), expected[::10_000], atol=0.01
    )


def test_shapes_and_times():
    model, _ = fitted("three inputs")
    lower, upper = model.step_band([0, 1.4, 1.5, 9])
    assert lower.shape == model.frequency_band([1, 2, 3, 4]).phase[0].shape == (1, 3, 4)
    assert (upper[0, 0] > 0).tolist() == [False, False, True, True]  # three samples of 0.5
    with pytest.raises(sysid.StructureError, match="time series"):
        fitted("ARMA")[0].step_band([1])
