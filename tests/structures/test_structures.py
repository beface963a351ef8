import pickle
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import sysid
from plants import systems
from tests.cases import deviations, fitted, problem, quietly, rng


@dataclass(frozen=True, repr=False)
class FIRMA(sysid.ModelStructure):
    """``y = B u + e / D``, written from the public names alone: Â - D = 0 and B̂ - B Â = 0."""

    nb: int
    nd: int
    nk: int = 1

    def q_blocks(self, arx):
        yield sysid.Block(("A", 0, 0), ("D", 0, 0), np.ones(1))
        yield sysid.Block(("B", 0, 0), ("B", 0, 0), arx.A[0, 0])

    def t_blocks(self, polynomials):
        yield sysid.Block(("B", 0, 0), ("A", 0, 0), -polynomials.B[0, 0])


@pytest.mark.parametrize("refine", [False, True])
def test_a_structure_from_outside_the_package(refine, tmp_path):
    system = systems.System([0, 0, 1, -0.5, 0.2], [1], [1], [1, -0.8])
    data = system.record(*rng().standard_normal((2, 2000)), gain=0.3)
    model = FIRMA(nb=3, nd=1, nk=2).fit(data, sysid.WNSF(refine=refine))
    assert model.param_names == ["b2", "b3", "b4", "d1"]
    assert deviations(model, system.params).max() < 3
    sysid.save(model, tmp_path / "own.json")
    assert sysid.load(tmp_path / "own.json").structure == model.structure


def test_structures_are_values():
    structure = sysid.BJ(np.array([2, 1]), 1, np.int64(1), 2, constraints=[sysid.Fixed(c1=0.5)])
    same = sysid.BJ(nb=[2, 1], nc=1, nd=1, nf=2, nk=1, constraints=sysid.Fixed(c1=0.5))
    assert {structure} == {same} == {pickle.loads(pickle.dumps(same))}
    assert repr(same) == "BJ(nb=[2, 1], nc=1, nd=1, nf=2, nk=1, constraints=[Fixed(c1=0.5)])"
    with pytest.raises(FrozenInstanceError):
        structure.nb = 3


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ARMAX", "a1 a2 b1 b2 c1"),
        ("three inputs", "b3_u1 b4_u1 b0_u2 b9_u3 c1 d1 f1_u1 f1_u2 f2_u2 f1_u3"),
        ("two by two", "b1_y1_u1 b3_y1_u2 b0_y2_u1 b1_y2_u2 d1_y1 d1_y2 f1_y1_u1"),
        ("coupled", "a1_y1_y1 a1_y1_y2 a1_y2_y1 a1_y2_y2 b1_y1_u1"),
    ],
)
def test_parameter_names(name, expected):
    assert " ".join(fitted(name)[0].param_names).startswith(expected)


@pytest.mark.parametrize(
    "structure",
    [
        sysid.BJ([4, 5], 1, 1, 0, [3, 0]),
        sysid.OE([4, 5], 0, [3, 0]),
        sysid.SemiParametric([4, 5], 0, [3, 0]),
        sysid.ARX(1, [4, 5], [3, 0]),
        sysid.ARMAX(0, [4, 5], 1, [3, 0]),
    ],
    ids=repr,
)
def test_orders_and_delays_by_input(structure):
    B = [np.array([0, 0, 0, 1, 0.5, -0.3, 0.2]), np.array([0.8, -0.4, 0.3, 0.2, 0.1])]
    u = rng().standard_normal((2, 600))
    y = lfilter(B[0], 1, u[0]) + lfilter(B[1], 1, u[1]) + rng(1).normal(0, 0.01, 600)
    model = quietly(structure.fit, sysid.Data(y=y, u=u))
    for found, true in zip(model.B[0], B, strict=True):
        np.testing.assert_allclose(found, true, atol=0.005)


def test_a_channel_may_be_left_out():
    data = problem("two by two")[2]
    model = quietly(sysid.OE([[1, 0], [1, 1]], 1, [[1, 1], [0, 1]]).fit, data)
    assert model.G[0, 1].dcgain() == 0
    assert "f1_y1_u2" not in model.param_names


def test_vector_arma_agrees_with_statsmodels():
    from statsmodels.tsa.statespace.varmax import VARMAX

    A, C = np.array([[[-0.7, 0.3], [-0.2, -0.5]], [[0.5, -0.2], [0.1, 0.4]]])[..., None]
    e = [[1, 0], [0.5, 0.8]] @ rng().standard_normal((2, 600))
    data = systems.matrix_armax(A, np.empty((2, 0, 1)), C, np.empty((0, 600)), e)
    model = sysid.ARMA(1, 1, offset=False).fit(data)
    with pytest.warns(Warning, match="VARMA"):
        peer = VARMAX(data.y.T, order=(1, 1), trend="n").fit(disp=False, maxiter=200)
    assert deviations(model, np.r_[-peer.params[:4], peer.params[4:8]]).max() < 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sysid.OE(-1, 2), "nb must be a whole number from 0"),
        (lambda: sysid.OE(2, 1.5), "nf must be a whole number"),
        (lambda: sysid.OE(2, 2, None), "nk must be"),
        (lambda: sysid.OE([[1, 2], [1]], 2), "rows of equal length"),
        (lambda: sysid.OE([], 2), "nb must be"),
        (lambda: sysid.OE(0, 2), "leaves no model"),
        (lambda: sysid.ARMA(0, 0), "leaves no model"),
        (lambda: sysid.ARX(10**9, 1), "limit of 1000"),
        (lambda: sysid.ARX(1, 1, constraints=["b1=0"]), "Fixed, Linear"),
        (lambda: sysid.ARX(1, 1, offset="no"), "True or False"),
        (lambda: sysid.OE([1, 2], 2).fit(problem("OE")[2]), "1 output.* and 1 input"),
        (lambda: sysid.BJ(1, [1, 2], 1, 1).fit(problem("OE")[2]), r"nc=\[1, 2\] does not match"),
        (lambda: sysid.ARX(900, 900).fit(problem("coupled")[2]), "the limit is 5000"),
        (lambda: sysid.WNSF(arx_order=0), "arx_order must be"),
        (lambda: sysid.OE(2, 2).fit(problem("OE")[2], sysid.WNSF(arx_order=2)), "at least 4"),
        (lambda: sysid.OE(2, 2).fit(problem("OE")[2], sysid.PEM(start=[1])), "b1, b2, f1, f2"),
    ],
)
def test_impossible_structures(make, message):
    with pytest.raises(sysid.StructureError, match=message):
        make()


@pytest.mark.parametrize("option", [{"initial": "rest"}, {"max_iter": 0}, {"tol": -1}])
def test_bad_solver_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sysid.WNSF(**option)


SIGNALS = {
    "noise": lambda n, seed: rng(seed).standard_normal(n),
    "ramp": lambda n, seed: np.arange(n) + seed,
    "spike": lambda n, seed: 1.0 * (np.arange(n) == seed % n),
    "step": lambda n, seed: 1.0 * (np.arange(n) > seed % n),
    "toggle": lambda n, seed: (np.arange(n) + seed) % 2,
    "growth": lambda n, seed: 1.2 ** np.arange(n),
}


@given(
    kind=st.sampled_from(
        [sysid.BJ, sysid.OE, sysid.ARMAX, sysid.ARX, sysid.ARMA, sysid.SemiParametric]
    ),
    orders=st.lists(st.integers(0, 3), min_size=5, max_size=5),
    signals=st.lists(st.sampled_from(list(SIGNALS)), min_size=4, max_size=4),
    shape=st.tuples(st.integers(1, 2), st.integers(1, 2), st.sampled_from([6, 14, 30, 90])),
    solver=st.builds(
        sysid.WNSF, refine=st.booleans(), initial=st.sampled_from(["auto", "zero", "steady"])
    ),
    offset=st.booleans(),
)
def test_any_record_gives_a_finite_model_or_a_clear_error(
    kind, orders, signals, shape, solver, offset
):
    y, u = np.reshape(
        [SIGNALS[name](shape[2], 3 * k) for k, name in enumerate(signals)], (2, 2, -1)
    )
    data = sysid.Data(y=y[: shape[0]], u=None if kind is sysid.ARMA else u[: shape[1]])
    try:
        model = quietly(kind(*orders[: len(kind.__match_args__)], offset=offset).fit, data, solver)
    except (sysid.DataError, sysid.StructureError):
        return
    assert np.isfinite([*model.params, *model.std_err, *np.ravel(model.offset), model.bic]).all()
    assert "nan" not in model.summary()
