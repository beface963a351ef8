import numpy as np
import pytest

import sysid
from plants.systems import PAPER
from tests.cases import SINGLE, deviations, problem, quietly, rng


def pieces(data, length):
    return [data[k : k + length] for k in range(0, len(data), length)]


@pytest.mark.parametrize("name", SINGLE)
def test_fifty_short_pieces_of_one_run(name):
    structure, truth, data = problem(name, samples=4000)
    assert deviations(structure.fit(pieces(data, 80)), truth).max() < 3


def test_many_pieces_in_closed_loop_leave_no_bias():
    errors = []
    for seed in range(4):
        structure, truth, data = problem("BJ", seed, samples=40_000)
        model = structure.fit(pieces(data, 80))
        errors.append((model.params - truth) / model.std_err)
    assert np.abs(np.sum(errors, axis=0) / np.sqrt(4)).max() < 3


def test_pieces_shorter_than_the_transients_are_reported():
    structure, _, data = problem("BJ", samples=3000)
    with pytest.warns(sysid.SysidWarning) as caught:
        structure.fit(pieces(data, 15))
    assert any("short beside" in str(warning.message) for warning in caught)


def test_three_runs_beat_any_one():
    runs = [PAPER.record(*rng(seed).standard_normal((2, 250)))[100:] for seed in range(3)]
    together = PAPER.structure.fit(runs)
    assert all((together.std_err < quietly(PAPER.structure.fit, run).std_err).all() for run in runs)
    assert deviations(together, PAPER.params).max() < 3


def test_a_step_test_with_a_gap_still_starts_from_rest():
    u = 1.0 * (np.arange(200) > 0)
    y = 20 + 2 * (1 - 0.95 ** np.maximum(np.arange(200) - 1, 0))
    y[50:55] = np.nan
    model = quietly(sysid.OE(1, 1).fit, sysid.Data(y=y, u=u))
    np.testing.assert_allclose([*model.params, model.offset], [0.1, -0.95, 20], atol=1e-6)


X = rng().standard_normal((2, 100))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sysid.Data(y=X[0], u=np.full(100, 4), input_names="valve"), "'valve' is constant at 4"),
        (sysid.Data(y=np.zeros(100), u=X[1]), "output 'y' is constant"),
        (sysid.Data(y=X[0, :5], u=X[1, :5]), "Too few samples: y has 5"),
        (sysid.Data(y=X[0, :11], u=X[1, :11]), "Too few samples: y has 11, for 8 parameters"),
        (sysid.Data(y=np.where(np.arange(100) % 20, np.nan, X[0]), u=X[1]), "with gaps"),
        (sysid.Data(y=X[0]), "needs an input"),
        (
            [sysid.Data(y=X[0], u=X[1], dt=dt) for dt in (1, 2)],
            "Experiment 2 has the sample time 2",
        ),
        ([sysid.Data(y=X[0], u=X[1]), sysid.Data(y=X[0], u=X)], "same channels"),
        ([], "Give a Data"),
        (X, "Give a Data"),
    ],
)
def test_data_that_cannot_be_fitted(data, message):
    with pytest.raises(sysid.DataError, match=message):
        sysid.BJ(2, 2, 2, 2).fit(data)
