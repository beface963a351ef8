"""Step tests whose outputs rest at different levels, although they share one offset."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sysid.data.moves import SHORTEST_LEAD, first_moves, may_be_step_test
from sysid.errors import DataWarning
from sysid.pem.problem import Problem

_COMPARED = 12  # experiments; many more levels average out
_SAME_INPUT = 0.01  # on inputs of unit size
_DEVIATIONS = 2.0  # of the noise at rest, which no wandering within an experiment explains
_HARMFUL = 0.03  # of the output's largest range in one experiment


def differing_levels(problem: Problem) -> Iterator[DataWarning]:
    """Compares the outputs before the first move, where the inputs were the same."""
    parts = [x for x in problem.experiments if not x.resumed][:_COMPARED]
    if not (
        problem.offset and problem.layout.inputs and len(parts) > 1 and may_be_step_test(parts)
    ):
        return
    leads = [x.part(samples=slice(min(first_moves(x.u)))) for x in parts]
    harmful = _HARMFUL * np.max([np.ptp(x.y, axis=1) for x in parts], axis=0)
    for one, other in combinations([x for x in leads if x.y.shape[1] >= SHORTEST_LEAD], 2):
        gap = np.abs(one.y.mean(axis=1) - other.y.mean(axis=1))
        by_chance = _DEVIATIONS * np.maximum(one.y.std(axis=1), other.y.std(axis=1))
        is_comparable = (np.abs(one.u[:, 0] - other.u[:, 0]) < _SAME_INPUT).all()
        if is_comparable and (gap > np.maximum(by_chance, harmful)).any():
            yield DataWarning(
                "The experiments rest at different levels under the same inputs, but share one "
                "offset, which biases the model. Subtract each one's own resting level first."
            )
            return
