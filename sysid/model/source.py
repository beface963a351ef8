"""What a model remembers of the data that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import same_sample_time
from sysid.data.record import Data, signals_of
from sysid.errors import DataError


class Source(NamedTuple):
    dt: float
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    samples: int  # in all records, without gaps
    sums: tuple[float, ...]  # of each record's outputs: tells them from fresh data

    @staticmethod
    def of(records: list[Data], samples: int) -> Source:
        first = records[0]
        sums = tuple(map(_sum, records))
        return Source(first.dt, first.output_names, first.input_names, samples, sums)

    def includes(self, data: Data) -> bool:
        return _sum(data) in self.sums

    def signals(self, data: Data) -> tuple[Array, Array]:
        """The outputs and inputs of a record, checked to suit the model."""
        if not isinstance(data, Data):
            raise DataError(
                "Give one Data, not a list; wrap arrays as Data(y=y, u=u, dt=model.dt)."
            )
        if not same_sample_time(data.dt, self.dt):
            raise DataError(
                f"The data have the sample time {data.dt:g} and the model {self.dt:g}; "
                "give the right dt=, or use data.resample(model.dt)."
            )
        check_channels("outputs", self.output_names, data.output_names)
        check_channels("inputs", self.input_names, data.input_names)
        return signals_of(data)


def check_channels(kind: str, own: Sequence[str], given: Sequence[object]) -> None:
    """Other names are fine, but not the model's own in another place."""
    if len(own) != len(given) or any(a != b and b in own for a, b in zip(own, given, strict=True)):
        raise DataError(
            f"The model has the {kind} {list(own)} and the data have {list(given)}; "
            "they must match in number and order."
        )


def _sum(data: Data) -> float:
    total = float(data.y.sum())
    return float(np.nansum(data.y)) if np.isnan(total) else total
