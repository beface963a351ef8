"""A system in innovation form: its responses, and their derivatives by its matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polytrim
from scipy.linalg import schur
from scipy.signal import fftconvolve

from sysid.algebra.filters import delayed
from sysid.algebra.least_squares import RANK_TOLERANCE, row_norms
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Matrices, Ratio, check_states, ratio_of
from sysid.algebra.recursion import memory, observability, spectral_radius, states_of
from sysid.algebra.roots import Roots, channel_roots, eigenvalue_derivatives
from sysid.algebra.system import PolynomialSystem, shifts
from sysid.algebra.unsampling import Unsampled, check_poles, generator_of
from sysid.arrays import TINY, Array
from sysid.structures.state_space.armax_form import ArmaxForm
from sysid.structures.state_space.predictor_form import PredictorForm

_FADED = 1e-16  # of a free response
_INTEGRATOR = 1e-9  # a pole this close to 1 has no equilibrium that could be computed
_STEP = 1e-4  # standard errors, of a central difference


class StateSpaceLayout:
    """The `Parametrisation` by the entries of A, B, C, D and K, row by row.

    An input with the delay nk reaches the states after nk samples. Only those with 0 are in D.
    """

    def __init__(self, states: int, outputs: int, delays: Sequence[int]) -> None:
        self.states = states
        self.outputs = outputs
        self.delays = list(delays)
        self.inputs = len(self.delays)
        self.feeds_through = np.array(self.delays, int) == 0
        self.shifts = [max(delay - 1, 0) for delay in self.delays]
        n, p, m = states, outputs, self.inputs
        shapes = zip("ABCDK", [(n, n), (n, m), (p, n), (p, m), (n, p)], strict=True)
        self._free = {letter: np.ones(shape, bool) for letter, shape in shapes}
        self._free["D"] &= self.feeds_through
        self.size = sum(int(free.sum()) for free in self._free.values())

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names, where ``A1_2`` is the entry of A in row 1 and column 2."""
        matrices = self._free.items()
        return [f"{x}{i + 1}_{j + 1}" for x, free in matrices for i, j in np.argwhere(free)]

    @property
    def reported(self) -> Array:
        return np.arange(self.size)

    def scales(self, y_size: Array, u_size: Array) -> Array:
        y = y_size[:, None]
        u = u_size[None]
        x = np.ones((self.states, 1))
        return self.parameters([x @ x.T, x / u, y @ x.T, y / u, x / y.T])

    def system(self, theta: Array) -> StateSpaceSystem:
        return StateSpaceSystem(self, theta)

    def jacobian(self, theta: Array) -> Array:
        return np.eye(self.size)

    def parameters(self, matrices: Sequence[Array]) -> Array:
        """θ from the five matrices. Any further axes of theirs are kept."""
        pairs = zip(matrices, self._free.values(), strict=True)
        return np.concatenate([matrix[free] for matrix, free in pairs])

    def matrices(self, theta: Array) -> list[Array]:
        matrices, first = [], 0
        for free in self._free.values():
            matrices.append(np.zeros(free.shape))
            matrices[-1][free] = theta[first : (first := first + free.sum())]
        return matrices

    def of_input(self, column: int) -> Array:
        """A mask of the parameters in this column of B and D."""
        chosen = np.arange(self.inputs) == column
        masks = [x & (chosen if letter in "BD" else False) for letter, x in self._free.items()]
        return self.parameters(masks)

    def of_predictor(self, form: PredictorForm) -> StateSpaceSystem:
        return self.system(self.parameters(form.innovation_form()))


@dataclass(frozen=True, eq=False)
class StateSpaceSystem(System):
    """The system ``x⁺ = A x + B u + K e``, ``y = C x + D u + e``."""

    layout: StateSpaceLayout
    coefficients: Array

    @cached_property
    def _own(self) -> list[Array]:
        return self.layout.matrices(self.coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.outputs, self.layout.inputs

    @property
    def delays(self) -> Array:
        return np.tile(np.array(self.layout.delays, int), (self.layout.outputs, 1))

    @cached_property
    def drifting(self) -> int:
        """How many of the last states belong to the noise alone."""
        A, B, *_ = self._own
        counts = range(1, len(A)) if B.size else ()
        apart = (k for k in counts if not (B[-k:].any() or A[-k:, :-k].any() or A[:-k, -k:].any()))
        return max(apart, default=0)

    @property
    def _plant(self) -> list[Array]:
        """A, B, C and D without those states."""
        A, B, C, D, _ = self._own
        n = len(A) - self.drifting
        return [A[:n, :n], B[:n], C[:, :n], D]

    def plausible(self, step: Array) -> StateSpaceSystem:
        """A draw around this system. Its drift stays as it is, since a draw's could be unstable."""
        A, *others = self.layout.matrices(self.coefficients + step)
        n = len(A) - self.drifting
        A[n:, n:] = self._own[0][n:, n:]
        return self.layout.system(self.layout.parameters([A, *others]))

    def predictor(self) -> PredictorForm:
        return PredictorForm.of_innovation_form(*self._own)

    def without_change_of_basis(self, steps: Array) -> Array:
        """Columns that do to the system what `steps` do, to first order, but move the plant least.

        A step that also changes the basis is long, so its second order would spoil a sample.
        """
        A, B, C, D, K = self._own
        identity = np.eye(len(A))
        of_b, of_k = (np.einsum("ai,jb->abij", identity, x) for x in (B, K))
        of_a = np.einsum("ai,jb->abij", identity, A) - np.einsum("ai,jb->abij", A, identity)
        of_c = -np.einsum("ai,jb->abij", C, identity)
        of_d = np.zeros(D.shape + A.shape)
        changes = self.layout.parameters([of_a, of_b, of_c, of_d, of_k]).reshape(len(steps), -1)
        plant = slice(-K.size if B.size else None)
        own = changes[plant]
        products = own.T @ own
        products += RANK_TOLERANCE * np.diag(products.diagonal())
        return np.asarray(steps - changes @ np.linalg.solve(products, own.T @ steps[plant]))

    def frequency_response(self, angles: Array) -> Array:
        return np.asarray(self.values_at(shifts([-1], angles)[0]) * self._lags(angles))

    def _lags(self, angles: Array) -> Array:
        return shifts(self.layout.shifts, angles).T[:, None]

    def values_at(self, z: Array) -> Array:
        """The plant without its delays, at these points of the complex plane."""
        A, B, C, D = self._plant
        triangle, basis = schur(A, output="complex") if len(A) else (A, A)
        x = np.zeros((len(A), len(z), B.shape[1]), complex)
        for k, b in reversed([*enumerate(basis.conj().T @ B)]):
            coupled = np.tensordot(triangle[k, k + 1 :], x[k + 1 :], 1)
            x[k] = (b + coupled) / (z - triangle[k, k] + TINY)[:, None]
        return np.asarray(np.tensordot(C @ basis, x, 1).swapaxes(0, 1) + D)

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        G, derivative = self.response_at(shifts([-1], angles)[0])
        return G * self._lags(angles), derivative * self._lags(angles)

    def response_at(self, z: Array) -> tuple[Array, Array]:
        """The `values_at` these points, and their derivative."""
        _, B, _, D, K = self._own
        G, (by_a, by_b, by_c) = self._response(z, B)
        p, m = D.shape
        by_d = np.einsum("ai,bj,w->abwij", np.eye(p), np.eye(m), np.ones(len(z)))
        derivative = self.layout.parameters([by_a, by_b, by_c, by_d, np.zeros(K.shape + G.shape)])
        return G + D, derivative

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        _, B, _, D, K = self._own
        H, (by_a, by_k, by_c) = self._response(shifts([-1], angles)[0], K)
        by_b, by_d = (np.zeros(x.shape + H.shape) for x in (B, D))
        return H + np.eye(len(D)), self.layout.parameters([by_a, by_b, by_c, by_d, by_k])

    def _response(self, z: Array, B: Array) -> tuple[Array, list[Array]]:
        """The response ``C (zI - A)⁻¹ B``, and its derivatives by these three matrices."""
        A, _, C, _, _ = self._own
        resolvent = np.linalg.inv(np.eye(len(A)) * z[:, None, None] - A)
        left, right = C @ resolvent, resolvent @ B
        return left @ B, [
            np.einsum("wia,wbj->abwij", left, right),
            np.einsum("wia,bj->abwij", left, np.eye(B.shape[1])),
            np.einsum("ai,wbj->abwij", np.eye(len(C)), right),
        ]

    def noise_pulses(self, length: int) -> Array:
        A, _, C, _, K = self._own
        return np.concatenate([np.eye(len(C))[None], observability(A, C, length - 1) @ K]).T

    def simulated(self, u: Array) -> Array:
        A, B, C, D, _ = self._own
        u = self.shifted(u)
        return np.asarray(C @ states_of(A, B @ u) + D @ u)

    def simulation_derivative(self, u: Array) -> Array:
        A, B, C, _, K = self._own
        u, samples = self.shifted(u), u.shape[1]
        x = states_of(A, B @ u)
        pulses = delayed(observability(A, C, samples).T, 1)[:, None]
        by_a, by_b = (
            fftconvolve(pulses, signals[None, :, None], axes=-1)[..., :samples]
            for signals in (x, u)
        )
        by_c, by_d = (np.einsum("ai,bt->abit", np.eye(len(C)), signals) for signals in (x, u))
        by_k = np.zeros((*K.shape, len(C), samples))
        return self.layout.parameters([by_a, by_b, by_c, by_d, by_k])

    def shifted(self, u: Array) -> Array:
        """The inputs as they reach B and D."""
        pairs = zip(u, self.layout.shifts, strict=True)
        return np.array([delayed(signal, lag) for signal, lag in pairs]).reshape(u.shape)

    def free_responses(self, longest: int) -> Array:
        A, _, C, _, _ = self._own
        return observability(A, C, memory(A, _FADED, longest)).T

    def resting(self, inputs: Array) -> Array | None:
        A, B, C, D, _ = self._own
        if (np.abs(np.linalg.eigvals(A) - 1) < _INTEGRATOR).any():
            return None
        return np.asarray((C @ np.linalg.solve(np.eye(len(A)) - A, B) + D) @ inputs)[:, None]

    def poles(self) -> tuple[Array, Array]:
        _, *others = self._own
        values, by_a = eigenvalue_derivatives(self._plant[0])
        by_a = np.pad(by_a, [(0, self.drifting), (0, self.drifting), (0, 0)])
        by_others = (np.zeros((*x.shape, len(values))) for x in others)
        return values, self.layout.parameters([by_a, *by_others])

    def radius(self) -> float:
        return spectral_radius(self._plant[0])

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        if noise:
            A, _, C, _, K = self._own
            return [[channel_roots(A, k, c, 1)[0]] for k, c in zip(K.T, C, strict=True)]
        A, B, C, D = self._plant

        def channel(i: int, j: int) -> Roots:
            roots, _ = channel_roots(A, B[:, j], C[i], D[i, j])
            return roots._replace(delay=roots.delay + self.layout.shifts[j])

        return [[channel(i, j) for j in range(B.shape[1])] for i in range(len(C))]

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        A, _, C, _, K = self._own
        A, B, C, D = (A, K, C, np.eye(len(C))) if noise else self._plant
        lags = [0] * len(C) if noise else self.layout.shifts

        def channel(i: int, j: int) -> Ratio:
            num, den = ratio_of(A, B[:, j], C[i], D[i, j])
            return Ratio(polytrim(np.pad(num, (lags[j], 0))), polytrim(den))

        return [[channel(i, j) for j in range(B.shape[1])] for i in range(len(C))]

    def matrices(self, noise: bool = False) -> Matrices:
        """A, B, C and D, with the system's own states first and then those of the delays."""
        A, B, C, D, K = self._own
        n, more = len(A), sum(self.layout.shifts)
        check_states(n + more)
        A = np.pad(A, (0, more))
        C = np.pad(C, [(0, 0), (0, more)])
        B, K = (np.pad(x, [(0, more), (0, 0)]) for x in (B, K))
        first = n
        for j, lag in enumerate(self.layout.shifts):
            if lag:
                last = first + lag - 1
                A[:n, last] = B[:n, j]
                B[:, j] = np.arange(len(B)) == first
                A[first : last + 1, first : last + 1] = np.eye(lag, k=-1)
                first += lag
        if noise:
            return A, np.hstack([B, K]), C, np.hstack([D, np.eye(len(C))])
        return A, B, C, D.copy()

    def unsampled(self, dt: float) -> list[list[Unsampled]]:
        """The channels in s. Each dead time is the samples of delay, less the one of the hold."""
        A, B, C, D, _ = self._own
        check_poles(np.linalg.eigvals(A).astype(complex), 0, len(A))
        sizes = row_norms(B.T)
        change = np.pad(np.hstack([A - np.eye(len(A)), B / sizes]), [(0, B.shape[1]), (0, 0)])
        A, B = np.split(generator_of(change)[: len(A)], [len(A)], axis=1)

        def channel(i: int, j: int) -> Unsampled:
            num, den = ratio_of(A, B[:, j] * sizes[j], C[i], D[i, j])
            per_sample = dt ** -np.arange(float(len(den)))
            return Unsampled(num * per_sample, den * per_sample, self.layout.shifts[j] * dt)

        return [[channel(i, j) for j in range(B.shape[1])] for i in range(len(C))]

    def kalman_gain(self) -> Array:
        return self.matrices(noise=True)[1][:, self.layout.inputs :]

    @cached_property
    def _armax(self) -> ArmaxForm:
        return ArmaxForm(self.predictor(), self.layout.delays)

    def in_polynomials(self) -> PolynomialSystem:
        return self._armax.layout.system(self._armax.coefficients(self.predictor()))

    def predictor_root(self, root: Array) -> Array:
        def change(step: Array) -> Array:
            forms = (self.moved(x).predictor() for x in (step, -step))
            after, before = map(self._armax.coefficients, forms)
            return np.asarray(after - before)

        columns = [change(_STEP * column) / (2 * _STEP) for column in root.T]
        return np.reshape(columns, (root.shape[1], self._armax.layout.size)).T
