"""Stacks of small complex matrices, one for each frequency."""

import numpy as np

from sysid.arrays import TINY, Array


def adjoint(matrices: Array) -> Array:
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def power(hermitian: Array, exponent: float) -> Array:
    """A power of each matrix, whose eigenvalues are taken as positive."""
    if hermitian.shape[-1] == 1:
        return np.asarray((np.abs(hermitian) + TINY) ** exponent)
    sizes, axes = np.linalg.eigh(hermitian)
    return np.asarray(axes * (np.abs(sizes)[:, None] + TINY) ** exponent @ adjoint(axes))
