"""Smaller versions of a problem: a part of its record, or the record at a lower rate."""

from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.problem import Problem

_EXCERPT = 20_000


def excerpt(problem: Problem) -> Problem:
    """The problem on the head of a long record, if the inputs move enough there."""
    if problem.samples < 2 * _EXCERPT:
        return problem
    experiments, room = [], _EXCERPT + problem.predictor.start
    for part in problem.experiments:
        if room > _EXCERPT // 10 + problem.predictor.start:
            experiments.append(part._replace(y=part.y[:, :room], u=part.u[:, :room]))
            room -= part.y.shape[1]
    varied = np.hstack([part.u for part in experiments]).std(axis=1) > 0.3
    return replace(problem, experiments=experiments) if varied.all() else problem


def block_averaged(problem: Problem, factor: int) -> Problem | None:
    """The problem at a lower rate, where slow dynamics fit within a short ARX model.

    None if too little of the record is left.
    """

    def averaged(signals: Array) -> Array:
        blocks = signals.shape[1] // factor
        means: Array = signals[:, : blocks * factor].reshape(len(signals), blocks, factor).mean(2)
        # A steady start is an equilibrium at the first sample, which must stay as it is.
        return np.hstack([signals[:, :1], means]) if problem.initial == "steady" else means

    layout = problem.layout
    # Averaging smears the delay over a block, which takes two more coefficients in B.
    poles = np.maximum(layout.orders["F"], layout.degree["A"])
    nb = np.where(layout.orders["B"] > 0, poles + 2 + layout.orders["B"] // factor, 0)
    coarse = problem.with_layout(layout.changed(delays=layout.delays // factor, B=nb))
    shortest = 3 * coarse.least_arx_order + int(coarse.layout.delays.max(initial=0))
    experiments = [
        part._replace(y=averaged(part.y), u=averaged(part.u))
        for part in problem.experiments
        if part.y.shape[1] // factor > shortest
    ]
    coarse = replace(coarse, experiments=experiments, start=0, burn_in=None)
    return coarse if coarse.samples > 5 * coarse.layout.size else None
