"""Gaps in an output that a controller went on seeing.

The likelihood takes the noise in a gap to be independent of the inputs. Under feedback the inputs
have reacted to it, which biases every prediction that the gap leaves uncertain. The other
predictions are as good as without gaps, so the fit is repeated on those alone.
"""

from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.diagnostics.feedback import feedback_evidence
from sysid.errors import DataWarning, SysidWarning
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.predictor import Run
from sysid.problem import RecordFit
from sysid.search import thresholds


def without_feedback_bias(fit: RecordFit) -> tuple[RecordFit, list[SysidWarning]]:
    problem = fit.objective
    if not problem.predictor.has_gaps or fit.exact:
        return fit, []
    if any(part.scored is not None for part in problem.experiments):
        # An earlier fit asked for that, and its errors may only have looked like feedback.
        problem = replace(
            problem, experiments=[x._replace(scored=None) for x in problem.experiments]
        )
        whole = Fit(problem, problem.first_errors([fit.theta], fit.errors.whitener), 0, fit.stop)
        return (fit if feedback_evidence(whole) else descend(problem, whole.errors)), []
    shares = [_from_gaps(run, fit.errors.whitener) for run in fit.errors.runs]
    # That part of each error is as correlated with the inputs as the errors are seen to be.
    bias = feedback_evidence(fit) * sum(x.sum() for x in shares) / problem.values
    if bias < thresholds.TOLERABLE_BIAS:
        return fit, []
    experiments = []
    for part, share in zip(problem.experiments, shares, strict=True):
        affected = np.pad(
            share > thresholds.UNAFFECTED, [(0, 0), (part.y.shape[1] - share.shape[1], 0)]
        )
        experiments.append(part._replace(scored=part.mask & ~affected) if affected.any() else part)
    unbiased = replace(problem, experiments=experiments)
    needed = max(
        thresholds.VALUES_PER_PARAMETER * problem.basis.shape[1],
        thresholds.LEAST_SHARE * problem.values,
    )
    if unbiased.values < needed:
        message = (
            "The record is from a closed loop, and nearly every output follows a gap. If the "
            "controller acted on samples that the record lacks, the model is biased. Log the "
            "output as often as the controller reads it."
        )
        return fit, [DataWarning(message)]
    return descend(unbiased, unbiased.first_errors([fit.theta], fit.errors.whitener)), []


def _from_gaps(run: Run, whitener: Array) -> Array:
    """The share of each innovation's variance that is there because of gaps."""
    if run.gaps is None:
        return np.zeros(run.y.shape)
    without_gaps = 1 / whitener.diagonal()[:, None]
    return np.asarray((1 - (without_gaps / run.gaps.filter.deviations) ** 2) * run.gaps.scored)
