"""A fitted polynomial run on signals in the user's units."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import least_squares

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.structures.narx.free_run import free_runs
from sysid.structures.narx.layout import NarxLayout
from sysid.structures.narx.terms import ONE, stacked

_HEAD = 1000  # samples, after which a stable run has forgotten its start
_STATE_STEPS, _SAMPLES_PER_STATE = (
    5,
    4,
)  # of the fit of an initial state, and the least that it needs
_SETTLING = 300  # samples of a run towards an equilibrium, which a solver then finishes
_AT_REST, _SOLVED = 1e-9, 1e-14  # of an output's size: at an equilibrium, and in the search for it
_STEP = 1e-6  # of an output's size, over which the slopes change in a straight line


class Polynomial:
    """The equations of one layout and θ, on signals in the user's units."""

    def __init__(self, layout: NarxLayout, theta: Array) -> None:
        self.layout, self.equations = layout, layout.equations(theta)
        self.reach, self._p = layout.terms.reach, layout.outputs
        self._ranges = layout.scaled(layout.ranges.T[: self._p]).T

    def signals(self, y: Array, u: Array) -> Array:
        return stacked(self.layout.scaled(y), self.layout.scaled(u, self._p))

    def run(self, y: Array, u: Array, start: int, observed: Array | None = None) -> Array:
        """The outputs from `start` on, after those of y. Any that are `observed` guide the run."""
        result = y.copy()
        runs = free_runs(
            [(self.equations, start)],
            self.signals(y, u),
            self._ranges,
            y.shape[1] - start,
            observed,
        )
        result[:, start:] = self.layout.unscaled(runs[0])
        return result

    def after(self, past_y: Array, past_u: Array, u: Array) -> Array:
        """The outputs under these inputs, after signals that had been constant."""
        y = np.repeat(past_y[:, None], self.reach + u.shape[1], axis=1)
        return self.run(
            y, np.hstack([np.repeat(past_u[:, None], self.reach, axis=1), u]), self.reach
        )[:, self.reach :]

    def equilibrium(self, u: Array, near: Array | None = None) -> tuple[Array, bool]:
        """The outputs that constant inputs lead to, from `near` these, and whether they rest."""
        layout, p = self.layout, self._p
        if near is None:
            near = self.after(layout.means[:p], u, np.repeat(u[:, None], _SETTLING, axis=1))[:, -1]
        inputs = layout.scaled(u[:, None], p)

        def change(y: Array) -> Array:
            constant = np.repeat(stacked(y[:, None], inputs), self.reach + 1, axis=1)
            return np.asarray(self.equations.one_step(constant, np.array([self.reach]))[:, 0] - y)

        found = least_squares(
            change, layout.scaled(near[:, None])[:, 0], xtol=_SOLVED, ftol=None, gtol=None
        )
        low, high = self.equations.limits(self._ranges)
        rests = bool(
            (np.abs(found.fun) < _AT_REST).all() and (found.x.clip(low, high) == found.x).all()
        )
        return (layout.unscaled(found.x[:, None])[:, 0] if rests else near), rests

    def from_best_state(self, part: Experiment) -> Array:
        """The run through an experiment, with its first outputs moved to suit the rest."""
        terms, p, reach = self.equations.terms, self._p, self.reach
        lags = int(terms.lags[(terms.channels != ONE) & (terms.channels < p)].max(initial=0))
        head = part.part(samples=slice(reach + _HEAD))
        signals, length = self.signals(head.y, head.u), head.y.shape[1]
        known = head.mask[:, reach:]

        def errors(moves: Array) -> Array:
            copies = np.repeat(signals[:, None], len(moves), axis=1)
            copies[:p, :, reach - lags : reach] += moves.reshape(-1, p, lags).swapaxes(0, 1)
            runs = [(self.equations, reach + k * length) for k in range(len(moves))]
            y = free_runs(runs, copies.reshape(len(signals), -1), self._ranges, length - reach)
            return np.asarray((y - signals[:p, reach:])[:, known])

        def slopes(move: Array) -> Array:
            own, *others = errors(move + _STEP * np.eye(len(move) + 1, len(move), k=-1))
            return np.asarray((others - own).T / _STEP)

        y = part.y.copy()
        if 0 < _SAMPLES_PER_STATE * p * lags < known.sum():
            found = least_squares(
                lambda x: errors(x[None])[0], np.zeros(p * lags), slopes, max_nfev=_STATE_STEPS
            )
            y[:, reach - lags : reach] += found.x.reshape(p, lags) * self.layout.sizes[:p, None]
        return np.hstack([part.y[:, :reach], self.run(y, part.u, reach)[:, reach:]])

    def filled(self, part: Experiment) -> Array:
        """The outputs, with each gap closed by its prediction."""
        if part.observed is None:
            return part.y
        return np.where(part.observed, part.y, self.run(part.y, part.u, self.reach, part.observed))

    def predicted(self, part: Experiment, steps: int) -> Array:
        """The equations, iterated from the measured outputs `steps` samples earlier."""
        y = self.filled(part)
        known, times = self.signals(y, part.u), np.arange(self.reach, y.shape[1])
        by_lag = deque([known] * (self.reach + 1), self.reach + 1)
        for _ in range(min(steps, len(times))):
            latest = known.copy()
            latest[: self._p, times] = self.equations.one_step(list(by_lag), times)
            if steps > 1:
                latest[: self._p, times] = (
                    latest[: self._p, times].T.clip(*self.equations.limits(self._ranges)).T
                )
            by_lag[0] = latest
            by_lag.appendleft(known)
        return self.layout.unscaled(latest[: self._p])
