import numpy as np
import pytest

from sysid import multisine, prbs


def test_a_whole_sequence_has_a_flat_spectrum():
    u = prbs(511)
    assert set(u) == {-1, 1}
    np.testing.assert_allclose(np.abs(np.fft.rfft(u))[1:] ** 2, 512)


def test_hold_levels_and_channels():
    u = prbs(1023 * 4, hold=4, levels=[(40, 60), (0, 1)], channels=2)
    assert [set(x) for x in u] == [{40, 60}, {0, 1}]
    np.testing.assert_array_equal(u, np.repeat(u[:, ::4], 4, axis=1))
    for lag in range(-100, 100, 7):
        assert abs(np.corrcoef(u[0], np.roll(u[1], lag))[0, 1]) < 0.002


@pytest.mark.parametrize(("n", "band"), [(1000, (1, 300)), (4096, (20, 60)), (201, (5, 50))])
def test_a_multisine_is_flat_in_its_band_and_has_low_peaks(n, band):
    u, omega = multisine(n, band=band, dt=0.01, amplitude=3), 2 * np.pi * np.fft.rfftfreq(n, 0.01)
    size, inside = np.abs(np.fft.rfft(u)), (omega >= band[0]) & (omega <= band[1])
    np.testing.assert_allclose(size, size.max() * inside, atol=1e-9)
    assert np.abs(u).max() == pytest.approx(3)
    assert 3 / u.std() < 1.6  # Schroeder's phases alone give 1.7 to 1.9


def test_multisines_are_uncorrelated_at_every_lag():
    spectra = np.fft.rfft(multisine(600, band=(0.1, 2), channels=3))
    np.testing.assert_allclose(spectra * np.roll(spectra, 1, axis=0), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: prbs(0), "n must be"),
        (lambda: prbs(10, hold=1.5), "hold must be"),
        (lambda: prbs(10, levels=(1, 1)), "two different"),
        (lambda: prbs(10**9), "limit"),
        (lambda: multisine(100, band=(1, 4)), "Nyquist"),
        (lambda: multisine(100, band=(0.01, 0.02)), "Raise n"),
        (lambda: multisine(100, band=(1, 2), amplitude=0), "above 0"),
    ],
)
def test_refusals_name_the_cause(call, match):
    with pytest.raises(ValueError, match=match):
        call()
