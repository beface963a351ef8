"""A system in polynomial form: its responses, and their derivatives by its coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.polynomial import polyval

from sysid.algebra import rational
from sysid.algebra.filters import ONE, delayed, divide, filtered, impulse, on_channel, ratio
from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import (
    Polynomials,
    companion,
    plant_radius,
    settling_trend,
    with_exact_integrators,
    without_integrators,
)
from sysid.algebra.rational import Matrices, Ratio, plant_kalman_gain, realised
from sysid.algebra.roots import Roots, eigenvalue_derivatives
from sysid.algebra.states import first_predictable, settling_samples, state_counts, state_responses
from sysid.arrays import Array

if TYPE_CHECKING:
    from sysid.algebra.layout import Layout, Term

NEARLY_ZERO = 1e-20  # rad/sample; here an integrator's response is huge but finite


@dataclass(frozen=True, eq=False)
class PolynomialSystem(System):
    """The system ``A y = B/F u + C/D e``."""

    layout: Layout
    coefficients: Array

    @cached_property
    def polynomials(self) -> Polynomials:
        return self.layout.polynomials(self.coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.outputs, self.layout.inputs

    @property
    def delays(self) -> Array:
        return self.layout.channel_delays

    def frequency_response(self, angles: Array) -> Array:
        A, B, _, _, F = self.polynomials
        A, B, F = (_entries_at(P, np.maximum(angles, NEARLY_ZERO)) for P in (A, B, F))
        return np.asarray(B / F / A if self.layout.outputs == 1 else np.linalg.solve(A, B / F))

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        A, B, _, _, F = self._on_unit_circle(angles)
        inverse = np.linalg.inv(A)
        G = inverse @ (B / F)
        derivative = np.zeros((self.layout.size, *G.shape), complex)
        for letter, i, j, lags, place in self.layout.terms_of("ABF"):
            entering = shifts(lags, angles)[..., None] * inverse[:, :, i]
            if letter == "A":
                derivative[place] = -entering[..., None] * G[:, None, j, :]
            else:
                factor = 1 / F[:, i, j] if letter == "B" else -B[:, i, j] / F[:, i, j] ** 2
                derivative[place, :, :, j] = entering * factor[:, None]
        return G, derivative

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        """The response of ``H = A⁻¹ D⁻¹ C``, and its derivative."""
        A, _, C, D, _ = self._on_unit_circle(angles)
        outer = np.linalg.inv(A)
        inner = np.linalg.inv(D @ A)
        H = inner @ C
        identity = np.eye(self.layout.outputs)[None]
        sides = {"A": (-outer, H), "C": (inner, identity), "D": (-inner, A @ H)}
        derivative = np.zeros((self.layout.size, *H.shape), complex)
        for letter, i, j, lags, place in self.layout.terms_of("ACD"):
            left, right = sides[letter]
            delays = shifts(lags, angles)[..., None, None]
            derivative[place] = delays * left[:, :, i, None] * right[:, None, j, :]
        return H, derivative

    def noise_pulses(self, length: int) -> Array:
        A, _, C, D, _ = self.polynomials
        return noise_pulses(A, C, D, length)

    def simulated(self, u: Array) -> Array:
        A, _, _, _, F = self.polynomials
        total = np.zeros((self.layout.outputs, u.shape[1]))
        for _, i, j, lags, place in self.layout.terms_of("B"):
            total[i] += filtered(self.coefficients[place], F[i, j], delayed(u[j], lags.start))
        return divide(A, total)

    def simulation_derivative(self, u: Array) -> Array:
        A, B, _, _, F = self.polynomials
        y = self.simulated(u)
        derivative = np.zeros((self.layout.size, *y.shape))
        for letter, i, j, lags, place in self.layout.terms_of("ABF"):
            if letter == "A":
                source = -y[j]
            else:
                source = filtered(ONE, F[i, j], u[j])
                source = source if letter == "B" else -filtered(B[i, j], F[i, j], source)
            response = divide(A, on_channel(i, self.layout.outputs, source))
            derivative[place] = [delayed(response, lag) for lag in lags]
        return derivative

    def free_responses(self, longest: int) -> Array:
        A, B, _, _, F = self.polynomials
        orders = self.layout.orders
        start = first_predictable(self.layout)
        states = state_counts(self.layout.changed(C=orders["A"], D=0 * orders["D"]), start)
        plant = Polynomials(A, B, A, A[..., :1], F)  # with C = A, the errors are output errors
        length = int(min(settling_samples(plant_radius(plant), states), longest))
        return state_responses(plant, states, max(length, 1))

    def resting(self, inputs: Array) -> Array:
        forcing = self.polynomials.B.sum(-1) * inputs
        return settling_trend(self.polynomials, forcing, np.zeros(self.layout.outputs))

    def poles(self) -> tuple[Array, Array]:
        layout = self.layout
        values = [np.empty(0, complex)]
        derivatives = []
        F = self.polynomials.F
        matrices: list[tuple[Array, Sequence[Term]]] = [
            (F[x.row, x.column][None, None, : x.lags.stop], [x]) for x in layout.terms_of("F")
        ]
        for letter in "A" if layout.inputs else "AD":
            matrices.append((self.polynomials.of(letter), layout.terms_of(letter)))
        for P, terms in matrices:
            if terms:
                found, by_entry = eigenvalue_derivatives(companion(P))
                derivative = np.zeros((layout.size, len(found)), complex)
                for letter, i, j, lags, place in terms:
                    i, j = (0, 0) if letter == "F" else (i, j)
                    derivative[place] = -by_entry[i, (np.array(lags) - 1) * len(P) + j]
                values.append(with_exact_integrators(found, P[0, 0]) if len(P) == 1 else found)
                derivatives.append(derivative)
        return np.concatenate(values), np.hstack([np.empty((layout.size, 0)), *derivatives])

    def radius(self) -> float:
        return plant_radius(self.polynomials)

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        rows = self.ratios(noise)
        return [[x.roots() for x in ([row[i]] if noise else row)] for i, row in enumerate(rows)]

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        return (rational.noise_ratios if noise else rational.plant_ratios)(self.polynomials)

    def matrices(self, noise: bool = False) -> Matrices:
        return realised(self.polynomials, noise)

    def kalman_gain(self) -> Array:
        if not self.layout.inputs:
            return self.matrices(noise=True)[1]
        return plant_kalman_gain(self.polynomials)

    def in_polynomials(self) -> PolynomialSystem:
        return self

    def _on_unit_circle(self, angles: Array) -> list[Array]:
        values = (P @ shifts(range(P.shape[-1]), angles) for P in self.polynomials)
        return [np.moveaxis(x, -1, 0) for x in values]


def _entries_at(P: Array, angles: Array) -> Array:
    """A polynomial matrix on the unit circle. Factors ``1 - q⁻¹`` keep their digits near zero."""
    change = -np.expm1(-1j * angles)
    values = np.empty((len(angles), *P.shape[:2]), complex)
    for i, j in np.ndindex(P.shape[:2]):
        rest, count = without_integrators(P[i, j])
        values[:, i, j] = polyval(1 - change, rest) * change**count
    return values


def shifts(lags: Sequence[int], angles: Array) -> Array:
    """The values of ``q^-lag`` on the unit circle, as ``(lag, frequency)``."""
    return np.exp(-1j * np.outer(lags, np.maximum(angles, NEARLY_ZERO)))


def noise_pulses(A: Array, C: Array, D: Array, length: int) -> Array:
    """The impulse response of ``A⁻¹ D⁻¹ C``, as ``(noise, output, lag)``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return divide(A, ratio(C, D, np.eye(len(A))[..., None] * impulse(length)))
