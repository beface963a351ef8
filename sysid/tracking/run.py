"""The state of a tracker whose channels are known."""

import copy
from collections.abc import Iterator

import numpy as np

from sysid.algebra.least_squares import loss_of
from sysid.arrays import Array
from sysid.errors import DataError, SysidWarning
from sysid.model import Model
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.solvers.base import as_constrained
from sysid.solvers.fitting import Specification
from sysid.tracking.estimator import Snapshot, supported_order
from sysid.tracking.guard import Forecaster, repair, wild_values
from sysid.tracking.history import History
from sysid.tracking.stream import Stream

_BLOCK = 128  # samples that are taken in together, wherever the user's own blocks end
_REFRESH = 4  # blocks, after which the model that finds spikes is renewed
_ROWS_PER_MEMORY = 2  # of the history, at least
_HISTORY_STEPS = 2  # weighted ones; further ones move a parameter by far less than its error


class Run:
    def __init__(
        self,
        specification: Specification,
        source: Source,
        stream: Stream,
        least: int,
        memory: float,
    ) -> None:
        """`least` is the lowest order of the high-order model, and `memory` is in samples."""
        self.specification, self.source, self._stream, self._least = (
            specification,
            source,
            stream,
            least,
        )
        self.shape, self.samples = (stream.outputs, stream.channels - stream.outputs), 0
        self._signals = np.full((stream.reach + _BLOCK, stream.channels), np.nan)
        self._origin = np.full(
            stream.channels, np.nan
        )  # taken off the signals, to keep their digits
        self._forecaster: Forecaster | None = None
        self._bad = 0
        blocks = int(np.clip(memory / _ROWS_PER_MEMORY / _BLOCK, 1, _REFRESH))
        self._history = History(specification.layout.size, blocks * _BLOCK)

    def take_one(self, *values: object) -> None:
        self._signals[self._stream.reach + self.samples % _BLOCK] = values
        self.samples += 1
        if not self.samples % _BLOCK:
            self._take_in_block()

    def take(self, signals: Array) -> None:
        """``(time, channel)``."""
        while len(signals):
            waiting = self.samples % _BLOCK
            part, signals = signals[: _BLOCK - waiting], signals[_BLOCK - waiting :]
            self._signals[self._stream.reach + waiting :][: len(part)] = part
            self.samples += len(part)
            if not self.samples % _BLOCK:
                self._take_in_block()

    def _take_in_block(self) -> None:
        self._take_in(_BLOCK)
        self._signals[: self._stream.reach] = self._signals[_BLOCK:]
        is_due = not self.samples % self._history.stride
        if (
            is_due or not (self._forecaster and self.samples % (_REFRESH * _BLOCK))
        ) and not self._lack():
            with np.errstate(all="ignore"):
                snapshot = Snapshot(self.specification, self._stream, self._origin)
                self._forecaster = snapshot.forecaster()
                if is_due:
                    self._history.add(self.samples, snapshot.solution(_HISTORY_STEPS).params)

    def _take_in(self, count: int) -> None:
        stream, signals = self._stream, self._signals[: self._stream.reach + count]
        block = signals[stream.reach :]
        for k in np.flatnonzero(np.isnan(self._origin) & ~np.isnan(block).all(axis=0)):
            self._origin[k] = np.nanmedian(block[:, k])
        block -= self._origin
        is_wild = wild_values(block, stream.outputs, self._forecaster)
        block[is_wild] = np.nan
        is_scored, spikes = repair(signals, stream, self._forecaster)
        self._bad += int(is_wild.sum()) + spikes
        stream.add(signals, is_scored)

    def _up_to_date(self) -> "Run":
        """A copy with the samples that wait for their block, so that asking changes nothing."""
        run = copy.copy(self)
        run._stream, run._signals, run._origin = (
            copy.copy(self._stream),
            self._signals.copy(),
            self._origin.copy(),
        )
        if waiting := self.samples % _BLOCK:
            run._take_in(waiting)
        return run

    def _lack(self) -> str:
        """Why there is no model yet."""
        if supported_order(self._stream) < self._least:
            return (
                f"Too few samples: the tracker has had {self.samples}, and needs more without gaps."
            )
        names = self.source.output_names + self.source.input_names
        still = [
            name for name, moves in zip(names, self._stream.have_moved, strict=True) if not moves
        ]
        return f"The signal {still[0]!r} has not moved yet, so there is no model." if still else ""

    def history_so_far(self) -> tuple[Array, Array]:
        rows, run = self._history.rows, self._up_to_date()
        if self.samples % self._history.stride and not run._lack():
            with np.errstate(all="ignore"):
                params = Snapshot(self.specification, run._stream, run._origin).solution().params
            rows = np.vstack([rows, [self.samples, *params]])
        return rows[:, 0].copy(), rows[:, 1:].copy()

    def model(self) -> tuple[Model, list[SysidWarning]]:
        run, structure = self._up_to_date(), self.specification.structure
        if lack := run._lack():
            raise DataError(lack)
        with np.errstate(all="ignore"):
            snapshot = Snapshot(self.specification, run._stream, run._origin)
            solution = snapshot.solution()
            root, layout, noise = snapshot.root(solution), solution.layout, snapshot.noise()
        theta = as_constrained(
            solution.theta * solution.scales, layout, self.specification.constraints
        )
        warnings, samples = snapshot.warnings(solution, root), round(run._stream.effective)
        texts = tuple(map(str, warnings)), tuple(run._notes())
        report = Report(
            "Recursive WNSF",
            snapshot.order,
            solution.steps,
            0,
            0,
            "estimate",
            True,
            "the stream goes on",
            samples,
            False,
            *texts,
        )
        free = solution.basis.shape[1] + structure.offset * layout.outputs
        levels = snapshot.levels(layout.polynomials(theta))
        estimate = Estimate(layout, theta, root, free, *levels, noise, loss_of(noise), report)
        return Model(structure, estimate, self.source._replace(samples=samples)), warnings

    def _notes(self) -> Iterator[str]:
        yield f"The tracker has had {self.samples} samples."
        if self._bad:
            yield f"It has skipped {self._bad} bad value(s)."
        if self._stream.is_held:
            yield "The inputs are at rest, so this is the estimate from when they last moved."
