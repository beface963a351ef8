"""A stable, minimum-phase system whose magnitude lies just above a curve."""

import control
import numpy as np
from scipy.optimize import LinearConstraint, minimize

from sysid.arrays import Array

_BINS = 80  # of log frequency, each of which stands for its largest value
_DAMPINGS = 0.05, 100  # a sharper peak would fit one ripple; a flatter pair is two far real roots
_REACH = 10  # times the ends of the band, within which the roots stay
_USELESS = 0.1  # the weight of frequencies with an error over 100 %, where no design can act
_ALLOWANCE = 1.03  # for the curve between its points
_STARTS = 0.25, 0.5, 0.75  # of the band, where the search first puts the zeros


def weight_above(omega: Array, curve: Array, order: int) -> control.TransferFunction:
    """The system of this order that is least above the curve, on average in log scales."""
    centre = np.sqrt(omega[0] * omega[-1])
    x, y = np.log(omega / centre), np.log(curve)
    firsts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _BINS)))
    places = [k + part.argmax() for k, part in zip(firsts, np.split(y, firsts[1:]), strict=True)]
    weights = np.where(y[places] > 0, _USELESS, 1)
    is_frequency = np.arange(order) % 2 == 0
    reach = np.log(_REACH) + x[-1]
    limits = [(-reach, reach) if k else np.log(_DAMPINGS) for k in is_frequency]
    low, high = np.transpose(limits * 2)

    def fraction(p: Array) -> list[Array]:
        return [_monic(own) for own in np.split(p[1:].clip(low, high), 2)]

    def excess(p: Array, at: list[int] | slice = places) -> Array:
        num, den = (np.polyval(own, 1j * np.exp(x[at])) for own in fraction(p))
        return np.asarray(p[0] + np.log(np.abs(num / den)) - y[at])

    def mean_excess(p: Array) -> float:
        return float(np.average(excess(p), weights=weights))

    def lifted(p: Array) -> Array:
        return np.append(p[0] - excess(p, slice(None)).min(), p[1:])

    # As constraints and not as bounds, which older SciPy oversteps by rounding and then warns of.
    within = LinearConstraint(np.eye(2 * order + 1)[1:], low, high)
    constraints = [{"type": "ineq", "fun": excess}, within]
    found = []
    for share in _STARTS:
        roots = np.outer([x[0] + share * np.ptp(x), x[-1]], is_frequency).ravel()
        start = lifted(np.append(0, roots))
        best = minimize(mean_excess, start, method="SLSQP", constraints=constraints).x
        found += [start, lifted(best)]
    p = min(found, key=mean_excess)
    num, den = (own * centre ** np.arange(order + 1) for own in fraction(p))
    return control.tf(_ALLOWANCE * np.exp(p[0]) * num, den, name="weight")


def _monic(logarithms: Array) -> Array:
    """The stable polynomial with these frequencies and dampings, and any odd real root last."""
    values = np.exp(logarithms)
    polynomial = np.append(1.0, values[len(values) // 2 * 2 :])
    for frequency, damping in zip(values[::2], values[1::2], strict=False):
        polynomial = np.convolve(polynomial, [1, 2 * damping * frequency, frequency**2])
    return polynomial
