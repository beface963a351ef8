"""Confidence regions for a frequency response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sysid.arrays import Array

UNBOUNDED = 1e30
"""Stands for an infinite size in a matrix, where products with infinity would give NaN."""


class Region(NamedTuple):
    """The responses ``centre + left @ Z @ right`` whose Z has entries of modulus 1 or less.

    Each field is indexed by frequency first. With one channel the region is a disc.
    """

    centre: Array  # (frequency, output, input)
    left: Array  # (frequency, output, output)
    right: Array  # (frequency, input, input)

    @staticmethod
    def of_discs(centre: Array, radii: Array) -> Region:
        """A region that holds a disc of these radii around each entry."""
        by_input = radii.max(axis=1)
        shares = np.divide(radii, by_input[:, None], out=np.zeros(radii.shape), where=radii > 0)
        return Region(centre, _diagonal(shares.max(axis=2)), _diagonal(by_input))

    @property
    def radii(self) -> Array:
        """The radius of the disc around each entry."""
        by_output = np.linalg.norm(self.left, axis=2)
        by_input = np.linalg.norm(self.right, axis=1)
        return np.asarray(by_output[:, :, None] * by_input[:, None])

    @property
    def size(self) -> Array:
        """A bound on the norm of the distance from the centre."""
        return np.asarray(np.linalg.norm(self.radii, axis=(1, 2)))

    def scaled(self, outputs: Array, inputs: Array) -> Region:
        """The region once each row is multiplied by `outputs` and each column by `inputs`."""
        rows = outputs[:, None]
        return Region(rows * self.centre * inputs, rows * self.left, self.right * inputs)


def _diagonal(values: Array) -> Array:
    return np.asarray(values[..., None] * np.eye(values.shape[-1]))
