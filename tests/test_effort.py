"""Rules that save work, each on a record where the fit is as good with less of it.

Work is counted as the errors that the descents linearise, so no test depends on a clock.
"""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants import processes, systems
from plants.systems import System, modes
from sysid.data.excerpts import excerpt_of, excites_as_much
from sysid.pem.descent import Descent
from tests.cases import quietly, rng

SEARCH, CHOICE = "sysid.estimation.thresholds.", "sysid.selection.stepwise.thresholds."


@pytest.fixture
def work(monkeypatch):
    """A function that makes a fit, and returns it with its work."""
    counts, step = [], Descent._step

    def counted(descent, *args):
        counts.append(descent.fit.objective.values)
        step(descent, *args)

    def of(fit):
        counts.clear()
        return quietly(fit), sum(counts)

    monkeypatch.setattr(Descent, "_step", counted)
    return of


def stiffening(samples):
    """A mass on a hardening spring, which no linear model fits."""
    u, y = rng().standard_normal(samples), np.zeros(samples)
    for t in range(2, samples):
        y[t] = 1.5 * y[t - 1] - 0.85 * y[t - 2] - 0.3 * np.tanh(y[t - 1]) ** 3 + 0.1 * u[t - 1]
    return sysid.Data(y=y + rng(1).normal(0, 0.003, samples), u=u)


def given_orders():
    return partial(sysid.BJ(3, 3, 3, 3).fit, stiffening(4000))


def orders_chosen():
    return partial(sysid.identify, stiffening(1000))


def sharp_modes():
    return partial(sysid.identify, systems.resonant(rng(), 6000).data)


def four_modes():
    system = System([0, 1], modes(*0.9 * np.exp(1j * np.array([0.5, 1.1, 1.8, 2.5]))))
    return partial(sysid.identify, system.record(*rng().normal(0, [[1], [0.3]], (2, 1000))))


@pytest.mark.parametrize(
    ("name", "off", "case"),
    [
        (SEARCH + "HEAT", 30, given_orders),
        (SEARCH + "OVERSAMPLED", 0, given_orders),
        (SEARCH + "FRESH_START", 1, given_orders),
        ("sysid.pem.descent._SAME_WAY", 0, given_orders),
        ("sysid.pem.descent._STEPS_AHEAD", 1000, given_orders),
        (CHOICE + "LIKELY_MODE", 0, orders_chosen),
        (CHOICE + "WORTH_A_ROUND", 0, orders_chosen),
        (CHOICE + "BEYOND_ARX", -np.inf, sharp_modes),
        (CHOICE + "MOST_AFRESH", 12, four_modes),
    ],
)
def test_a_rule_saves_work_and_loses_nothing(name, off, case, work, monkeypatch):
    fit = case()
    model, effort = work(fit)
    monkeypatch.setattr(name, off)
    thorough, more = work(fit)
    assert effort < more
    assert model.loss < 1.01 * thorough.loss


def test_sixteen_times_the_samples_take_a_third_of_the_work_for_each(work):
    short, long = (
        work(partial(sysid.BJ(3, 3, 3, 3).fit, stiffening(n)))[1] for n in (4000, 64_000)
    )
    assert long / 16 < short / 3


def test_a_descent_that_creeps_is_ended(records, work, monkeypatch):
    data = sysid.read_data(records / "dryer.dat", outputs=1, inputs=0)
    fit = partial(sysid.Continuous(3, 2, dead_time=True).fit, data)
    model, effort = work(fit)
    monkeypatch.setattr("sysid.pem.descent._CREEP", 1000)
    thorough, more = work(fit)
    assert effort < more
    assert model.loss < 1.01 * thorough.loss


def test_the_check_of_a_simple_plant_costs_less_than_two_more_fits(work, monkeypatch):
    process = processes.Process(2, processes.lags(60, 25, 8))
    data = processes.open_loop(rng(), process)
    fit = partial(sysid.Continuous(1, dead_time=True).fit, data)
    checked = work(fit)[1]
    monkeypatch.setattr("sysid.structures.continuous.kind.approximation", lambda *_: None)
    assert work(fit)[1] < checked < 3 * work(fit)[1]


def test_a_slight_season_is_not_modelled_beside_a_plant(monkeypatch):
    u, e = rng().standard_normal((2, 4000))
    y = lfilter([0, 1], [1, -0.8], u) + lfilter([1], np.r_[1, np.zeros(59), -0.45], e)
    assert len(quietly(sysid.identify, sysid.Data(y=y, u=u)).D) < 60
    monkeypatch.setattr(CHOICE + "SEASON_GAIN", 1)
    assert len(quietly(sysid.identify, sysid.Data(y=y, u=u)).D) > 60


def test_a_missing_mode_of_armax_is_sought_behind_its_noise_filter():
    system, data = systems.resonant(np.random.default_rng(149))
    assert system.fit(quietly(sysid.ARMAX(6, 6, 6).fit, data)) > 70


# Excerpts


def sweep(first, last, samples=40_000):
    return np.sin(np.cumsum(np.geomspace(first, last, samples)))[None]


def tied_at_first():
    u = rng().standard_normal((2, 40_000))
    u[1, :20_000] = u[0, :20_000]
    return u


@pytest.mark.parametrize("u", [sweep(1e-3, 1.5), sweep(1.5, 1e-3), tied_at_first()])
def test_a_head_that_excites_less_cannot_stand_for_the_record(u):
    assert not excites_as_much(u[:, :5000], u)
    records = [sysid.Data(y=u[0], u=u)]
    assert len(excerpt_of(records, 5000)[0]) > 5000


@pytest.mark.parametrize("hold", [1, 7, 40])
def test_the_head_of_a_steady_test_excites_as_much(hold):
    u = np.array([systems.binary(rng(k), 100_000, hold) for k in range(3)])
    assert excites_as_much(u[:, :5000], u)


def test_a_falling_sweep_is_no_fault():
    (u,) = sweep(1.5, 1e-3, 100_000)
    system = System([0, 0.285, -0.2828], np.poly([0.717, 0.995]))
    data = system.record(u, rng().normal(0, 0.03, len(u)))
    assert not system.structure.fit(data).report.set_aside


def chosen_on(system, noise, samples=30_000):
    data = system.record(*rng().normal(0, [[1], [noise]], (2, samples)))
    model = quietly(sysid.identify, data)
    notes = [x for x in model.report.notes if x.startswith("The choice was made on")]
    return model, int(notes[0].split()[5]) if notes else samples


def test_only_a_quiet_record_that_soon_forgets_is_searched_on_a_short_excerpt():
    fast, slow = System([0, 1], [1, -0.8]), System([0, 1, -0.998], np.poly([0.8, 0.9995]))
    assert chosen_on(fast, 0.02)[1] == 5000
    assert chosen_on(fast, 1)[1] > 5000
    assert chosen_on(slow, 0.02)[1] > 5000


def test_a_resonance_that_noise_hides_in_the_head_is_found_on_more():
    lag, mode = [1, -0.9], modes(0.98 * np.exp(0.8j))
    B = np.convolve([0, 0.1], mode) + 0.003 * np.convolve([0, 1, 0], lag)
    model, samples = chosen_on(System(B, np.convolve(lag, mode)), 0.3, 200_000)
    assert samples > 20_000
    assert len(model.F) == 4
