"""Choose between a plant that starts in equilibrium and one whose state is unknown."""

import math
from collections.abc import Sequence

import numpy as np

from sysid.data.experiments import Experiment
from sysid.pem.fit import Fit

_FEW_MOVES = 4
_SHORTEST_LEAD = 5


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
            early, total = early + change[: len(change) // 5].sum(), total + size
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


def prefers_steady(steady: Fit, estimated: Fit) -> bool:
    """Keep the equilibrium unless the estimated states earn their place, by BIC."""
    if steady.exact or estimated.exact:
        return steady.exact
    if begins_with_the_step(steady.problem.experiments):
        return True
    if estimated.colour and all(map(_starts_flat, steady.problem.experiments)):
        return True  # the record shows the rest, so the states would only mend a wrong model
    # Compare on the samples that both have; the first ones would be free states anyway.
    samples = estimated.problem.predictor.samples
    skipped = steady.problem.predictor.samples - samples
    ratio = (steady.loss * (samples + skipped)) / (estimated.loss * samples)
    states = estimated.problem.predictor.nuisances - steady.problem.predictor.nuisances + skipped
    # Coloured residuals hold fewer independent samples than they have.
    share = min(1 / estimated.noise_power(0), 1)
    gain = share * samples * estimated.problem.layout.outputs * math.log(ratio)
    return bool(gain < (states - skipped) * math.log(samples) + 2 * skipped)


def _starts_flat(experiment: Experiment) -> bool:
    """The outputs show no trend before the inputs first move."""
    y, u, resumed = experiment
    lead = int(np.argmax((u != u[:, :1]).any(axis=0)))
    if resumed or lead < _SHORTEST_LEAD:
        return resumed
    time = np.arange(lead) - (lead - 1) / 2
    trends = (y[:, :lead] @ time) ** 2 / (time @ time)
    return bool((trends * lead <= 9 * (lead * y[:, :lead].var(axis=1) - trends) + 1e-20).all())
