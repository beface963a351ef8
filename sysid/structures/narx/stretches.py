"""Records as stretches that are simulated side by side, and left out in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.data.moves import level_count
from sysid.errors import DataError
from sysid.progress import advance
from sysid.structures.narx.free_run import Equations, free_runs
from sysid.structures.narx.terms import stacked

FOLDS = 4
"""The parts of the records, each of which is left out once."""

_LONGEST = 1000  # samples of a stretch; it outlasts most plants' memory, and a run is a loop
_AT_ONCE = 5_000_000  # values of the signals in the runs that advance together


@dataclass(frozen=True, eq=False)
class Stretches:
    """Experiments end to end, and the stretches of them whose past is known.

    Gaps hold straight lines. Those may start a run or enter a regression, but are never scored.
    """

    signals: Array
    observed: Array  # (output, time)
    starts: Array
    lengths: Array
    folds: Array  # of each stretch

    @staticmethod
    def of(experiments: Sequence[Experiment], reach: int) -> Stretches:
        """Those that leave so many samples at the head of each experiment as their past."""
        sizes = np.array([x.y.shape[1] for x in experiments])
        if sizes.max() <= reach:
            raise DataError(f"Too few samples: these lags and delays need {reach + 1} in a row.")
        longest = min(_LONGEST, math.ceil((sizes - reach).clip(0).sum() / FOLDS))
        starts, stops = [], []
        for size, stop in zip(sizes[sizes > reach], sizes.cumsum()[sizes > reach], strict=True):
            edges = np.linspace(stop - size + reach, stop, 1 + math.ceil((size - reach) / longest))
            starts.append(edges[:-1].astype(int))
            stops.append(edges[1:].astype(int))
        first, lengths = np.concatenate(starts), np.concatenate(stops) - np.concatenate(starts)
        return Stretches(
            np.hstack([stacked(x.y, x.u) for x in experiments]),
            np.hstack([x.mask for x in experiments]),
            first,
            lengths,
            np.arange(len(first)) * FOLDS // len(first),
        )

    def only(self, which: Array) -> Stretches:
        return replace(
            self, starts=self.starts[which], lengths=self.lengths[which], folds=self.folds[which]
        )

    @property
    def outputs(self) -> int:
        return len(self.observed)

    @cached_property
    def ranges(self) -> Array:
        """The lowest and the highest value of each output."""
        y = self.signals[: self.outputs]
        return np.array([y.min(axis=1), y.max(axis=1)])

    @cached_property
    def levels(self) -> list[int]:
        """How many levels each input dwells at."""
        return [level_count(u) for u in self.signals[self.outputs : -1]]

    @cached_property
    def inside(self) -> Array:
        """Which samples of equally long runs lie within their stretches, as ``(stretch, time)``."""
        return np.asarray(np.arange(self.lengths.max()) < self.lengths[:, None])

    @cached_property
    def times(self) -> Array:
        return np.asarray((self.starts[:, None] + np.arange(self.lengths.max()))[self.inside])

    def runs(self, by_fold: Sequence[Sequence[Equations]]) -> Iterator[Array]:
        """The free run ``(output, time)`` at `times` of each model, which has equations by fold."""
        pairs = list(zip(self.folds.tolist(), self.starts.tolist(), strict=True))
        count = max(_AT_ONCE // (self.inside.size * len(self.signals)), 1)
        for first in range(0, len(by_fold), count):
            advance()
            runs = [
                (model[fold], start)
                for model in by_fold[first : first + count]
                for fold, start in pairs
            ]
            y = free_runs(runs, self.signals, self.ranges, self.lengths.max())
            yield from y.reshape(-1, len(pairs), *y.shape[1:]).swapaxes(1, 2)[:, :, self.inside]

    def one_step(self, by_fold: Sequence[Equations]) -> Array:
        """The outputs at `times` that the measured ones before them give."""
        parts = ((by_fold[k], self.only(self.folds == k)) for k in np.unique(self.folds))
        return np.hstack([equations.one_step(self.signals, x.times) for equations, x in parts])

    def errors(self, simulated: Array) -> Array:
        """The measured outputs less these, and 0 in a gap."""
        return np.asarray(
            (self.signals[: self.outputs, self.times] - simulated) * self.observed[:, self.times]
        )

    def losses(self, by_fold: Sequence[Sequence[Equations]], is_free: bool) -> Array:
        """The mean squared errors of free runs or of single steps, as ``(model, output)``."""
        outputs = self.runs(by_fold) if is_free else map(self.one_step, by_fold)
        squares = np.array([np.sum(self.errors(y) ** 2, axis=1) for y in outputs])
        return np.asarray(squares / self.observed[:, self.times].sum(axis=1).clip(1))
