import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sysid import Data, DataError, DataWarning

MIDNIGHT = pd.date_range("2024-03-01 23:59:56", periods=5, freq="2s")


def timed(stamps, **options):
    frame = pd.DataFrame({"t": stamps, "y": range(len(stamps))})
    return Data.from_frame(frame, outputs="y", time="t", **options)


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S +0100",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%M:%S.%f",
    ],
)
def test_dates_and_clocks_across_midnight(style):
    data = timed(MIDNIGHT.strftime(style))
    assert (data.dt, len(data)) == (2, 5)


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (np.arange(50) * 0.1, 0.1),
        (1.7e9 + np.arange(50) / 1000, 0.001),
        (np.round(np.arange(301) / 30, 2), pytest.approx(1 / 30, rel=1e-3)),
        (np.arange(200) + np.random.default_rng(0).uniform(-0.1, 0.1, 200), pytest.approx(1, 2e-3)),
        (["10:58", "10:59", "11:00"], 60),
        (["1/31/2024 23:59", "2/1/2024", "2/1/2024 0:01"], 60),
        (["11/03/2024", "12/03/2024", "13/03/2024"], 86400),
        (["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00", "2024-10-27T02:30+01:00"], 1800),
        (MIDNIGHT.time, 2),
        (["0 days 23:59:59", "1 days 00:00:00", "1 days 00:00:01"], 1),
    ],
)
def test_sample_time(stamps, dt):
    data = timed(stamps)
    assert (data.dt, len(data)) == (dt, len(stamps))


@pytest.mark.parametrize(
    ("stamps", "assumed", "other"),
    [
        (["00:00", "00:01", "00:02"], 60, 1),
        (np.round(45352.5 + np.arange(5) / 43200, 10), 2, 1 / 43200),
        ([45352, 45353, 45354], 1, 86400),
    ],
)
def test_dt_settles_stamps_that_have_two_readings(stamps, assumed, other):
    with pytest.warns(DataWarning, match=f"Give dt={assumed} to confirm"):
        assert timed(stamps).dt == assumed
    assert [timed(stamps, dt=dt).dt for dt in (assumed, other)] == [assumed, other]


@pytest.mark.parametrize(
    ("stamps", "y", "message"),
    [
        ([0, 1, 4, 5], [0, 1, np.nan, np.nan, 2, 3], r"2 missing row\(s\) became gaps. Row 2"),
        ([0, 0, 1, 2], [0, 1, 2, 3], "repeat a stamp .* Row 1"),
        ([0, 1, 3, 3, 4], [0, 1, 2, 3, 4], "repeat a stamp .* Row 3"),
        ([np.nan, 1, 2, 3], [1, 2, 3], "Row 0 has no time"),
        ([*range(60), 60.7, *range(61, 120)], range(120), "2 uneven step.* Row 60"),
    ],
)
def test_flaws_that_are_mended_with_a_warning(stamps, y, message):
    with pytest.warns(DataWarning, match=message) as caught:
        data = timed(stamps)
    assert caught[0].filename == __file__
    assert data.dt == 1
    assert_array_equal(data.y, y)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0, 1, 2, 1, 2], "backwards. Row 3 of column 't'.* Sort"),
        (["10:00:02", "10:00:01", "10:00:03"], "backwards. Row 1"),
        ([0, 1, 2, 2.4, 3.9, 4.9], "irregular. Row 3 .* even grid"),
        (np.random.default_rng(0).exponential(size=500).cumsum(), "irregular"),
        (np.repeat([1, 1.2], 100).cumsum(), "irregular"),
        ([0, 0, 1, 1, 2, 2], "3 rows repeat a stamp.* give dt="),
        ([5, 5, 5], "never advances"),
        ([np.nan, np.nan], "holds no times"),
        ([0, 1, 2, 3e9], "Row 3 .* nearly all gaps"),
        (["01/01/2024", "01/02/2024", "01/03/2024"], "tells the day from the month"),
        (["10:00:00", "noon", "10:00:02"], "Row 1 of column 't' holds 'noon'"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "Row 2 .* not a time"),
    ],
)
def test_time_that_is_refused(stamps, message):
    with pytest.raises(DataError, match=message):
        timed(stamps)


def ticked(period, tick, count=400):
    return np.floor((np.arange(count) * period + 3) / tick) * tick


@pytest.mark.parametrize("period", [10, 20, 25, 50, 100])
@pytest.mark.parametrize("digits", [0, 3])
def test_a_coarse_clock_invents_no_gaps(period, digits):
    data = timed(ticked(period, 15.625).round(digits))
    assert (data.dt, len(data)) == (period, 400)


def test_a_pause_under_a_coarse_clock_is_a_gap():
    with pytest.warns(DataWarning, match="30 missing row"):
        data = timed(np.delete(ticked(20, 15.625), range(200, 230)))
    assert (data.dt, len(data)) == (20, 400)


@pytest.mark.parametrize(
    "lost", [np.arange(3, 399, 7), np.random.default_rng(0).choice(range(1, 399, 2), 60, False)]
)
def test_lost_rows_are_not_taken_for_a_coarse_clock(lost):
    with pytest.warns(DataWarning, match=f"{len(lost)} missing row"):
        data = timed(np.delete(np.arange(400.0), lost))
    assert_array_equal(np.flatnonzero(np.isnan(data.y)), np.sort(lost))


def test_dt_tells_a_coarse_clock_from_rows_lost_in_a_rhythm():
    assert len(timed(ticked(1.5, 1), dt=1.5)) == 400
    with pytest.warns(DataWarning, match="missing row"):
        assert timed(ticked(20, 15.625), dt=15.625).dt == 15.625


def test_a_nominal_dt_must_agree_with_the_stamps():
    assert timed([0, 3.01, 6.02], dt=3).dt == 3
    with pytest.raises(DataError, match="dt=1 contradicts column 't', which steps by 3"):
        timed([0, 3, 6], dt=1)
