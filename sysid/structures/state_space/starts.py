"""Starting points for a state-space model, from a high-order model or from a smaller fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import chdtri

from sysid.algebra.least_squares import RANK_TOLERANCE, orthonormal
from sysid.arrays import Array
from sysid.estimation import thresholds
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import Start, completed
from sysid.estimation.thresholds import SLOW_MODE_LEVEL, SLOW_MODES
from sysid.pem.problem import Problem
from sysid.structures.polynomial.search import refine
from sysid.structures.state_space.echelon import (
    EchelonFit,
    PredictorPulses,
    predictor_pulses,
    state_map,
)
from sysid.structures.state_space.objective import Innovations, StateSpaceObjective, with_best_gains
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of


class SubspaceStart:
    """Models of every order from one singular value decomposition.

    The states are the directions in the past that say most about the next `steps` outputs. The
    high-order model supplies what they say, so feedback does not bias them.
    """

    def __init__(self, pulses: PredictorPulses, steps: int) -> None:
        future = pulses.future(steps)
        directions = np.linalg.svd(future.reshape(-1, future.shape[-1]), full_matrices=False)[2]
        self.highest, self._D = len(directions), pulses.D
        self._C = np.linalg.solve(pulses.whitener, future[0] @ directions.T)
        rows = state_map(pulses, directions)
        channels = pulses.g.shape[1]
        # Each of these is a combination of z(t), z(t-1), ...
        earlier = np.pad(rows, [(0, 0), (channels, 0)])
        now = np.vstack([np.eye(channels, len(pulses.moments)), earlier])
        following = np.pad(rows, [(0, 0), (0, channels)])
        self._gram, self._products = (x @ pulses.moments @ now.T for x in (now, following))

    def of_order(self, states: int) -> PredictorForm:
        """Regress the next state on the state and on z."""
        size = sum(self._D.shape) + states
        gram, products = self._gram[:size, :size], self._products[:states, :size]
        weights = np.linalg.lstsq(gram, products.T, rcond=RANK_TOLERANCE)[0].T
        B, A = np.split(weights, [-states], axis=1)
        return PredictorForm(A, B, self._C[:, :states], self._D)


class StateStarts:
    """The starts from ARX models up to `order`. The problem's layout gives only the delays.

    With `whole_past` the starts use all those lags, which a weak and sharp mode needs to show.
    """

    def __init__(self, problem: Problem, order: int, whole_past: bool = False) -> None:
        self._whole_past = whole_past
        delays = problem.layout.input_delays
        self.order, self._outputs = order, problem.layout.outputs
        self._problem = problem
        self._feeds_through = np.array(delays, int) == 0
        at_least_one = [max(delay, 1) for delay in delays]
        self._moments = moments_of(
            problem.filled_experiments, at_least_one, order, problem.initial, problem.offset
        )
        self.weighted_steps = 0  # of the last null-space fit
        self._pulses: dict[int, PredictorPulses] = {}
        self._subspaces: dict[tuple[int, int], SubspaceStart] = {}

    @cached_property
    def arx(self) -> ArxStage:
        """The high-order model with the inputs' own delays, as the reference for a fit."""
        has_direct = self._feeds_through.any()
        return self._problem.arx(self.order) if has_direct else ArxStage(self._moments)

    def pulses(self, lags: int) -> PredictorPulses:
        if lags not in self._pulses:
            self._pulses[lags] = predictor_pulses(self._moments, self._feeds_through, lags)
        return self._pulses[lags]

    def subspace(self, states: int) -> Iterator[PredictorForm]:
        """Starts from a short past, which has less variance, and a long one, with less bias."""
        steps = self._short(states)
        for lags in dict.fromkeys(self._pasts(states)):
            if (lags, steps) not in self._subspaces:
                self._subspaces[lags, steps] = SubspaceStart(self.pulses(lags), steps)
            if states <= self._subspaces[lags, steps].highest:
                yield self._subspaces[lags, steps].of_order(states)

    def echelon(self, states: int) -> Iterator[PredictorForm]:
        """The null-space fit, taken as far as a start needs."""
        lags = self._pasts(states)[-1]
        if states <= lags * self._outputs:
            equations = EchelonFit(self.pulses(lags), states)
            thetas = equations.iterates(*thresholds.ROUGH_STEPS)
            self.weighted_steps = len(thetas) - 1
            yield equations.form(thetas[-1])

    def from_model(self, start: Start, scaling: Scaling, states: int) -> Iterator[PredictorForm]:
        """Both kinds of start, with another model in the place of the high-order model."""
        own = self.pulses(self.order)
        shifts = [max(delay - 1, 0) for delay in self._problem.input_delays]
        A, B = start.arx_polynomials(scaling, self.order + max(shifts, default=0) + 1)
        of_inputs = [B[:, [j], 1 + shift :][..., : self.order] for j, shift in enumerate(shifts)]
        g = np.hstack([-A[..., 1 : self.order + 1], *of_inputs])
        pulses = own._replace(g=completed(g, own.g), D=B[..., 0] * self._feeds_through)
        if states <= self.order * self._outputs:
            equations = EchelonFit(pulses, states)
            yield equations.form(equations.iterates(*thresholds.ROUGH_STEPS)[-1])
            yield SubspaceStart(pulses, self.order).of_order(states)

    def _pasts(self, states: int) -> list[int]:
        return [self._short(states), min(2 * self._short(states), self.order)]

    def _short(self, states: int) -> int:
        least = -(-states // self._outputs) + thresholds.SPARE_LAGS
        wanted = self.order // 2 if self._whole_past else self._aic_order
        return min(max(wanted, least), self.order)

    @cached_property
    def _aic_order(self) -> int:
        return self.arx.best_order()


def from_armax(problem: Problem, states: int) -> Iterator[PredictorForm]:
    """A start from the search for an ARMAX model, which is the same model for one output."""
    if problem.layout.outputs > 1:
        return
    delays = np.array([problem.layout.input_delays], int)
    order = np.full((1, 1), states)
    armax = problem.layout.changed(A=order, B=states + (delays == 0), C=order)
    problem = problem.with_layout(armax)
    filled = [x._replace(observed=None) for x in problem.filled_experiments]
    problem = replace(problem, experiments=filled)
    theta = refine(problem).fit.theta
    undelayed = problem.layout.shifted([max(x, 1) for x in problem.layout.input_delays])
    A, entries, C, direct = undelayed.system(theta).matrices(noise=True)
    if len(A) == states:
        B, K = entries[:, :-1], entries[:, -1:]
        yield PredictorForm.of_innovation_form(A, B, C, direct[:, :-1], K)


def slow_responses(errors: Innovations) -> list[tuple[float, Array]]:
    """Poles whose lag of the inputs explains some of the errors, each with a column of C."""
    D = errors.coordinates.form.D
    inputs = [x.signals[len(x.signals) - D.shape[1] :] for x in errors.trajectories]
    whitened = np.hstack([x.errors for x in errors.trajectories])
    longest, found = max(x.shape[1] for x in inputs), []
    for pole in np.exp(-np.array(SLOW_MODES) / longest) if D.size else ():
        lagged = np.hstack([lfilter([0, 1], [1, -pole], u) for u in inputs])
        basis = orthonormal(lagged - lagged.mean(axis=1, keepdims=True))[0]
        explained = whitened @ basis.T / whitened.std()
        if np.sum(explained**2) > chdtri(D.size, SLOW_MODE_LEVEL):
            direction = np.linalg.svd(explained)[0][:, :1]
            found.append((pole, np.linalg.solve(errors.coordinates.whitener, direction)))
    return found


def with_slow_mode(
    errors: Innovations, responses: list[tuple[float, Array]], objective: StateSpaceObjective
) -> Iterator[PredictorForm]:
    """Starts for an `objective` that has one state more than the model behind `errors`."""
    A, B, C, D = errors.coordinates.form
    for pole, column in responses:
        form = PredictorForm(block_diag(A, pole), np.pad(B, [(0, 1), (0, 0)]), np.c_[C, column], D)
        if larger := objective.errors(form, errors.coordinates.whitener):
            yield with_best_gains(larger.coordinates, objective.linearise(larger))
