import control
import numpy as np
import pytest
from scipy.signal import butter, csd, freqz, lfilter, welch

import sysid
from plants import systems
from plants.systems import PAPER
from sysid import Data, FrequencyData, estimate_frf
from tests.cases import rng


def squared_errors(frf, B=PAPER.B, F=PAPER.F):
    return np.abs((frf.response - freqz(B, F, frf.omega * frf.dt)[1]) / frf.std_err) ** 2


def record(u, seed=0, noise=0.05):
    return Data(
        y=lfilter(PAPER.B, PAPER.F, u) + rng(seed).normal(7, noise, len(u)), u=u + 3, dt=0.1
    )


def test_a_point_is_the_regression_of_its_window():
    data = systems.open_loop(rng(), 400).data
    frf, k, r = estimate_frf(data), 50, np.arange(-6, 7)
    Y, U = (np.fft.rfft(x)[k + r] for x in (data.y, data.u))
    K = np.c_[U[:, None] * np.vander(r, 3, True), np.vander(r, 3)]
    solution, (squares,), *_ = np.linalg.lstsq(K, Y, rcond=None)
    variance = squares / 6 * np.linalg.inv(K.conj().T @ K)[0, 0].real
    assert frf.omega[k - 1] == pytest.approx(2 * np.pi * k / 400)
    assert (frf.response[k - 1], frf.std_err[k - 1] ** 2) == pytest.approx((solution[0], variance))


@pytest.mark.parametrize("gain", [0, 1])
def test_the_stated_errors_are_the_real_ones(gain):
    ratios = []
    for r, e in rng().standard_normal((8, 2, 4000)):
        frf = estimate_frf(PAPER.record(r, e, gain=gain), reference=r if gain else None)
        ratios.append(squared_errors(frf).mean())
    assert 0.85 < np.mean(ratios) < 1.2


def test_a_long_record_is_averaged_but_for_its_resonance():
    F, u = systems.modes(0.995 * np.exp(0.6j)), rng().standard_normal(30_000)
    y = lfilter([0, 0.1], F, u) + rng(1).normal(0, 0.05, len(u))
    frf = estimate_frf(Data(y=y, u=u))
    spacing = np.interp([0.6, 2.5], frf.omega, np.gradient(frf.omega)) * len(u) / (2 * np.pi)
    np.testing.assert_allclose(spacing, [1, 27])
    omega, cross = csd(u, y, 2 * np.pi, nperseg=8192)
    estimates = (frf.omega, frf.response), (omega, cross / welch(u, 2 * np.pi, nperseg=8192)[1])
    own, other = (
        np.abs(G - freqz([0, 0.1], F, w)[1])[abs(w - 0.6) < 0.01].mean() for w, G in estimates
    )
    assert own < other / 3


def test_a_periodic_input_gives_its_lines_alone():
    period = sysid.multisine(256, band=(0.3, 1.5))
    frf = estimate_frf(record(np.tile(period, 5)[:1200]))
    np.testing.assert_allclose(frf.omega * 0.1, 2 * np.pi * np.arange(13, 62) / 256)
    assert 0.6 < squared_errors(frf).mean() < 1.5


def test_frequencies_that_are_not_excited_are_left_out():
    frf = estimate_frf(record(lfilter(*butter(8, 0.2), rng(1).standard_normal(3000))))
    assert 0.2 * np.pi < frf.omega.max() * 0.1 < 0.45 * np.pi


@pytest.mark.parametrize("is_periodic", [False, True])
def test_several_channels_and_experiments(is_periodic):
    u = np.tile(sysid.multisine(512, band=(0.1, 2), channels=2), 5)
    u = u if is_periodic else rng().standard_normal(u.shape)
    rows = [[(PAPER.B, PAPER.F), ([0, 1], [1, -0.7])], [([0, 0, 100], [1, -0.5]), ([0], [1])]]
    y = [sum(lfilter(*G, x) for G, x in zip(row, u, strict=True)) for row in rows]
    data = Data(y=y + rng(1).normal(0, [[0.05], [5]], u.shape), u=u)
    frf = estimate_frf([data[:1024], data[1024:]])
    truth = [[freqz(*G, frf.omega)[1] for G in row] for row in rows]
    np.testing.assert_allclose(
        np.mean(np.abs((frf.response - truth) / frf.std_err) ** 2, -1), 1, atol=0.5
    )


def test_feedback_without_a_reference_warns():
    with pytest.warns(sysid.DataWarning, match="reference="):
        estimate_frf(
            systems.closed_loop(
                rng(), 2000, systems.System([0, 0.2], [1, -0.9], [1], [1, -0.5])
            ).data
        )


def test_bad_samples_and_gaps():
    data = record(rng(1).standard_normal(2000))
    y = data.y.copy()
    y[[300, 900]], y[1200:1203] = -9999, np.nan
    with pytest.warns(sysid.DataWarning, match="set aside"):
        frf = estimate_frf(Data(y=y, u=data.u, dt=0.1))
    assert np.median(frf.std_err) < 1.2 * np.median(estimate_frf(data).std_err)
    y[::5] = np.nan
    with pytest.warns(sysid.DataWarning, match="20 % of an output"):
        estimate_frf(Data(y=y, u=data.u), outliers="keep")


def test_frequency_data_is_sorted_indexed_and_converted():
    frf = FrequencyData(response=[3j, 1, 2], omega=[30, 10, 20], std_err=0.1, dt=0.1)
    assert (frf.response.tolist(), frf[frf.omega > 15].std_err.tolist()) == ([1, 2, 3j], [0.1, 0.1])
    assert isinstance(frd := frf.to_frd(), control.FrequencyResponseData)
    assert (frd.dt, frd.eval(30)) == (0.1, 3j)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: FrequencyData(response=[1, 2], omega=[1]), "shape"),
        (lambda: FrequencyData(response=[1], omega=[-1]), "from 0"),
        (lambda: FrequencyData(response=[1], omega=[4], dt=1), "Nyquist"),
        (lambda: FrequencyData(response=[np.inf], omega=[1]), "infinite"),
        (lambda: FrequencyData(response=["a"], omega=[1]), "numbers"),
        (lambda: FrequencyData(response=[1], omega=[1], std_err=[0]), "above 0"),
        (lambda: estimate_frf(Data(y=np.arange(99.0))), "needs an input"),
        (lambda: estimate_frf(record(rng().standard_normal(24))), "Too few samples"),
        (lambda: estimate_frf(record(sysid.prbs(99)), reference=np.ones(50)), "of 99 samples"),
        (lambda: estimate_frf(record(sysid.prbs(99)), reference=np.ones(99)), "constant"),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(sysid.DataError, match=match):
        call()


@pytest.mark.parametrize("before", [0, 50])
def test_an_impact_has_no_leakage(before):
    F, u = systems.modes(0.99 * np.exp(0.4j)), np.eye(1, 4096, before)[0]
    frf = estimate_frf(Data(y=lfilter([0, 0.1], F, u) + rng().normal(0, 1e-4, 4096), u=u))
    assert np.median(np.abs(frf.response / freqz([0, 0.1], F, frf.omega)[1] - 1)) < 0.05
    assert frf.omega[0] < 0.01


def test_tones_that_do_not_repeat_give_no_false_points():
    u = np.sin(np.outer([0.0333, 0.1017, 0.5555], np.arange(3000))).sum(axis=0)
    with pytest.raises(sysid.DataError, match="Sines must repeat"):
        estimate_frf(record(u, noise=1e-4))


def test_noise_on_a_periodic_input_counts_in_the_errors():
    u = np.tile(sysid.multisine(512, band=(0.1, 2)), 4)
    data = Data(y=record(u, noise=0.001).y, u=u + rng(1).normal(0, 0.05, len(u)))
    assert 0.7 < squared_errors(estimate_frf(data)).mean() < 1.4


def test_a_step_from_rest_to_rest_has_no_leakage():
    frf = estimate_frf(record((np.arange(1000) > 20) * 1.0, noise=0.002))
    assert frf.omega[0] * 0.1 < 0.01
    assert (
        np.abs(frf.response[:20] / freqz(PAPER.B, PAPER.F, frf.omega[:20] * 0.1)[1] - 1).max()
        < 0.01
    )
