"""Keep a drifting disturbance out of a state-space model's plant.

Plant and noise share their poles, so drift gives the plant a slow mode too. By chance the inputs
seem to move it a little, and since it is slow, that little can be most of the static gain.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import null_space, schur
from scipy.special import chdtri

from sysid.algebra.recursion import spectral_radius
from sysid.arrays import Array
from sysid.errors import DataWarning
from sysid.structures.state_space.system import StateSpaceSystem

_SLOW = 50  # time constants in the record; the chance gain of a faster mode is harmless
_LEVEL = 1e-3  # of the test, so that drift is nearly always recognised
_STEP = 1e-5  # standard errors, over which the modes move in a straight line
_HIDDEN = 0.2  # of an output's static gains; a slow response so large would matter in a design


class SlowModes:
    """A system and its covariance, in a basis whose last states are the modes beyond `radius`."""

    def __init__(self, system: StateSpaceSystem, root: Array, radius: float, samples: int) -> None:
        self._layout, self._samples = system.layout, samples
        A = self._layout.matrices(system.coefficients)[0]
        # Older SciPy sorts by the real part alone when it is asked for "iuc" or "ouc".
        tests = (lambda x, y: np.hypot(x, y) <= radius), (lambda x, y: np.hypot(x, y) > radius)
        sides = (schur(A, sort=test) for test in tests)
        bases = [vectors[:, :count] for _, vectors, count in sides]
        self.count = bases[1].shape[1]
        nearby = system.coefficients + _STEP * np.pad(root.T, [(1, 0), (0, 0)])
        separated = self._separated(nearby, bases)
        self._theta = separated[0]
        self._root = (separated[1:] - self._theta).T / _STEP
        masks = [np.zeros(x.shape, bool) for x in self._layout.matrices(self._theta)]
        masks[1][-self.count :] = True
        self._driven = self._layout.parameters(masks)  # the entries by which inputs move them
        self._inverse = np.linalg.pinv(self._root[self._driven])

    def _separated(self, thetas: Array, bases: list[Array]) -> Array:
        """Systems near the first, each in the basis of its own fast modes and slow ones."""
        A, B, C, D, K = map(np.array, zip(*map(self._layout.matrices, thetas), strict=True))
        T = np.concatenate([_invariant_near(A, basis) for basis in bases], axis=-1)
        A, B, K = (np.linalg.solve(T, x) for x in (A @ T, B, K))
        k = self.count
        A[:, :-k, -k:], A[:, -k:, :-k] = 0, 0
        return np.array([*map(self._layout.parameters, zip(A, B, C @ T, D, K, strict=True))])

    @cached_property
    def _shift(self) -> Array:
        """The move in standard errors to the likeliest system with undriven slow modes."""
        return np.asarray(-self._inverse @ self._theta[self._driven])

    @property
    def are_driven(self) -> bool:
        return bool(self._shift @ self._shift > chdtri(self._driven.sum(), _LEVEL))

    @cached_property
    def undriven(self) -> StateSpaceSystem:
        """The system with undriven slow modes. They decay within the record, as LQG needs."""
        theta = np.where(self._driven, 0, self._theta + self._root @ self._shift)
        A, *others = self._layout.matrices(theta)
        slow = A[-self.count :, -self.count :]
        slow *= min((1 - 1 / self._samples) / spectral_radius(slow), 1)
        return self._layout.system(self._layout.parameters([A, *others]))

    @property
    def undriven_root(self) -> Array:
        root = self._root - self._root @ self._inverse @ self._root[self._driven]
        return np.where(self._driven[:, None], 0, root)

    def doubts(self) -> Iterator[DataWarning]:
        """A warning if the drift could hide a slow response of the plant."""
        gain = self.undriven.static_gain(self.undriven_root)[0]
        free, error = self._layout.system(self._theta).static_gain(self._root)
        hidden = np.linalg.norm(np.abs(free - gain) + 2 * error, axis=1)
        if not (hidden < _HIDDEN * np.linalg.norm(gain, axis=1)).all():
            yield DataWarning(
                "The outputs drift, and the model takes all of that for a disturbance. A slow "
                "response to the inputs could hide in it, so the static gains hold only if the "
                "plant has no slower mode than those shown. Longer holds of the inputs would tell."
            )


def _invariant_near(A: Array, basis: Array) -> Array:
    """For matrices near the first, the subspace that is invariant as `basis` is for that one."""
    rest = null_space(basis.T)
    inner, outer = (x.T @ A[0] @ x for x in (basis, rest))
    sylvester = np.kron(np.eye(len(outer)), inner.T) - np.kron(outer, np.eye(len(inner)))
    leaks = rest.T @ A @ basis
    turns = np.linalg.solve(sylvester, leaks.reshape(len(A), -1).T).T.reshape(leaks.shape)
    return np.asarray(basis + rest @ turns)


def _moduli(system: StateSpaceSystem) -> Array:
    """The moduli of all the modes, the drift's included, in rising order."""
    return np.sort(np.abs(np.linalg.eigvals(system.layout.matrices(system.coefficients)[0])))


def radius_below(system: StateSpaceSystem, count: int) -> float:
    """The radius midway between the `count` slowest modes and the rest."""
    moduli = _moduli(system)
    return float(moduli[-count - 1] + moduli[-count]) / 2


def drift_radii(system: StateSpaceSystem, samples: int, expected: int) -> list[float]:
    """Radii that set slow modes apart from the rest, beginning with the most modes.

    The `expected` slowest modes count as slow, however long the record is.
    """
    outputs, inputs = system.shape
    pairs = [*pairwise(_moduli(system))][-outputs:] if inputs else []
    return [
        (fast + slow) / 2
        for count, (fast, slow) in zip(range(len(pairs), 0, -1), pairs, strict=True)
        if fast < min(slow, 1) and (count <= expected or (1 - slow) * samples < _SLOW)
    ]
