"""Each part of the search and of the covariance, on a record that needs it."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.regression.linear_model import OLS

import sysid
from plants import systems
from plants.systems import System, modes
from tests.cases import PLANT, quietly, rng


def assert_as_good_as_from_the_truth(system, data):
    model = quietly(system.structure.fit, data)
    informed = quietly(system.structure.fit, data, sysid.PEM(start=system.params))
    assert len(data) * np.log(model.loss / informed.loss) < 10


def test_a_sharp_mode_is_found_in_the_residuals():
    assert_as_good_as_from_the_truth(*systems.resonant(np.random.default_rng(5014)))


_DROPPED = pytest.mark.xfail(strict=True, reason="the start that would win trails in the race")


@pytest.mark.parametrize("seed", [8021, 8047, pytest.param(8033, marks=_DROPPED)])
def test_a_mode_that_the_noise_model_took_is_handed_to_the_plant(seed):
    assert_as_good_as_from_the_truth(*systems.random_system(np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_on_the_edge_of_stability_is_reached(seed):
    """Noise that was differenced has a root of C at 1."""
    system = System([0, 1, 0.5], modes(0.7 + 0.4j), np.poly([1, -0.4]), [1, -0.6])
    data = system.record(*rng(seed).standard_normal((2, 300)))
    model = system.structure.fit(data, sysid.PEM(start=0.9 * system.params))
    assert model.report.converged
    assert np.roots(model.C).max() == pytest.approx(1, abs=0.05)


def test_damped_steps_go_on_where_the_line_search_fails():
    for seed in range(8):
        system, data = systems.step_test(rng(seed))
        rough = sysid.WNSF(arx_order=20, max_iter=1, refine=False, initial="steady")
        solver = sysid.PEM(start=quietly(system.structure.fit, data, rough), initial="steady")
        assert quietly(system.structure.fit, data, solver).report.converged


def test_the_noise_variance_allows_for_the_parameters():
    data = System([0, 1, 0.5, 0.3, 0.2], [1]).record(*rng().standard_normal((2, 25)))
    model = sysid.OE(4, 0, offset=False).fit(data, sysid.WNSF(initial="zero"))
    peer = OLS(data.y, toeplitz(np.r_[0, data.u[:-1]], np.zeros(4))).fit()
    assert model.noise_variance == pytest.approx(peer.scale)


def test_the_offset_is_the_mean_level_where_the_noise_drifts():
    """A random walk hides the offset from the one-step errors, but not from the record's mean."""
    system, surprises = System([0, 1], [1, -0.7], D=[1, -1]), []
    for seed in range(20):
        u, e = rng(seed).normal(0, [[1], [0.1]], (2, 500))
        model = quietly(system.structure.fit, system.record(u, e))
        surprises.append((model.offset - e.cumsum().mean()) / e.cumsum().std())
    assert np.mean(np.square(surprises)) < 1


def test_intervals_under_loud_coloured_noise_follow_the_true_curvature():
    """Against ``H⁻¹ ψᵀΣψ H⁻¹`` by differences, with Σ from an autoregression of the residuals."""
    data = systems.open_loop(rng(2), 500).data
    solver = sysid.PEM(start=PLANT.params, initial="zero")
    model = sysid.OE(2, 2, offset=False).fit(data, solver)

    def errors(x):
        return data.y - lfilter([0, *x[:2]], [1, *x[2:]], data.u)

    def derivative(function, x):
        return np.array([function(x + h) - function(x - h) for h in 1e-4 * np.eye(4)]) / 2e-4

    psi, e = derivative(errors, model.params), errors(model.params)
    hessian = derivative(lambda x: derivative(errors, x) @ errors(x), model.params)
    past = OLS(e, toeplitz(np.r_[0, e[:-1]], np.zeros(6))).fit()
    score = lfilter([np.sqrt(past.scale)], np.r_[1, -past.params], psi[:, ::-1])
    exact, gauss_newton = (
        np.linalg.norm(np.linalg.solve(H, score), axis=1) for H in (hessian, psi @ psi.T)
    )
    assert np.abs(gauss_newton / exact - 1).max() > 0.2
    np.testing.assert_allclose(model.std_err, exact, rtol=0.07)
