"""The local polynomial method, with windows as wide as the response is smooth.

Bins are summed into blocks, counted from the Nyquist frequency down. A window is so many blocks,
and each level has blocks three times as wide as the one before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import comb, fdtri

from sysid.arrays import TINY, Array
from sysid.errors import DataError
from sysid.frequency import local
from sysid.frequency.local import POWERS, TERMS, Points, Spectrum

_FREEDOM = 7  # in the narrowest window; with fewer, the noise would be too uncertain to weigh by
_MERGED = 3  # blocks; a parabola's misfit grows 2,000-fold with that, and so is never near chance
_MOST_BLOCKS = 100_000  # the lowest frequencies of a longer record lose some resolution
_FEWEST_BLOCKS = 300  # with fewer, the test of smoothness is too weak to protect a resonance
_FEWEST_IN_LOOP = 100  # a quotient of two responses needs its averaging more than that protection
_FALSE_ALARM = 1e-4  # for each window, whose failure also keeps all wider ones from being used
_ABOVE_ZERO = 2  # windows below one that is widened, so that the noise is about even across it
_SEPARABLE = 1e-3  # of a driver's power; one that looks more like leakage magnifies any misfit
_AT_ONCE = 2_000_000  # complex values
_ROOM, _ROOM_PER_VALUE = 15_000_000, 5  # complex moments: 240 MB, or five times the spectra
_NARROWEST = 3  # blocks in a window


class _Level:
    """The moments ``(block, power, channel, channel)`` of the leakage, drivers and targets."""

    def __init__(self, moments: list[Array], leaks: Array, drivers: int, width: int) -> None:
        self._moments, self._leaks, self._drivers = moments, leaks, drivers
        self.blocks = len(moments[0])
        self.width = width

    def wider(self) -> _Level:
        blocks = self.blocks // _MERGED
        groups = (
            x[: blocks * _MERGED].reshape(blocks, _MERGED, *x.shape[1:]) for x in self._moments
        )
        return _Level([_merged(x, _MERGED) for x in groups], self._leaks, self._drivers, self.width)

    def fit(self, centres: Array) -> tuple[local.Solution, Array, Array]:
        """The local fits at these centres, with each window's degrees of freedom and bins."""
        pieces = len(centres) * self.width * self._moments[0][0].size // _AT_ONCE + 1
        parts = [self._fit(x) for x in np.array_split(centres, min(pieces, len(centres)))]
        *solution, freedom, bins = (np.concatenate(x) for x in zip(*parts, strict=True))
        return local.Solution(*solution), freedom, bins

    def _fit(self, centres: Array) -> tuple[Array, ...]:
        half = self.width // 2
        first = (centres - half).clip(0, self.blocks - self.width)
        windows = [_merged(x[first[:, None] + np.arange(self.width)], half) for x in self._moments]
        normals = (local.normal_matrix(x, 1 + self._drivers) for x in windows)
        pairs = zip(normals, self._leaks, strict=True)
        own = (local.without_leakage(x) if leaks else x[:, TERMS:, TERMS:] for x, leaks in pairs)
        normal = np.asarray(sum(own))
        bins = np.array([x[:, 0, 0, 0].real for x in windows])
        beyond_leakage = np.maximum(bins - TERMS * self._leaks[:, None], 0).sum(axis=0)
        freedom = beyond_leakage - TERMS * self._drivers
        solution = local.solve(normal, self._drivers, (centres - first) / half - 1)
        return *solution, np.maximum(freedom, 1), bins.sum(axis=0)

    def tiles(self) -> tuple[Array, Array]:
        """What windows that lie side by side leave of each target, and their degrees of freedom."""
        centres = np.arange(self.width // 2, self.blocks - self.width // 2, self.width)
        solution, freedom, _ = self.fit(centres)
        return local.diagonal(solution.squares), freedom[:, None]


def _merged(groups: Array, unit: int) -> Array:
    """The moments of neighbouring blocks about their common centre, with `unit` blocks as 1."""
    count, blocks = groups.shape[:2]
    offsets = np.arange(blocks) - blocks // 2
    power = np.arange(POWERS)
    exponents = np.maximum(power[:, None] - power, 0)[:, None]
    binomial = comb(power[:, None], power)[:, None] * offsets[:, None] ** exponents
    weights = binomial.reshape(POWERS, -1) / float(unit) ** power[:, None]
    flat = np.ascontiguousarray(groups).reshape(count, blocks * POWERS, -1).view(float)
    return np.asarray((weights @ flat).view(complex).reshape(count, *groups.shape[2:]))


def broadband(spectra: Sequence[Spectrum], is_loop: bool) -> Points:
    longest = max(spectra, key=lambda x: len(x.angles)).angles
    drivers = spectra[0].drivers.shape[1]
    channels = 1 + drivers + spectra[0].targets.shape[1]
    bins = math.ceil(len(longest) / _MOST_BLOCKS)
    # The moments grow with the square of the channels, so many channels get fewer, larger blocks.
    room = max(_ROOM, _ROOM_PER_VALUE * channels * sum(len(x.angles) for x in spectra))
    coarser = math.ceil(len(spectra) * len(longest) / bins * POWERS * channels**2 / room)
    width = max(math.ceil((TERMS * (drivers + 1) + _FREEDOM) / coarser), _NARROWEST) | 1
    bins *= coarser
    step = bins * longest[0]
    blocks = len(longest) // bins
    top = longest[-1] + longest[0] / 2
    moments = [_in_blocks(x, (top - x.angles) / step, blocks) for x in spectra]
    levels = [_Level(moments, np.array([x.leaks for x in spectra]), drivers, width)]
    if blocks < levels[0].width:
        raise DataError(f"Too few samples: a response needs over {2 * levels[0].width} in a row.")
    fewest = _FEWEST_IN_LOOP if is_loop else _FEWEST_BLOCKS
    while levels[-1].blocks >= max(fewest, _MERGED * levels[0].width):
        levels.append(levels[-1].wider())
    raw = np.mean([_local_power(x, longest, bins * levels[0].width) for x in spectra], axis=0)
    chosen, parts = _chosen_levels(levels), []
    for k in np.unique(chosen).tolist():
        centres = np.flatnonzero(chosen[:: _MERGED**k] == k)
        (response, spread, squares), freedom, count = levels[k].fit(centres)
        angles = top - (centres + 1 / 2) * step * _MERGED**k
        power = 1 / (count[:, None] * local.diagonal(spread) + TINY)
        own = np.array([np.interp(angles, longest, x) for x in raw]).T
        power *= (power > _SEPARABLE * own) / raw.max(axis=1)
        # With one degree less, the squared error over this variance averages 1.
        noise = squares / np.maximum(freedom - 1, 1)[:, None, None]
        parts.append((angles, response, spread, noise, power))
    joined = [np.concatenate(x) for x in zip(*parts, strict=True)]
    return Points(*(x[np.argsort(joined[0])] for x in joined))


def _local_power(spectrum: Spectrum, angles: Array, bins: int) -> Array:
    """The power of each driver, averaged over so many bins."""
    smooth = uniform_filter1d(np.abs(spectrum.drivers.T) ** 2, bins, axis=1)
    return np.array([np.interp(angles, spectrum.angles, x) for x in smooth])


def _in_blocks(spectrum: Spectrum, places: Array, blocks: int) -> Array:
    kept = (places >= 0) & (places < blocks)
    signals = np.c_[np.ones(len(places)), spectrum.drivers, spectrum.targets][kept]
    block = places[kept].astype(int)
    offsets = (places[kept] - block - 1 / 2)[:, None, None]
    channels = signals.shape[1]
    moments = np.zeros((blocks, POWERS, channels, channels), complex)
    at_once = _AT_ONCE // channels**2 + 1
    for part in (slice(k, k + at_once) for k in range(0, len(block), at_once)):
        terms = local.products(signals[part])
        starts = np.flatnonzero(np.diff(block[part], prepend=-1))
        for power in range(POWERS):
            moments[block[part][starts], power] += np.add.reduceat(terms, starts)
            terms *= offsets[part]
    return moments


def _chosen_levels(levels: list[_Level]) -> Array:
    """The widest level, for each narrowest block, whose window still fits when widened again."""
    tiles = [x.tiles() for x in levels]
    smooth = [np.ones(len(tiles[0][0]), bool)]
    for narrow, (squares, freedom) in pairwise(tiles):
        parts, of_parts, are_smooth = (
            x[: _MERGED * len(squares)].reshape(len(squares), _MERGED, -1)
            for x in (*narrow, smooth[-1])
        )
        left = parts.sum(axis=1)
        spare = of_parts.sum(axis=1)
        more = np.maximum(freedom - spare, 1)
        limit = fdtri(2 * more, 2 * spare, 1 - _FALSE_ALARM)
        fits = (squares - left) / more < limit * left / spare
        smooth.append(fits.all(axis=1) & are_smooth.all(axis=(1, 2)))
    chosen = np.zeros(levels[0].blocks, int)
    for k in range(1, len(levels) - 1):
        own = np.r_[True, smooth[k]]
        parents = np.repeat(smooth[k + 1], _MERGED)
        count = min(len(parents), len(smooth[k]) - _ABOVE_ZERO)
        is_chosen = parents[:count] & own[:count] & own[2 : count + 2]
        is_used = np.repeat(is_chosen, levels[0].width * _MERGED**k)
        chosen[: len(is_used)][is_used] = k
    return chosen
