"""Parameters within limits."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

import sysid
from sysid import ARX, OE, Bounds, Continuous, Data, Fixed, StructureError


def fitted(structure, data, solver=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sysid.SysidWarning)
        return structure.fit(data, solver)


def named(model):
    return dict(zip(model.param_names, model.params, strict=True))


def lag(seed=0):
    u, e = np.random.default_rng(seed).standard_normal((2, 1000))
    return Data(y=lfilter([0, 0.2, 0.2], [1, -0.8], u) + 0.1 * e, u=u)


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_regression_ends_where_bounded_least_squares_does(seed):
    rng = np.random.default_rng(seed)
    u = lfilter([1], [1, -0.9], rng.standard_normal(600))  # correlated lags make bounds interact
    regressors = np.array([np.r_[np.zeros(k), u[:-k]] for k in range(1, 7)]).T
    y = regressors @ rng.normal(0.3, 0.7, 6) + 0.5 * rng.standard_normal(600)
    bounds = Bounds(**{f"b{k}": (0, 0.6) for k in range(1, 7)})
    structure = ARX(0, 6, offset=False, constraints=[bounds])
    model = fitted(structure, Data(y=y, u=u), sysid.WNSF(initial="zero", outliers="keep"))
    expected = lsq_linear(regressors, y, (0, 0.6), method="bvls").x
    np.testing.assert_allclose(model.params, expected, atol=1e-6)


def test_bounds_that_hold_change_nothing():
    free = OE(2, 1).fit(lag())
    model = OE(2, 1, constraints=[Bounds(b1=(0, np.inf), f1=(-1, 0))]).fit(lag())
    np.testing.assert_array_equal(model.params, free.params)
    np.testing.assert_array_equal(model.cov, free.cov)


def test_a_parameter_on_its_bound_is_reported_and_stored(tmp_path):
    structure = OE(2, 1, constraints=[Bounds(b1=(None, 0.195))])
    with pytest.warns(sysid.IdentifiabilityWarning, match="b1 ends on its bound of 0.195"):
        model = structure.fit(lag())
    expected = OE(2, 1, constraints=[Fixed(b1=0.195)]).fit(lag())
    np.testing.assert_allclose(model.params, expected.params)
    np.testing.assert_allclose(model.std_err, OE(2, 1).fit(lag()).std_err, rtol=0.05)
    sysid.save(model, tmp_path / "model.json")
    for copy in (model, sysid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy.structure == structure
        assert "ends on its bound" in copy.summary()


def test_bounds_choose_the_minimum_within_them():
    """Near 0.31 rad/s, a dead time of 3 s turns the phase a whole turn less than one of 23 s."""
    omega = np.linspace(0.28, 0.35, 40)
    response = sysid.FrequencyData(
        response=2 * np.exp(-23j * omega) / (1 + 2j * omega), omega=omega
    )
    known = [Fixed(gain=2, f1=2), Bounds(dead_time=(0, 8))]
    model = fitted(Continuous(1, dead_time=True, constraints=known), response)
    assert named(model)["dead_time"] == pytest.approx(3, abs=0.3)


def test_bounds_beside_an_equation():
    known = [sysid.Linear({"b1": 1, "b2": -1}), Bounds(b1=(0, 0.15), b2=(0, 0.1))]
    model = fitted(OE(2, 1, constraints=known), lag())
    np.testing.assert_allclose([named(model)["b1"], named(model)["b2"]], 0.1)


@pytest.mark.parametrize("known", [Fixed(f1=-1.9), Bounds(f1=(-3, -1.9), f2=(0.5, 1))])
def test_a_narrow_stable_region_is_found(known):
    """With f1 = -1.9, only an f2 from 0.9 to 1 is stable."""
    found = named(fitted(OE(2, 2, constraints=[known]), lag()))
    assert found["f1"] == -1.9
    assert 0.9 - 1e-6 < found["f2"] <= 1


def test_continuous_and_nonlinear_models_keep_their_bounds():
    model = fitted(Continuous(1, constraints=[Bounds(gain=(0, 1.5))]), lag())
    assert named(model)["gain"] == 1.5
    linear = OE(2, 1, constraints=[Bounds(f1=(-0.7, 0))])
    structure = sysid.HammersteinWiener(linear, input=sysid.maps.Polynomial(2))
    model = fitted(structure, lag())
    assert (named(model)["f1"], model.structure) == (-0.7, structure)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [Bounds()], "by name"),
        (lambda: [Bounds(b1=1)], "pair"),
        (lambda: [Bounds(b1=(1, 0))], "above its upper"),
        (lambda: [Bounds(b1=(np.nan, 1))], "finite"),
        (lambda: [Bounds(b9=(0, 1))], "no parameter 'b9'"),
        (lambda: [Bounds(b1=(0, 1)), Bounds(b1=(2, 3))], "contradict"),
        (lambda: [Bounds(b1=(0, 1)), Fixed(b1=2)], "contradict"),
        (lambda: [Bounds(f1=(None, -1.5))], "f1 on the bounds"),
    ],
)
def test_bounds_that_make_no_sense(make, cause):
    with pytest.raises(StructureError, match=cause):
        OE(2, 1, constraints=make()).fit(lag())


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sysid.identify(lag(), constraints=x),
        lambda x: sysid.select(lag(), OE, constraints=x),
        lambda x: sysid.select(lag(), sysid.HammersteinWiener, linear=OE(2, 1, constraints=x)),
        lambda x: sysid.Tracker(OE(2, 1, constraints=x)),
    ],
)
def test_what_cannot_keep_bounds_refuses_them(call):
    with pytest.raises(StructureError, match="cannot keep Bounds"):
        call([Bounds(b1=(0, 1))])
