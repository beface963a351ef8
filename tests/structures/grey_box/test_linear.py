"""Linear grey boxes, on records and on frequency responses."""

import re
from functools import cache

import control
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lsim

import sysid
from plants import equations
from plants.equations import drive_matrices, motor_matrices
from sysid.data.experiments import Experiment
from sysid.structures.grey_box.linear import LinearEquations
from sysid.structures.grey_box.linear_objective import LinearLikelihood
from sysid.structures.grey_box.noise import Disturbances, Noise
from sysid.structures.grey_box.parameters import Parameters
from tests.cases import quietly, rng


def errors(model, true):
    """The estimates' distances from the truth, in standard errors."""
    return np.abs(model.params - list(true.values())) / model.std_err


@cache
def motor():
    case = equations.motor(rng(1), 800)
    return case, case.structure(case.guesses(rng())).fit(case.data)


def like(data, **changes):
    return sysid.Data(**{"y": data.y, "u": data.u, "dt": data.dt} | changes)


def room(R, C):
    """From the heating and the outdoor temperature to the room's."""
    return -1 / (R * C), [1 / C, 1 / (R * C)], 1, 0


# Accuracy


@pytest.mark.parametrize("make", equations.LINEAR.values(), ids=equations.LINEAR)
def test_guesses_that_are_a_hundred_times_off_lead_to_the_truth(make):
    case = make(rng(1000))
    model = quietly(case.structure(case.guesses(rng(1001))).fit, case.data)
    assert model.param_names == list(case.true)
    assert errors(model, case.true).max() < 3.5
    assert np.median(model.std_err / model.params) < 0.1


def test_intervals_cover_under_feedback_with_an_unstable_plant():
    cases = [equations.levitator(rng(seed), 1000) for seed in range(1000, 1012)]
    ratios = np.array([errors(quietly(x.structure().fit, x.data), x.true) for x in cases])
    assert 0.7 < np.sqrt(np.mean(ratios**2)) < 1.35


def test_a_record_without_noise_gives_the_parameters_exactly():
    u = np.array([equations.levels(rng(), 300, 10), np.full(300, 8.0)])
    y = control.forced_response(control.ss(*room(2, 30)).sample(5), inputs=u, X0=20).outputs
    model = sysid.GreyBox(room, {"R": 100, "C": 1}).fit(sysid.Data(y=y, u=u, dt=5))
    assert model.params == pytest.approx([2, 30], rel=1e-6)


def test_slow_modes_in_a_fast_log_lose_no_digits():
    """The polynomials of this plant, with five poles near 1, would keep none."""

    def chain(first, ratio):
        rates = first * ratio ** np.arange(5)
        return np.diag(rates[1:], -1) - np.diag(rates), np.eye(5)[0] * first, np.eye(5)[4], 0

    u = equations.levels(rng(), 6000, 600)
    y = control.forced_response(control.ss(*chain(1e-3, 1.6)).sample(1), inputs=u).outputs
    data = sysid.Data(y=y + rng(1).normal(0, 1e-3, 6000), u=u)
    model = quietly(sysid.GreyBox(chain, {"first": 1e-2, "ratio": 3}).fit, data)
    assert model.params == pytest.approx([1e-3, 1.6], rel=0.01)


@pytest.mark.parametrize(("interpolated", "words"), [(True, "straight lines"), (False, "held")])
def test_the_better_hold_is_taken(interpolated, words):
    u = rng().standard_normal((400, 2))
    A, B, C, D = map(np.atleast_2d, room(2, 3))
    y = lsim((A, B, C, D * B), u, 4.0 * np.arange(400), interp=interpolated)[1]
    data = sysid.Data(y=y + rng(1).normal(0, 0.01, 400), u=u.T, dt=4)
    model = sysid.GreyBox(room, {"R": 1, "C": 1}).fit(data)
    assert model.params == pytest.approx([2, 3], rel=0.01)
    assert words in model.summary()
    assert model.simulate(data) == pytest.approx(y, abs=0.02)


def test_a_free_response_needs_no_input():
    def mode(w, damping):
        return [[0, 1], [-(w**2), -2 * damping * w]], [], [1, 0], 0

    t = np.arange(600) / 100
    y = np.exp(-t / 2) * np.cos(np.sqrt(99.75) * t) + rng().normal(0, 0.02, 600)
    model = sysid.GreyBox(mode, {"w": 200, "damping": 1e-3}).fit(sysid.Data(y=y, dt=0.01))
    assert model.params == pytest.approx([10, 0.05], rel=0.03)


def test_the_measured_test_box_has_its_published_parameters_and_errors(records):
    def box(Ro, Ri, Cw, Ci):
        A = np.array([[-1 / Ro - 1 / Ri, 1 / Ri], [1 / Ri, -1 / Ri]]) / [[Cw], [Ci]]
        return A, np.diag([1 / (Ro * Cw), 1 / Ci]), [0, 1], 0

    rows = np.loadtxt(records / "armadillo.csv", delimiter=",", skiprows=1)[:-1]
    data = sysid.Data(y=rows[:, 4], u=rows[:, 1:3].T, dt=1 / 48)
    model = sysid.GreyBox(box, {"Ro": 1, "Ri": 1e-4, "Cw": 10, "Ci": 1000}).fit(data)
    published = np.array([[0.017593, 0.001984, 169.6, 18.946], [9.27e-4, 7.5e-5, 7.66, 0.772]])
    assert (np.abs(model.params - published[0]) < published[1] / 4).all()
    assert model.std_err == pytest.approx(published[1], rel=0.15)


# The likelihood


def objective_with_gaps():
    generator = rng()
    u, y = generator.standard_normal((1, 40)), generator.standard_normal((2, 40))
    y[generator.random(y.shape) < 0.3] = np.nan
    guesses = {"R": 1, "L": 2, "K": 0.5, "J": 1, "b": 0.3}
    parameters = Parameters.of(guesses, {})
    z = parameters.coordinates(parameters.guess)
    objective = LinearLikelihood(
        parameters=parameters,
        experiments=[Experiment.of(y, u)],
        y_sizes=np.ones(2),
        dt=0.5,
        hold="zero",
        initial="zero",
        noise=Noise(Disturbances.NONE, 2, 2),
        noise_box=(),
        equations=LinearEquations.checked(motor_matrices, guesses, 2, 1),
        is_rough=False,
    )
    return objective.started(Disturbances.COLOURED, z)


def test_the_loss_through_gaps_is_the_gaussian_density():
    objective, found = objective_with_gaps()
    (part,), (A, C, Q, R), K = objective.experiments, found.filter.form, found.filter.steady.K[0]
    closed = A - K @ C
    P = control.dlyap(closed, Q + K * R @ K.T)  # of the first state, in a filter that has settled
    powers = [np.linalg.matrix_power(A, k) for k in range(40)]
    seen = np.array([C @ x for x in powers] + [0 * C])
    lags = toeplitz(np.r_[-1, np.arange(39)], np.full(40, -1))
    of_noise = seen[lags].swapaxes(1, 2).reshape(80, -1)
    covariance = of_noise @ np.kron(np.eye(40), Q) @ of_noise.T + np.diag(np.tile(R, 40))
    covariance += np.vstack(seen[:40]) @ P @ np.vstack(seen[:40]).T
    plant = control.ss(*motor_matrices(*objective.parameters.guess)).sample(0.5)
    known = part.mask.T.ravel()
    left = (part.y - control.forced_response(plant, inputs=part.u).outputs).T.ravel()[known]
    own = covariance[np.ix_(known, known)]
    expected = left @ np.linalg.solve(own, left) * np.linalg.det(own) ** (1 / len(left)) / len(left)
    assert found.loss == pytest.approx(expected, rel=1e-6)


def test_the_regression_holds_the_gradient_of_the_loss():
    objective, found = objective_with_gaps()
    found = objective.errors(found.theta - 0.1)  # off the limits of the time constants
    factor = objective.regression(found)
    steps = 1e-5 * np.eye(len(found.theta))
    after, before = ([objective.errors(found.theta + x).loss for x in s] for s in (steps, -steps))
    gradient = -2 * factor[:, -1] @ factor[:, :-1] / objective.values
    assert gradient == pytest.approx(np.subtract(after, before) / 2e-5, abs=1e-6)


# The pipeline


def test_gaps_spikes_and_several_experiments():
    cases = [equations.motor(rng(seed), 600) for seed in (1, 2)]
    y = cases[0].data.y.copy()
    y[1, 100:130], y[0, 400] = np.nan, 900
    records = [like(cases[0].data, y=y), cases[1].data[217:]]
    with pytest.warns(sysid.DataWarning, match="set aside"):
        model = cases[0].structure().fit(records)
    assert model.report.set_aside == [{"y1": [400]}, {}]
    assert errors(model, cases[0].true).max() < 3


def test_a_reference_removes_the_bias_of_a_noisy_input():
    case = equations.motor(rng(3))
    noisy = case.data.u + rng(4).normal(0, 2, 2000)
    direct = quietly(case.structure().fit, like(case.data, u=noisy))
    model = quietly(case.structure().fit, like(case.data, u=noisy, reference=case.data.u))
    assert model.report.method == "Two-stage"
    assert errors(model, case.true).max() < 3.5 < 10 < errors(direct, case.true).max()


def test_an_offset_is_fitted_only_on_request():
    case, _ = motor()
    data = like(case.data, y=case.data.y + np.array([[50], [1000]]))
    model = case.structure(offset=True).fit(data)
    assert model.offset == pytest.approx([50, 1000], abs=1)
    assert "offset=False" in " ".join(quietly(case.structure().fit, data).report.warnings)


def test_a_constant_that_the_noise_model_takes_up_draws_a_warning():
    def spring(m, c, k):
        return control.tf(1, [m, c, k])

    u = equations.levels(rng(), 2000, 10)
    y = control.forced_response(spring(2, 3, 200).sample(0.01), inputs=u).outputs
    data = sysid.Data(y=y + rng(1).normal(0.01, 2e-4, 2000), u=u, dt=0.01)
    model = quietly(sysid.GreyBox(spring, {"m": 1, "c": 1, "k": 100}).fit, data)
    assert re.search(r"'y' lies about 0\.0(1|09)\d* from", " ".join(model.report.warnings))


def test_equations_that_lack_a_mode_draw_a_warning():
    rigid = sysid.GreyBox(lambda J, b: (-b / J, 1 / J, 1, 0), {"J": 1, "b": 1})
    model = quietly(rigid.fit, equations.drive(rng(), 800).data)
    assert "may lack a mode" in " ".join(model.report.warnings)


# What is left open


def test_products_are_named_where_their_factors_are_undetermined():
    def shaft(K, J, b):
        return -b / J, K / J, 1, 0

    u = equations.levels(rng(), 500, 10)
    y = control.forced_response(control.ss(*shaft(3, 2, 0.5)).sample(1), inputs=u).outputs
    data = sysid.Data(y=y + rng(1).normal(0, 0.02, 500), u=u)
    pattern = (
        r"not determine K, J and b\. It does determine K/J = 1\.(49|5).* and K/b = (5\.9|6\.0)"
    )
    with pytest.warns(sysid.IdentifiabilityWarning, match=pattern):
        model = sysid.GreyBox(shaft, {"K": 1, "J": 1, "b": 1}).fit(data)
    assert (model.std_err > model.params).all()
    assert model.static_gain.value == pytest.approx(6, abs=3 * model.static_gain.std_err)
    assert model.static_gain.std_err < 0.05
    known = sysid.GreyBox(shaft, {"K": 1, "J": 1, "b": 1}, constraints=[sysid.Fixed(K=3)]).fit(data)
    assert known.params == pytest.approx([3, 2, 0.5], rel=0.01)
    assert (known.params[0], known.std_err[0]) == (3, 0)


def test_the_equations_are_called_only_within_the_bounds():
    case, seen = motor()[0], []

    def watched(R, **others):
        seen.append(R)
        return motor_matrices(R, **others)

    bounds = [sysid.Bounds(R=(0.2, 1.15))]
    model = quietly(sysid.GreyBox(watched, case.true | {"R": 1}, constraints=bounds).fit, case.data)
    model.summary()
    assert model.params[0] == max(seen) == 1.15
    assert min(seen) >= 0.2
    assert "R ends on its bound of 1.15" in model.report.warnings[0]


@pytest.mark.parametrize(
    ("bounds", "words"), [((0, None), "its bound of 0. Either"), (None, r"Bounds(b=(None, None))")]
)
def test_a_parameter_that_would_be_negative_ends_at_zero(bounds, words):
    case, _ = motor()

    def shifted(b, **others):
        return motor_matrices(b=b + 2e-4, **others)

    def fit(limits):
        constraints = [sysid.Bounds(b=limits)] if limits else []
        return quietly(sysid.GreyBox(shifted, case.true, constraints=constraints).fit, case.data)

    model = fit(bounds)
    assert 0 <= model.params[-1] < 1e-9
    assert words in model.report.warnings[0]
    assert fit((None, None)).params[-1] == pytest.approx(-1e-4, rel=0.4)


# The model


def test_the_model_is_the_users_system_at_its_parameters():
    case, model = motor()
    own = control.ss(*motor_matrices(*model.params))
    for found, expected in zip(
        control.ssdata(model.to_ss()), control.ssdata(own.sample(model.dt)), strict=True
    ):
        assert found == pytest.approx(expected)
    assert model.to_continuous()[0](300j) == pytest.approx(own(300j))
    assert np.sort(model.modes().frequency) == pytest.approx(np.sort(np.abs(own.poles())))
    assert model.summary().split("\n\n")[1].splitlines()[1].startswith("R ")
    assert sysid.compare(case.data, model).fit.min() > 90
    assert sysid.check_residuals(model, case.data, level=0.99).white


def test_the_uncertainty_of_a_gain_follows_from_that_of_the_parameters():
    _, model = motor()
    R, _, K, _, b = model.params
    slopes = np.array([-K * b, 0, R * b - K**2, 0, -K * R]) / (R * b + K**2) ** 2
    assert model.static_gain.value[1, 0] == pytest.approx(K / (R * b + K**2))
    assert model.static_gain.std_err[1, 0] == pytest.approx(np.sqrt(slopes @ model.cov @ slopes))
    gains = [x.dcgain()[1, 0] for x in model.sample(100, 0, state_space=True)]
    assert np.std(gains) == pytest.approx(model.static_gain.std_err[1, 0], rel=0.25)


def test_a_double_integrator_has_an_infinite_gain_and_simulates():
    def mass(m):
        return control.tf(1, [m, 0, 0])

    u = equations.levels(rng(), 500, 10)
    y = control.forced_response(mass(4).sample(0.1), inputs=u).outputs
    data = sysid.Data(y=y + rng(1).normal(0, 0.01, 500), u=u, dt=0.1)
    model = sysid.GreyBox(mass, {"m": 300}).fit(data)
    assert model.params == pytest.approx([4], rel=0.002)
    assert model.static_gain.value == np.inf
    assert model.simulate(data) == pytest.approx(y, abs=0.02)


# Frequency responses


def response(seed, size=0.03):
    true = equations.drive(rng(), 10).true
    omega = np.geomspace(1, 3000, 200)
    scatter = [1, 1j] @ rng(seed).normal(0, size, (2, 200))
    measured = control.ss(*drive_matrices(**true))(1j * omega) * (1 + scatter)
    return equations.Case(drive_matrices, true, sysid.FrequencyData(response=measured, omega=omega))


def test_a_response_gives_the_parameters_with_honest_errors():
    cases = [response(seed) for seed in range(6)]
    models = [x.structure(x.guesses(rng(k))).fit(x.data) for k, x in enumerate(cases)]
    ratios = [errors(x, cases[0].true) for x in models]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4
    assert models[0].dt == 0
    assert sysid.compare(equations.drive(rng(), 500).data, models[0]).fit > 90


def test_a_response_names_what_it_leaves_open():
    case = response(0)
    scaled = sysid.GreyBox(
        lambda J, n, **x: drive_matrices(J2=J * n, **x),
        {"J": 1, "n": 0.1, "J1": 0.01, "k": 1, "c": 1, "b": 1},
    )
    with pytest.warns(
        sysid.IdentifiabilityWarning, match=r"J and n\. It does determine J·n = 0\.00(59|60)"
    ):
        scaled.fit(case.data)
