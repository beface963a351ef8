import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import lfilter

from sysid import Data, DataError


@pytest.mark.parametrize("dt", [0.04, 0.15, 0.3, 1.0, 7.0])
def test_offsets_and_ramps_pass_without_edge_transients(dt):
    time = np.arange(211) * 0.1
    data = Data(y=300 + 2 * time, u=np.full(211, 0.7), dt=0.1, output_names="T").resample(dt)
    assert (len(data), data.dt, data.output_names) == (round(21 / dt) + 1, dt, ("T",))
    assert_allclose(data.y, 300 + 2 * data.time, rtol=1e-12)
    assert_array_equal(data.u, 0.7)


@pytest.mark.parametrize("dt", [2, 3.7, 10])
def test_slow_waves_pass_and_fast_ones_do_not_alias(dt):
    time, nyquist = np.arange(2000), np.pi / dt
    waves = np.sin(np.outer([0.55, 1.02, 1.9], nyquist * time))
    data = Data(y=waves).resample(dt)
    assert_allclose(data.y[0, 10:-10], np.sin(0.55 * nyquist * data.time[10:-10]), atol=5e-3)
    assert np.abs(data.y[1:, 10:-10]).max() < 1e-3


def first_order(u, dt, gain, lag, dead_time):
    """The exact samples of gain exp(-s dead_time) / (lag s + 1) under a held input."""
    whole, part = divmod(dead_time / dt, 1)
    pole, early = np.exp(-dt / lag), np.exp(-(1 - part) * dt / lag)
    return gain * lfilter([0] * (int(whole) + 1) + [1 - early, early - pole], [1, -pole], u)


@pytest.mark.parametrize(("dt", "lag_error"), [(0.5, 0.1), (2.5, 0.1), (10, 0.4), (4.5, 1.5)])
def test_gain_lag_and_dead_time_survive(dt, lag_error):
    u = np.repeat(np.random.default_rng(1).normal(size=600), 7)
    data = Data(y=first_order(u, 1, 2, 40, 20), u=u).resample(dt)
    fit = least_squares(lambda x: first_order(data.u, dt, *x) - data.y, [1, 30, 17])
    gain, lag, dead_time = fit.x
    assert_allclose([gain, dead_time], [2, 20], rtol=0.01)
    # A dead time that ends between two samples smooths a held input, and the lag makes up for it.
    assert lag == pytest.approx(40, abs=lag_error)


def test_a_shorter_sample_time_holds_the_inputs():
    data = Data(y=[0, 1, 4, 9], u=[5, -1, 2, 2]).resample(0.5)
    assert_allclose(data.u, [5, 5, -1, -1, 2, 2, 2])
    assert_allclose(data.y, data.time**2, atol=1e-12)


def test_gaps_stay_gaps_and_do_not_spread():
    y, u = np.arange(200.0), np.ones(200)
    y[[51, *range(100, 120)]] = u[34] = np.nan
    data = Data(y=[y, np.full(200, np.nan)], u=u).resample(5)
    gaps = np.isnan(data.y[0])
    assert data.time[gaps].tolist() == [100, 105, 110, 115]
    assert data.time[np.isnan(data.u)].tolist() == [30]
    assert_allclose(data.y[0, ~gaps], data.time[~gaps], atol=1e-9)
    assert np.isnan(data.y[1]).all()


def test_a_slow_output_keeps_the_samples_that_exist():
    y = np.random.default_rng(0).normal(size=200)
    sparse = np.where(np.arange(200) % 5 == 0, y, np.nan)
    assert_array_equal(Data(y=sparse, u=y).resample(5).y, y[::5])
    assert_allclose(Data(y=sparse, dt=0.1).resample(0.5).y, y[::5])


def test_a_slow_output_between_the_new_samples_is_not_shifted():
    time = np.arange(200.0)
    slow = Data(y=np.where(time % 5 == 2, time, np.nan)).resample(5)
    assert_allclose(slow.y, [np.nan, *time[5::5]])


def test_the_same_sample_time_changes_nothing():
    assert Data(y=[1, 5, 2], dt=0.3).resample(0.1 * 3).y.tolist() == [1, 5, 2]


@pytest.mark.parametrize("dt", [0, 10, 1e-9])
def test_impossible_sample_times(dt):
    with pytest.raises(DataError, match="dt"):
        Data(y=np.arange(10)).resample(dt)
