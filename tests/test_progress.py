"""The progress bar and the deadline, with their waits shortened so that no test is timed."""

import warnings

import numpy as np
import pytest

import sysid
from plants import systems
from sysid import progress
from tests.cases import problem, quietly, rng

FITS = {
    "BJ": sysid.BJ(2, 1, 1, 2).fit,
    "ARX": sysid.ARX(2, 2).fit,
    "SS": sysid.SS(3).fit,
    "Continuous": sysid.Continuous(2).fit,
    "identify": sysid.identify,
    "estimate_delay": sysid.estimate_delay,
    "select": lambda data: sysid.select(data, sysid.OE, nb=[1, 2], nf=[1, 2]),
}


@pytest.fixture
def bars(monkeypatch):
    """The bars that have been shown."""
    shown = []

    class Bar:
        def __init__(self, initial, **_):
            self.count, self.is_open = initial, True
            shown.append(self)

        def update(self):
            self.count += 1

        def close(self):
            self.is_open = False

    monkeypatch.setattr("tqdm.auto.tqdm", Bar)
    return shown


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize(("wait", "count"), [(-1, 1), (np.inf, 0)])
def test_only_a_call_that_lasts_shows_a_bar(fit, wait, count, bars, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", wait)
    quietly(fit, problem("BJ")[2])
    assert len(bars) == count
    assert all(bar.count > 1 and not bar.is_open for bar in bars)


def test_the_bar_is_gone_before_a_warning(bars, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    states = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_: states.append(bars[-1].is_open)
        sysid.OE(1, 1, nk=9).fit(problem("BJ")[2])
    assert set(states) == {False}


@progress.timed(deadline=0)
def interrupted():
    progress.advance()
    assert progress.is_overdue()
    raise KeyboardInterrupt


def test_an_interrupt_ends_the_call_and_its_bar(bars, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert not bars[0].is_open
    assert not progress.is_overdue()


def test_with_no_time_left_a_long_record_is_fitted_on_its_head_and_says_so():
    model = quietly(sysid.identify, systems.open_loop(rng(), 100_000).data, max_time=0)
    assert model.report.samples <= 20_000
    assert "There was time to fit only the first 20000 samples." in model.report.notes
