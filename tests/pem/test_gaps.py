"""The banded likelihood and the Kalman filter, against dense Gaussian formulas."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import PAPER
from sysid.algebra.filters import divide, ratio
from sysid.algebra.least_squares import whitener_of
from sysid.data.experiments import Experiment
from sysid.data.record import signals_of
from sysid.model.base import estimate_of
from sysid.pem.predictor import Predictor
from sysid.pem.sensitivity import Regression
from sysid.structures.base import layout_of
from tests.cases import ALL, fitted, problem, rng

NAMES = [name for name in ALL if name != "SemiParametric"]


def with_gaps(y, seed=1):
    """Scattered gaps, an outage, and a last output that is read at half the rate."""
    missing = rng(seed).random(y.shape) < 0.25
    missing[0, 40:55] = True
    missing[1:, ::2] = True
    return np.where(missing, np.nan, y)


def noise_matrix(system, colouring, samples):
    """The outputs' noise as a matrix on white noise, both ordered by time and then by output."""
    A, _, C, D, _ = system.polynomials
    pulses = np.eye(samples * len(A)).reshape(-1, samples, len(A)).swapaxes(1, 2)
    responses = divide(A, ratio(C, D, colouring @ pulses))
    return responses.swapaxes(1, 2).reshape(len(pulses), -1).T


def setting(name, samples):
    structure, theta, data = problem(name, samples=samples)
    y, u = signals_of(data)
    whitener = np.tril(np.ones((len(y), len(y))))
    return layout_of(structure, len(y), len(u)), theta, with_gaps(y), u, whitener


@pytest.mark.parametrize("name", NAMES)
def test_the_likelihood_equals_the_dense_formula(name):
    layout, theta, y, u, whitener = setting(name, 120)
    system, observed = layout.system(theta), ~np.isnan(y).T.ravel()
    H = noise_matrix(system, np.linalg.inv(whitener), 120)[observed]
    v, covariance = (y - system.simulated(u)).T.ravel()[observed], H @ H.T
    squares, n = v @ np.linalg.solve(covariance, v), observed.sum()
    expected = n * np.log(squares / n) + np.linalg.slogdet(covariance)[1]

    errors = Predictor(layout, [Experiment.of(y, u)], "zero", False).errors(theta, whitener)
    assert n * np.log(errors.loss) == pytest.approx(expected, abs=1e-4)


def test_the_state_and_the_offset_are_fitted_by_generalised_least_squares():
    layout, theta, y, u, whitener = setting("BJ", 150)
    y, u, observed = y[:, 30:] + 7, u[:, 30:] - 3, ~np.isnan(y[0, 30:])
    H = noise_matrix(layout.system(theta), whitener, 120)[observed]
    root = np.linalg.cholesky(H @ H.T)
    modes = np.roots(np.convolve(PAPER.F, PAPER.D)) ** np.arange(120)[:, None]
    X = np.linalg.solve(root, np.c_[modes.real, modes.imag, np.ones(120)][observed])
    v = np.linalg.solve(root, (y[0] - lfilter(PAPER.B, PAPER.F, u[0]))[observed])
    expected = v - X @ np.linalg.lstsq(X, v, rcond=1e-10)[0]

    errors = Predictor(layout, [Experiment.of(y, u)], "estimate", True).errors(theta, whitener)
    np.testing.assert_allclose(errors.residuals()[0][0, observed], expected, atol=1e-5)


@pytest.mark.parametrize("initial", ["zero", "steady", "estimate"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_equals_differences(name, initial):
    layout, theta, y, u, whitener = setting(name, 260)
    parts = [Experiment.of(y[:, 9:180] + 1, u[:, 9:180] + 0.5)]
    parts.append(Experiment(np.nan_to_num(y[:, 180:]), u[:, 180:], resumed=True))
    predictor = Predictor(layout, parts, initial, offset=True)
    errors = predictor.errors(theta, whitener)
    for _ in range(30 * (len(y) > 1)):  # the gradient is that of the loss at the best noise sizes
        whitener = whitener_of(errors.covariance)
        errors = predictor.errors(theta, whitener)

    def squares(theta):
        return predictor.values * predictor.errors(theta, whitener).loss

    factor = Regression(predictor, errors).factor()
    steps = 1e-4 * np.eye(len(theta))
    differences = np.array([squares(theta + h) - squares(theta - h) for h in steps]) / 2e-4
    tolerance = 0.002 * np.abs(differences).max()
    np.testing.assert_allclose(-2 * factor[:, :-1].T @ factor[:, -1], differences, atol=tolerance)


@pytest.mark.parametrize("name", ["BJ", "ARMAX", "ARMA", "coupled", "two by two"])
def test_predictions_and_forecasts_are_conditional_means(name):
    """Late in a record, where its initial state no longer matters."""
    model, data = fitted(name)
    y, u = (x[:, :206] for x in signals_of(data))
    y, outputs, system = with_gaps(y), len(y), estimate_of(model).system
    y[:, 198:] = np.nan
    colouring = np.linalg.cholesky(np.atleast_2d(model.noise_variance))
    H = noise_matrix(system, colouring, 206)
    if len(u):
        mean = np.atleast_2d(model.simulate(u, initial="steady")).T.ravel()
    else:
        mean = np.full(206, model.offset)
    v, instants = y.T.ravel() - mean, np.repeat(np.arange(206), outputs)

    def given(last, target):
        known, wanted = ~np.isnan(v) & (instants <= last), instants == target
        gain = np.linalg.solve(H[known] @ H[known].T, H[known] @ H[wanted].T).T
        return mean[wanted] + gain @ v[known], np.linalg.norm(H[wanted] - gain @ H[known], axis=1)

    record = sysid.Data(y=y[:, :200], u=u[:, :200] if len(u) else None, dt=model.dt)
    for steps in (1, 2, 7):
        expected = [given(t - steps, t)[0] for t in range(185, 200)]
        found = np.atleast_2d(model.predict(record, steps))[:, 185:]
        np.testing.assert_allclose(found.T, expected, atol=1e-3)
    centre, _, upper = map(np.atleast_2d, model.forecast(record, 6, u[:, 200:] if len(u) else None))
    means, deviations = zip(*(given(199, t) for t in range(200, 206)), strict=True)
    np.testing.assert_allclose(centre.T, means, atol=1e-3)
    np.testing.assert_allclose((upper - centre).T, 1.959964 * np.array(deviations), rtol=1e-4)
