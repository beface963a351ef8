"""The fast path against the paper's dense formulas, which exist only here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sysid
from plants.systems import PAPER, open_loop
from tests.cases import SINGLE, SYSTEMS, problem, rng

N_ARX = 20


def paper_solver(order=N_ARX):
    return sysid.WNSF(arx_order=order, max_iter=1, initial="zero", refine=False)


def lower(series, columns, n=N_ARX):
    return toeplitz(np.pad(series, (0, n))[:n], np.zeros(max(columns, 1)))[:, :columns]


def dense_equations(name, a, b):
    """Q, T(θ) and the rows of η that they cover."""
    A, B, zero, eye = np.r_[1, a], np.r_[0, b], np.zeros, np.eye(N_ARX)
    if name == "ARMA":
        return np.c_[eye[:, :2], -lower(A, 1)], lambda x: lower([1, x[2]], N_ARX), a
    if name in ("ARMAX", "ARX"):
        nc = int(name == "ARMAX")
        Q = np.block(
            [
                [eye[:, :2], zero((N_ARX, 2)), -lower(A, nc)],
                [zero((N_ARX, 2)), eye[:, :2], -lower(B, nc)],
            ]
        )
        return Q, lambda x: np.kron(np.eye(2), lower([1, *x[4:]], N_ARX)), np.r_[a, b]
    k = int(name == "BJ")
    plant = np.c_[lower(A, 2), zero((N_ARX, 2 * k)), -lower(B, 2)]

    def plant_rows(x):
        return np.c_[-lower([0, *x[:2]], N_ARX), lower([1, *x[-2:]], N_ARX)]

    if name == "SemiParametric":
        return plant, plant_rows, b
    Q = np.r_[np.c_[zero((N_ARX, 2)), -lower(A, k), eye[:, :k], zero((N_ARX, 2))], plant]
    return (
        Q,
        lambda x: np.r_[np.c_[lower([1, *x[2 : 2 + k]], N_ARX), 0 * eye], plant_rows(x)],
        np.r_[a, b],
    )


def dense_wnsf(name, y, u):
    signals = [-y] if u is None else [-y, u]
    regressors = np.hstack([lower(np.r_[0, x], N_ARX, len(y)) for x in signals])
    R = regressors.T @ regressors / len(y)
    eta = np.linalg.solve(R, regressors.T @ y / len(y))
    Q, T, rows = dense_equations(name, eta[:N_ARX], eta[N_ARX:])
    first = np.linalg.solve(Q.T @ Q, Q.T @ rows)
    W = np.linalg.inv(T(first) @ np.linalg.inv(R) @ T(first).T)
    return np.linalg.solve(Q.T @ W @ Q, Q.T @ W @ rows)


@pytest.mark.parametrize("name", SINGLE)
def test_three_steps_equal_the_dense_formulas(name):
    structure, _, data = problem(name)
    y, u = data.y, data.u
    if name in ("ARMAX", "ARX"):  # their step 2 depends on units, and ours are these
        y, u = y / np.linalg.norm(y), u / np.linalg.norm(u)
    model = replace(structure, offset=False).fit(sysid.Data(y=y, u=u), paper_solver())
    np.testing.assert_allclose(model.params, dense_wnsf(name, y, u), rtol=0, atol=1e-8)
    assert (model.report.arx_order, model.report.iterations) == (N_ARX, 1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_null_space_identity(name):
    """η - Q(η) θ = T(θ) (η - η₀), for any η."""
    system, pulse = SYSTEMS[name], np.arange(N_ARX + 1) == 0
    D = system.F if system.shared_poles else system.D
    A0 = lfilter(D, system.C, pulse)
    B0 = lfilter(system.B, system.F, A0)
    A, B = np.array([A0, B0]) + ~pulse * rng().standard_normal((2, N_ARX + 1))
    arx = sysid.HighOrderModel(A[None, None], B[None, None], np.eye(2 * N_ARX), np.eye(1))
    eta, true_eta = np.r_[A[1:], B[1:]], np.r_[A0[1:], B0[1:]]
    Q, T = system.structure.dense_q(arx), system.structure.dense_t(system.params, N_ARX)
    np.testing.assert_allclose(eta - Q @ system.params, T @ (eta - true_eta), atol=1e-12)


@pytest.mark.parametrize("name", SINGLE)
def test_intervals_cover_and_match_the_scatter(name):
    errors, variances = [], []
    for seed in range(150):
        structure, truth, data = problem(name, seed, samples=10_000)
        model = replace(structure, offset=False).fit(data, paper_solver(40))
        errors.append(model.params - truth)
        variances.append(model.std_err**2)
    ratios = np.square(errors) / variances
    assert 0.92 < np.mean(ratios < 1.96**2) < 0.98
    assert ratios.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("loop", "bound"), [("closed", 1.0259), ("open", 1.9572)])
def test_the_error_reaches_the_published_bound(loop, bound):
    structure, squares, traces = replace(PAPER.structure, offset=False), [], []
    for seed in range(200):
        data = (
            open_loop(rng(seed), 10_000).data if loop == "open" else problem("BJ", seed, 10_000)[2]
        )
        model = structure.fit(data, paper_solver(50))
        squares.append(np.sum((model.params - PAPER.params)[[0, 1, 4, 5]] ** 2))
        traces.append(np.sum(model.std_err[[0, 1, 4, 5]] ** 2))
    assert 10_000 * np.mean(traces) == pytest.approx(bound, rel=0.02)
    assert 10_000 * np.mean(squares) == pytest.approx(bound, rel=0.2)  # 3 deviations of 200 runs


def test_the_order_and_iterate_with_the_lowest_loss_are_chosen():
    structure, _, data = problem("BJ", samples=400)
    orders = [8, 20, 45]
    each = [structure.fit(data, sysid.WNSF(arx_order=n, refine=False)) for n in orders]
    chosen = structure.fit(data, sysid.WNSF(arx_order=orders, refine=False))
    best = min(each, key=lambda model: model.loss)
    assert (chosen.loss, chosen.report.arx_order) == (best.loss, best.report.arx_order)
    assert structure.fit(data).loss <= chosen.loss
