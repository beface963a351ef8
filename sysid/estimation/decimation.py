"""A problem at a lower rate, where slow dynamics fit within a short ARX model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.estimation import thresholds
from sysid.pem.problem import Problem


def block_averaged(problem: Problem, factor: int) -> Problem | None:
    """The problem on averages of so many samples; None if too little of the record is left."""

    def averaged(signals: Array) -> Array:
        blocks = signals.shape[1] // factor
        means: Array = signals[:, : blocks * factor].reshape(len(signals), blocks, factor).mean(2)
        # A steady start is an equilibrium at the first sample, which must stay as it is.
        return np.hstack([signals[:, :1], means]) if problem.initial == "steady" else means

    layout = problem.layout
    poles = np.maximum(layout.orders["F"], layout.degree["A"])
    smeared = poles + thresholds.SMEARED_LAGS + layout.orders["B"] // factor
    nb = np.where(layout.orders["B"] > 0, smeared, 0)
    coarse = problem.with_layout(layout.changed(delays=layout.delays // factor, B=nb))
    delay = int(coarse.layout.delays.max(initial=0))
    shortest = thresholds.SHORTEST_IN_ORDERS * coarse.least_arx_order + delay
    parts = (x for x in problem.filled_experiments if x.y.shape[1] // factor > shortest)
    experiments = [Experiment(averaged(x.y), averaged(x.u), x.resumed) for x in parts]
    coarse = replace(coarse, experiments=experiments, start=0, burn_in=None, arx_orders=())
    needed = thresholds.COARSE_SAMPLES_PER_PARAMETER * coarse.layout.size
    return coarse if coarse.samples > needed else None


def lower_rates(problem: Problem) -> Iterator[tuple[int, Problem]]:
    """Each factor by which the outputs are oversampled, and the problem at that lower rate."""
    factor, finer = thresholds.DECIMATION, problem
    while coarse := block_averaged(problem, factor):
        if (_variances(coarse) > thresholds.OVERSAMPLED * _variances(finer)).any():
            yield factor, coarse
        factor, finer = factor * thresholds.DECIMATION, coarse


def _variances(problem: Problem) -> Array:
    return np.asarray(np.hstack([x.y for x in problem.filled_experiments]).var(axis=1))
