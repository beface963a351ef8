"""The state of a tracker whose channels are known."""

import copy
from collections.abc import Iterator

import numpy as np

from sysid.algebra.feasible import as_constrained
from sysid.algebra.least_squares import loss_of
from sysid.arrays import Array
from sysid.data.experiments import bridged
from sysid.errors import DataError, DataWarning, SysidWarning
from sysid.model import Model
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.tracking.estimator import Snapshot, Specification, StreamFit, supported_order
from sysid.tracking.guard import CODES, Forecaster, repair, wild_values
from sysid.tracking.history import History
from sysid.tracking.stream import Stream

_BLOCK = 128  # samples that are taken in together, wherever the user's own blocks end
_STRIDES = 2, 8  # the fewest and the most blocks between estimates, which are a memory apart
_EARLY = 32  # blocks that each get an estimate, so that a short stream has a history
_RECENT, _FEW_USABLE = 512, 0.2  # samples, and the share of them without which a model is stale
_STEPS, _HISTORY_STEPS = 8, 2  # weighted ones; further ones gain far less than the error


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
        self.specification = specification
        self.source = source
        self._stream = stream
        self._least = least
        self.shape, self.samples = (stream.outputs, stream.channels - stream.outputs), 0
        self._signals = np.full((stream.reach + _BLOCK, stream.channels), np.nan)
        # This is taken off the signals, to keep their digits.
        self._origin = np.full(stream.channels, np.nan)
        self._forecaster: Forecaster | None = None
        self._bad, self._usable = 0, 1.0  # the share of the recent samples
        self._stride = _BLOCK * 2 ** round(np.log2(np.clip(memory / _BLOCK, *_STRIDES)))
        self._history = History(specification.layout.size, self._stride)

    def take_one(self, *values: object) -> None:
        self._signals[self._stream.reach + self.samples % _BLOCK] = values
        self.samples += 1
        if not self.samples % _BLOCK:
            self._take_in_block()

    def take(self, signals: Array) -> None:
        """Take in further signals, which are ``(time, channel)``."""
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
        is_early = self.samples <= _EARLY * _BLOCK
        if (
            is_early or not (self._forecaster and self.samples % self._stride)
        ) and not self._lack():
            snapshot = self._snapshot()
            self._forecaster = snapshot.forecaster()
            if is_early or not self.samples % self._history.stride:
                self._history.add(self.samples, self._params(snapshot, _HISTORY_STEPS))

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._stream, self._origin, self.specification.structure.offset)

    def _params(self, snapshot: Snapshot, steps: int) -> Array:
        with np.errstate(all="ignore"):
            solution = StreamFit(self.specification, snapshot, steps)
        return solution.theta[solution.layout.reported]

    def _take_in(self, count: int) -> None:
        stream, signals = self._stream, self._signals[: self._stream.reach + count]
        block = signals[stream.reach :]
        if not self._forecaster:
            self._bad += int((is_code := np.isin(block, CODES)).sum())
            block[is_code] = np.nan
        for k in np.flatnonzero(np.isnan(self._origin) & ~np.isnan(block).all(axis=0)):
            self._origin[k] = np.nanmedian(block[:, k])
        block -= self._origin
        is_wild = wild_values(block, stream.outputs, self._forecaster)
        block[is_wild] = np.nan
        if np.isnan(inputs := signals[:, stream.outputs :]).any():
            inputs[:] = bridged(inputs.T.copy()).T
        is_scored, spikes = repair(signals, stream, self._forecaster)
        self._bad += int(is_wild.sum()) + spikes
        known = self._forecaster
        used = stream.add(signals, is_scored, known.weights / known.noise if known else None)
        self._usable += (used - self._usable * count) / _RECENT

    def _up_to_date(self) -> "Run":
        """A copy with the samples that wait for their block, so that asking changes nothing."""
        run = copy.copy(self)
        run._stream = copy.copy(self._stream)
        run._signals = self._signals.copy()
        run._origin = self._origin.copy()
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
        pairs = zip(names, self._stream.have_moved, strict=True)
        still = [name for name, moves in pairs if not moves]
        if still:
            return f"The signal {still[0]!r} has not moved yet, so there is no model."
        if self._stream.inputs_are_dependent:
            return "The inputs have only moved together, so their effects cannot be told apart."
        return ""

    def history_so_far(self) -> tuple[Array, Array]:
        rows, run = self._history.rows, self._up_to_date()
        if not run._lack():
            latest = [self.samples, *self._params(run._snapshot(), _STEPS)]
            rows = np.vstack([rows[rows[:, 0] < self.samples], latest])
        return rows[:, 0].copy(), rows[:, 1:].copy()

    def model(self) -> tuple[Model, list[SysidWarning]]:
        run = self._up_to_date()
        structure, _, constraints = self.specification
        if lack := run._lack():
            raise DataError(lack)
        with np.errstate(all="ignore"):
            solution = StreamFit(self.specification, snapshot := run._snapshot(), _STEPS)
            layout = solution.layout
            root = solution.root
            warnings = [*solution.warnings()]
        if run._usable < _FEW_USABLE:
            message = (
                "Nearly all of the latest samples had a gap in or shortly before them, and could "
                "not be used. So this model may be out of date."
            )
            warnings.append(DataWarning(message))
        theta = as_constrained(solution.theta, layout, constraints)
        noise = snapshot.noise()
        report = Report(
            method="Recursive WNSF",
            arx_order=snapshot.order,
            iterations=solution.steps,
            refinements=0,
            starts=0,
            initial="estimate",
            converged=True,
            stop_reason="up to date",
            samples=round(snapshot.samples),
            sandwich=False,
            warnings=tuple(map(str, warnings)),
            notes=(" ".join(run._notes()), *solution.notes()),
        )
        levels = snapshot.levels(layout.polynomials(theta), layout.input_delays)
        free = solution.free + structure.offset * layout.outputs
        estimate = Estimate(layout, theta, root, free, *levels, noise, loss_of(noise), report)
        return Model(structure, estimate, self.source._replace(samples=report.samples)), warnings

    def _notes(self) -> Iterator[str]:
        yield f"The tracker has had {self.samples} samples, and remembers the number shown above."
        if self._bad:
            yield f"It has skipped {self._bad} bad value(s)."
        if self._stream.is_held:
            yield "The inputs are at rest, so this is the estimate from when they last moved."
