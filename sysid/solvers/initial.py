"""Choose between a plant that starts in equilibrium and one whose state is unknown."""

import math
from collections.abc import Sequence

import numpy as np

from sysid.data.experiments import Experiment
from sysid.problem import RecordFit

_FEW_MOVES = 4  # with more, the later moves determine the plant whatever the state was
_EARLY = 5  # the first fifth of a record is about as long as a transient that it can resolve
_SHORTEST_LEAD = 5  # samples before a step; fewer cannot show whether the output is level
_TREND_DEVIATIONS = 3  # a smaller slope is taken for noise
_ROUNDING = 1e-20  # of a squared trend, on a record without noise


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


def begins_with_the_step(experiments: Sequence[Experiment], unscored: int = 0) -> bool:
    """An input does most of its moving so early that an unknown state could explain it all.

    Only a start from rest then says anything about the plant. `unscored` samples add to early.
    """
    moves = [np.abs(np.diff(part.u)) for part in experiments]
    early = [
        x[:, : unscored + _SHORTEST_LEAD]
        for x, part in zip(moves, experiments, strict=True)
        if not part.resumed
    ]
    return bool(np.any(2 * sum(x.sum(axis=1) for x in early) > sum(x.sum(axis=1) for x in moves)))


def prefers_steady(steady: RecordFit, estimated: RecordFit) -> bool:
    """Keep the equilibrium unless the estimated states earn their place, by BIC."""
    if steady.exact or estimated.exact:
        return steady.exact
    if begins_with_the_step(steady.objective.experiments):
        return True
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
    lead = int(np.argmax((u != u[:, :1]).any(axis=0)))
    if resumed or lead < _SHORTEST_LEAD:
        return resumed
    time = np.arange(lead) - (lead - 1) / 2
    explained = (y[:, :lead] @ time) ** 2 / (time @ time)
    noise = y[:, :lead].var(axis=1) - explained / lead
    return bool((explained <= _TREND_DEVIATIONS**2 * noise + _ROUNDING).all())
