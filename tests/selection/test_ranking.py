import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

import sysid
from plants.systems import PAPER, System, dead_time
from tests.cases import problem, quietly, rng

GRID = {"nb": range(1, 4), "nc": [0, 1], "nd": [0, 1], "nf": [1, 2], "nk": [1, 2]}


@pytest.fixture(scope="module")
def data():
    return problem("BJ", samples=2000)[2]


@pytest.fixture(scope="module")
def ranking(data):
    return sysid.select(data, sysid.BJ, **GRID)


def test_bic_finds_the_true_orders(ranking, data):
    assert (len(ranking), ranking.best.structure) == (48, PAPER.structure)
    np.testing.assert_array_equal(ranking.best.params, PAPER.structure.fit(data).params)
    assert "Chosen by BIC among 48" in ranking.best.summary()


def test_scores_are_the_models_own_and_are_plotted(ranking, data):
    first, second = ranking.candidates[:2]
    lead = second.structure.fit(data).bic - ranking.best.bic
    assert second.score - first.score == pytest.approx(lead, abs=2.5)  # the windows differ by one
    plot = ranking.plot()
    assert plot.lines[0, 0][0].get_ydata()[0] == second.score - first.score
    plt.close(plot.figure)


def test_aic_and_a_validation_record(data):
    for criterion in ("aic", problem("BJ", seed=1, samples=2000)[2]):
        best = sysid.select(data, sysid.BJ, criterion=criterion, **GRID | {"nb": [1, 2]}).best
        assert best.structure == PAPER.structure


def assert_same(candidates, others):
    for found, expected in zip(candidates, others, strict=True):
        # The linear algebra of another process may round the last digit otherwise.
        assert found.score == pytest.approx(expected.score, rel=1e-12)
        assert found._replace(score=expected.score) == expected


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
def test_an_executor_gives_the_same_ranking(ranking, data, pool):
    with pool(2) as executor:
        shared = sysid.select(data, sysid.BJ, executor=executor, **GRID).candidates
    assert_same(shared, ranking.candidates)


def test_failures_are_rows(data):
    fixed = [sysid.Fixed(f2=0.75)]
    ranking = sysid.select(
        data[:300], sysid.BJ, nb=[0, 2], nc=1, nd=1, nf=[1, 2], nk=[1, 400], constraints=fixed
    )
    assert [x.error is None for x in ranking.candidates] == [True] + [False] * 7
    for reason in ("no parameter 'f2'", "Too few samples", "leaves no model"):
        assert reason in repr(ranking)


def test_delays_of_a_slow_plant():
    system, data = dead_time(rng(2))
    best = sysid.select(data, sysid.BJ, nb=2, nc=1, nd=1, nf=[1, 2], nk=range(1, 70, 2)).best
    assert system.fit(best) > 95


def test_time_series_and_orders_by_input():
    assert sysid.select(problem("ARMA")[2], sysid.ARMA).best.structure == sysid.ARMA(2, 1)
    structure, _, data = problem("three inputs")
    ranges = {"nb": [1, [2, 1, 1]], "nf": [1, [1, 2, 1]], "nk": [[3, 0, 8], [3, 0, 9]]}
    assert sysid.select(data, sysid.BJ, nc=1, nd=1, **ranges).best.structure == structure


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"nb": range(1, 500), "nf": range(1, 500)}, "249001 candidates; the limit is 20000"),
        ({"nk": range(10**12)}, "limit"),
        ({"nb": [10**6]}, "past the limit"),
        ({"nb": []}, "values to try"),
        ({"na": 1}, "OE has no order na"),
        ({"criterion": "fpe"}, "criterion must be"),
    ],
)
def test_refusals(data, ranges, message):
    with pytest.raises(ValueError, match=message):
        sysid.select(data, sysid.OE, **ranges)


@pytest.mark.parametrize("validated", [False, True])
def test_a_wide_range_of_delays_on_a_step_test(validated):
    def step_test(seed):
        run = System([0] * 10 + [0.1], [1, -0.95]).record(
            2.0 * (np.arange(300) >= 10), rng(seed).normal(0, 0.02, 300)
        )
        return sysid.Data(y=run.y + 40, u=run.u + 10)

    criterion = step_test(1) if validated else "bic"
    best = sysid.select(
        step_test(0), sysid.OE, nb=1, nf=1, nk=range(1, 31), criterion=criterion
    ).best
    assert best.structure.nk == 10
    assert best.G.dcgain() == pytest.approx(2, rel=0.01)
    assert quietly(sysid.OE(1, 1, 15).fit, step_test(0)).G.dcgain() == pytest.approx(
        2, rel=0.1
    )  # with a wrong delay


class Client:
    """As Dask's, whose own futures are not those of `concurrent.futures`."""

    def __init__(self, executor):
        self.get_executor = lambda: executor

    def submit(self, *arguments):
        raise AssertionError("The client's executor should have been used.")


@pytest.mark.parametrize(
    ("structure", "ranges"), [(sysid.OE, {"nb": [1, 2], "nf": 2}), (sysid.SS, {"nx": [2, 3]})]
)
def test_a_dask_client_gives_the_same_ranking(data, structure, ranges):
    with ThreadPoolExecutor(1) as executor:
        shared = quietly(sysid.select, data, structure, executor=Client(executor), nk=1, **ranges)
    assert_same(
        shared.candidates, quietly(sysid.select, data, structure, nk=1, **ranges).candidates
    )


def test_a_step_in_mid_transient_is_ranked_with_its_state_estimated():
    system = System([0, 0.1], [1, -0.95])
    run = system.record(1.0 + (np.arange(330) >= 60), rng().normal(0, 0.005, 330))
    best = sysid.select(run[20:], sysid.OE, nb=1, nf=[1, 2], nk=[1, 2]).best
    assert (best.structure, best.report.initial) == (system.structure, "estimate")
