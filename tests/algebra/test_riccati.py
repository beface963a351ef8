"""The Riccati recursion and the time-varying one, against SciPy and against plain loops."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from sysid.algebra.recursion import varying_states
from sysid.algebra.riccati import Step, covariances, steady_covariance
from tests.cases import rng


def test_the_steady_covariance_of_an_unstable_plant_is_scipys():
    A, root, C = rng().standard_normal((3, 4, 4))
    assert np.abs(np.linalg.eigvals(A)).max() > 1
    expected = solve_discrete_are(A.T, C[:2].T, root @ root.T, np.eye(2))
    assert steady_covariance(Step(A, C[:2].T @ C[:2], root @ root.T)) == pytest.approx(expected)


@pytest.mark.parametrize("count", [0, 1, 2, 7, 12])
def test_the_covariances_are_those_of_the_textbook_filter(count):
    A, C = rng().standard_normal((2, count, 3, 3)) / 2
    expected = [np.eye(3)]
    for a, c in zip(A, C, strict=True):
        P = expected[-1]
        gain = a @ P @ c.T @ np.linalg.inv(c @ P @ c.T + np.eye(3))
        expected.append(a @ P @ a.T - gain @ c @ P @ a.T + 2 * np.eye(3))
    steps = Step(A, C.swapaxes(1, 2) @ C, 2 * np.eye(3) + 0 * A)
    assert covariances(steps, np.eye(3)) == pytest.approx(np.array(expected))


def test_varying_states_follow_their_recursion():
    A, v = rng().standard_normal((9, 3, 3)), rng(1).standard_normal((2, 3, 9))
    x = varying_states(A, v)
    assert x[..., 0] == pytest.approx(v[..., 0])
    for t in range(8):
        assert x[..., t + 1] == pytest.approx(x[..., t] @ A[t].T + v[..., t + 1])
