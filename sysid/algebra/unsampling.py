"""The inverse of sampling through a zero-order hold."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm, matrix_balance
from scipy.optimize import brentq

from sysid.algebra.polynomials import companion, from_roots, without_integrators
from sysid.algebra.rational import Ratio
from sysid.arrays import Array
from sysid.errors import StructureError

_BRACKETS = 32  # within one sample; a response below the Nyquist frequency crosses zero in few
_ROUNDING = 1e-14
_PANELS = 200  # of the quadrature; a pole at _INSTANT takes a few dozen
_INSTANT = 1e-6  # a pole this small has died out within its sample, and its logarithm is noise
_ROUND_TRIP = 1e-8  # sampling the result again must give the system back this closely


class Unsampled(NamedTuple):
    """The continuous channel ``num/den exp(-dead_time s)``, in descending powers of s."""

    num: Array
    den: Array
    dead_time: float


def from_zero_order_hold(ratio: Ratio, dt: float) -> Unsampled:
    """The continuous-time system of the same order that samples to `ratio`.

    A numerator with one coefficient more than there are poles means a dead time that is not
    a whole number of samples or, where none fits, direct feedthrough.
    """
    order, delay = len(ratio.den) - 1, ratio.delay
    surplus = len(ratio.num) - delay - order
    poles = _poles(ratio.den)
    check_poles(poles, surplus, order)
    if not order:
        return Unsampled(ratio.num[delay:], ratio.den, delay * dt)
    dead: float = delay if surplus == 1 else max(delay - 1, 0)
    num = np.pad(ratio.num[int(dead) :], (0, order + 1))[: order + 1]
    generator, output = _held_system(num, ratio.den)
    if surplus == 1 and delay:
        # Follow the step response back from its first sample to where it leaves zero.
        def step(back: float) -> float:
            return float(output @ expm(-back * generator)[:, -1])

        grid = np.linspace(0, 1, _BRACKETS + 1)
        if (crossings := np.flatnonzero(np.diff(np.sign([step(x) for x in grid])))).size:
            back = brentq(step, *grid[crossings[0] : crossings[0] + 2], xtol=_ROUNDING)
            output = output @ expm(-back * generator)
            dead = dead - back
            output[-1] = 0
    markov = [output @ np.linalg.matrix_power(generator, k)[:, -1] for k in range(order + 1)]
    den = from_roots(np.log(poles))
    per_sample = dt ** -np.arange(order + 1.0)
    numerator = np.convolve(den, markov)[: order + 1]
    return Unsampled(numerator * per_sample, den * per_sample, dead * dt)


def _poles(den: Array) -> Array:
    """The roots, with those of integrators exactly at 1."""
    den, integrators = without_integrators(den)
    return np.concatenate([np.roots(den), np.ones(integrators, complex)])


def check_poles(poles: Array, surplus: int, order: int) -> None:
    """Refuse a sampled system that no continuous one of its order gives."""
    if surplus > 1:
        raise StructureError(
            f"A numerator with {order + surplus} coefficients over {order} pole(s) has poles at "
            f"z = 0, which no continuous-time system gives. Fit at most {order + 1} coefficients "
            "in B, or more poles."
        )
    if (lost := poles[(poles.imag == 0) & (poles.real < 0) | (np.abs(poles) < _INSTANT)]).size:
        raise StructureError(
            f"The pole at z = {lost[0].real:.4g} is next to 0 or on the negative real axis, where "
            "no continuous-time model of this order has one. Such a pole usually fits noise: lower "
            "the order, or sample faster."
        )


def _held_system(num: Array, den: Array) -> tuple[Array, Array]:
    """M and c, such that the step response is the last entry of ``c expm(M t)``, t in samples."""
    # In powers of z - 1, the poles of a finely sampled plant are no longer crowded together.
    shift = np.polynomial.Polynomial([1, 1])
    order = len(den) - 1
    shifted = (np.polynomial.Polynomial(P[::-1])(shift).coef for P in (num, den))
    num, den = (np.pad(P, (0, order))[order::-1] for P in shifted)
    change = np.zeros((order + 1, order + 1))
    change[:-1, :-1], change[0, -1] = companion(den), 1
    change, (scale, _) = matrix_balance(change, permute=False, separate=True)
    output = np.r_[num[1:] - num[0] * den[1:], num[0]] * scale / scale[-1]
    return generator_of(change), output


def generator_of(change: Array) -> Array:
    """M, with ``expm(M) = I + change``."""
    generator = _log_of_one_plus(change)
    if not np.allclose(expm(generator), np.eye(len(change)) + change, atol=_ROUND_TRIP):
        raise StructureError(
            "A pole is too close to z = 0 or to the negative real axis to be converted. Such a "
            "pole usually fits noise: lower the order, or sample faster."
        )
    return generator


def _log_of_one_plus(X: Array) -> Array:
    """The matrix logarithm ``log(I + X) = ∫ (I + t X)⁻¹ X dt``, from 0 to 1.

    SciPy's `logm` warns at errors far below any that matter here, and silencing it would change
    the warning filters of every thread.
    """

    def slope(t: float) -> Array:
        return np.linalg.solve(np.eye(len(X)) + t * X, X)

    return np.asarray(quad_vec(slope, 0, 1, epsrel=_ROUNDING, limit=_PANELS)[0])
