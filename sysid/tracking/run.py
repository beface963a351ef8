"""The state of a tracker whose channels are known."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid.algebra.feasible import as_constrained
from sysid.algebra.least_squares import loss_of
from sysid.arrays import Array
from sysid.data.experiments import bridged
from sysid.errors import DataError, DataWarning, SysidWarning
from sysid.model import Model
from sysid.model.estimate import Estimate, Report
from sysid.model.source import Source
from sysid.tracking.estimates import (
    Tracked,
    better_of,
    by_batch_fit,
    is_rough,
    side_by_side,
    with_doubt_of_gain,
)
from sysid.tracking.estimator import Snapshot, Specification, StreamFit, supported_order
from sysid.tracking.guard import CODES, Forecaster, repair, wild_values
from sysid.tracking.history import History, figures
from sysid.tracking.recent import Recent
from sysid.tracking.stream import Stream

_BLOCK = 128  # samples that are taken in together, wherever the user's own blocks end
_STRIDES = 4, 16  # the fewest and the most blocks between estimates, which are a memory apart
_EARLY = 24  # blocks that each get an estimate, so that a short stream has a history
_RECENT, _FEW_USABLE = 512, 0.2  # samples, and the share of them without which a model is stale
_DEAD = 0.5  # of a block; an output that lacks more leaves the others hardly a usable sample
_LONGEST_REST = 0.5  # of the latest samples; a longer rest would push out the moves
_REFITS = 12  # rows of a slow plant's history, which are enough for a plot and take a second
_STEPS = 8  # weighted ones, at most; further ones gain far less than the error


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
        self._recent = Recent(stream.channels, memory)
        self._parts: list[Run] = []  # one for each output, once one of them has failed

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_recent" not in state:  # 0.2.0 pickled it
            layout = self.specification.layout
            self._stream.delays = layout.input_delays
            self._recent, self._parts = Recent(self._stream.channels, self._stream.memory), []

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
        block = self._signals[self._stream.reach :]
        if not self._parts and self.shape[0] > 1 and self._has_dead_output(block):
            self._parts = [self._of_output(row) for row in range(self.shape[0])]
        is_early = self.samples <= _EARLY * _BLOCK
        is_due = is_early or not self.samples % self._history.stride
        if self._parts:
            self._hand_on(_BLOCK)
            if is_due and not self._lack():
                self._history.add(self.samples, *_reported(self._tracked().estimate))
            return
        self._take_in(_BLOCK)
        self._signals[: self._stream.reach] = self._signals[_BLOCK:]
        if (
            is_early or not (self._forecaster and self.samples % self._stride)
        ) and not self._lack():
            snapshot = self._snapshot()
            self._forecaster = snapshot.forecaster()
            if is_due:
                with np.errstate(all="ignore"):
                    fit = StreamFit(self.specification, snapshot, _STEPS)
                    self._history.add(self.samples, fit.theta[fit.layout.reported], fit.plant_root)

    def _has_dead_output(self, block: Array) -> bool:
        """Whether one output is mostly missing while another is not, and that can be helped."""
        outputs = block[:, : self.shape[0]]
        is_dead = (np.isnan(outputs) | np.isin(outputs, CODES)).mean(axis=0) > _DEAD
        return bool(is_dead.any() and not is_dead.all() and self.specification.is_separable)

    @property
    def _outputs(self) -> str:
        return ", ".join(map(repr, self.source.output_names))

    def _channels_of(self, row: int) -> Array:
        return np.append(row, np.arange(self.shape[0], self._stream.channels))

    def _of_output(self, row: int) -> "Run":
        """The run of one output, up to the block that is waiting."""
        source = self.source._replace(output_names=self.source.output_names[row : row + 1])
        specification, stream = self.specification.of_output(row), self._stream.of_output(row)
        part = Run(specification, source, stream, self._least, stream.memory)
        channels = self._channels_of(row)
        part.samples, part._origin = self.samples - _BLOCK, self._origin[channels]
        part._recent = self._recent.of_channels(channels)
        part._signals[: stream.reach] = self._signals[: stream.reach, channels]
        return part

    def _hand_on(self, count: int) -> None:
        block = self._signals[self._stream.reach :][:count]
        for row, part in enumerate(self._parts):
            part.take(block[:, self._channels_of(row)])

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._stream, self._origin, self.specification.structure.offset)

    def _take_in(self, count: int) -> None:
        stream, signals = self._stream, self._signals[: self._stream.reach + count]
        block = signals[stream.reach :]
        if not self._forecaster:
            self._bad += int((is_code := np.isin(block, CODES)).sum())
            block[is_code] = np.nan
        for k in np.flatnonzero(np.isnan(self._origin) & ~np.isnan(block).all(axis=0)):
            self._origin[k] = np.nanmedian(block[:, k])
        if stream.rested < _LONGEST_REST * self._recent.length:
            self._recent.add(block, self.samples)
        block -= self._origin
        is_wild = wild_values(block, self._origin, stream.outputs, self._forecaster)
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
        run._recent, run._parts = copy.deepcopy((self._recent, self._parts))
        if waiting := self.samples % _BLOCK:
            (run._hand_on if run._parts else run._take_in)(waiting)
        run._parts = [x._up_to_date() for x in run._parts]
        return run

    def _lack(self) -> str:
        """Why there is no model yet."""
        if self._parts:
            return min(x._lack() for x in self._parts)
        if supported_order(self._stream) < self._least:
            return (
                f"Too few samples of {self._outputs}: the tracker "
                f"has had {self.samples}, and needs more without gaps."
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
        """The samples so far at each row, and the rows of `figures`.

        Where the plant is too slow for the moments, some late rows come from batch fits, and the
        others have no gains or time constants.
        """
        run = self._up_to_date()
        latest = None if run._lack() else run._best().estimate
        samples, values = self._history.table(self.specification.layout)
        if latest:
            samples, values = samples[samples < self.samples], values[samples < self.samples]
        if latest and latest.report.starts:  # a batch fit has beaten the recursive estimate
            values[:, len(self.specification.layout.names) :] = np.nan
            kept = np.flatnonzero(samples > self.samples - self._recent.length)
            for k in kept[:: -(len(kept) // _REFITS + 1)]:
                if batch := run._by_batch_fit(int(samples[k])):
                    values[k] = self._figures(batch.estimate)
        if latest:
            return np.append(samples, self.samples), np.vstack([values, self._figures(latest)])
        return samples, values

    def model(self) -> tuple[Model, list[SysidWarning]]:
        run = self._up_to_date()
        if lack := run._lack():
            raise DataError(lack)
        estimate, warnings = with_doubt_of_gain(run._best()) if self.shape[1] else run._best()
        notes = " ".join(run._notes()), *estimate.report.notes
        estimate = estimate.with_report(warnings=tuple(map(str, warnings)), notes=notes)
        source = self.source._replace(samples=estimate.report.samples)
        return Model(self.specification.structure, estimate, source), warnings

    def _best(self) -> Tracked:
        """The recursive estimate or, where that cannot see the gain, a batch fit that can."""
        if self._parts:
            return side_by_side(
                self.specification.layout, [x._lack() or x._best() for x in self._parts]
            )
        recursive = self._tracked()
        is_slow = bool(self.shape[1]) and self._snapshot().is_slow
        if not (is_slow or self._is_rough(self._figures(recursive.estimate))):
            return recursive
        if batch := self._by_batch_fit(self.samples):
            return better_of(recursive, batch)
        return with_doubt_of_gain(recursive, is_sure=is_slow)

    def _by_batch_fit(self, samples: int) -> Tracked | None:
        if self._parts:
            fits = [x._by_batch_fit(samples) or "" for x in self._parts]
            return side_by_side(self.specification.layout, fits) if any(fits) else None
        stretches = self._recent.stretches(samples)
        return by_batch_fit(self.specification.structure, self.source, stretches)

    def _is_rough(self, row: Array) -> bool:
        gains = self.shape[0] * self.shape[1]
        gain, error, lags = np.split(
            row[len(self.specification.layout.names) :], [gains, 2 * gains]
        )
        lags = lags[: len(lags) // 2]
        longest = lags[np.isfinite(lags)].max(initial=0)
        return is_rough(
            gain.reshape(self.shape), error.reshape(self.shape), longest, self._stream.order
        )

    def _figures(self, estimate: Estimate) -> Array:
        return figures(self.specification.layout, *_reported(estimate))

    def _tracked(self) -> Tracked:
        """The recursive estimate."""
        structure, layout, constraints = self.specification
        if self._parts:
            return side_by_side(layout, [x._lack() or x._tracked() for x in self._parts])
        with np.errstate(all="ignore"):
            solution = StreamFit(self.specification, snapshot := self._snapshot(), _STEPS)
            layout = solution.layout
            root = solution.root
            warnings = [*solution.warnings()]
        if self._usable < _FEW_USABLE:
            message = (
                f"Nearly all of the latest samples of {self._outputs} had a gap in or shortly "
                "before them, and could not be used. So that model may be out of date."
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
            notes=(*solution.notes(),),
        )
        levels = snapshot.levels(layout.polynomials(theta))
        free = solution.free + structure.offset * layout.outputs
        estimate = Estimate(layout, theta, root, free, *levels, noise, loss_of(noise), report)
        return Tracked(estimate, warnings)

    def _notes(self) -> Iterator[str]:
        yield f"The tracker has had {self.samples} samples, and remembers the number shown above."
        if bad := self._bad + sum(x._bad for x in self._parts):
            yield f"It has skipped {bad} bad value(s)."
        if any(x._stream.is_held for x in self._parts or [self]):
            yield "The inputs are at rest, so this is the estimate from when they last moved."


def _reported(estimate: Estimate) -> tuple[Array, Array]:
    """The parameters that users see, and the root of their covariance."""
    shown = estimate.parametrisation.reported
    return estimate.theta[shown], estimate.root[shown]
