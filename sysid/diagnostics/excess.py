"""How far a fit's loss lies above that of high-order ARX models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import gram, loss_of
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.problem import Problem, RecordFit
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.incomplete import observed_moments, observed_order

_POOR_RATIO = 1.25  # of the high-order loss; less is a flaw that few designs would notice
_POOR_DEVIATIONS = 5.0  # and chance never explains this much
_EXTRA_FREEDOM = 8  # the fit's own parameters and window add scatter, which low orders would miss
_NO_FREEDOM = 1e-9  # an order that has used up its rows gets an unbounded spread


class Excess(NamedTuple):
    """How far a loss lies above that of a high-order model."""

    deviations: float  # in standard deviations of the difference, if the model were right
    ratio: float

    @property
    def is_large(self) -> bool:
        """Whether it is beyond chance, and large enough to matter."""
        return self.ratio > _POOR_RATIO and self.deviations > _POOR_DEVIATIONS


def excess(fit: RecordFit, arx: ArxStage, whitened: bool) -> Excess:
    """Compare the residuals, as they are or whitened, with the order that beats them most."""
    if fit.objective.predictor.has_gaps:
        return max(_of_innovations(fit, output, whitened) for output in range(arx.outputs))
    # The states took their share from the first samples, which are not in the window.
    loss = loss_on_window(fit.errors.residuals(), arx) * fit.inflation / fit.objective.inflation()
    if whitened:
        loss *= fit.errors.colour.whitening
    return excess_of(loss, arx)


def loss_on_window(residuals: Sequence[Array], arx: ArxStage) -> float:
    """The loss of these residuals on the samples that the high-order model was fitted to."""
    pairs = zip(residuals, arx.windows, strict=True)
    tails = [e[:, max(e.shape[1] - rows, 0) :] for e, rows in pairs]
    return loss_of(np.asarray(sum(map(gram, tails))) / sum(e.shape[1] for e in tails))


def _of_innovations(fit: RecordFit, output: int, whitened: bool) -> Excess:
    """An ARX model of filled gaps is no reference, so ask what one finds in the innovations."""
    problem, innovations = fit.objective, []
    for run, part in zip(fit.errors.runs, problem.experiments, strict=True):
        early = [(0, 0), (part.y.shape[1] - run.y.shape[1], 0)]
        scored = run.gaps.scored if run.gaps else np.ones(run.y.shape, bool)
        e = np.pad(run.whitened[0], early) / np.sqrt(fit.errors.variance)
        innovations.append(Experiment(e, part.u, observed=np.pad(scored, early)))
    order = observed_order(innovations, output)
    arx = ArxStage(observed_moments(innovations, output, problem.input_delays, order))
    if not whitened:
        return excess_of(arx.losses[0], arx)
    alone = [x._replace(u=x.u[:0]) for x in innovations]
    colour = ArxStage(observed_moments(alone, output, [], order))
    return excess_of(colour.losses[colour.best_order()], arx)


def excess_of(loss: float, arx: ArxStage) -> Excess:
    regressors = arx.channels * np.arange(1, arx.order + 1)
    freedom = np.maximum(arx.rows - regressors, _NO_FREEDOM)
    spread = np.sqrt(2 * (regressors + _EXTRA_FREEDOM) / (arx.outputs * arx.rows * freedom))
    ratios = loss / arx.losses[1:]
    deviations = np.log(ratios) / spread
    worst = np.argmax(deviations)
    return Excess(float(deviations[worst]), float(ratios[worst]))


def reference_arx(problem: Problem) -> ArxStage:
    """A high-order model that also sees the inputs before the delays, which may be too long."""
    order = problem.first_arx_order()
    return problem.arx(order, [max(x - order // 2, min(x, 1)) for x in problem.input_delays])
