import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import sysid
from plants import plant_tests
from sysid.selection.stepwise.space import SearchSpace
from sysid.selection.workers import Workers
from tests.cases import rng


class Counting(ProcessPoolExecutor):
    """Counts the tasks, and those that carry the shared argument."""

    tasks = supplies = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.supplies += any(isinstance(x, SearchSpace) for x in arguments)
        return super().submit(function, *arguments)


def test_a_process_pool_gives_the_same_model_and_is_sent_the_record_once():
    data = plant_tests.channels(rng(), [[1], [1], [1], [1]], samples=400).data
    with Counting(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        shared = sysid.identify(data, executor=pool)
    np.testing.assert_allclose(shared.params, sysid.identify(data).params)
    assert pool.tasks > 4
    assert pool.supplies == 1


def added(shared, tick, number):
    tick()
    return shared + number


def test_results_keep_their_order_and_models_are_counted():
    with ThreadPoolExecutor(3) as pool, Workers(100, pool) as workers:
        assert workers.map(added, [(k,) for k in range(20)]) == list(range(100, 120))
    assert workers.models == 20
