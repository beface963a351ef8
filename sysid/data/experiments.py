"""From one record or several to the stretches without gaps that a model is fitted to."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.record import Data, signals_of
from sysid.errors import DataError, DataWarning

Initial = Literal["zero", "steady", "estimate"]
"""What is known of the state at the first sample of an experiment."""

_JITTER = 1e-3  # of a sample time that was averaged from a logger's stamps


class Experiment(NamedTuple):
    """Outputs and inputs ``(channels, time)`` without gaps."""

    y: Array
    u: Array
    resumed: bool = False  # it follows a gap, so nothing is known of its initial state


def as_records(data: Data | Iterable[Data]) -> list[Data]:
    """One record or several as a list, checked to come from the same plant and logger."""
    records = list(data) if isinstance(data, Iterable) else [data]
    if not records or not all(isinstance(record, Data) for record in records):
        raise DataError("Give a Data, or a list of them: wrap arrays as sysid.Data(y=y, u=u).")
    first = records[0]
    for k, record in enumerate(records[1:], 2):
        if not same_sample_time(record.dt, first.dt):
            raise DataError(
                f"Experiment {k} has the sample time {record.dt:g} and the first has "
                f"{first.dt:g}; bring them to one rate with resample(dt)."
            )
        if (record.output_names, record.input_names) != (first.output_names, first.input_names):
            raise DataError(
                f"Experiment {k} is {record!r} and the first is {first!r}; "
                "all need the same channels in the same order."
            )
    return records


def same_sample_time(one: float, other: float) -> bool:
    """Equal but for the jitter of the time stamps that they were read from."""
    return abs(one - other) <= _JITTER * max(one, other)


def stretches(y: Array, u: Array, shortest: int) -> Iterator[slice]:
    """The runs of at least `shortest` samples in which no channel is missing."""
    if not np.isnan(y.sum() + u.sum()):
        edges = [0, y.shape[1]]
    else:
        present = ~(np.isnan(y).any(axis=0) | np.isnan(u).any(axis=0))
        edges = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop - start >= shortest:
            yield slice(start, stop)


def complete_samples(record: Data) -> int:
    return sum(part.stop - part.start for part in stretches(*signals_of(record), 1))


def _keeps_its_start(u: Array, first: int, from_zero: bool) -> bool:
    """Whether the plant is at sample `first` as it was at sample 0: its inputs have not moved."""
    rest = 0 if from_zero else u[:, [first]]
    return bool(((u[:, :first] == rest) | np.isnan(u[:, :first])).all())


def experiments_of(
    records: list[Data], shortest: int, from_zero: bool = False
) -> tuple[list[Experiment], list[DataWarning]]:
    """The usable stretches, and a warning if they are not all of the data."""
    experiments = []
    for y, u in map(signals_of, records):
        for k, part in enumerate(stretches(y, u, shortest)):
            resumed = k > 0 or not _keeps_its_start(u, part.start, from_zero)
            experiments.append(Experiment(y[:, part], u[:, part], resumed))
    used, total = sum(part.y.shape[1] for part in experiments), sum(map(len, records))
    if used == total:
        return experiments, []
    need = f"these orders and delays need at least {shortest} samples in a row"
    if not experiments:
        gaps = any(np.isnan(signal).any() for record in records for signal in signals_of(record))
        raise DataError(
            f"Too few samples: y has {total}{', with gaps (NaN),' if gaps else ''} and {need}. "
            "Use a longer record or lower orders."
        )
    return experiments, [
        DataWarning(
            f"{used} of {total} samples were used, in {len(experiments)} stretch(es). The rest "
            f"are gaps (NaN) or too few between gaps: {need}. Nothing was interpolated."
        )
    ]


def check_variation(record: Data, experiments: list[Experiment], step_from_zero: bool) -> None:
    """Refuse constant channels. A constant input is a step if the plant began at zero."""
    for kind, names in (("y", record.output_names), ("u", record.input_names)):
        signals = [getattr(experiment, kind) for experiment in experiments]
        for k, name in enumerate(names):
            level = signals[0][k, 0]
            if kind == "u" and step_from_zero and level:
                continue
            if not any(signal[k, -1] != level or (signal[k] != level).any() for signal in signals):
                raise DataError(
                    f"The output {name!r} is constant at {level:g}, so there is nothing to model."
                    if kind == "y"
                    else f"The input {name!r} is constant at {level:g}, so its effect cannot be "
                    "told from an offset. Leave it out, or include samples from before its step."
                )
