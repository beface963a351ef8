"""Choose between a plant that starts in equilibrium and one whose state is unknown."""

import math

import numpy as np

from sysid.data.experiments import Experiment
from sysid.data.moves import SHORTEST_LEAD, begins_with_the_step, first_moves
from sysid.diagnostics.rest import noise_size, starts_moving, trend_of
from sysid.pem.problem import RecordFit


def prefers_steady(steady: RecordFit, estimated: RecordFit) -> bool:
    """Keep the equilibrium unless the estimated states earn their place, by BIC."""
    if steady.exact or estimated.exact:
        return steady.exact
    is_level = not starts_moving(steady, noise_size(estimated))
    if is_level and begins_with_the_step(steady.objective.experiments):
        return True  # only a start from rest says anything about the plant
    if estimated.errors.colour.is_marked and all(map(starts_flat, steady.objective.experiments)):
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


def starts_flat(experiment: Experiment) -> bool:
    """The outputs show no trend before the inputs first move."""
    y = np.where(experiment.mask, experiment.y, np.nan)
    lead = min(first_moves(experiment.u))
    is_flat = SHORTEST_LEAD <= lead < y.shape[1] and trend_of(y[:, :lead]).is_level
    return bool(experiment.resumed or is_flat)
