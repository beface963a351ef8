"""The progress bar and the deadline of the user's call, which all the work inside it shares."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

_QUIET_SECONDS = 2.0  # a call that is over sooner shows no progress bar


@dataclass
class _Call:
    deadline: float  # by `time.time`, on which the workers of an executor agree
    shows_bar: bool
    began: float = field(default_factory=time.time)
    steps: int = 0
    bar: Any = None


_CALL: ContextVar[_Call] = ContextVar("call")


@contextmanager
def timed(deadline: float = math.inf, *, shows_bar: bool = True) -> Iterator[None]:
    """A call with its own deadline, and with a progress bar if it lasts."""
    call = _Call(deadline, shows_bar)
    token = _CALL.set(call)
    try:
        yield
    finally:
        clear_bar()
        _CALL.reset(token)


def clear_bar() -> None:
    """Take any progress bar off the screen, so that other output has a line of its own."""
    call = _CALL.get(None)
    if call and call.bar is not None:
        call.bar.close()
        call.bar = None


def advance() -> None:
    """Count one step of work."""
    call = _CALL.get(None)
    if call is None or not call.shows_bar:
        return
    call.steps += 1
    if call.bar is not None:
        call.bar.update()
    elif time.time() > call.began + _QUIET_SECONDS:
        from tqdm.auto import tqdm

        call.bar = tqdm(desc="Fitting", unit=" steps", initial=call.steps, leave=False)


def deadline() -> float:
    """When the present call must stop searching, by `time.time`."""
    call = _CALL.get(None)
    return call.deadline if call else math.inf


def is_overdue(grace: float = 0.0) -> bool:
    """Whether the deadline passed more than `grace` seconds ago."""
    return time.time() > deadline() + grace
