"""What a model remembers of the data that it was fitted to."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import observed_samples, same_sample_time
from sysid.data.frequency import FrequencyData
from sysid.data.record import Data, signals_of
from sysid.errors import DataError, warn
from sysid.model.estimate import Report
from sysid.preprocess.faults.screen import Outliers, SetAside, check_outliers, screen

_ROUNDING = 1e-6  # of a sum, also where the mean was removed in single precision


class Channels(Protocol):
    """The sample time and the names of the signals, of data or of a model."""

    @property
    def dt(self) -> float: ...

    @property
    def output_names(self) -> tuple[str, ...]: ...

    @property
    def input_names(self) -> tuple[str, ...]: ...


class Source(NamedTuple):
    dt: float
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    samples: int  # that the records hold, whichever of them these orders could use
    sums: tuple[float, ...]  # of each record's outputs; all that 0.1.0 knows a record by
    checksums: tuple[int, ...] = ()  # of each record's content
    band: tuple[float, ...] = ()  # the lowest and highest frequency, if the data were a response

    @staticmethod
    def of_response(data: FrequencyData) -> Source:
        band = tuple(data.omega[[0, -1]].tolist())
        return Source(data.dt, data.output_names, data.input_names, len(data), (), (), band)

    @staticmethod
    def of(records: list[Data], trusted: list[Data]) -> Source:
        """The source of a fit to these records, which are `trusted` once bad samples are out."""
        first = records[0]
        samples = sum(observed_samples(signals_of(x)[0]) for x in trusted)
        sums = tuple(map(_sum, records))
        checksums = tuple(map(_checksum, records))
        return Source(first.dt, first.output_names, first.input_names, samples, sums, checksums)

    def includes(self, data: Data) -> bool:
        """Whether the model was fitted to this record."""
        if self.checksums:
            return _checksum(data) in self.checksums
        # Every record whose mean was removed sums to zero, so that sum tells nothing.
        is_telling = abs(_sum(data)) > _ROUNDING * np.nansum(np.abs(data.y))
        return bool(is_telling and _sum(data) in self.sums)

    def position_of(self, data: Data) -> int | None:
        """Which of the experiments this record is, if the file's checksums tell."""
        checksum = _checksum(data)
        return self.checksums.index(checksum) if checksum in self.checksums else None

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
    """Refuse channels that differ in number, or that have the model's names in other places."""
    if len(own) != len(given) or any(a != b and b in own for a, b in zip(own, given, strict=True)):
        raise DataError(
            f"The model has the {kind} {list(own)} and the data have {list(given)}; "
            "they must match in number and order."
        )


def _sum(data: Data) -> float:
    total = float(data.y.sum())
    return float(np.nansum(data.y)) if np.isnan(total) else total


def _checksum(data: Data) -> int:
    checksum = 0
    for signal in itertools.chain(*signals_of(data)):
        checksum = zlib.crc32(np.ascontiguousarray(signal).data, checksum)
    return checksum


def distrusted(
    data: Data, fits: Iterable[tuple[Source, Report]], delays: Array, outliers: Outliers
) -> SetAside:
    """What one of these fits set aside if this is its record; else what a fit would."""
    check_outliers(outliers)
    if outliers == "keep":
        return {}
    for source, report in fits:
        if (k := source.position_of(data)) is not None:
            return report.set_aside[k] if isinstance(report.set_aside, list) else report.set_aside
    screened = screen([data], delays, outliers)
    if any(screened.findings):
        warn(screened.warnings()[0])
    return screened.by_record()[0]
