"""The dead time of each input."""

from collections.abc import Iterable
from typing import Any

from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.errors import DataError, DataWarning, warn
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.selection.finalists import Finalists
from sysid.selection.identification import search_space
from sysid.selection.records import screened_blind
from sysid.selection.stepwise.family import Family
from sysid.selection.workers import Workers
from sysid.structures.polynomial.output_error import BJ


def estimate_delay(data: Data | Iterable[Data], *, outliers: Outliers = "set_aside") -> Any:
    """The delay `nk` in samples: an int for one input, else a list by input.

    It is the shortest to any output, and is sought up to 1,000 samples or a third of the record
    (two thirds of a step test). Of delays that fit equally, as under a periodic input, it is the
    shortest. Under feedback it is at least 1, because feedthrough cannot be told from the
    controller's own. `outliers` is as for `WNSF`.
    """
    screened = screened_blind(as_records(data), outliers)
    for warning in screened.warnings():
        warn(warning)
    delays = delays_in(screened)
    return delays[0] if len(delays) == 1 else delays


def delays_in(screened: Screened) -> list[int]:
    names = screened.records[0].input_names
    if not names:
        raise DataError("A delay needs an input, but the data have none. Give u=.")
    # A small lag that is left out would pass for dead time.
    space, loops = search_space(screened, Family((BJ,), False, (), alike=0))
    with Workers(space, None) as workers:
        delays = Finalists(space, workers).delays()
    for name, delay, loop in zip(names, delays, loops, strict=True):
        if delay is None:
            message = (
                f"The input {name!r} shows no clear effect within the delays that this record can "
                "test, so nk=1 is a guess. If you know the delay, give it."
            )
            warn(DataWarning(message))
        elif loop.is_doubtful:
            message = (
                f"The input {name!r} moves with the outputs of the same sample. That is "
                "feedthrough, with nk=0, unless a controller was running. The data cannot tell; "
                f"nk={delay} is the likelier."
            )
            warn(DataWarning(message))
    return [1 if delay is None else delay for delay in delays]
