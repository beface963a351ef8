"""One-step prediction errors, with the initial states and the offset projected out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from sysid.algebra.feasible import predictor_radius
from sysid.algebra.filters import ONE, filtered, multiply, on_channel, ratio
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE, gram, loss_of, mixed, regress
from sysid.algebra.polynomials import Polynomials, integrates
from sysid.algebra.states import (
    States,
    first_predictable,
    most_states,
    settling_samples,
    state_counts,
)
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.pem.colour import Colour
from sysid.pem.gaps import Gaps
from sysid.pem.plant import Drive, Plant, Response
from sysid.pem.transients import Transients, burn_in_for

EntryPoints = list[Literal["output", "errors", "ramp"] | int]
ByChannel = dict[tuple[int, int], Array]
"""One signal for each (output, input) that has a transfer function."""

_ALL_INPUTS = -1  # stands for the input in `ByChannel`, where a `Plant` gives a whole output


class Window(NamedTuple):
    """An experiment, prepared for a predictor."""

    y: Array
    drives: ByChannel  # the inputs, less their resting values, shifted by each channel's delay
    resting_inputs: Array | None  # where they hold the outputs away from the offset
    unknown_state: bool
    observed: Array | None = None  # as in an `Experiment`, but both are given if either is
    scored: Array | None = None
    drive: Drive | None = None  # of a `Plant`

    def values(self, skipped: int = 0) -> int:
        """How many errors count, after the first `skipped` samples."""
        return (
            self.y[:, skipped:].size if self.scored is None else int(self.scored[:, skipped:].sum())
        )


@dataclass
class Run:
    """The signals inside the predictor on one experiment, with its state and offset put in."""

    window: Window
    y: Array
    w: ByChannel  # B/F u
    whitened: Array  # e, and after it what a unit offset on each output adds to e
    transients: Transients | None = None
    gaps: Gaps | None = None  # with them, e is the innovations, and zero where none is scored
    response: Response | None = None  # of a `Plant`, and the amounts of its free responses
    amounts: Array | None = None

    def disturbance(self, A: Array) -> Array:
        """The disturbance ``v = A y - B/F u``."""
        return _disturbance(A, self.y, self.w)


def _disturbance(A: Array, y: Array, w: ByChannel) -> Array:
    v = multiply(A, y)
    for (i, _), signal in w.items():
        v = v - on_channel(i, len(v), signal)
    return v


@dataclass(frozen=True)
class PredictionErrors:
    """The prediction errors of one parameter vector, at its best initial states and offset."""

    layout: Layout
    theta: Array
    polynomials: Polynomials
    runs: list[Run]
    constants: Array  # one for each output; `Predictor.entry_points` says where they act
    whitener: Array
    covariance: Array
    variance: float  # of the whitened errors
    loss: (
        float  # that variance, times the likelihood's determinant for each error if there are gaps
    )
    slowest: float  # the largest pole radius of the predictor

    @cached_property
    def colour(self) -> Colour:
        whitened = [x.gaps.closed_up(x.whitened[0]) if x.gaps else x.whitened[0] for x in self.runs]
        return Colour(whitened, self.variance, self.layout.has_noise_model)

    def residuals(self) -> list[Array]:
        """The errors ``(outputs, time)`` of each experiment."""
        return [self.of_run(run) for run in self.runs]

    def of_run(self, run: Run) -> Array:
        e = run.whitened[0]
        return e if len(e) == 1 else np.linalg.solve(self.whitener, e)


class Predictor:
    """Prediction errors of any parameter vector of one layout on fixed experiments.

    States and offset enter the errors linearly, so every evaluation solves for them.
    Where the state is unknown, the errors begin at sample `start` or later. `burn_in` is by
    default what `burn_in_for` asks for. A `plant` takes the place of ``B/F``.
    """

    def __init__(
        self,
        layout: Layout,
        experiments: Sequence[Experiment],
        initial: Initial,
        offset: bool,
        start: int = 0,
        burn_in: int | None = None,
        plant: Plant | None = None,
    ) -> None:
        self.plant = plant
        self.layout, self.initial, self.offset = layout, initial, offset
        self.start = max(start, first_predictable(layout))
        self.states = state_counts(layout, self.start)
        self.windows = [self._window(*pair) for pair in enumerate(experiments)]
        lengths = [window.y.shape[1] for window in self.windows if window.unknown_state]
        of_plant = plant.states if plant else [0]
        if burn_in is None:  # without C and F there are no poles to bias
            has_poles = bool(layout.terms_of("CF")) or any(of_plant)
            burn_in = burn_in_for(most_states(self.states) + max(of_plant), lengths) * has_poles
        self.burn_in = burn_in
        self.values = sum(x.values(burn_in * x.unknown_state) for x in self.windows)
        self.samples = self.values // layout.outputs
        self.has_gaps = any(window.observed is not None for window in self.windows)
        self._each = sum(self.states.values()) + sum(of_plant)
        states = 0 if self.burn_in else len(lengths) * self._each
        self.further_states = max(states - self._each, 0)
        self.nuisances = states + offset * layout.outputs

    def mask(self, letters: str) -> Array:
        """Which parameters belong to these polynomials. Those of a `Plant` count as B's."""
        of_plant = np.full(self.plant.size if self.plant else 0, "B" in letters)
        return np.concatenate([self.layout.mask(letters), of_plant])

    def _window(self, position: int, experiment: Experiment) -> Window:
        y, u, resumed, observed, scored = experiment
        unknown = resumed or self.initial == "estimate"
        start, resting = self.start * unknown, None
        is_settled = bool(self.initial == "steady" and not unknown and u[:, 0].any())
        drive = Drive(u, start, is_settled, not unknown, position) if self.plant else None
        if is_settled and not self.plant:
            resting, u = u[:, 0], u - u[:, :1]
        lead = max([0] + [term.lags.start - start for term in self.layout.terms_of("B")])
        u = np.concatenate([np.zeros((len(u), lead)), u], axis=1) if lead else u
        drives = {
            (i, j): u[j, lead + start - lags.start :][: y.shape[1] - start]
            for _, i, j, lags, _ in self.layout.terms_of("B")
        }
        if observed is None:
            return Window(y[:, start:], drives, resting, unknown, drive=drive)
        scored = observed if scored is None else scored
        return Window(
            y[:, start:], drives, resting, unknown, observed[:, start:], scored[:, start:], drive
        )

    def errors(
        self, theta: Array, whitener: Array, slowest: float | None = None
    ) -> PredictionErrors:
        """Evaluate `theta`. The whitener weighs the outputs in solving for states and offset."""
        polynomials = self.layout.polynomials(theta)
        if slowest is None:
            slowest = predictor_radius(self.layout, polynomials)
        points = self.entry_points(polynomials)
        response = self.plant.at(theta[self.layout.size :]) if self.plant else None
        runs = [self._run(x, theta, polynomials, whitener, points, response) for x in self.windows]
        filled = [run.whitened for run in runs]
        for run in runs:
            self._whiten_through_gaps(run, theta, whitener)
        amounts = self._remove_transients(runs, polynomials, whitener, slowest, response)
        scored = [self.scored(run, run.whitened) for run in runs]
        constants = _fit_offset(scored) if self.offset else np.zeros(0)
        for signals in scored + [run.whitened for run in runs if run.transients and self.burn_in]:
            for constant, effect in zip(constants, signals[1:], strict=True):
                signals[0] -= constant * effect
        for run, amount, signals in zip(runs, amounts, filled, strict=True):
            state = amount[0] - constants @ amount[1:]
            self._put_in(run, polynomials, state, constants, points)
            _predict_gaps(run, signals, state, constants)
        sizes = self._sizes(runs, [signals[0] for signals in scored], whitener)
        return PredictionErrors(
            self.layout, theta, polynomials, runs, constants, whitener, *sizes, slowest
        )

    def _sizes(
        self, runs: list[Run], errors: list[Array], whitener: Array
    ) -> tuple[Array, float, float]:
        """The `covariance`, `variance` and `loss` of these whitened errors."""
        products = np.asarray(sum(map(gram, errors)))
        covariance = products / (self._pairs if self.has_gaps else self.samples)
        if self.layout.outputs > 1:
            colouring = np.linalg.inv(whitener)
            covariance = colouring @ covariance @ colouring.T
        if not np.isfinite(covariance).all():
            return covariance, np.inf, np.inf
        if not self.has_gaps:
            loss = loss_of(covariance)
            return covariance, loss, loss
        variance = float(products.trace()) / self.values + NEGLIGIBLE_VARIANCE
        log_determinant = sum(run.gaps.log_determinant for run in runs if run.gaps)
        return covariance, variance, variance * float(np.exp(log_determinant / self.values))

    @cached_property
    def _pairs(self) -> Array:
        """What the products of two outputs' errors are divided by, to stay positive definite."""
        counts = np.ones(self.layout.outputs) * sum(
            x.y.shape[1] if x.scored is None else x.scored.sum(axis=1) for x in self.windows
        )
        counts = np.maximum(counts * self.values / counts.sum(), 1)  # less the burn-in
        return np.asarray(np.sqrt(np.outer(counts, counts)))

    def _whiten_through_gaps(self, run: Run, theta: Array, whitener: Array) -> None:
        observed, scored = run.window.observed, run.window.scored
        if observed is not None and scored is not None:
            run.gaps = Gaps(self.layout, theta, whitener, observed, scored)
            run.whitened = run.gaps.whiten(run.whitened)

    def _remove_transients(
        self,
        runs: list[Run],
        polynomials: Polynomials,
        whitener: Array,
        slowest: float,
        response: Response | None,
    ) -> list[Array]:
        """Project them out of each run. Returns how much of each went from each of its rows."""
        settling = settling_samples(slowest, self.states) + (response.memory if response else 0)
        settling = max(settling, self.burn_in)
        states: States = self.states if self._each else {(0, None): 1}
        transients = partial(Transients, polynomials, states, whitener, response)
        bases: dict[int, Transients] = {}
        for run in runs:
            if not (run.window.unknown_state and (self._each or self.burn_in)):
                continue
            if run.gaps:
                run.transients = transients(run.gaps.time_to_observe(settling), run.gaps.whiten)
                continue
            length = int(min(settling, run.y.shape[1]))
            if length not in bases:
                bases[length] = transients(length)
            run.transients = bases[length]
        return [
            run.transients.remove(run.whitened)
            if run.transients
            else np.empty((len(run.whitened), 0))
            for run in runs
        ]

    def _put_in(
        self,
        run: Run,
        polynomials: Polynomials,
        amounts: Array,
        constants: Array,
        points: EntryPoints,
    ) -> None:
        """Add the fitted state and offset to the signals that the derivatives are made from."""
        for channel, free in run.transients.in_plant(amounts).items() if run.transients else ():
            run.w[channel][: len(free)] += free
        if run.transients and run.response:
            run.amounts, free = run.transients.of_response(amounts)
            for i, signal in enumerate(free):
                run.w[i, _ALL_INPUTS][: len(signal)] += signal
        for i, point in enumerate(points):
            if point == "ramp":
                run.w[i, _ALL_INPUTS] += constants[i] * self._ramp(i, run.window)
            elif isinstance(point, int):
                step = np.full(run.y.shape[1], constants[i])
                run.w[i, point] += filtered(ONE, polynomials.F[i, point], step)
        if "output" in points:
            run.y = run.y - constants[:, None]

    def scored(self, run: Run, signals: Array) -> Array:
        """The part of a run's signals that the loss is taken over."""
        if run.transients and self.burn_in:
            return run.transients.after(self.burn_in, signals)
        return signals

    def _run(
        self,
        window: Window,
        theta: Array,
        polynomials: Polynomials,
        whitener: Array,
        points: EntryPoints,
        response: Response | None,
    ) -> Run:
        A, _, C, D, F = polynomials
        y = window.y
        if window.resting_inputs is not None:
            y = y - self.resting_outputs(theta, window.resting_inputs)[0][:, None]
        w = {
            (i, j): filtered(theta[self.layout.terms["B", i, j].place], F[i, j], drive)
            for (i, j), drive in window.drives.items()
        }
        if response and window.drive:
            w = {(i, _ALL_INPUTS): x for i, x in enumerate(response.output(window.drive))}
        e = mixed(whitener, ratio(D, C, _disturbance(A, y, w)))
        whitened = np.empty((1 + self.offset * len(y), *y.shape))
        whitened[0] = e
        for i, point in enumerate(points):
            if point == "errors":
                whitened[1 + i] = whitener[:, i, None]
            else:
                step = np.ones(y.shape[1])
                if point == "output":
                    effect = multiply(A, on_channel(i, len(y), step))
                elif point == "ramp":
                    effect = on_channel(i, len(y), self._ramp(i, window))
                else:
                    effect = on_channel(i, len(y), filtered(ONE, F[i, point], step))
                whitened[1 + i] = mixed(whitener, ratio(D, C, effect))
        return Run(window, y, w, whitened, response=response)

    def _ramp(self, output: int, window: Window) -> Array:
        """What a constant before the integrators of a `Plant` adds to an output."""
        power = self.plant.integrators[output] if self.plant else 0
        return np.arange(window.y.shape[1], dtype=float) ** power

    def entry_points(self, polynomials: Polynomials) -> EntryPoints:
        """Where each output's constant acts: on the output, the errors, or an input's ``B u``.

        With a known state the constant is the output's level. With an unknown one it also stands
        for constants on the inputs. An integrating F turns those into a ramp, so there it must
        enter before F; otherwise they all end as a constant in the errors.
        """
        if not self.offset:
            return []
        if self.initial != "estimate":
            return ["output"] * self.layout.outputs
        if self.plant:
            return ["ramp" if power else "errors" for power in self.plant.integrators]
        if not self.layout.degree["F"]:
            return ["errors"] * self.layout.outputs
        by_output = integrates(polynomials.F).tolist()
        return [row.index(True) if True in row else "errors" for row in by_output]

    def resting_outputs(self, theta: Array, inputs: Array) -> tuple[Array, Array]:
        """The outputs ``G(1) u`` under constant inputs, and their derivative by θ."""
        gain, derivative = self.layout.system(theta).plant_response(np.zeros(1))
        return gain[0].real @ inputs, derivative[:, 0].real @ inputs


def _predict_gaps(run: Run, filled: Array, state: Array, constants: Array) -> None:
    """Put each gap's prediction in its place, so that derivatives see no error of the filling."""
    if run.gaps:
        errors = filled[0] - np.tensordot(constants, filled[1:], 1)
        if run.transients:
            errors[:, : run.transients.length] -= run.transients.response(state)
        run.y = run.y - run.gaps.settle(errors)


def _fit_offset(runs: list[Array]) -> Array:
    """The constants that all runs share, from each run's errors and the constants' effects."""
    rows = [signals.reshape(len(signals), -1) for signals in runs]
    products = np.asarray(sum(np.einsum("it,jt->ij", row[1:], row) for row in rows))
    if len(products) == 1:
        return np.asarray(products[:, 0] / (products[0, 1] + NEGLIGIBLE_VARIANCE))
    return regress(products[:, 1:], products[:, 0])
