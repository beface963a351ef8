"""Whether the inputs react to the outputs' noise."""

import math

from scipy.special import chdtri

from sysid.data.experiments import Experiment
from sysid.pem.problem import RecordFit
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of

_LAGS = 6  # of the errors and of the inputs; a controller's memory is short
_ROWS_PER_REGRESSOR = 10  # with fewer, the test does not keep its level
_LEVEL = 1e-4
_ENOUGH = 50_000  # samples of each experiment; the evidence in more follows by proportion


def feedback_evidence(fit: RecordFit) -> float:
    """By how many standard deviations the errors help to predict the inputs; 0 if by chance.

    This is Granger's test. The inputs' own past is allowed for, so a poor fit does not pass it.
    """
    if set(fit.objective.declared) == {"open"}:
        return 0.0
    layout, parts = fit.objective.layout, []
    for run, experiment in zip(fit.errors.runs, fit.objective.experiments, strict=True):
        e, u = run.whitened[0], experiment.u[:, -run.y.shape[1] :]
        parts.append(Experiment(u[:, :_ENOUGH], e[:, :_ENOUGH] / math.sqrt(fit.errors.variance)))
    samples = sum(part.y.shape[1] for part in parts)
    typical = samples // len(parts)
    lags = min(_LAGS, samples // (_ROWS_PER_REGRESSOR * fit.objective.channels), typical // 2)
    if not (lags and layout.inputs):
        return 0.0
    alone = [part._replace(u=part.u[:0]) for part in parts]
    moments = (moments_of(x, [0] * len(x[0].u), lags, "estimate", True) for x in (parts, alone))
    helped, unhelped = map(ArxStage, moments)
    # The losses allow for their parameters, so without feedback this averages zero.
    gain = helped.rows * layout.inputs * math.log(unhelped.losses[-1] / helped.losses[-1])
    tested = lags * layout.inputs * layout.outputs
    if gain + tested < chdtri(tested, _LEVEL):
        return 0.0
    return math.sqrt(gain * sum(run.y.shape[1] for run in fit.errors.runs) / samples)
