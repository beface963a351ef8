"""A system in polynomial form: its responses, and their derivatives by its coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sysid.algebra import rational
from sysid.algebra.filters import ONE, delayed, divide, filtered, on_channel
from sysid.algebra.polynomials import Polynomials
from sysid.algebra.rational import Ratio
from sysid.arrays import Array

if TYPE_CHECKING:
    from sysid.algebra.layout import Layout

_NEARLY_ZERO = 1e-20  # rad/sample; here an integrator's response is huge but finite


@dataclass(frozen=True, eq=False)
class PolynomialSystem:
    """``A y = B/F u + C/D e``, as a `System`."""

    layout: Layout
    coefficients: Array

    @cached_property
    def polynomials(self) -> Polynomials:
        return self.layout.polynomials(self.coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.outputs, self.layout.inputs

    def moved(self, step: Array) -> PolynomialSystem:
        return PolynomialSystem(self.layout, self.coefficients + step)

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        A, B, _, _, F = self._on_unit_circle(angles)
        inverse = np.linalg.inv(A)
        G = inverse @ (B / F)
        derivative = np.zeros((self.layout.size, *G.shape), complex)
        for letter, i, j, lags, place in self.layout.terms_of("ABF"):
            entering = _shifts(lags, angles)[..., None] * inverse[:, :, i]
            if letter == "A":
                derivative[place] = -entering[..., None] * G[:, None, j, :]
            else:
                factor = 1 / F[:, i, j] if letter == "B" else -B[:, i, j] / F[:, i, j] ** 2
                derivative[place, :, :, j] = entering * factor[:, None]
        return G, derivative

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        """``H = A⁻¹ D⁻¹ C``."""
        A, _, C, D, _ = self._on_unit_circle(angles)
        outer, inner = np.linalg.inv(A), np.linalg.inv(D @ A)
        H = inner @ C
        identity = np.eye(self.layout.outputs)[None]
        sides = {"A": (-outer, H), "C": (inner, identity), "D": (-inner, A @ H)}
        derivative = np.zeros((self.layout.size, *H.shape), complex)
        for letter, i, j, lags, place in self.layout.terms_of("ACD"):
            left, right = sides[letter]
            shifts = _shifts(lags, angles)[..., None, None]
            derivative[place] = shifts * left[:, :, i, None] * right[:, None, j, :]
        return H, derivative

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

    def plant_ratios(self) -> list[list[Ratio]]:
        return rational.plant_ratios(self.polynomials)

    def noise_ratios(self) -> list[list[Ratio]]:
        return rational.noise_ratios(self.polynomials)

    def _on_unit_circle(self, angles: Array) -> list[Array]:
        return [
            np.moveaxis(P @ _shifts(range(P.shape[-1]), angles), -1, 0) for P in self.polynomials
        ]


def _shifts(lags: range, angles: Array) -> Array:
    return np.exp(-1j * np.outer(lags, np.maximum(angles, _NEARLY_ZERO)))
