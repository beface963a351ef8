"""The transmission zeros of a system with any numbers of inputs and outputs."""

import numpy as np

from sysid.algebra.least_squares import row_norms
from sysid.algebra.rational import Matrices, balanced
from sysid.algebra.roots import connected_states, nonzero_eigenvalues
from sysid.arrays import Array

_RANK = 1e-11  # of a matrix of unit size; repeated rotations leave errors nearly this large


def transmission_zeros(system: Matrices) -> Array:
    """The points, other than the origin, where the system matrix loses rank."""
    A, B, C, D = _reduced(_normalised(_connected(system)))
    A, C, B, D = (x.T for x in _reduced((A.T, C.T, B.T, D.T)))
    return nonzero_eigenvalues(A - B @ np.linalg.solve(D, C) if D.size else A)


def zero_changes(system: Matrices, zeros: Array, changes: list[Matrices]) -> Array:
    """How far each of these small changes of the matrices moves each zero, to first order."""
    states = len(system[0])
    matrix = _system_matrix(system)
    moves = np.reshape([*map(_system_matrix, changes)], (len(changes), *matrix.shape))
    shifts = np.zeros((len(changes), len(zeros)), complex)
    for k, zero in enumerate(zeros):
        shifted = matrix - zero * np.pad(np.eye(states), [(0, n - states) for n in matrix.shape])
        left, values, right = np.linalg.svd(shifted)
        w, v = left[:, len(values) - 1].conj(), right[len(values) - 1].conj()
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts[:, k] = w @ moves @ v / (w[:states] @ v[:states])
    return shifts


def _system_matrix(system: Matrices) -> Array:
    A, B, C, D = system
    return np.block([[A, B], [C, D]])


def _connected(system: Matrices) -> Matrices:
    """The states on some path from an input to an output, by the exact zeros of the matrices."""
    A, B, C, D = system
    kept = connected_states(A, np.abs(B).sum(axis=1) > 0, np.abs(C).sum(axis=0) > 0)
    return A[np.ix_(kept, kept)], B[kept], C[:, kept], D


def _normalised(system: Matrices) -> Matrices:
    """The system in units in which every input and output counts alike."""
    A, B, C, D = balanced(system)
    columns = row_norms(np.vstack([B, D]).T)
    rows = row_norms(np.hstack([C, D / columns]))[:, None]
    return A, B / columns, C / rows, D / columns / rows


def _reduced(system: Matrices) -> Matrices:
    """A smaller system with the same finite zeros, whose D has full row rank.

    An output without feedthrough is zero only if the states that it reads stay zero. Those states
    go, and their own equations become outputs. This is Emami-Naeini and Van Dooren's reduction.
    """
    A, B, C, D = system
    while len(D):
        rows, direct = _range_first(D)
        C, D = rows.T @ C, rows.T @ D
        if direct == len(D):
            break
        states, read = _range_first(C[direct:].T)
        if not read:
            return A, B, C[:direct], D[:direct]
        A, B, C = states.T @ A @ states, states.T @ B, C[:direct] @ states
        C, D = np.vstack([A[:read, read:], C[:, read:]]), np.vstack([B[:read], D[:direct]])
        A, B = A[read:, read:], B[read:]
    return A, B, C, D


def _range_first(matrix: Array) -> tuple[Array, int]:
    """An orthogonal basis whose first columns span those of the matrix, and how many do."""
    if not matrix.size:
        return np.eye(len(matrix)), 0
    basis, values, _ = np.linalg.svd(matrix)
    return basis, int(np.sum(values > _RANK))
