from dataclasses import replace

import numpy as np
import pytest

import sysid
from plants import systems
from sysid import Fixed, Integrator, Linear, StaticGain
from tests.cases import WITH_INPUT, problem, quietly, rng

SOLVERS = pytest.mark.parametrize(
    "solver", [None, sysid.WNSF(refine=False)], ids=["default", "paper"]
)


def constrained(name, *constraints, solver=None, unit=1):
    structure, _, data = problem(name)
    data = sysid.Data(y=unit * data.y + 9, u=data.u)
    return replace(structure, constraints=constraints).fit(data, solver)


@SOLVERS
@pytest.mark.parametrize("name", WITH_INPUT)
def test_constraints_hold_in_the_users_units(name, solver):
    model = constrained(name, Fixed(b2=37.1), StaticGain(326.48), solver=solver, unit=371)
    assert (model.B[2], model.std_err[model.param_names.index("b2")]) == (37.1, 0)
    assert model.G.dcgain() == pytest.approx(326.48, rel=1e-12)
    assert model.B[1] == pytest.approx(371, rel=0.05)


def test_the_covariance_is_the_conditional_one():
    row = np.array([1, -10, 0, 0, 0, 0.0])
    free, tied = constrained("BJ").cov, constrained("BJ", Linear({"b1": 1, "b2": -10}, 0.0))
    expected = free - np.outer(free @ row, free @ row) / (row @ free @ row)
    assert tied.params @ row == pytest.approx(0, abs=1e-14)
    np.testing.assert_allclose(tied.std_err, np.sqrt(expected.diagonal()), rtol=0.06)


@SOLVERS
def test_everything_may_be_fixed(solver):
    model = constrained("OE", Fixed(b1=1, b2=0.1, f1=-0.5, f2=0.75), Fixed(b1=1), solver=solver)
    assert not model.cov.any()
    assert model.offset == pytest.approx(9, abs=0.15)


@SOLVERS
@pytest.mark.parametrize("shared", [False, True])
def test_an_integrator_with_a_bias_on_its_input(shared, solver):
    system = systems.System([0, 0.2, 0.1], np.poly([1, 0.6]), [1, 0.5], shared_poles=shared)
    run = system.record(*rng().normal(0, [[1], [0.1]], (2, 1500)), gain=0.3)[200:]
    data = sysid.Data(y=run.y + 50, u=run.u + 40, dt=2)
    model = replace(system.structure, constraints=[Integrator()]).fit(data, solver)
    assert np.convolve(model.A, model.F).sum() == pytest.approx(0, abs=1e-14)
    np.testing.assert_allclose(model.params, system.params, atol=0.05)
    rate = model.B.sum() / (1 - np.convolve(model.A, model.F)[2]) / 2
    assert -model.drift / rate == pytest.approx(40, abs=0.05)  # it rests at an input of 40
    assert np.var(model.residuals(data)) == pytest.approx(model.loss, rel=1e-3)
    assert 0 in model.to_continuous()[0].poles()


def test_constraints_across_channels():
    tie = Linear({"d1_y1": 1, "d1_y2": -1})
    model = constrained("two by two", tie, StaticGain([[5, None], [None, 6]]))
    assert model.D[0][0][1] == pytest.approx(model.D[1][1][1], abs=1e-14)
    np.testing.assert_allclose(model.to_ss().dcgain().diagonal(), [5, 6])


def test_static_gain_of_coupled_outputs():
    gain = np.linalg.solve([[0.2, 0.3], [-0.2, 0.4]], [[1.0, 0.4], [-0.3, 0.8]])
    np.testing.assert_allclose(constrained("coupled", StaticGain(gain)).to_ss().dcgain(), gain)


@pytest.mark.parametrize(
    ("name", "constraints", "message"),
    [
        ("OE", [Fixed(f3=0)], "no parameter 'f3'; this structure has b1, b2, f1, f2"),
        ("OE", [Fixed(b1=1), Fixed(b1=2)], "contradict each other"),
        ("OE", [Fixed(b1=1, b2=1), Linear({"b1": 1, "b2": 1}, 3)], "contradict each other"),
        ("OE", [Integrator(), StaticGain(2)], "contradict each other"),
        ("ARX", [Integrator(), StaticGain(2)], "contradict each other"),
        ("OE", [Integrator(), Integrator()], "order=2"),
        ("OE", [Fixed(f2=1.5)], "no stable C and F"),
        ("OE", [StaticGain([1, 2])], "does not match"),
        ("OE", [Integrator(input=1)], "no pole to place"),
        ("coupled", [StaticGain([[1, None], [None, None]])], "not linear"),
    ],
)
def test_impossible_constraints(name, constraints, message):
    with pytest.raises(sysid.StructureError, match=message):
        constrained(name, *constraints)


@pytest.mark.parametrize(
    "make", [lambda: Fixed(b1=np.nan), lambda: Fixed(), lambda: StaticGain("2")]
)
def test_malformed_constraints(make):
    with pytest.raises(sysid.StructureError, match=r"finite real number|parameters by name"):
        make()


@pytest.mark.parametrize("shared", [False, True])
def test_a_double_integrator_keeps_its_constant_acceleration(shared):
    system = systems.System([0, 0.005, 0.005], [1, -2, 1], shared_poles=shared)
    run = system.record(*rng().normal(0, [[1], [0.001 if shared else 0.05]], (2, 800)))
    data = sysid.Data(y=run.y, u=run.u + 3)
    model = replace(system.structure, constraints=[Integrator(order=2)]).fit(data[:780])
    np.testing.assert_allclose(np.convolve(model.A, model.F), [1, -2, 1], atol=1e-14)
    assert np.mean(model.residuals(data[:780]) ** 2) == pytest.approx(model.loss, rel=1e-3)
    np.testing.assert_allclose(
        model.forecast(data[:780], 20, data.u[780:]).mean, data.y[780:], atol=0.3
    )
    assert sysid.compare(data, model).fit > 90


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_is_exact_whichever_start_wins(seed):
    """The plant has more lags than the structure, so the search tries all its starts."""
    u = systems.binary(rng(seed), 600, 20)
    lags = (systems.System(*systems.held([x, 1], 1)) for x in (2, 9, 40, 150))
    y = sum(x.record(u, 0 * u).y for x in lags) + 0.002 * u.cumsum()
    data = sysid.Data(y=y + rng(seed + 9).normal(0, 0.002, 600), u=u)
    model = quietly(sysid.BJ(3, 1, 1, 3, constraints=[Integrator()]).fit, data)
    assert model.report.starts > 1
    assert abs(model.F.sum()) < 1e-14
    assert np.isinf(model.static_gain.value)
