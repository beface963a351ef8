"""Starting points for a linear grey box, from the logarithm of a frequency response.

Its distance to a measured one changes about linearly with the logarithms of the parameters, even
far from the minimum. The prediction errors do not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.arrays import TINY, Array
from sysid.errors import DataError
from sysid.estimation.scaling import Scaling
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import loops
from sysid.structures.grey_box.box import Boxed
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.parameters import Parameters
from sysid.wnsf.record_arx import RecordArx

POINTS = 40
"""The frequencies of a match. They resolve a mode with a damping of a few percent."""

_CLEAR = 0.5  # a response with a larger relative error has no usable logarithm
_FLOOR = 0.05  # under each relative error, for what a high-order model or a measurement misses
_PULL = 0.05  # standard errors per neper from the guess, which hold what the response leaves open
_STEPS, _TOLERANCE = 25, 0.05  # of a match, which need only reach the right valley
_SCATTERED, _DESCENTS = 200, 6  # in a round; a third or more of the best points reach the minimum
_ROUNDS = 5  # after which a structure that cannot meet the response has had its chance
_MET = 2.0  # the mean squared error in standard errors, which is 1 at most for a right model
_STEP = 1e-6  # of a forward difference
_SAME = 0.3  # nepers; matches that are closer lead to one minimum


class Target(NamedTuple):
    """A response ``(frequency, output, input)`` and its relative standard errors."""

    omega: Array
    response: Array
    errors: Array

    @staticmethod
    def of(omega: Array, response: Array, errors: Array, dt: float, hold: Hold) -> Target:
        """The continuous response behind one that was sampled every `dt`, if that is not 0.

        Aliases would give the match many more minima, so they count as errors.
        """
        cycles = (omega * dt / (2 * np.pi))[:, None, None]
        of_hold = np.sinc(cycles) * (
            np.sinc(cycles) if hold == "linear" else np.exp(-1j * np.pi * cycles)
        )
        return Target(omega, response / of_hold, np.hypot(errors, (cycles / (1 - cycles)) ** 2))


def high_order_target(problem: Problem, scaling: Scaling, dt: float, hold: Hold) -> Target | None:
    """The response of a scaled problem's high-order model in the user's units, if it has one."""
    if not problem.layout.inputs:
        return None
    direct = [x.feeds_through for x in loops(problem)]
    delays, at_rest = problem.layout.channel_delays, problem.initial == "steady"
    try:
        arx = RecordArx(problem.excerpt().experiments, delays, direct, at_rest)
    except DataError:  # the record is too short
        return None
    angles = np.geomspace(2 * arx.angles[0], np.pi, POINTS + 1)[:-1]
    region = arx.region(angles, 1)
    units = (scaling.y_size * arx.output_sizes)[:, None] / (scaling.u_size * arx.input_sizes)
    errors = region.radii / (np.abs(region.centre) + TINY)
    return Target.of(angles / dt, region.centre * units, errors, dt, hold)


def responses(
    matrix_of: Callable[[Array], Array], omega: Array, stack: Array, inputs: int
) -> Array:
    """The continuous responses ``(set, frequency, output, input)`` for a stack of values."""
    M = np.array([*map(matrix_of, stack)])[:, None]
    n = M.shape[-1] - inputs
    try:
        states = np.linalg.solve(
            1j * omega[:, None, None] * np.eye(n) - M[..., :n, :n], M[..., :n, n:]
        )
    except np.linalg.LinAlgError:
        states = np.full((len(omega), n, inputs), np.nan)
    return np.asarray(M[..., n:, :n] @ states + M[..., n:, n:])


class Distance(NamedTuple):
    theta: Array
    loss: float
    errors: Array


@dataclass(frozen=True, eq=False)
class LogMatch(Boxed[Distance]):
    """The weighted distance between the logarithms of two responses."""

    parameters: Parameters
    matrix_of: Callable[[Array], Array]  # the continuous [[A, B], [C, D]]
    target: Target

    @property
    def box(self) -> tuple[Array, Array]:
        return self.parameters.box

    @property
    def values(self) -> int:
        return 2 * int(np.sum(self.target.errors < _CLEAR)) + len(self.parameters)

    def _errors(self, points: Array) -> Array:
        omega, measured, errors = self.target
        is_clear = errors < _CLEAR
        own = responses(self.matrix_of, omega, self.parameters.values(points), measured.shape[-1])[
            :, is_clear
        ]
        logarithms = np.log(measured[is_clear] / (own + TINY)) / np.hypot(errors[is_clear], _FLOOR)
        pull = _PULL * (self.parameters.coordinates(self.parameters.guess) - points)
        return np.hstack([logarithms.real, logarithms.imag, pull])

    def at(self, theta: Array) -> Distance | None:
        theta = theta.clip(*self.box)
        (errors,) = self._errors(theta[None])
        loss = float(errors @ errors) / self.values + NEGLIGIBLE_VARIANCE
        return Distance(theta, loss, errors) if np.isfinite(loss) else None

    def evaluate(self, theta: Array, previous: Distance) -> Distance | None:
        return self.at(theta)

    def regression(self, errors: Distance) -> Array:
        steps = np.where(errors.theta + _STEP > self.box[1], -_STEP, _STEP)
        slopes = (errors.errors - self._errors(errors.theta + np.diag(steps))) / steps[:, None]
        rows = np.nan_to_num(np.vstack([slopes, errors.errors]), posinf=0, neginf=0)
        return np.asarray(np.linalg.qr(np.pad(rows.T, [(0, 1), (0, 0)]), mode="r"))

    def matches(self) -> list[Array]:
        """The distinct minima that were found, with the best first.

        Each round begins with the best of many scattered points. It ends the search if it meets
        the response as closely as that is known.
        """
        fits: list[Fit[LogMatch, Distance]] = []
        for k in range(_ROUNDS * (self.values > len(self.parameters))):
            centre = self.parameters.values(fits[0].theta) if k % 2 and fits else None
            points = self.parameters.scattered(_SCATTERED, k, centre)
            squares = np.sum(self._errors(points) ** 2, axis=1)
            squares[0] *= bool(k)  # the guess is always tried
            begun = filter(None, map(self.at, points[np.argsort(squares)[:_DESCENTS]]))
            fits += [descend(self, x, _STEPS, _TOLERANCE) for x in begun]
            fits.sort(key=lambda x: x.loss)
            if fits and fits[0].loss < _MET:
                break
        distinct: list[Array] = []
        for fit in fits:
            if all(np.abs(fit.theta - x).max() > _SAME for x in distinct):
                distinct.append(fit.theta)
        return distinct
