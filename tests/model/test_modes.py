import control
import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from tests.cases import ALL, WITH_INPUT, fitted, quietly, rng


@pytest.mark.parametrize("name", [*WITH_INPUT, "coupled", "two by two"])
def test_the_static_gain_and_its_error(name):
    model = fitted(name)[0]
    np.testing.assert_allclose(model.static_gain.value, model.to_ss().dcgain())
    drawn = [x.dcgain() for x in model.sample(300, 0, state_space=True)]
    np.testing.assert_allclose(model.static_gain.std_err, np.std(drawn, axis=0), rtol=0.2)


def test_an_integrator_has_an_infinite_gain_and_time_constant():
    u, e = rng().standard_normal((2, 500))
    data = sysid.Data(y=lfilter([0, -1], [1, -1], u) + e, u=u)
    model = quietly(sysid.OE(1, 1, constraints=[sysid.Integrator()]).fit, data)
    assert (model.static_gain.value, model.modes().time_constant[0]) == (-np.inf, np.inf)


def test_modes_are_python_controls_and_their_errors_those_of_samples():
    model = fitted("BJ")[0]

    def mode(system):
        (frequency, _), (damping, _), _ = control.damp(system, doprint=False)
        return 1 / (frequency * damping), frequency, damping

    (row,) = model.modes().to_numpy()
    np.testing.assert_allclose(row[:3], mode(model.G))
    np.testing.assert_allclose(
        row[3:], np.std([*map(mode, model.sample(400, 0))], axis=0), rtol=0.15
    )


@pytest.mark.parametrize("name", ALL)
def test_the_kalman_gain_fits_the_states(name):
    model = fitted(name)[0]
    assert model.kalman_gain.shape == (model.to_ss().nstates, len(model.output_names))


@pytest.mark.parametrize("name", ["ARMAX", "OE", "coupled", "ARMA"])
def test_the_kalman_gain_gives_the_noise_model(name):
    model = fitted(name)[0]
    A, _, C, _ = control.ssdata(model.to_ss())
    noise = control.ss(A, model.kalman_gain, C, np.eye(len(C)), model.dt)
    np.testing.assert_allclose(noise(np.exp(0.4j)), model.H(np.exp(0.4j)))
