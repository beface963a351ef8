"""The simulation error of polynomial equations, as an objective in their coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, covariance_root, triangular_factor
from sysid.arrays import Array
from sysid.pem.colour import Colour
from sysid.pem.objective import EXACT, Objective
from sysid.pem.sandwich import score_covariance
from sysid.structures.narx.free_run import Equations
from sysid.structures.narx.stretches import FOLDS, Stretches
from sysid.structures.narx.terms import Terms

_AT_ONCE = 4_000_000  # slopes


class RunErrors(NamedTuple):
    theta: Array
    loss: float
    outputs: Array  # at the stretches' times
    errors: Array


@dataclass(frozen=True, eq=False)
class RunObjective(Objective[RunErrors]):
    """The errors of free runs from the measured start of each stretch, or of single steps."""

    terms: Terms
    stretches: Stretches
    is_free: bool = True  # else each sample follows from the measured ones before it

    @property
    def values(self) -> int:
        return int(self.stretches.observed[:, self.stretches.times].sum())

    @cached_property
    def basis(self) -> Array:
        return np.eye(len(self.terms))

    def at(self, theta: Array) -> RunErrors:
        equations, stretches = Equations(self.terms, theta), self.stretches
        if self.is_free:
            (outputs,) = stretches.runs([[equations] * FOLDS])
        else:
            outputs = equations.one_step(stretches.signals, stretches.times)
        errors = stretches.errors(outputs)
        return RunErrors(
            theta, float(np.sum(errors**2)) / self.values + NEGLIGIBLE_VARIANCE, outputs, errors
        )

    def evaluate(self, theta: Array, previous: RunErrors) -> RunErrors | None:
        return self.at(theta) if np.isfinite(theta).all() else None

    def slopes(self, errors: RunErrors) -> Array:
        """The outputs' derivatives by the coefficients, as ``(term, output, time)``."""
        terms, stretches, p = self.terms, self.stretches, self.stretches.outputs
        signals, times = stretches.signals, stretches.times
        if self.is_free:
            signals, times = self._as_simulated(errors.outputs)
        forcing = np.zeros((len(terms), len(times), p))
        forcing[np.arange(len(terms)), :, terms.outputs] = terms.values(signals, times)
        if self.is_free:
            forcing = through_feedback(
                Equations(terms, errors.theta), signals, times, stretches.ranges, forcing
            )
        return np.asarray(forcing.swapaxes(1, 2) * stretches.observed[:, stretches.times])

    def _as_simulated(self, outputs: Array) -> tuple[Array, Array]:
        """Signals in which each run follows its own measured past, and the times of the runs."""
        stretches, reach = self.stretches, self.terms.reach
        is_kept = np.pad(stretches.inside, [(0, 0), (reach, 0)], constant_values=True)
        offsets = np.broadcast_to(np.arange(-reach, stretches.lengths.max()), is_kept.shape)
        signals = stretches.signals[:, (stretches.starts[:, None] + offsets)[is_kept]]
        times = np.flatnonzero(offsets[is_kept] >= 0)
        signals[: len(outputs), times] = outputs
        return signals, times

    def by_part(self, errors: RunErrors) -> Iterator[tuple[Array, Array, Array]]:
        """The slopes, the errors and which samples are scored, for a few stretches at a time."""
        stretches, first = self.stretches, 0
        count = errors.errors.size * len(self.terms) // _AT_ONCE + 1
        for which in np.array_split(
            np.arange(len(stretches.starts)), min(count, len(stretches.starts))
        ):
            part = replace(self, stretches=stretches.only(which))
            own = slice(first, first := first + len(part.stretches.times))
            slopes = part.slopes(errors._replace(outputs=errors.outputs[:, own]))
            yield (
                np.nan_to_num(slopes, copy=False, posinf=0, neginf=0),
                errors.errors[:, own],
                part.is_scored,
            )

    def linearise(self, errors: RunErrors) -> Array:
        blocks = (
            np.vstack([x, e[None]]).reshape(len(x) + 1, -1) for x, e, _ in self.by_part(errors)
        )
        factors = [triangular_factor(partial(list, [x])) for x in blocks]
        return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))

    def colour(self, errors: RunErrors) -> Colour:
        return Colour([errors.errors[:, self.is_scored]], errors.loss, not self.is_free)

    @property
    def is_scored(self) -> Array:
        return np.asarray(self.stretches.observed[:, self.stretches.times].any(axis=0))

    def sandwich(self, errors: RunErrors) -> _Sandwich | None:
        is_needed = self.colour(errors).order or (
            self.stretches.outputs > 1 and errors.loss > EXACT
        )
        return _Sandwich(self.linearise(errors), self, errors) if is_needed else None


class _Sandwich(NamedTuple):
    """The correction for errors that are coloured, and that differ in size between the outputs."""

    factor: Array
    objective: RunObjective
    errors: RunErrors

    def around(self, root: Array) -> Array:
        parts = self.objective.by_part(self.errors)
        slopes = (np.tensordot(root.T, x[..., is_scored], 1) for x, _, is_scored in parts)
        total = score_covariance(self.objective.colour(self.errors), slopes)
        return np.asarray(root @ covariance_root(total))


def through_feedback(
    equations: Equations, signals: Array, times: Array, ranges: Array, forcing: Array
) -> Array:
    """What small changes ``(change, time, output)`` of the equations' sums do to a free run.

    The `signals` hold that run at these `times`. A clipped output does not change.
    """
    p = forcing.shape[-1]
    low, high = equations.limits(ranges)
    is_loose = (low < signals[:p, times].T) & (high > signals[:p, times].T)
    slopes = equations.terms.slopes(equations.coefficients, signals, times, p)
    band = np.zeros((len(times), p, p * (1 + max((lag for *_, lag in slopes), default=0))))
    for (output, channel, lag), slope in slopes.items():
        is_simulated = times[lag:] - times[:-lag] == lag
        band[:-lag, channel, lag * p + output - channel] = (
            -(slope * is_loose[:, output])[lag:] * is_simulated
        )
    right = (forcing * is_loose).reshape(len(forcing), -1).T
    solution = lapack.dtbtrs(band.reshape(-1, band.shape[-1]).T, right, "L", diag="U")[0]
    return np.asarray(solution.T.reshape(forcing.shape))
