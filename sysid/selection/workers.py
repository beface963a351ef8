"""Run tasks that share one large argument, here or on an executor."""

import os
import socket
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple, Self, TypeVar

from sysid.progress import advance, deadline, timed

T = TypeVar("T")
Tick = Callable[[], object]
"""Called for each model that is fitted."""

_KEPT = 4  # shared arguments in each worker, for calls that use one executor at the same time

_HELD: dict[str, Any] = {}


class _Missing(NamedTuple):
    """A worker's answer to a task whose shared argument it has not been given."""

    worker: tuple[str, int]


class Workers:
    """Runs tasks ``function(shared, tick, *arguments)``, which call `tick` for each model.

    An executor cannot be told to give each worker something. So a task goes out with a key alone,
    and a worker that does not know the key asks for `shared`, which it then keeps.
    """

    def __init__(self, shared: object, executor: Executor | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
        # A Dask client is no executor itself, but has one.
        self._executor: Executor | None = getattr(executor, "get_executor", lambda: executor)()
        self._shared, self._key = shared, uuid.uuid4().hex
        self.models = 0  # that have been fitted
        self._submitted = 0
        self._supplied: dict[tuple[str, int], int] = {}  # the submission that was meant for each

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _HELD.pop(self._key, None)  # threads left it here

    def _tick(self, models: int = 1) -> None:
        self.models += models
        advance()

    def map(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        if self._executor is None:
            return [function(self._shared, self._tick, *task) for task in tasks]
        return self._on(self._executor, function, tasks)

    def _on(
        self, executor: Executor, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        results: dict[int, T] = {}
        pending: dict[Future[Any], tuple[int, int]] = {}

        def submit(k: int, *shared: object) -> None:
            self._submitted += 1
            job: tuple[Any, ...] = function, tasks[k], deadline(), *shared
            future = executor.submit(_work, self._key, self._submitted, *job)
            pending[future] = k, self._submitted

        try:
            for k in range(len(tasks)):
                submit(k)
            while pending:
                done, _ = wait(pending, return_when=FIRST_COMPLETED)
                for future in sorted(done, key=pending.__getitem__):
                    (k, number) = pending.pop(future)
                    answer = future.result()
                    if not isinstance(answer, _Missing):
                        results[k] = answer[0]
                        self._tick(answer[1])
                    elif number > self._supplied.get(answer.worker, 0):
                        submit(k, self._shared)
                        self._supplied[answer.worker] = self._submitted
                    else:  # it asked before its supply set out
                        submit(k)
        finally:
            for future in pending:
                future.cancel()
        return [results[k] for k in range(len(tasks))]


def _work(
    key: str, _: int, function: Callable[..., T], task: tuple[Any, ...], due: float, *shared: object
) -> tuple[T, int] | _Missing:
    """The result, and how many models it took. The number keeps Dask from reusing an answer."""
    if shared:
        _HELD[key] = shared[0]
        for old in list(_HELD)[:-_KEPT]:
            _HELD.pop(old, None)
    if (held := _HELD.get(key)) is None:
        return _Missing((socket.gethostname(), os.getpid()))
    ticks: list[None] = []
    with timed(due, shows_bar=False):
        return function(held, lambda: ticks.append(None), *task), len(ticks)
