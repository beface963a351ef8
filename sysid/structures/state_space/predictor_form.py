"""A state-space model as its own one-step predictor, and the coordinates in which it is fitted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from sysid.algebra.recursion import spectral_radius
from sysid.arrays import Array

_DOUBLINGS = 60  # of the lags in the observability Gramian; more than any stable pole needs
_FADED = 1e-9  # a power of A that is this small adds nothing to that Gramian
_UNOBSERVABLE = 1e-8  # of the best observed state; a floor that keeps the basis invertible


class PredictorForm(NamedTuple):
    """The predictor ``x⁺ = A x + B z``, ``ŷ = C x + D u``, where z is the outputs and the inputs.

    This A is the innovation form's ``A - K C``, and it alone must be stable.
    """

    A: Array
    B: Array
    C: Array
    D: Array

    @staticmethod
    def of_innovation_form(A: Array, B: Array, C: Array, D: Array, K: Array) -> PredictorForm:
        return PredictorForm(A - K @ C, np.hstack([K, B - K @ D]), C, D)

    def innovation_form(self) -> list[Array]:
        """A, B, C, D and K."""
        K, B = np.split(self.B, [len(self.C)], axis=1)
        return [self.A + K @ self.C, B + K @ self.D, self.C, self.D, K]

    def transformed(self, T: Array, inverse: Array) -> PredictorForm:
        """The form with ``T x`` as its state. Fewer rows in T drop states."""
        return PredictorForm(T @ self.A @ inverse, T @ self.B, self.C @ inverse, self.D)

    def reduced(self, covariance: Array, states: int) -> PredictorForm:
        """The states of an output-normal form that vary most, given their covariance."""
        kept = np.linalg.eigh(covariance)[1][:, -states:]
        return self.transformed(kept.T, kept)

    def stabilised(self, limit: float, clip: bool = False) -> PredictorForm:
        """The form with its poles beyond `limit` reflected in it or, with `clip`, put on it."""
        if spectral_radius(self.A) <= limit:
            return self
        T, Q = schur(self.A)
        first = 0
        while first < len(T):
            is_pair = first + 1 < len(T) and T[first + 1, first] != 0
            block = slice(first, first := first + 1 + is_pair)
            radius = max(spectral_radius(T[block, block]), limit)
            T[block, block] *= (limit / radius) ** (1 if clip else 2)
        return self._replace(A=Q @ T @ Q.T)

    def output_normal(self, whitener: Array) -> PredictorForm:
        """The form in a basis in which the columns of ``[A; whitener C]`` are orthonormal."""
        T, power = whitener @ self.C, self.A
        for _ in range(_DOUBLINGS):
            T = np.asarray(np.linalg.qr(np.vstack([T, T @ power]), mode="r"))
            power = power @ power
            if np.abs(power).max() < _FADED and len(T) == len(power):
                break
        _, values, right = np.linalg.svd(T)
        values = np.maximum(values, _UNOBSERVABLE * (values[0] or 1))
        return self.transformed(values[:, None] * right, right.T / values)


class LocalCoordinates:
    """Minimal coordinates around an output-normal form, which need no canonical form.

    They are the entries of Z, ΔB and ΔD, with ``ΔA = Q_a Z`` and ``ΔC = Q_c Z``. The columns of Q
    complete those of ``[A; C]``, so no move is merely a change of the state's basis.
    """

    def __init__(self, form: PredictorForm, whitener: Array, feeds_through: Array) -> None:
        self.form, self.whitener, self.feeds_through = form, whitener, feeds_through
        states = len(form.A)
        self._colouring = np.linalg.inv(whitener)
        Q = np.linalg.qr(np.vstack([form.A, whitener @ form.C]), mode="complete")[0][:, states:]
        self.Q_a, self.Q_c = Q[:states], Q[states:]  # Q_c and ΔD are for the whitened outputs

    def change(self, step: Array) -> PredictorForm:
        _, B, C, D = self.form
        Z, of_b, of_d = np.split(step, [C.size, C.size + B.size])
        Z = Z.reshape(C.shape)
        change_of_d = np.zeros_like(D)
        change_of_d[:, self.feeds_through] = self._colouring @ of_d.reshape(len(C), -1)
        change_of_c = self._colouring @ self.Q_c @ Z
        return PredictorForm(self.Q_a @ Z, of_b.reshape(B.shape), change_of_c, change_of_d)

    def moved(self, step: Array) -> PredictorForm:
        return PredictorForm(*map(np.add, self.form, self.change(step)))

    def tangent(self, step: Array) -> list[Array]:
        """The change of the innovation form's five matrices, to first order."""
        after, before = (self.moved(x).innovation_form() for x in (step, -step))
        return [(x - y) / 2 for x, y in zip(after, before, strict=True)]  # they are quadratic


def parameter_count(states: int, outputs: int, feeds_through: Array) -> int:
    """How many parameters a model of this order has."""
    return int(states * (2 * outputs + len(feeds_through)) + outputs * feeds_through.sum())
