"""Every public member of `Model`, on every linear structure, with one channel and with several.

All structures describe the same plant: a lag for each output, behind one sample of dead time.
"""

import pickle
from dataclasses import FrozenInstanceError
from functools import cache
from typing import NamedTuple

import control
import numpy as np
import pytest
from scipy.signal import freqz, lfilter
from scipy.stats import norm

import sysid
from tests.cases import rng

DT, SAMPLES, NOISE = 0.5, 1500, 0.02
GAINS, POLES, LEVELS = np.array([[2, -1], [0.5, 3]]), np.array([0.8, 0.5]), np.array([300, -20])
OMEGA = np.array([0.1, 0.7, 3.0])

# Each structure, with the noise that it holds: numerator and denominator, given the plant's pole.
STRUCTURES = {
    "BJ": (sysid.BJ(1, 1, 1, 1, nk=2), lambda pole: ([1, 0.4], [1, -0.6])),
    "OE": (sysid.OE(1, 1, nk=2), lambda pole: ([1], [1])),
    "SemiParametric": (sysid.SemiParametric(1, 1, nk=2), lambda pole: ([1], [1, -0.6])),
    "ARMAX": (sysid.ARMAX(1, 1, 1, nk=2), lambda pole: ([1, 0.4], [1, -pole])),
    "ARX": (sysid.ARX(1, 1, nk=2), lambda pole: ([1], [1, -pole])),
    "SS": (sysid.SS(nk=2), lambda pole: ([1, 0.4], [1, -pole])),
    "Continuous": (sysid.Continuous(1, dead_time=True), lambda pole: ([1], [1, -0.6])),
    "ARMA": (sysid.ARMA(1, 1), lambda pole: ([1, 0.4], [1, -pole])),
    "SS series": (sysid.SS(), lambda pole: ([1, 0.4], [1, -pole])),
}
SERIES = ("ARMA", "SS series")
COVERED = set()


class Case(NamedTuple):
    name: str
    size: int  # the number of outputs, and of inputs if there are any
    model: sysid.Model
    data: sysid.Data
    innovations: np.ndarray
    clean: np.ndarray  # the outputs without noise

    @property
    def gains(self):
        return GAINS[: self.size, : self.size]

    @property
    def poles(self):
        return POLES[: self.size]

    def plant_at(self, z):
        """``(outputs, inputs, len(z))``."""
        poles = self.poles[:, None, None]
        return self.gains[..., None] * (1 - poles) / (z * (z - poles))


@cache
def case_of(name, size):
    structure, noise = STRUCTURES[name]
    u = 40 + rng().standard_normal((size, SAMPLES))
    e = rng(1).normal(0, NOISE, (size, SAMPLES))
    driven = GAINS[:size, :size] @ u * (name not in SERIES)
    lagged = [
        lfilter([0, 0, 1 - pole], [1, -pole], x - x[0]) + x[0]
        for pole, x in zip(POLES, driven, strict=False)
    ]
    clean = LEVELS[:size, None] + np.array(lagged)
    data = sysid.Data(
        y=clean + [lfilter(*noise(pole), x) for pole, x in zip(POLES, e, strict=False)],
        u=None if name in SERIES else u,
        dt=DT,
        output_names=["top", "bottom"][:size],
        input_names=None if name in SERIES else ["reflux", "steam"][:size],
    )
    return Case(name, size, structure.fit(data), data, e, clean)


def covers(*members, on=tuple(STRUCTURES)):
    """Run a test on these structures, and note which members it checks."""
    COVERED.update(members)
    keys = [(name, size) for name in on for size in (1, 2)]
    ids = [f"{name}, {size}" for name, size in keys]
    return pytest.mark.parametrize("case", keys, ids=ids, indirect=True)


PLANTS = tuple(name for name in STRUCTURES if name not in SERIES)


@pytest.fixture
def case(request):
    return case_of(*request.param)


def response(system, z):
    return system(z, squeeze=False)


def circle(omega=OMEGA):
    return np.exp(1j * omega * DT)


def polynomial_at(polynomial, z):
    """``(len(z), rows, columns)``."""
    rows = [[polynomial]] if isinstance(polynomial, np.ndarray) else polynomial
    return np.array([[np.polyval(P[::-1], 1 / z) for P in row] for row in rows]).transpose(2, 0, 1)


def as_square(values, size):
    """A polynomial for each output, or one for all, is a diagonal matrix."""
    return values if values.shape[1:] == (size, size) else values * np.eye(size)


@covers("structure", "dt", "output_names", "input_names", "report", "summary")
def test_it_says_what_it_is(case):
    model, data = case.model, case.data
    assert type(model.structure) is type(STRUCTURES[case.name][0])
    assert (model.dt, model.output_names) == (DT, data.output_names)
    assert model.input_names == data.input_names
    assert (model.report.converged, model.report.warnings) == (True, ())
    assert SAMPLES - 10 < model.report.samples <= SAMPLES
    assert model.summary() == str(model)
    for name in data.output_names + data.input_names:
        assert name in model.summary()
        assert name in model._repr_html_()


@covers("G", "to_ss", on=PLANTS)
def test_the_plant_is_the_true_one(case):
    G, realised = case.model.G, case.model.to_ss()
    np.testing.assert_allclose(response(G, circle()), case.plant_at(circle()), atol=0.06)
    np.testing.assert_allclose(response(realised, circle()), response(G, circle()), atol=1e-8)
    for system in (G, realised):
        assert system.dt == DT
        assert tuple(system.input_labels) == case.data.input_names
        assert tuple(system.output_labels) == case.data.output_names


@covers("H", "noise_variance")
def test_the_noise_is_the_true_one(case):
    filters = [STRUCTURES[case.name][1](pole) for pole in case.poles]
    diagonal = [freqz(*x, OMEGA * DT)[1] for x in filters]
    H = response(case.model.H, circle())
    true = np.eye(case.size)[..., None] * diagonal
    np.testing.assert_allclose(H, true, atol=0.15 * np.abs(true).max())
    realised = response(case.model.to_ss(noise=True), circle())
    np.testing.assert_allclose(realised[:, -case.size :], H, atol=1e-8)
    variance = np.atleast_2d(case.model.noise_variance)
    np.testing.assert_allclose(variance / NOISE**2, np.eye(case.size), atol=0.1)


@covers("A", "B", "C", "D", "F")
def test_the_polynomials_give_the_same_systems(case):
    model, z = case.model, circle()
    A, B, C, D, F = (polynomial_at(getattr(model, letter), z) for letter in "ABCDF")
    A, C, D = (as_square(x, case.size) for x in (A, C, D))
    H = np.linalg.solve(D @ A, C).transpose(1, 2, 0)
    np.testing.assert_allclose(H, response(model.H, z), atol=1e-8)
    if model.input_names:
        G = np.linalg.solve(A, B / F).transpose(1, 2, 0)
        np.testing.assert_allclose(G, response(model.G, z), atol=1e-8)


@covers("kalman_gain")
def test_the_kalman_gain_goes_with_the_matrices(case):
    plant, K = case.model.to_ss(), case.model.kalman_gain
    assert K.shape == (plant.nstates, case.size)
    assert np.abs(np.linalg.eigvals(plant.A - K @ plant.C)).max() < 1
    if case.name in ("BJ", "OE", "SemiParametric", "Continuous"):
        assert not K.any()  # their noise never reaches the plant's states
    else:
        noise = control.ss(plant.A, K, plant.C, np.eye(case.size), DT)
        expected = response(case.model.H, circle())
        np.testing.assert_allclose(response(noise, circle()), expected, atol=1e-8)


@covers("to_continuous", on=PLANTS)
def test_the_continuous_plant_is_the_true_one(case):
    G, dead_time = case.model.to_continuous()
    s, lags = 1j * OMEGA, -DT / np.log(case.poles)
    true = case.gains[..., None] / (1 + lags[:, None, None] * s)
    assert G.isctime(strict=True)
    np.testing.assert_allclose(response(G, s), true, atol=0.06)
    np.testing.assert_allclose(dead_time, np.full(case.gains.shape, DT).squeeze(), atol=0.05)


@covers("static_gain", on=PLANTS)
def test_the_static_gain_is_within_its_error(case):
    value, std_err = case.model.static_gain
    assert np.shape(value) == np.shape(std_err) == case.gains.squeeze().shape
    assert np.all(np.abs(value - case.gains) < 4 * std_err)
    assert np.all(np.asarray(std_err) < 0.05)
    np.testing.assert_allclose(value, case.model.to_ss().dcgain(), atol=1e-8)


@covers("modes")
def test_the_modes_are_within_their_errors(case):
    modes = case.model.modes()
    apart = np.abs(modes["time_constant"].to_numpy() + DT / np.log(case.poles)[:, None])
    assert np.all(apart.min(axis=0) < 4 * modes["time_constant_std_err"])
    assert np.all(apart.min(axis=1) < 0.3)
    np.testing.assert_allclose(modes["frequency"] * modes["time_constant"] * modes["damping"], 1)


@covers("zeros", on=PLANTS)
def test_any_zeros_lie_next_to_a_pole_or_far_above_them(case):
    zeros = case.model.zeros()
    assert list(zeros) == list(case.model.modes())
    apart = np.abs(zeros["frequency"].to_numpy() + np.log(case.poles)[:, None] / DT).min(axis=0)
    assert np.all((apart < 0.2) | (zeros["frequency"] > 2 / DT))


@covers("directions", on=PLANTS)
def test_the_directions_are_those_of_the_plant(case):
    for omega in 0, 0.7:
        found = case.model.directions(omega)
        G = response(case.model.G, circle(np.array([omega])))[..., 0]
        np.testing.assert_allclose(found.singular_values.value, np.linalg.svd(G)[1], 1e-6)
        np.testing.assert_allclose(found.rga.value, G * np.linalg.inv(G).T, 1e-6)
        assert np.all(found.singular_values.upper > found.singular_values.lower)


@covers("params", "param_names", "cov", "std_err", "conf_int")
def test_the_parameters_and_their_errors_agree(case):
    model = case.model
    assert len(set(model.param_names)) == len(model.params) == len(model.cov)
    assert np.linalg.eigvalsh(model.cov).min() > -1e-12
    np.testing.assert_allclose(model.std_err**2, model.cov.diagonal())
    margins = np.outer(model.std_err, norm.interval(0.9))
    np.testing.assert_allclose(model.conf_int(0.9), model.params[:, None] + margins)


@covers("offset", "drift")
def test_the_level_at_the_operating_point_is_the_true_one(case):
    model, inputs = case.model, np.full(case.size, 40)
    gains = np.atleast_2d(model.static_gain.value) if model.input_names else 0 * case.gains
    true = LEVELS[: case.size] + case.gains @ inputs * (case.name in PLANTS)
    np.testing.assert_allclose(model.offset + gains @ inputs, true, atol=0.02)
    assert np.shape(model.offset) == np.shape(model.drift) == LEVELS[: case.size].squeeze().shape
    assert not np.any(model.drift)


@covers("loss", "aic", "bic", "residuals", "predict")
def test_the_residuals_are_the_innovations(case):
    model, data = case.model, case.data
    residuals = np.atleast_2d(model.residuals(data))
    assert np.std(residuals - case.innovations) < 0.2 * NOISE
    np.testing.assert_allclose(model.predict(data) + model.residuals(data), data.y)
    volume = np.linalg.det(residuals @ residuals.T / SAMPLES) ** (1 / case.size)
    assert model.loss == pytest.approx(volume, rel=0.01)
    deviance = SAMPLES * case.size * (np.log(2 * np.pi * model.loss) + 1)
    free = (model.aic - deviance) / 2
    assert free == pytest.approx(round(free), abs=1e-6)
    assert model.bic == pytest.approx(deviance + free * np.log(SAMPLES))


@covers("simulate", on=PLANTS)
def test_the_simulation_is_the_true_output(case):
    model, data = case.model, case.data
    for simulated in (model.simulate(data), model.simulate(data.u, initial="steady")):
        assert simulated.shape == data.y.shape
        assert np.std(simulated - case.clean) < 0.01 * case.clean.std(axis=1).min()
    forced = control.forced_response(model.to_ss(), inputs=data.u).outputs
    np.testing.assert_allclose(model.simulate(data.u).T, forced.T + model.offset)


@covers("forecast")
def test_a_forecast_is_the_prediction_from_the_records_end(case):
    model, data = case.model, case.data
    future = data.u[..., -5:] if model.input_names else None
    mean, lower, upper = model.forecast(data[:-5], 5, future)
    np.testing.assert_allclose(mean[..., -1], model.predict(data, 5)[..., -1], atol=1e-4)
    deviation = np.sqrt(np.atleast_2d(model.noise_variance).diagonal())
    np.testing.assert_allclose((upper - lower)[..., 0], 2 * norm.ppf(0.975) * deviation.squeeze())
    assert np.all(np.diff(upper - lower) > -1e-9)


@covers("frequency_band", "step_band", on=PLANTS)
def test_the_bands_hold_the_true_plant(case):
    true, times = case.plant_at(circle()), np.array([2, 5, 30])
    magnitude, phase = case.model.frequency_band(OMEGA, 0.9999)
    steps = case.gains[..., None] * (1 - case.poles[:, None, None] ** (times - 1))
    angle = np.mean(phase, axis=0) + np.angle(true * np.exp(-1j * np.mean(phase, axis=0)))
    bands = magnitude, phase, case.model.step_band(DT * times, 0.9999)
    for (lower, upper), value in zip(bands, (np.abs(true), angle, steps), strict=True):
        assert lower.shape == value.squeeze().shape
        assert np.all((lower < value) & (value < upper) & (upper - lower < 0.6))


@covers("frequency_band")
def test_the_noise_band_holds_the_true_spectrum(case):
    lower, upper = case.model.frequency_band(OMEGA, 0.9999, noise=True).magnitude
    filters = (STRUCTURES[case.name][1](pole) for pole in case.poles)
    true = np.reshape([NOISE * np.abs(freqz(*x, OMEGA * DT)[1]) for x in filters], lower.shape)
    assert np.all((lower < true) & (true < upper) & (upper < 3 * lower))


@covers("sample", "frequency_band")
def test_samples_scatter_as_the_band_says(case):
    model, z = case.model, circle()[1:2]
    systems = model.sample(100, rng=0)
    magnitudes = [np.abs(response(x, z))[0, 0, 0] for x in systems]
    lower, upper = (np.ravel(x)[0] for x in model.frequency_band(OMEGA[1:2], 0.6827).magnitude)
    scale = 1 if model.input_names else NOISE  # the band is then that of the noise's spectrum
    assert scale * np.std(magnitudes) == pytest.approx((upper - lower) / 2, rel=0.35)
    realised = model.sample(1, rng=0, state_space=True)[0]
    np.testing.assert_allclose(response(realised, z), response(systems[0], z), atol=1e-8)


@covers(on=SERIES)
def test_a_time_series_has_no_plant(case):
    model = case.model
    assert (model.G, model.static_gain) == (None, None)
    for call in (model.to_continuous, lambda: model.step_band([1]), lambda: model.simulate([1.0])):
        with pytest.raises(sysid.StructureError, match="time series"):
            call()


@covers()
def test_it_is_frozen_and_comes_back_whole(case, tmp_path):
    model = case.model
    with pytest.raises(FrozenInstanceError):
        model.offset = 0
    with pytest.raises(ValueError, match="read-only"):
        model.params[0] = 0
    sysid.save(model, tmp_path / "model.json")
    for copy in (sysid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert (copy.structure, copy.report) == (model.structure, model.report)
        assert copy.summary() == model.summary()
        np.testing.assert_array_equal(copy.cov, model.cov)
        np.testing.assert_array_equal(copy.predict(case.data, 2), model.predict(case.data, 2))


def test_no_member_and_no_structure_is_left_out():
    members = {name for name in dir(case_of("OE", 1).model) if not name.startswith("_")}
    assert members == COVERED
    public = (getattr(sysid, name) for name in sysid.__all__)
    classes = {x for x in public if isinstance(x, type) and issubclass(x, sysid.ModelStructure)}
    assert classes - {sysid.ModelStructure} == {type(x) for x, _ in STRUCTURES.values()}
