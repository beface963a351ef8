"""Inputs that could give a wrong result without a word."""

import ast
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from plants.systems import System, binary, held, non_convex
from sysid.algebra.polynomials import radius
from sysid.pem.fit import Fit, Stop
from tests.cases import fitted, problem, quietly, rng

LAG = System(*held([20, 1], 1, gain=2, delay=2))


def centred(system, seed):
    """Whole numbers with their mean removed exactly, so that the outputs sum to 0."""
    run = system.record(binary(rng(seed), 1024, 20), rng(seed + 1).normal(0, 0.05, 1024))
    y = np.round(1000 * run.y)
    return sysid.Data(y=y - y.mean(), u=run.u)


def without_checksums(model, path):
    sysid.save(model, path)
    document = json.loads(path.read_text())
    del document["source"]["checksums"]
    path.write_text(json.dumps(document))
    return sysid.load(path)


def test_records_with_equal_sums_are_told_apart(tmp_path):
    own, changed = centred(LAG, 0), centred(System(1.05 * LAG.B, LAG.F), 2)
    assert own.y.sum() == changed.y.sum()
    model = LAG.structure.fit(own)
    for judged in (model, without_checksums(model, tmp_path / "m.json")):
        assert sysid.check_residuals(judged, own).independent
        assert sysid.check_residuals(judged, changed).independent_pvalue < 1e-6


def test_a_file_without_checksums_knows_its_record_by_the_sum(tmp_path):
    model, data = fitted("BJ")
    copy = without_checksums(model, tmp_path / "m.json")
    assert repr(sysid.check_residuals(copy, data)) == repr(sysid.check_residuals(model, data))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_criteria_rank_alike_in_any_unit_on_a_record_with_gaps(criterion):
    run = LAG.record(binary(rng(), 1500, 20), rng(1).normal(0, 0.05, 1500))
    y = np.where(rng(2).random(1500) < 0.05, np.nan, run.y)

    def leads(unit):
        data = sysid.Data(y=unit * y, u=run.u)
        values = [getattr(quietly(sysid.ARX(n, n, 3).fit, data), criterion) for n in (1, 3, 5)]
        return np.diff(values)

    np.testing.assert_allclose(leads(1000), leads(1), atol=1e-6)


def test_criteria_do_not_reward_the_states_of_many_experiments():
    structure, _, data = problem("ARX", samples=600)
    pieces = [data[k : k + 30] for k in range(0, 600, 30)]
    assert structure.fit(pieces).bic < quietly(sysid.ARX(2, 6).fit, pieces).bic


def cut_step(earlier_input, lead, noise, seed=0):
    """A step `lead` samples into a record that begins 15 samples after an earlier one."""
    u = np.repeat([earlier_input, 0.0, 1.0], [200, 15 + lead, 300])
    return LAG.record(u, rng(seed).normal(0, noise, len(u)))[215:]


@pytest.mark.parametrize("noise", [0.002, 0.01, 0.05])
@pytest.mark.parametrize("lead", [1, 2, 3, 4])
@pytest.mark.parametrize("earlier_input", [-0.3, 1.0, 3.0])
def test_an_early_step_in_mid_transient_is_right_or_warns(earlier_input, lead, noise):
    with pytest.warns(sysid.SysidWarning) as caught:
        model = LAG.structure.fit(cut_step(earlier_input, lead, noise))
    assert any("at rest" in str(warning.message) for warning in caught)
    if noise == 0.002:
        assert model.G.dcgain() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "choose", [sysid.identify, lambda x: sysid.select(x, sysid.OE, nb=1, nf=[1, 2], nk=3)]
)
def test_a_chosen_model_warns_of_it_too(choose):
    with pytest.warns(sysid.SysidWarning) as caught:
        choose(cut_step(1.0, 3, 0.01))
    assert any("at rest" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_the_input_does_not_hide_the_step(seed):
    run = cut_step(-0.6, 3, 0.04, seed)
    data = sysid.Data(y=run.y, u=run.u + rng(seed + 9).normal(0, 0.01, len(run)))
    assert any("at rest" in x for x in quietly(LAG.structure.fit, data).report.warnings)


@pytest.mark.parametrize("seed", range(8))
def test_an_oscillation_at_its_turning_point_is_not_taken_for_rest(seed):
    F = np.poly(np.exp([-0.015 + 0.05j, -0.015 - 0.05j])).real
    u = 1.0 + (np.arange(515) >= 135)
    data = System([0, 2 * F.sum()], F).record(u, rng(seed).normal(0, 0.02, 515))[115:]
    assert sysid.OE(1, 2).fit(data).G.dcgain() == pytest.approx(2, abs=0.1)


def test_rest_that_the_record_shows_or_the_user_confirms_draws_no_warning():
    shown = LAG.structure.fit(cut_step(0.0, 30, 0.05))
    confirmed = LAG.structure.fit(cut_step(0.0, 1, 0.05), sysid.WNSF(initial="steady"))
    assert [shown.G.dcgain(), confirmed.G.dcgain()] == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("initial", ["auto", "steady"])
@pytest.mark.parametrize("lead", [2, 20])
def test_a_step_test_whose_first_output_is_missing(initial, lead):
    run = cut_step(0.0, lead, 0.005)
    data = sysid.Data(y=np.r_[np.nan, run.y[1:]] + 20, u=run.u + 5)
    model = quietly(LAG.structure.fit, data, sysid.WNSF(initial=initial))
    assert model.report.initial == "steady"
    assert model.G.dcgain() == pytest.approx(2, abs=0.02)


def test_a_start_that_was_lost_in_a_gap_is_not_reported():
    run = LAG.record(binary(rng(), 400, 5), rng(1).normal(0, 0.01, 400))
    gap = np.where(np.arange(400) // 40 == 1, np.nan, 1)
    gap[:40] = np.nan
    data = sysid.Data(y=run.y * gap, u=np.r_[run.u[:40], (run.u * gap)[40:]])
    model = quietly(LAG.structure.fit, data, sysid.WNSF(initial="steady"))
    assert model.report.initial == "estimate"
    assert any("could not be used" in message for message in model.report.warnings)


def test_constraints_from_an_iterator_hold_for_every_candidate():
    constraints = iter([sysid.Fixed(b1=1.0)])
    ranking = sysid.select(
        problem("OE")[2], sysid.OE, nb=[1, 2], nf=2, nk=1, constraints=constraints
    )
    assert [x.structure.constraints for x in ranking.candidates] == [(sysid.Fixed(b1=1.0),)] * 2


@pytest.mark.parametrize("max_iter", [1, 12])
def test_the_default_fit_takes_the_weighted_steps_that_are_asked_for(max_iter):
    system, data = non_convex(rng())
    model = system.structure.fit(data, sysid.WNSF(max_iter=max_iter, tol=0))
    assert model.report.iterations == max_iter


def test_a_polish_that_runs_out_of_steps_does_not_blame_max_iter(monkeypatch):
    def out_of_steps(problem, start, arx):
        return Fit(problem, start, 200, Stop.LIMIT), arx, 1

    monkeypatch.setattr("sysid.structures.polynomial.kind.refine", out_of_steps)
    structure, _, data = problem("ARX")
    with pytest.warns(sysid.ConvergenceWarning, match=r"the polish .* PEM\(start=model"):
        structure.fit(data, sysid.WNSF(max_iter=500))


@pytest.mark.parametrize(
    "read",
    [lambda m: m.G, lambda m: m.H, lambda m: m.to_continuous()[0], lambda m: m.sample(1, 0)[0]],
)
def test_editing_a_returned_system_leaves_the_model_unchanged(read):
    model = fitted("OE")[0]
    before, system = read(model)(0.5j), read(model)
    system.num[0][0][:] = 7
    system.dt = 9
    assert (read(model)(0.5j), model.G.dt) == (before, model.dt)


def test_converting_on_two_threads_leaves_the_warning_filters_alone():
    model, before = fitted("OE")[0], list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: model.to_continuous(), range(20)))
    assert warnings.filters == before


def test_no_code_touches_the_warning_filters():
    sources = [
        path.read_text(encoding="utf-8") for path in Path(sysid.__file__).parent.rglob("*.py")
    ]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    names = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
    assert "warn" in names
    assert not names & {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"}


@pytest.mark.parametrize("fit", [sysid.OE(2, 2).fit, sysid.identify, sysid.estimate_delay])
@pytest.mark.parametrize(
    ("y_unit", "u_unit", "message"),
    [
        (1e160, 1, "'y' is too large"),
        (1e-170, 1, "'y' is too small"),
        (1, 1e200, "'u' is too large"),
    ],
)
def test_units_beyond_floating_point_are_refused(fit, y_unit, u_unit, message):
    data = problem("OE")[2]
    with pytest.raises(sysid.DataError, match=message):
        fit(sysid.Data(y=data.y * y_unit, u=data.u * u_unit))


@pytest.mark.parametrize("name", ["BJ", "coupled"])
@pytest.mark.parametrize("unit", [1e-55, 1e55])
def test_validation_is_the_same_in_any_unit_that_is_accepted(name, unit):
    structure, _, data = problem(name, samples=400)

    def results(data):
        model = structure.fit(data)
        check = sysid.check_residuals(model, data)
        return [
            *np.ravel(sysid.compare(data, model).fit),
            check.white_pvalue,
            check.independent_pvalue,
        ]

    scaled = sysid.Data(y=data.y * unit, u=data.u / unit)
    np.testing.assert_allclose(results(scaled), results(data), rtol=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_a_polynomial_that_is_not_finite_is_not_stable(bad, degree):
    assert radius(np.r_[1, np.zeros(degree - 1), bad]) > 1


def test_save_and_load_expand_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    model = fitted("OE")[0]
    sysid.save(model, "~/m.json")
    assert (tmp_path / "m.json").is_file()
    assert sysid.load("~/m.json").summary() == model.summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sag", [0.1, 0.3, 0.6])
def test_output_error_keeps_the_clearly_lower_minimum(sag, seed):
    """A scope capture: the input jumps and ramps, and the output jumps, creeps up and sags."""
    after = np.maximum(np.arange(2500) - 600, 0)
    noise = rng(seed).normal(0, 0.01, (2, 2500))
    u = (after > 0) * (1 + after / 4000) + noise[0]
    y = (after > 0) * (1.6 - 0.6 * 0.993**after - sag * after / 2500) + noise[1]

    def lowest_loss(pole):
        free = pole ** np.arange(2500.0)
        columns = np.c_[u, lfilter([0, 1], [1, -pole], u), free, np.ones(2500)]
        return np.mean((y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]) ** 2)

    model = quietly(sysid.OE(2, 1, nk=0).fit, sysid.Data(y=y, u=u))
    assert model.F[1] < -0.98
    assert model.loss < 1.5 * min(map(lowest_loss, 1 - np.geomspace(1e-3, 1.9, 40)))
