"""Whether the inputs react to the outputs' noise."""

import numpy as np

from sysid.arrays import TINY
from sysid.problem import RecordFit

_LAGS = 3  # a controller reacts to an error at once, or within two samples
_DEVIATIONS = 4  # chance gives such a correlation once in ten thousand times


def feedback_evidence(fit: RecordFit) -> float:
    """The strongest correlation of an error with the inputs' next moves, in standard deviations.

    Zero if chance could explain it.
    """
    layout = fit.objective.layout
    products, variances = np.zeros((2, _LAGS, layout.outputs, layout.inputs))
    for run, experiment in zip(fit.errors.runs, fit.objective.experiments, strict=True):
        e = run.whitened[0, :, 1:]
        moves = np.diff(experiment.u[:, -e.shape[1] - 1 :])
        for lag in range(min(_LAGS, e.shape[1])):
            earlier = e[:, : e.shape[1] - lag]
            products[lag] += earlier @ moves[:, lag:].T
            variances[lag] += (earlier != 0) @ moves[:, lag:].T ** 2 * fit.errors.variance
    evidence = float(np.sqrt((products**2 / (variances + TINY)).max(initial=0)))
    return evidence if evidence > _DEVIATIONS else 0.0
