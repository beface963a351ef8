"""Frequency and time responses of a model, and their derivatives by its parameters."""

import numpy as np

from sysid.algebra.filters import ONE, delayed, divide, filtered, on_channel
from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import Polynomials
from sysid.arrays import Array


def plant_response(layout: Layout, theta: Array, angles: Array) -> tuple[Array, Array]:
    """G at these frequencies in rad/sample, ``(frequency, output, input)``, and ``dG/dθ``."""
    A, B, _, _, F = _on_unit_circle(layout.polynomials(theta), angles)
    inverse = np.linalg.inv(A)
    G = inverse @ (B / F)
    derivative = np.zeros((layout.size, *G.shape), complex)
    for letter, i, j, lags, place in layout.terms_of("ABF"):
        entering = _shifts(lags, angles)[..., None] * inverse[:, :, i]
        if letter == "A":
            derivative[place] = -entering[..., None] * G[:, None, j, :]
        else:
            factor = 1 / F[:, i, j] if letter == "B" else -B[:, i, j] / F[:, i, j] ** 2
            derivative[place, :, :, j] = entering * factor[:, None]
    return G, derivative


def noise_response(layout: Layout, theta: Array, angles: Array) -> tuple[Array, Array]:
    """``H = A⁻¹ D⁻¹ C`` at these frequencies, ``(frequency, output, output)``, and ``dH/dθ``."""
    A, _, C, D, _ = _on_unit_circle(layout.polynomials(theta), angles)
    outer, inner = np.linalg.inv(A), np.linalg.inv(D @ A)
    H = inner @ C
    sides = {"A": (-outer, H), "C": (inner, np.eye(layout.outputs)[None]), "D": (-inner, A @ H)}
    derivative = np.zeros((layout.size, *H.shape), complex)
    for letter, i, j, lags, place in layout.terms_of("ACD"):
        left, right = sides[letter]
        shifts = _shifts(lags, angles)[..., None, None]
        derivative[place] = shifts * left[:, :, i, None] * right[:, None, j, :]
    return H, derivative


def _shifts(lags: range, angles: Array) -> Array:
    # Just off zero frequency, an integrator's response is huge but finite.
    return np.exp(-1j * np.outer(lags, np.maximum(angles, 1e-20)))


def _on_unit_circle(polynomials: Polynomials, angles: Array) -> list[Array]:
    return [np.moveaxis(P @ _shifts(range(P.shape[-1]), angles), -1, 0) for P in polynomials]


def simulated(layout: Layout, theta: Array, u: Array) -> Array:
    """``G u`` from a zero state."""
    polynomials = layout.polynomials(theta)
    total = np.zeros((layout.outputs, u.shape[1]))
    for _, i, j, lags, place in layout.terms_of("B"):
        total[i] += filtered(theta[place], polynomials.F[i, j], delayed(u[j], lags.start))
    return divide(polynomials.A, total)


def simulation_derivative(layout: Layout, theta: Array, u: Array) -> Array:
    """The derivative of ``G u`` by the parameters, ``(parameter, output, time)``."""
    A, B, _, _, F = layout.polynomials(theta)
    y = simulated(layout, theta, u)
    derivative = np.zeros((layout.size, *y.shape))
    for letter, i, j, lags, place in layout.terms_of("ABF"):
        if letter == "A":
            source = -y[j]
        else:
            source = filtered(ONE, F[i, j], u[j])
            source = source if letter == "B" else -filtered(B[i, j], F[i, j], source)
        response = divide(A, on_channel(i, layout.outputs, source))
        derivative[place] = [delayed(response, lag) for lag in lags]
    return derivative
