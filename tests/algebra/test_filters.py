import numpy as np
import pytest

from sysid.algebra.filters import divide, multiply
from sysid.algebra.least_squares import orthonormal, regress, triangular_factor
from sysid.algebra.polynomials import roots
from sysid.algebra.recursion import propagate
from tests.cases import rng


def monic(channels, degree):
    P = 0.3 / channels * rng().standard_normal((channels, channels, degree + 1))
    P[..., 0] = np.eye(channels)
    return P


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_multiply_is_the_plain_sum(channels):
    P, x = monic(channels, 2), rng(1).standard_normal((channels, 9))
    plain = [sum(P[..., k] @ x[:, t - k] for k in range(min(t, 2) + 1)) for t in range(9)]
    np.testing.assert_allclose(multiply(P, x), np.transpose(plain))


@pytest.mark.parametrize(("channels", "samples"), [(1, 50), (3, 2), (3, 50), (2, 4097)])
def test_divide_undoes_multiply(channels, samples):
    P, x = monic(channels, 3), rng(1).standard_normal((2, channels, samples))
    np.testing.assert_allclose(divide(P, multiply(P, x)), x, atol=1e-12)


def test_many_slow_poles_keep_their_accuracy():
    P = np.eye(6)[..., None] * np.poly([0.99, 0.98])
    P[0, 1, 1] = 1e-6
    x = rng().standard_normal((6, 3000))
    np.testing.assert_allclose(divide(P, multiply(P, x)), x, atol=1e-9)


def test_the_roots_of_a_matrix_make_it_singular():
    P = monic(3, 2)
    values = [np.linalg.det(P @ z ** np.arange(2, -1, -1)) for z in roots(P)]
    np.testing.assert_allclose(values, np.zeros(6), atol=1e-12)


@pytest.mark.parametrize("gap", [1, 1e-9])
def test_the_factor_keeps_small_singular_values(gap):
    X = rng().standard_normal((3, 500))
    X[2] = X[1] + gap * X[2]
    factor = triangular_factor(lambda: np.split(X, 5, axis=1))
    found, wanted = (np.linalg.svd(M, compute_uv=False) for M in (factor, X))
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize("pair", [[0.5 + 0.2j, 0.5 - 0.2j], [1, 1], [-1e-9, 0.9], [0, 0], [-3, 2]])
def test_the_roots_of_a_quadratic(pair):
    found = np.sort_complex(roots(np.poly(pair).real))
    np.testing.assert_allclose(found, np.sort_complex(pair), rtol=1e-14)


@pytest.mark.parametrize("samples", [1, 2, 7, 64, 101])
def test_propagate_is_the_plain_recursion(samples):
    A, v = 0.4 * rng().standard_normal((3, 3)), rng(1).standard_normal((2, 3, samples))
    plain = v.copy()
    for t in range(1, samples):
        plain[..., t] += plain[..., t - 1] @ A.T
    np.testing.assert_allclose(propagate(A, v), plain, atol=1e-12)


@pytest.mark.parametrize("count", [5, 40])
@pytest.mark.parametrize("least", [1e-1, 1e-4, 1e-9])
def test_least_squares_keep_the_accuracy_of_an_svd(count, least):
    left, right = (np.linalg.qr(rng(n).standard_normal((n, count)))[0] for n in (count, 300))
    rows, weights = left * np.geomspace(1, least, count) @ right.T, rng().standard_normal(count)
    np.testing.assert_allclose(regress(rows, weights @ rows), weights, atol=1e-13 / least)
    basis, _ = orthonormal(rows)
    np.testing.assert_allclose(basis @ basis.T, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(basis @ right @ right.T, basis, atol=1e-13 / least)
