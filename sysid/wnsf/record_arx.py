"""The long-memory ARX model of records as they come: in any units, and with gaps."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid.algebra.region import UNBOUNDED, Region
from sysid.arrays import TINY, Array, runs_of
from sysid.data.experiments import Experiment
from sysid.wnsf.long_memory import DETERMINED, LongMemoryArx, memory_for

_LONG_GAP = 20  # times the usual step between observations; a line across it would show nothing
_PER_LAG = 4  # frequencies, which resolve the ripple that so many lags can make
_PER_DECADE = 120  # further ones, which resolve that of the slow filters


class RecordArx:
    """The model of these experiments, with each signal divided by its size.

    Straight lines bridge short gaps in the outputs, and long gaps split an experiment. `delays`
    and `direct` are as for `memory_for`.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        delays: Array,
        direct: Sequence[bool],
        at_rest: bool,
    ) -> None:
        y, u = (np.hstack(x) for x in zip(*((x.y, x.u) for x in experiments), strict=True))
        self.output_sizes, self.input_sizes = y.std(axis=1) + TINY, u.std(axis=1) + TINY
        parts = [
            x._replace(
                y=((x.y.T - y.mean(axis=1)) / self.output_sizes).T,
                u=((x.u.T - u.mean(axis=1)) / self.input_sizes).T,
            )
            for whole in experiments
            for x in _between_long_gaps(whole)
        ]
        memory, self.plain = memory_for(parts, delays, direct, at_rest)
        self.model = LongMemoryArx(parts, memory, at_rest)
        self._observed = np.hstack([x.mask for x in parts])
        lowest = np.pi / max(x.y.shape[1] for x in parts)  # half a period
        slow = np.geomspace(lowest, np.pi, round(_PER_DECADE * np.log10(np.pi / lowest)))
        self.angles = np.union1d(slow, np.linspace(lowest, np.pi, _PER_LAG * len(memory.lags[0])))

    @property
    def shares(self) -> Array:
        """The share of each output's samples that was observed."""
        return np.asarray(self._observed.mean(axis=1))

    def smoothing(self, angles: Array) -> Array:
        """The mean gain of the lines across each output's gaps, as ``(frequency, output, 1)``."""
        return np.array([_gain_of_interpolation(x, angles) for x in self._observed]).T[..., None]

    def region(self, angles: Array, deviations: float) -> Region:
        """The confidence region of the plant's response, for signals of unit size.

        The lines across gaps add no information, and smooth each output by a known gain.
        """
        region = self.model.region(angles, deviations)
        if self._observed.all():
            return region
        shares, gain = self.shares, self.smoothing(angles)
        smoothed = (1 - gain) * np.abs(region.centre) / (region.radii + TINY)
        factor = (1 / np.sqrt(shares) + smoothed.max(axis=2))[..., None] / gain
        factor[angles[:, None] > np.pi * shares] = UNBOUNDED  # past the observations' Nyquist
        return Region(region.centre / gain, factor * region.left, region.right)

    @property
    def shows_the_plant(self) -> bool:
        """Whether the response clearly differs from zero at some frequency."""
        region = self.region(self.angles, DETERMINED)
        return bool((region.size < np.linalg.norm(region.centre, axis=(1, 2))).any())


def _between_long_gaps(experiment: Experiment) -> Iterator[Experiment]:
    is_lost = np.zeros(experiment.y.shape[1], bool)
    for observed in experiment.mask:
        steps = np.diff(np.flatnonzero(observed), append=len(observed))
        usual = np.median(steps) if len(steps) else 0
        for start, stop in zip(*runs_of(~observed), strict=True):
            is_lost[start:stop] |= stop - start > _LONG_GAP * usual
    for start, stop in zip(*runs_of(~is_lost), strict=True):
        part = experiment.part(samples=slice(start, stop))
        yield part._replace(resumed=experiment.resumed or start > 0)


def _gain_of_interpolation(observed: Array, angles: Array) -> Array:
    """The mean gain of linear interpolation between these instants, which is Fejér's kernel."""
    steps, counts = np.unique(np.diff(np.flatnonzero(observed), prepend=-1), return_counts=True)
    cycles = angles / (2 * np.pi)
    gains = (np.sinc(np.outer(steps, cycles)) / np.sinc(cycles)) ** 2
    return np.asarray(np.average(gains, axis=0, weights=steps * counts))
