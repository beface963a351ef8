"""Choose between a plant that starts in equilibrium and one whose state is unknown."""

import math
from collections.abc import Sequence

import numpy as np

from sysid.data.experiments import Experiment
from sysid.diagnostics.rest import (
    SHORTEST_LEAD,
    begins_with_the_step,
    first_move,
    noise_size,
    starts_moving,
    trend_of,
)
from sysid.problem import RecordFit

_FEW_MOVES = 4  # with more, the later moves determine the plant whatever the state was
_EARLY = 5  # the first fifth of a record is about as long as a transient that it can resolve


def may_be_step_test(experiments: Sequence[Experiment]) -> bool:
    """Whether an estimated state could swallow much of what an input excites.

    That takes an input with only a few moves, or with most of its movement at the head of the
    record. Elsewhere the estimate costs next to nothing and is always right.
    """
    experiments = [part for part in experiments if not part.resumed]
    for j in range(len(experiments[0].u) if experiments else 0):
        early = total = moves = 0.0
        for _, u, _ in experiments:
            change = u[j, 1:] - u[j, :-1]
            size = np.abs(change, out=change).sum()
            early, total = early + change[: len(change) // _EARLY].sum(), total + size
            moves = max(moves, size / change.max() if size else 0)
        if total and (moves < _FEW_MOVES or early > total / 2):
            return True
    return False


def prefers_steady(steady: RecordFit, estimated: RecordFit) -> bool:
    """Keep the equilibrium unless the estimated states earn their place, by BIC."""
    if steady.exact or estimated.exact:
        return steady.exact
    is_level = not starts_moving(steady, noise_size(estimated))
    if is_level and begins_with_the_step(steady.objective.experiments):
        return True  # only a start from rest says anything about the plant
    if estimated.errors.colour.order and all(map(_starts_flat, steady.objective.experiments)):
        return True  # the record shows the rest, so the states would only mend a wrong model
    # Compare on the samples that both have; the first ones would be free states anyway.
    samples = estimated.objective.predictor.samples
    skipped = steady.objective.predictor.samples - samples
    ratio = (steady.loss * (samples + skipped)) / (estimated.loss * samples)
    states = (
        estimated.objective.predictor.nuisances - steady.objective.predictor.nuisances + skipped
    )
    # Coloured residuals hold fewer independent samples than they have.
    share = min(1 / estimated.errors.colour.power(0), 1)
    gain = share * samples * estimated.objective.layout.outputs * math.log(ratio)
    return bool(gain < (states - skipped) * math.log(samples) + 2 * skipped)


def _starts_flat(experiment: Experiment) -> bool:
    """The outputs show no trend before the inputs first move."""
    y, u, resumed = experiment
    lead = first_move(u)
    return resumed or (SHORTEST_LEAD <= lead < y.shape[1] and trend_of(y[:, :lead]).is_level)
