"""When the head of a long record can stand for all of it."""

import numpy as np

from sysid.arrays import TINY, Array
from sysid.data.experiments import interpolated
from sysid.data.record import Data, signals_of

_EXCERPT = 20_000  # samples; in all but the noisiest records they show what matters in a design
_EXCITED = 0.25  # of each power on the whole record, which an excerpt must keep
_MOVES = 20  # of its inputs, and memories of its outputs, that an excerpt must hold
_FLAT = 2.0  # a flat spectrum seems to rise so far on one record in a hundred
_BAND = 4  # the ratio of neighbouring time scales, whose bands then overlap
_PLACES = np.arange(4000) * (np.sqrt(5) - 1) / 2 % 1  # evenly spread, and in step with no period
_ROUNDING = 1e-9  # of a power; less in one direction means that the inputs are tied


def excerpt_of(records: list[Data], least: int = _EXCERPT) -> list[Data]:
    """The heads of long records, as short as can stand for them, with `least` samples in all."""
    total, length = sum(map(len, records)), least
    while 2 * length <= total:
        lengths = (max(length * len(x) // total, min(len(x), _EXCERPT // _MOVES)) for x in records)
        heads = [x[:n] for x, n in zip(records, lengths, strict=True)]
        if _stand_for(heads, records, least):
            return heads
        length *= 2
    return records


def _stand_for(heads: list[Data], records: list[Data], least: int) -> bool:
    own, whole = (np.hstack([np.vstack(signals_of(x)) for x in part]) for part in (heads, records))
    if 2 * np.count_nonzero(~np.isnan(own), axis=1).min() < least:
        return False
    if not (np.nanvar(own, axis=1) > _EXCITED * np.nanvar(whole, axis=1)).all():
        return False
    outputs = len(heads[0].output_names)
    if outputs == len(own):
        return True
    u, all_u = (np.array([*map(interpolated, x[outputs:])]) for x in (own, whole))
    travel = np.abs(np.diff(u)).sum(axis=1) / (np.ptp(u, axis=1) + TINY)
    return bool((travel > _MOVES).all()) and excites_as_much(u, all_u)


def excites_as_much(head: Array, whole: Array) -> bool:
    """Whether every combination of the inputs moves about as much in the head, at every speed."""
    sums = [np.cumsum(u - u[:, :1], axis=1) for u in (head, whole)]
    scale = 1
    while len(head) and scale * _MOVES <= head.shape[1]:
        own, wanted = (_allan_covariance(x, scale) for x in sums)
        sizes = np.sqrt(wanted.diagonal()) + TINY
        if np.linalg.eigvalsh((own - _EXCITED * wanted) / sizes / sizes[:, None])[0] < -_ROUNDING:
            return False
        scale *= _BAND
    return True


def _allan_covariance(sums: Array, scale: int) -> Array:
    """The covariance of the changes between neighbouring totals of `scale` samples."""
    starts = (_PLACES * (sums.shape[1] - 2 * scale)).astype(int)
    changes = sums[:, starts + 2 * scale] - 2 * sums[:, starts + scale] + sums[:, starts]
    return np.asarray(changes @ changes.T)


def forgets_within(signals: Array, samples: int) -> bool:
    """Whether the signals hold little more at the lowest frequencies than so many samples show."""

    def power(block: int) -> Array:
        blocks = signals[:, : signals.shape[1] // block * block].reshape(len(signals), -1, block)
        return np.asarray(block * blocks.mean(axis=2).var(axis=1))

    return bool((power(signals.shape[1] // _MOVES) < _FLAT * power(samples // _MOVES)).all())
