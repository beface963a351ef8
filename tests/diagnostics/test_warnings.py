import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import systems
from plants.systems import PAPER, System, modes
from tests.cases import problem, quietly, rng


def warned(category, pattern, structure, data, solver=None):
    """Fit, and check that the warning points at this file and is repeated in the summary."""
    with pytest.warns(sysid.SysidWarning) as caught:
        model = structure.fit(data, solver)
    matching = [w for w in caught if w.category is category and pattern in str(w.message)]
    assert matching, [str(w.message) for w in caught]
    assert matching[0].filename == __file__
    assert pattern in " ".join(model.summary().split())
    assert np.isfinite(model.cov).all()
    return model


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    "structure", [sysid.OE(3, 3), sysid.BJ(3, 1, 1, 3), sysid.ARX(3, 3)], ids=repr
)
def test_one_sinusoid_excites_too_little(structure, noise):
    system = System([0, 1, 0.5, 0.2], np.convolve(modes(0.5 + 0.5j), [1, -0.6]))
    data = system.record(5 * np.sin(0.3 * np.arange(1000)), rng().normal(0, noise, 1000))
    model = warned(sysid.IdentifiabilityWarning, "'u' excites too little", structure, data)
    assert min(e for x, e in zip(model.param_names, model.std_err, strict=True) if x[0] in "bf") > 1


def test_identical_inputs_are_named():
    _, _, data = problem("OE")
    other = rng(5).standard_normal(len(data))
    data = sysid.Data(
        y=data.y + np.roll(other, 1),
        u=[data.u, other, data.u],
        input_names=["valve", "fan", "copy"],
    )
    model = warned(
        sysid.IdentifiabilityWarning, "'valve' and 'copy' are identical", sysid.ARX(2, 2), data
    )
    errors = dict(zip(model.param_names, model.std_err, strict=True))
    assert errors["b1_u2"] < 0.1 < 10 < errors["b1_u1"]


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_redundant_pole_and_zero(seed, noise):
    data = System([0, 1], [1, -0.7]).record(*rng(seed).normal(0, [[1], [noise]], (2, 1000)))
    model = warned(sysid.IdentifiabilityWarning, "nearly cancel", sysid.OE(2, 2), data)
    assert model.std_err[1:].min() > 0.2


def test_arma_on_white_noise():
    model = warned(
        sysid.IdentifiabilityWarning,
        "nearly cancel",
        sysid.ARMA(1, 1),
        sysid.Data(y=rng().random(500)),
    )
    assert model.std_err.min() > 0.2


def test_matrix_orders_that_are_too_high():
    warned(
        sysid.IdentifiabilityWarning,
        "not identifiable",
        sysid.ARMAX(2, 2, 2),
        problem("coupled")[2],
    )


def test_feedback_without_a_setpoint():
    data = System([0, 1], [1, -0.9], shared_poles=True).record(
        np.zeros(500), rng().standard_normal(500), gain=0.4
    )
    model = warned(sysid.IdentifiabilityWarning, "Move the setpoint", sysid.ARX(1, 1), data)
    assert model.std_err.min() > 1


def test_a_step_that_the_estimated_state_hides():
    data = System([0] * 10 + [0.1], [1, -0.9]).record(
        1.0 * (np.arange(200) > 190), rng().normal(0, 0.01, 200)
    )
    model = warned(
        sysid.IdentifiabilityWarning, "", sysid.OE(1, 1, 10), data, sysid.WNSF(initial="estimate")
    )
    assert abs(model.params[0]) < 1 < model.std_err[0]


def test_no_convergence():
    structure, truth, data = problem("BJ")
    solver = sysid.PEM(start=truth / 3, max_iter=1)
    assert not warned(
        sysid.ConvergenceWarning, "did not converge", structure, data, solver
    ).report.converged


@pytest.mark.parametrize("structure", [sysid.BJ(2, 2, 2, 2), sysid.OE(2, 2)], ids=repr)
def test_an_unstable_plant_needs_armax(structure):
    warned(sysid.StabilityWarning, "use ARMAX", structure, systems.unstable_plant(rng()).data)


def test_a_wrong_delay():
    warned(
        sysid.PoorFitWarning,
        "Check the delay",
        sysid.ARX(1, 1),
        PAPER.record(*rng().normal(0, [[1], [0.1]], (2, 999))),
    )


def test_too_simple_a_noise_model():
    data = sysid.Data(y=lfilter([1], modes(0.95j, 0.9 + 0.2j), rng().standard_normal(1000)))
    warned(sysid.PoorFitWarning, "orders of the noise model", sysid.ARMA(1, 0), data)


def test_a_record_too_short_for_its_pole():
    """Integrators so weak that a lag of half the record explains them as well."""
    u, poles = systems.binary(rng(3), 200, 10), []
    for seed in range(8):
        y = np.cumsum(np.r_[0, 0.003 * u[:-1]]) + rng(seed).normal(0, 0.1, 200)
        model = quietly(sysid.OE(1, 1).fit, sysid.Data(y=y, u=u))
        if any("too short to determine" in message for message in model.report.warnings):
            poles.append(-model.F[1])
    assert poles
    np.testing.assert_allclose(poles, 1 - 2 / 200, atol=1e-4)


def test_raw_levels_without_an_offset():
    data = problem("OE")[2]
    warned(
        sysid.DataWarning,
        "offset=False",
        sysid.OE(2, 2, offset=False),
        sysid.Data(y=data.y + 300, u=data.u + 5),
    )
