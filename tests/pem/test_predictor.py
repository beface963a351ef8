import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sysid
from sysid.data.experiments import Experiment
from sysid.data.record import signals_of
from sysid.pem.predictor import Predictor
from sysid.pem.sensitivity import Regression
from sysid.structures.base import layout_of
from tests.cases import ALL, problem


def test_errors_equal_a_dense_projection():
    structure, theta, data = problem("BJ", samples=300)
    y, u = data.y[100:] + 7, data.u[100:] - 3
    predictor = Predictor(
        layout_of(structure, 1, 1), [Experiment(y[None], u[None])], "estimate", True
    )
    raw = lfilter([1, -0.9], [1, 0.7], y - lfilter([0, 1, 0.1], [1, -0.5, 0.75], u))
    free = lfilter([1], np.convolve([1, 0.7], [1, -0.5, 0.75]), np.arange(200) == 0)
    basis = np.c_[toeplitz(free, np.zeros(3)), np.ones(200)]
    expected = raw - basis @ np.linalg.lstsq(basis, raw, rcond=None)[0]
    np.testing.assert_allclose(
        predictor.errors(theta, np.eye(1)).residuals()[0][0], expected, atol=1e-10
    )


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("initial", ["zero", "steady", "estimate"])
@pytest.mark.parametrize("name", [name for name in ALL if name != "SemiParametric"])
def test_the_gradient_equals_differences(name, initial, offset):
    structure, theta, data = problem(name, samples=260)
    y, u = signals_of(data)
    parts = [
        Experiment(y[:, a:b] + 1, u[:, a:b] + 0.5, a == 180)
        for a, b in [(9, 99), (99, 180), (180, 260)]
    ]
    predictor = Predictor(layout_of(structure, len(y), len(u)), parts, initial, offset)
    whitener = np.tril(np.ones((len(y), len(y))))

    def squares(theta):
        return sum(
            np.sum((whitener @ e) ** 2) for e in predictor.errors(theta, whitener).residuals()
        )

    factor = Regression(predictor, predictor.errors(theta, whitener)).factor()
    differences = [
        (squares(theta + h) - squares(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(
        -2 * factor[:, :-1].T @ factor[:, -1], differences, rtol=1e-5, atol=1e-4
    )


def test_blocks_of_a_long_record_add_up():
    structure, _, data = problem("BJ", samples=30_000)
    model = structure.fit(data, sysid.WNSF(initial="zero"))
    (B, F, C, D), e = (model.B, model.F, model.C, model.D), model.residuals(data)
    w, v = lfilter(B, F, data.u), lfilter(C, D, e)
    sources = [
        lfilter(D, np.convolve(C, F), data.u),
        lfilter([1], C, e),
        -lfilter([1], C, v),
        -lfilter(D, np.convolve(C, F), w),
    ]
    J = np.array(
        [
            np.roll(x, k)[5:]
            for x, n in zip(sources, (2, 1, 1, 2), strict=True)
            for k in range(1, n + 1)
        ]
    )
    np.testing.assert_allclose(
        model.std_err, np.sqrt(np.diag(np.linalg.inv(J @ J.T)) * e.var()), rtol=5e-3
    )
