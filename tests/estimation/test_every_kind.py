"""Every safeguard and every ability of the pipeline, on every kind of model.

A new kind fails the first test until one of its structures is among `STRUCTURES`.
"""

import inspect
from functools import cache, partial

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import curved
from sysid import maps
from sysid.estimation.kind import Kind
from sysid.model.base import kind_of
from tests.cases import quietly, rng


def grey_box(data, is_linear=True):
    """A lag for each input, with guesses in the units of the data."""
    gain = np.nanstd(data.y) / np.nanstd(data.u)
    guesses = {"rate": 1, "gain": gain} | ({"second": gain} if data.u.ndim > 1 else {})

    def matrices(rate, **gains):
        return -rate, rate * np.array([*gains.values()]), 1, 0

    def rates(t, x, u, p):
        return p["rate"] * (p["gain"] * u[0] + p.get("second", 0) * u[-1] + p["level"] - x)

    if is_linear:
        return sysid.GreyBox(matrices, guesses, offset=True)
    return sysid.GreyBox(control.nlsys(rates, states=1), guesses | {"level": -np.nanmedian(data.y)})


def grey_fit(data, is_linear=True):
    return grey_box(data[0] if isinstance(data, list) else data, is_linear).fit(data)


UNIT = sysid.Data(y=[0.0, 1, 0], u=[0.0, 1, 0])
STRUCTURES = {
    "OE": sysid.OE(1, 1),
    "BJ": sysid.BJ(1, 1, 1, 1),
    "ARMAX": sysid.ARMAX(1, 1, 1),
    "SemiParametric": sysid.SemiParametric(1, 1),
    "SS": sysid.SS(1),
    "Continuous": sysid.Continuous(1),
    "HammersteinWiener": sysid.HammersteinWiener(sysid.OE(1, 1), output=maps.Polynomial(2)),
    "GreyBox": grey_box(UNIT),
    "nonlinear GreyBox": grey_box(UNIT, is_linear=False),
}
CALLS = {name: x.fit for name, x in STRUCTURES.items()} | {
    "SS of any order": sysid.SS().fit,
    "select": lambda data: sysid.select(data, sysid.OE, nb=1, nf=[1, 2], nk=1).best,
    "identify": sysid.identify,
    "NARX": sysid.NARX().fit,
    "GreyBox": grey_fit,
    "nonlinear GreyBox": partial(grey_fit, is_linear=False),
}
GAIN = 2

every_structure = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
every_call = pytest.mark.parametrize("fit", CALLS.values(), ids=CALLS)


def lag(u):
    return lfilter([0, 0.1 * GAIN], [1, -0.9], u)


def signals(seed=0, samples=600):
    generator = rng(seed)
    u = np.repeat(generator.uniform(-1, 1, samples // 10), 10)
    return lag(u) + generator.normal(0, 0.03, samples), u


def record(seed=0):
    y, u = signals(seed)
    return sysid.Data(y=y + 50, u=u, dt=0.5)


@cache
def fitted(structure):
    return quietly(structure.fit, record())


def linear_part(model, at=0):
    return model.linearize(at) if isinstance(model, sysid.NonlinearModel) else model


def gain_of(model, at=0):
    return linear_part(model, at).static_gain


def said(fit, data, *solver):
    """The warnings of a fit as one text. Its report must hold the same."""
    with pytest.warns(sysid.SysidWarning) as caught:
        model = fit(data, *solver)
    assert model.report.warnings == tuple(str(x.message) for x in caught)
    return " ".join(model.report.warnings)


def concrete(base):
    found = {x for child in base.__subclasses__() for x in concrete(child)}
    return found if inspect.isabstract(base) else {base, *found}


def test_no_kind_is_left_out():
    """NARX chooses its own terms, so it is among the calls and not among the structures."""
    structures = [*STRUCTURES.values(), sysid.NARX()]
    assert {type(kind_of(x, record())) for x in structures} == concrete(Kind)


# The record


@every_call
def test_units_change_nothing(fit):
    y, u = signals()
    plain = gain_of(quietly(fit, sysid.Data(y=y, u=u)))
    scaled = gain_of(quietly(fit, sysid.Data(y=1e4 * y + 3e5, u=u / 100 + 7)), at=7)
    assert plain.value == pytest.approx(GAIN, rel=0.03)
    assert np.divide(scaled, 1e6) == pytest.approx(plain, rel=0.01)


@every_call
def test_bad_samples_are_set_aside(fit):
    y, u = signals()
    y[[100, 333]] = -9999, 15
    model = quietly(fit, sysid.Data(y=y, u=u))
    assert model.report.set_aside == {"y": [100, 333]}
    assert "set_aside" in model.report.warnings[0]
    assert gain_of(model).value == pytest.approx(GAIN, rel=0.03)


@every_call
def test_gaps_are_allowed_for(fit):
    y, u = signals()
    y[rng(1).random(len(y)) < 0.3] = np.nan
    model = quietly(fit, sysid.Data(y=y, u=u))
    assert gain_of(model).value == pytest.approx(GAIN, rel=0.03)
    assert model.noise_variance == pytest.approx(0.03**2, rel=0.25)


@every_call
def test_experiments_that_rest_at_different_levels_draw_a_warning(fit):
    step = 1.0 * (np.arange(200) >= 40)
    tests = [
        sysid.Data(y=level + lag(size * step) + rng(size).normal(0, 0.02, 200), u=size * step)
        for level, size in ((50, 1), (53, 2), (48, -1))
    ]
    assert "different levels" in said(fit, tests)


@every_call
def test_a_rest_that_is_only_assumed_draws_a_warning(fit):
    u = 1.0 * (np.arange(200) >= 1)
    words = said(fit, sysid.Data(y=lag(u) + rng().normal(0, 0.05, 200), u=u))
    assert ("only one large move" if fit == CALLS["NARX"] else "assumed to be at rest") in words


@every_call
def test_the_interval_from_a_step_test_allows_for_drift(fit):
    """Without the allowance, the median error is two to three standard errors."""
    u = 1.0 * (np.arange(200) >= 40)
    ratios = []
    for seed in range(8):
        walk, white = rng(seed).normal(0, [[0.006], [0.04]], (2, 200))
        model = quietly(fit, sysid.Data(y=lag(u) + walk.cumsum() + white, u=u))
        value, error = gain_of(model, at=0.5)
        ratios.append((value - GAIN) / error)
    assert np.median(np.abs(ratios)) < 1.5


# The experiment


@every_call
def test_an_input_that_copies_another_draws_a_warning(fit):
    y, u = signals()
    words = said(fit, sysid.Data(y=y, u=[u, 2 * u]))
    assert "cannot be told apart" in words or "do not determine gain" in words


@every_call
def test_a_loop_without_a_setpoint_draws_a_warning(fit):
    noise = lfilter([1], [1, -0.7], rng().standard_normal(1000))
    controller = [-1.5, 1.2], [1, -0.95]
    loop = np.convolve([1, -0.9], controller[1]) - np.convolve([0, 0.2], controller[0])
    y = lfilter(np.convolve([1, -0.9], controller[1]), loop, noise)
    assert "from the outputs alone" in said(fit, sysid.Data(y=y, u=lfilter(*controller, y)))


# The structure


@every_structure
def test_too_small_a_structure_draws_a_warning(structure):
    u, e = rng().standard_normal((2, 600))
    data = sysid.Data(y=lfilter([0, 1], [1, -1.6, 0.9], u) + 0.05 * e, u=u)
    assert "high-order" in said(structure.fit, data)


@every_structure
@pytest.mark.parametrize("direct", [0.02, 0.3])
def test_missed_feedthrough_draws_a_warning(structure, direct):
    u, e = rng().standard_normal((2, 2000))
    assert "feedthrough" in said(structure.fit, sysid.Data(y=lag(u) + direct * u + 0.1 * e, u=u))


# The solver


@every_structure
def test_an_unfinished_descent_draws_a_warning(structure):
    y, u = signals()
    other = sysid.Data(y=lfilter([0, -1], [1, -0.2], u) + y / 10, u=u, dt=0.5)
    solver = sysid.PEM(start=quietly(structure.fit, other), max_iter=1)
    assert "did not converge" in said(structure.fit, record(), solver)


@every_structure
def test_an_arx_order_that_the_record_cannot_support_is_refused(structure):
    with pytest.raises(sysid.DataError, match="arx_order=5000"):
        structure.fit(record(), sysid.WNSF(arx_order=5000))


@every_structure
def test_the_solvers_options_are_honoured(structure):
    y, u = signals()
    y[100] = 1
    solver = sysid.WNSF(initial="zero", outliers="keep")
    report = quietly(structure.fit, sysid.Data(y=y, u=u), solver).report
    assert (report.initial, report.set_aside) == ("zero", {})


@every_structure
def test_least_squares_alone_comes_close(structure):
    model = quietly(structure.fit, record(), sysid.WNSF(refine=False))
    assert (model.report.method, model.report.starts) == ("WNSF", 0)
    assert gain_of(model).value == pytest.approx(GAIN, rel=0.1)


@every_structure
@pytest.mark.parametrize("other", STRUCTURES.values(), ids=STRUCTURES)
def test_any_model_can_start_any_other(structure, other):
    model = quietly(structure.fit, record(), sysid.PEM(start=fitted(other)))
    assert model.loss == pytest.approx(fitted(structure).loss, rel=0.01)
    assert gain_of(model).value == pytest.approx(GAIN, rel=0.03)


@pytest.mark.parametrize(
    "structure", [sysid.OE(2, 2, 2), sysid.Continuous(2, dead_time=True)], ids=repr
)
def test_a_start_may_have_a_noise_model_that_the_structure_cannot_hold(structure):
    data = curved.PLANTS["saturation"].record(rng(), 800)
    model = quietly(structure.fit, data, sysid.PEM(start=sysid.SS(2, 2).fit(data)))
    assert model.loss == pytest.approx(quietly(structure.fit, data).loss, rel=0.01)


@every_structure
def test_the_values_of_the_parameters_can_be_the_start(structure):
    model = quietly(structure.fit, record(), sysid.PEM(start=fitted(structure).params))
    assert model.loss == pytest.approx(fitted(structure).loss, rel=0.001)
    for start in (np.ones(17), None, structure, fitted(STRUCTURES["OE"]).G):
        with pytest.raises(sysid.StructureError, match="finite value for each"):
            structure.fit(record(), sysid.PEM(start=start))


@every_structure
def test_a_refit_keeps_what_the_data_chose(structure):
    """The second record has white noise, so it would choose no noise model of its own."""
    y, u = signals(1)
    coloured = y + lfilter([0.02], [1, -1.5, 0.8], rng(2).standard_normal(len(y)))
    model = quietly(structure.fit, sysid.Data(y=coloured, u=u, dt=0.5))
    refit = quietly(structure.fit, record(), sysid.PEM(start=model))
    own, other = (linear_part(x) for x in (model, refit))
    assert (len(other.C), len(other.D)) == (len(own.C), len(own.D))


# The result


@every_structure
def test_the_criteria_follow_from_the_loss(structure):
    model, samples = fitted(structure), len(record())
    assert model.loss == pytest.approx(np.mean(model.residuals(record()) ** 2), rel=0.05)
    deviance = samples * (np.log(2 * np.pi * model.loss) + 1)
    parameters = (model.aic - deviance) / 2
    assert parameters == pytest.approx(round(parameters))
    assert model.bic == pytest.approx(deviance + parameters * np.log(samples))


@every_structure
def test_a_forecast_holds_what_follows(structure):
    data = record(3)
    mean, lower, upper = quietly(fitted(structure).forecast, data[:400], 200, data.u[400:])
    assert mean == pytest.approx(50 + lag(data.u)[400:], abs=0.03)
    assert 0.88 < np.mean((lower < data.y[400:]) & (data.y[400:] < upper)) < 0.99


@every_structure
def test_a_saved_model_is_the_same_model(structure, tmp_path):
    model = fitted(structure)
    sysid.save(model, tmp_path / "model.json")
    assert sysid.load(tmp_path / "model.json").summary() == model.summary()
