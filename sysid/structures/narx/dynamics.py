"""Simulation, prediction and linearisation of a fitted polynomial, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import control
import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment, bridged
from sysid.errors import DataError, DataWarning, warn
from sysid.model.conversion import labels_of
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.forecast import forecast_variance
from sysid.model.linear import Model
from sysid.model.nonlinear import NonlinearDynamics, through
from sysid.model.source import Source
from sysid.pem.given_errors import Tested, tested
from sysid.structures.base import layout_of
from sysid.structures.narx.layout import NarxLayout
from sysid.structures.narx.polynomial import Polynomial
from sysid.structures.polynomial.structures import ARMA

_BEYOND = 0.1  # of a range; a polynomial is seldom far off so close to where it was fitted
_STEP = 1e-6  # of an output's size, over which the slopes change in a straight line

OF_TERMS = "The standard errors do not allow for the choice of terms, and so are too small."


def disturbance(whitening: Array, covariance: Array) -> Dynamics:
    """The autoregression with this A, which predicts a simulation's errors."""
    outputs = len(covariance)
    layout = layout_of(ARMA(whitening.shape[-1] - 1, 0), outputs, 0)
    system = layout.system(whitening[..., 1:].ravel())
    return Dynamics(system, np.zeros(outputs), np.zeros((outputs, 0)), covariance)


class NarxDynamics(NonlinearDynamics):
    """A record's first samples are the initial state.

    Predictions iterate the equations from measured outputs. If the noise was mostly the sensors',
    they correct a simulation by its recent errors instead.
    """

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(
            estimate.system, estimate.offset, estimate.drift, estimate.noise_covariance
        )
        self._estimate, self._layout = estimate, cast(NarxLayout, estimate.parametrisation)
        self._own = Polynomial(self._layout, estimate.theta)

    @property
    def unpredictable(self) -> int:
        return self._own.reach

    def diverges(self, samples: int) -> bool:
        return False

    def _parts(self, y: Array, u: Array) -> Iterator[tuple[slice, Experiment]]:
        u = bridged(u)
        for part in self.stretches(y, u, self._own.reach + 1):
            yield part, Experiment.of(y[:, part], u[:, part])

    # Simulation

    def simulate_from(self, u: Array, initial: str | None) -> Array:
        """By default it starts in equilibrium, since zero may lie far outside the record."""
        if initial == "zero":
            return self._checked(
                self._own.after(0 * self._layout.means[: self._layout.outputs], 0 * u[:, 0], u), u
            )
        return self._checked(self._own.after(self._own.equilibrium(u[:, 0])[0], u[:, 0], u), u)

    def response(self, u: Array, rest: Array) -> Array:
        level = self._own.equilibrium(rest)[0]
        return np.asarray(self._own.after(level, rest, u) - level[:, None])

    def simulate_along(self, y: Array, u: Array) -> Array:
        result = np.full(y.shape, np.nan)
        for part, own in self._parts(y, u):
            result[:, part] = self._checked(self._own.from_best_state(own), own.u)
        return result

    def _checked(self, y: Array, u: Array) -> Array:
        """These outputs, with a warning if they or the inputs leave what the record covered."""
        layout = self._layout
        channels = [*range(len(y), len(layout.signals)), *range(len(y))]
        for k, signal in zip(channels, [*u, *y], strict=True):
            low, high = layout.ranges[:, k]
            margin = _BEYOND * (high - low)
            if not low - margin <= signal.min() <= signal.max() <= high + margin:
                message = (
                    f"{layout.signals[k]!r} goes from {signal.min():.4g} to {signal.max():.4g}, "
                    f"and the record covered only {low:.4g} to {high:.4g}. Outside that range the "
                    "model is a guess, and its outputs are clipped to stay finite."
                )
                warn(DataWarning(message))
                break
        return y

    # Prediction

    @cached_property
    def _disturbance(self) -> Dynamics | None:
        whitening = self._layout.whitening
        return None if whitening is None else disturbance(whitening, self.noise_covariance)

    def predictions(self, y: Array, u: Array, steps: int) -> Array:
        result, reach = np.full(y.shape, np.nan), self._own.reach
        for part, own in self._parts(y, u):
            if self._disturbance is None:
                result[:, part] = self._own.predicted(own, steps)
                continue
            result[:, part] = self._own.run(own.y, own.u, reach)
            errors = (y[:, part] - result[:, part])[:, reach:]
            with suppress(DataError):  # too few errors to predict the next
                result[:, part][:, reach:] += self._disturbance.predictions(
                    errors, errors[:0], steps
                )
        return result

    def forecast(self, y: Array, u: Array, future: Array) -> tuple[Array, Array]:
        *_, (part, past) = self._parts(y, u)
        self.check_reaches_end(part, y)
        steps, reach, inputs = future.shape[1], self._own.reach, np.hstack([past.u, future])
        outputs = np.pad(self._own.filled(past), [(0, 0), (0, steps)], mode="edge")
        if self._disturbance is None:
            mean = self._own.run(outputs, inputs, past.y.shape[1])[:, -steps:]
            return self._checked(mean, future), forecast_variance(
                self, past._replace(observed=None), steps
            )
        simulated = self._own.run(outputs, inputs, reach)
        errors = (y[:, part] - simulated[:, :-steps])[:, reach:]
        mean, variance = self._disturbance.forecast(errors, errors[:0], future[:0])
        return self._checked(simulated[:, -steps:], future) + mean, variance

    def tested_predictor(self, y: Array, u: Array) -> Tested:
        """The coefficients count as known, since the terms were chosen to suit them."""
        predictions = self.predictions(y, u, 1)
        parts, experiments = zip(*self._parts(y, u), strict=True)
        own = [predictions[:, x] for x in parts]
        slopes = [np.empty((0, *x.shape)) for x in own]
        return tested(experiments, own, slopes, np.empty((0, 0)), np.nanstd(y, axis=1))

    # Conversion

    def linearized(self, u: Array, x: Array | None, source: Source) -> Model:
        layout, estimate = self._layout, self._estimate
        if x is not None and x.shape != (layout.outputs,):
            raise DataError(f"x must have one value for each of {layout.outputs} output(s).")
        y, rests = self._own.equilibrium(u, x)
        if not rests:
            raise DataError(
                f"The equations have no equilibrium for u={u.tolist()} within the record's range. "
                "Choose other inputs, or give outputs near one as in linearize(u, x=...)."
            )
        self._checked(y[:, None], u[:, None])
        matrix = layout.tangent(np.append(y, u))
        # The equilibrium moves with the coefficients, and the slopes move with that.
        A = layout.linear_layout.polynomials(matrix @ estimate.theta).A.sum(axis=-1)
        values = np.append(np.append(y, u) - layout.centres, 1)[layout.terms.channels].prod(axis=1)
        moves = np.linalg.lstsq(
            A, (layout.terms.outputs == np.arange(len(y))[:, None]) * values, rcond=None
        )[0]
        steps = _STEP * np.eye(len(layout.sizes))[: len(y)] * layout.sizes
        by_output = [
            (layout.tangent(np.append(y, u) + h) - matrix) @ estimate.theta / h.sum() for h in steps
        ]
        own = replace(
            estimate,
            parametrisation=layout.linear_layout,
            theta=matrix @ estimate.theta,
            root=(matrix + np.transpose(by_output) @ moves) @ estimate.root,
            noise_covariance=layout.equation_noise,
        )
        return Model(layout.linear, through(own, u, y).with_report(notes=(OF_TERMS,)), source)

    def to_nlsys(self, source: Source) -> control.NonlinearIOSystem:
        """Its state is the outputs and the inputs of the last samples, with the oldest first."""
        layout, reach = self._layout, max(self._own.reach, 1)
        outputs, inputs, _ = labels_of(source)

        def window(x: Array, u: Array) -> Array:
            signals = np.c_[
                np.reshape(x, (-1, reach)), np.append(layout.means[: layout.outputs], u)
            ]
            y, inputs = np.split(signals, [layout.outputs])
            y[:] = self._own.run(y, inputs, reach)
            return np.asarray(signals)

        return control.nlsys(
            lambda t, x, u, params: window(x, u)[:, 1:].ravel(),
            lambda t, x, u, params: window(x, u)[: layout.outputs, -1],
            inputs=inputs,
            outputs=outputs,
            states=[f"{name}_{lag}" for name in outputs + inputs for lag in range(reach, 0, -1)],
            dt=source.dt,
        )
