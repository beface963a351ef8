"""The distance between a measured response and a sum of modes, which all its channels share.

A mode adds ``c bᵀ / (x - p)`` to the response, where x is s or z. A complex one adds its
conjugate too. Unlike the coefficients of a polynomial, that form is accurate at any order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.least_squares import row_norms, triangular_factor
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import TINY, Array
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.structures.state_space.continuous import ContinuousStatesLayout
from sysid.structures.state_space.system import StateSpaceLayout


class Modes(NamedTuple):
    """One row for each real pole and each upper one of a pair, with the pairs first."""

    poles: Array
    b: Array  # by input
    c: Array  # by output
    D: Array


@dataclass(frozen=True)
class ModalLayout:
    """θ as a row ``[p, b, c]`` for each state, and then D.

    A pair has its real parts in one row, and its imaginary parts in the next.
    """

    pairs: int
    reals: int
    outputs: int
    delays: tuple[int, ...]
    dt: float

    @property
    def states(self) -> int:
        return 2 * self.pairs + self.reals

    @property
    def width(self) -> int:
        return 1 + len(self.delays) + self.outputs

    @cached_property
    def direct(self) -> Array:
        """Which entries of D are free."""
        return np.tile(np.equal(self.delays, 0), (self.outputs, 1))

    @property
    def size(self) -> int:
        return self.states * self.width + int(self.direct.sum())

    def rows(self, theta: Array) -> Array:
        return theta[: self.states * self.width].reshape(self.states, self.width, *theta.shape[1:])

    def modes(self, theta: Array) -> Modes:
        rows, end = self.rows(theta), 2 * self.pairs
        values = np.vstack([rows[:end:2] + 1j * rows[1:end:2], rows[end:]])
        D = np.zeros(self.direct.shape)
        D[self.direct] = theta[rows.size :]
        poles, b, c = np.split(values, [1, 1 + len(self.delays)], axis=1)
        return Modes(poles[:, 0], b, c, D)

    def parameters(self, modes: Modes) -> Array:
        values = np.column_stack(modes[:-1])
        pairs = np.stack([values[: self.pairs].real, values[: self.pairs].imag], axis=1)
        return np.concatenate([pairs, values[self.pairs :].real, modes.D[self.direct]], axis=None)

    def matrices(self, theta: Array) -> list[Array]:
        """A, B, C, D and K, which are linear in θ."""
        (poles, _, _, D), rows, end = self.modes(theta), self.rows(theta), 2 * self.pairs
        blocks = [[[p.real, -p.imag], [p.imag, p.real]] for p in poles[: self.pairs]]
        A = block_diag(*blocks, *poles[self.pairs :].real)
        B, C = np.split(rows[:, 1:], [len(self.delays)], axis=1)
        factors = np.r_[np.tile([2, -2], self.pairs), np.ones(self.states - end)]
        return [A, B, C.T * factors, D, np.zeros(C.shape)]


class ModalResponse(ResponseObjective):
    """The objective of shared modes. Each channel is moved by few of the parameters."""

    layout: ModalLayout

    @cached_property
    def x(self) -> Array:
        """The measured frequencies as values of s or of z."""
        return np.exp(1j * self.angles) if self.layout.dt else 1j * self.angles

    @cached_property
    def lags(self) -> Array:
        """The response of each input's delay, as ``(point, 1, input)``."""
        shifts = np.maximum(np.array(self.layout.delays) - 1, 0)
        return np.asarray(np.exp(-1j * self.angles[:, None, None] * shifts))

    def of_modes(self, modes: Modes) -> tuple[Self, Array]:
        """The objective of so many modes, and their θ. Each holds the largest entry of its b."""
        pairs = np.count_nonzero(modes.poles.imag)
        layout = replace(self.layout, pairs=int(pairs), reals=int(len(modes.poles) - pairs))
        theta = layout.parameters(modes)
        largest = np.abs(modes.b / self.input_sizes).argmax(axis=1)
        columns = np.r_[np.repeat(largest[:pairs], 2), largest[pairs:]] + 1
        held = np.arange(layout.states) * layout.width + columns
        allowed = Allowed(Constraints(np.eye(layout.size)[held], theta[held]))
        return replace(self, layout=layout, allowed=allowed), theta

    @cached_property
    def input_sizes(self) -> Array:
        """The usual size of each input's responses, beside the others of the same output."""
        sizes = np.abs(self.measured).mean(axis=0)
        return np.asarray((sizes / (sizes.max(axis=1, keepdims=True) + TINY)).mean(axis=0) + TINY)

    def mirrored(self, poles: Array) -> Array:
        """The poles with each unstable one reflected."""
        if self.layout.dt:
            return np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)
        return np.where(poles.real > 0, -poles.conj(), poles)

    def in_s(self, poles: Array) -> Array:
        return np.log(poles + 0j) if self.layout.dt else poles

    def at(self, theta: Array) -> Misfit | None:
        modes = self.layout.modes(theta)
        if self.is_stable:
            modes = modes._replace(poles=self.mirrored(modes.poles))
        poles, b, c = (np.concatenate([x, x[: self.layout.pairs].conj()]) for x in modes[:-1])
        residues = (c[:, :, None] * b[:, None]).reshape(len(poles), -1)
        response = (1 / (self.x[:, None] - poles) @ residues).reshape(self.measured.shape)
        return self.misfit(
            self.layout.parameters(modes), (response + modes.D) * self.lags, np.empty(0)
        )

    def slopes(self, errors: Misfit, i: int, j: int) -> tuple[Array, Array]:
        layout, (poles, b, c, _) = self.layout, self.layout.modes(errors.theta)
        b, c, pairs = b[:, j, None], c[:, i, None], layout.pairs

        def by_mode(poles: Array, b: Array, c: Array) -> Array:
            fractions = 1 / (self.x - poles[:, None])
            return np.stack([b * c * fractions**2, c * fractions, b * fractions], axis=1)

        upper = by_mode(poles, b, c)
        lower = by_mode(*(x[:pairs].conj() for x in (poles, b, c)))
        by_pair = np.stack([upper[:pairs] + lower, 1j * (upper[:pairs] - lower)], axis=1)
        rows = [x.reshape(-1, len(self.x)) for x in (by_pair, upper[pairs:])]
        places = layout.rows(np.arange(layout.size))[
            :, [0, 1 + j, 1 + len(layout.delays) + i]
        ].ravel()
        if layout.direct[i, j]:
            rank = np.count_nonzero(layout.direct.ravel()[: i * len(layout.delays) + j])
            places = np.append(places, layout.states * layout.width + rank)
            rows.append(np.ones((1, len(self.x))))
        is_free = self.basis[places].any(axis=1)
        derivative = np.vstack(rows)[is_free] * self.lags[:, 0, j]
        part = np.s_[:, i, j]
        return places[is_free], self.weighted_slopes(errors.response[part], derivative, part)

    def linearise(self, errors: Misfit) -> Array:
        size, blocks = len(errors.theta) + 1, []
        for i, j in self.known:
            places, slopes = self.slopes(errors, i, j)
            rows = np.vstack([slopes, errors.errors[:, i, j]]).view(float)
            norms = row_norms(rows)
            own = triangular_factor(lambda x=rows / norms[:, None]: [x]) * norms  # type: ignore[misc]
            blocks.append(np.zeros((len(own), size)))
            blocks[-1][:, np.append(places, -1)] = own
        return np.asarray(np.linalg.qr(np.vstack([*blocks, np.zeros((size, size))]), mode="r"))

    def sizes_at(self, theta: Array) -> Array:
        poles, b, c, D = self.layout.modes(theta)
        typical = np.abs(self.measured).max(axis=0) + TINY
        rates = np.abs(self.in_s(poles)) + self.angles[self.angles > 0][0]
        of_b = (np.abs(b) / self.input_sizes).max(axis=1, keepdims=True) * self.input_sizes + TINY
        of_c = np.maximum(np.abs(c), rates[:, None] * (typical / of_b[:, None]).max(axis=2))
        rates, of_b, of_c = (x * (1 + 1j) for x in (rates, of_b, of_c))
        return self.layout.parameters(Modes(rates, of_b, of_c, np.maximum(typical, np.abs(D))))

    def poles_in_s(self, theta: Array) -> tuple[Array, Array]:
        layout, poles = self.layout, self.layout.modes(theta).poles
        units, end = layout.rows(np.eye(layout.size))[:, 0], 2 * layout.pairs
        slopes = np.vstack([units[:end:2] + 1j * units[1:end:2], units[end:]]).T
        slopes = slopes / (poles if layout.dt else 1)
        poles = self.in_s(poles)
        both = (
            np.concatenate([x, x[..., : layout.pairs].conj()], axis=-1) for x in (poles, slopes)
        )
        return next(both), next(both)

    def published(self, theta: Array, root: Array) -> tuple[Parametrisation, Array, Array]:
        own = self.layout
        layout = StateSpaceLayout(own.states, own.outputs, own.delays)
        # Each entry of the matrices is a multiple of one parameter, or 0.
        factors, marked = (
            layout.parameters(own.matrices(x)) for x in (np.ones(own.size), np.arange(own.size))
        )
        places = (marked / np.where(factors, factors, 1)).astype(int)
        public = layout if own.dt else ContinuousStatesLayout(layout, 0)
        return public, factors * theta[places], factors[:, None] * root[places]
