"""Starting points for a state-space model, from one high-order model."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sysid.algebra.predictor_form import PredictorForm
from sysid.problem import Problem
from sysid.search import thresholds
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.echelon import EchelonFit
from sysid.wnsf.moments import moments_of
from sysid.wnsf.predictor_pulses import PredictorPulses, predictor_pulses
from sysid.wnsf.subspace import SubspaceStart


class StateStarts:
    """From the ARX models up to `order`. The problem's layout gives only the delays."""

    def __init__(self, problem: Problem, order: int) -> None:
        delays = problem.layout.input_delays
        self.order, self._outputs = order, problem.layout.outputs
        self._problem, self._feeds_through = problem, np.array(delays, int) == 0
        self._moments = moments_of(
            problem.filled_experiments,
            [max(delay, 1) for delay in delays],
            order,
            problem.initial,
            problem.offset,
        )
        self.weighted_steps = 0  # of the last null-space fit
        self._pulses: dict[int, PredictorPulses] = {}
        self._subspaces: dict[tuple[int, int], SubspaceStart] = {}

    @cached_property
    def arx(self) -> ArxStage:
        """With the inputs' own delays, as the yardstick of a fit."""
        has_direct = self._feeds_through.any()
        return self._problem.arx(self.order) if has_direct else ArxStage(self._moments)

    def pulses(self, lags: int) -> PredictorPulses:
        if lags not in self._pulses:
            self._pulses[lags] = predictor_pulses(self._moments, self._feeds_through, lags)
        return self._pulses[lags]

    def subspace(self, states: int) -> Iterator[PredictorForm]:
        """From a short past, which has less variance, and a long one, which has less bias."""
        for lags, steps in dict.fromkeys(
            (lags, self._short(states)) for lags in self._pasts(states)
        ):
            if (lags, steps) not in self._subspaces:
                self._subspaces[lags, steps] = SubspaceStart(self.pulses(lags), steps)
            if states <= self._subspaces[lags, steps].highest:
                yield self._subspaces[lags, steps].of_order(states)

    def echelon(self, states: int) -> Iterator[PredictorForm]:
        """The null-space fit, taken as far as a start needs."""
        lags = self._pasts(states)[-1]
        if states <= lags * self._outputs:
            equations = EchelonFit(self.pulses(lags), states)
            thetas = equations.iterates(*thresholds.ROUGH_ECHELON)
            self.weighted_steps = len(thetas) - 1
            yield equations.form(thetas[-1])

    def _pasts(self, states: int) -> list[int]:
        return [self._short(states), min(2 * self._short(states), self.order)]

    def _short(self, states: int) -> int:
        least = -(-states // self._outputs) + thresholds.SPARE_LAGS
        return min(max(self._aic_order, least), self.order)

    @cached_property
    def _aic_order(self) -> int:
        return self.arx.best_order()
