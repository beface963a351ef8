import numpy as np
import pytest

from sysid.data.experiments import Experiment
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of
from tests.cases import rng


def dense_regression(experiments, delays, order, window_order, initial):
    rows, targets = [], []
    for y, u, *_ in experiments:
        first = window_order + max(1, *delays) - 1 if initial == "estimate" else 0
        pad = window_order + max(delays)
        y, u = (np.pad(x, [(0, 0), (pad, 0)]) for x in (y, u))
        for t in range(pad + first, y.shape[1]):
            lagged = [
                [*-y[:, t - 1 - k], *(x[t - d - k] for x, d in zip(u, delays, strict=True))]
                for k in range(order)
            ]
            rows.append(np.ravel(lagged))
            targets.append(y[:, t])
    return np.array(rows), np.array(targets)


@pytest.mark.parametrize(
    ("initial", "offset"), [("zero", False), ("estimate", False), ("estimate", True)]
)
@pytest.mark.parametrize("order", [2, 5])
def test_every_order_equals_dense_least_squares(initial, offset, order):
    experiments = [Experiment(*rng(n).normal(1, 1, (2, 2, n))) for n in (60, 2100)]
    stage = ArxStage(moments_of(experiments, [0, 4], 5, initial, offset))
    X, Y = dense_regression(experiments, [0, 4], order, 5, initial)
    X, Y = X - offset * X.mean(axis=0), Y - offset * Y.mean(axis=0)
    eta = np.linalg.lstsq(X, Y, rcond=None)[0]
    model = stage.model(order)
    found = np.concatenate([model.A, model.B], axis=1)[..., 1:].T.reshape(eta.shape)
    np.testing.assert_allclose(found, eta, atol=1e-12)
    np.testing.assert_allclose(model.factor.T @ model.factor, X.T @ X / len(X), atol=1e-12)
    np.testing.assert_allclose(stage.covariances[order], (Y - X @ eta).T @ (Y - X @ eta) / len(X))


def test_a_singular_covariance_is_regularised():
    t = np.arange(300)
    y, u = np.sin(0.3 * t + 1)[None], np.sin(0.3 * t)[None]
    model = ArxStage(moments_of([Experiment(y, u)], [1], 10, "estimate", False)).model(10)
    errors = np.convolve(model.A[0, 0], y[0], "valid") - np.convolve(model.B[0, 0], u[0], "valid")
    assert np.abs(errors).max() < 1e-8
    assert np.abs(model.B).max() < 1
