"""Gaps in an output that a controller went on seeing.

The likelihood takes the noise in a gap to be independent of the inputs. Under feedback the inputs
have reacted to it, which biases every prediction that the gap leaves uncertain. So the fit is
repeated on as many of the least uncertain predictions as leave a tolerable bias.
"""

from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.diagnostics.feedback import feedback_evidence
from sysid.errors import DataWarning, SysidWarning
from sysid.estimation import thresholds
from sysid.pem.descent import descend
from sysid.pem.fit import Fit
from sysid.pem.predictor import PredictionErrors, Run
from sysid.pem.problem import P


def without_feedback_bias(
    fit: Fit[P, PredictionErrors],
) -> tuple[Fit[P, PredictionErrors], list[SysidWarning]]:
    problem = fit.objective
    if not problem.predictor.has_gaps or fit.exact:
        return fit, []
    was_cut = any(part.scored is not None for part in problem.experiments)
    if was_cut:  # by an earlier fit, whose errors may only have looked like feedback
        uncut = [x._replace(scored=None) for x in problem.experiments]
        problem = replace(problem, experiments=uncut)
        fit = Fit(problem, problem.first_errors([fit.theta], fit.errors.whitener), 0, fit.stop)
    unbiased, warnings = unaffected_by_feedback(fit)
    if unbiased is None:
        return (descend(problem, fit.errors) if was_cut else fit), warnings
    return descend(unbiased, unbiased.first_errors([fit.theta], fit.errors.whitener)), warnings


def unaffected_by_feedback(fit: Fit[P, PredictionErrors]) -> tuple[P | None, list[SysidWarning]]:
    """The problem with fewer errors scored; None if that is not needed, or would leave too few."""
    problem = fit.objective
    shares = [_from_gaps(run, fit.errors.whitener) for run in fit.errors.runs]
    ordered = np.sort(np.concatenate([share[~np.isnan(share)] for share in shares]))
    # That share of each error is as correlated with the inputs as the errors are seen to be.
    counts = np.arange(1, len(ordered) + 1)
    biases = feedback_evidence(fit) * ordered.cumsum() / np.sqrt(counts * len(ordered))
    is_last_of_its_share = np.append(np.diff(ordered) > thresholds.SAME_SHARE, True)
    kept = counts[is_last_of_its_share & (biases < thresholds.TOLERABLE_BIAS)].max(initial=0)
    for_parameters = thresholds.VALUES_PER_PARAMETER * problem.basis.shape[1]
    needed = max(for_parameters, thresholds.LEAST_SHARE * len(ordered))
    if kept == len(ordered) or kept < needed:
        message = (
            "The record is from a closed loop, and nearly every output follows a gap. If the "
            "controller acted on samples that the record lacks, the model is biased. Log the "
            "output as often as the controller reads it."
        )
        warnings: list[SysidWarning] = [DataWarning(message)] if kept < len(ordered) else []
        return None, warnings
    experiments = []
    for part, share in zip(problem.experiments, shares, strict=True):
        unscored = [(0, 0), (part.y.shape[1] - share.shape[1], 0)]
        affected = np.pad(share > ordered[kept - 1], unscored)
        experiments.append(part._replace(scored=part.mask & ~affected) if affected.any() else part)
    return replace(problem, experiments=experiments), []


def _from_gaps(run: Run, whitener: Array) -> Array:
    """The share of each innovation's variance that is there because of gaps; NaN in a gap."""
    if run.gaps is None:
        return np.zeros(run.y.shape)
    without_gaps = 1 / whitener.diagonal()[:, None]
    shares = np.maximum(1 - (without_gaps / run.gaps.filter.deviations) ** 2, 0)
    return np.where(run.gaps.scored, shares, np.nan)
