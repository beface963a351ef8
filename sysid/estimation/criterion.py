"""The one information criterion, by which the toolkit chooses orders, structures and states.

A score is ``N log(loss)`` plus a penalty for the parameters, so differences are in chi-squared.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from sysid.algebra.filters import delayed, divide, raised_impulse
from sysid.algebra.polynomials import radius, roots
from sysid.algebra.states import settling_samples
from sysid.arrays import Array
from sysid.pem.objective import EXACT, unbiasing
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem

_LEAST_PENALTY = 5.0  # for each parameter; with less, short records overfit
_INSIDE = 1e-9  # keeps the geometric sums defined for poles at 0 and on the unit circle


class Criterion(NamedTuple):
    """BIC with an allowance for short records, on so many samples and scalar errors."""

    samples: int
    values: int

    @staticmethod
    def of(problem: Problem) -> "Criterion":
        """The criterion on all the observed samples of a problem."""
        return Criterion(problem.observations, problem.observations * problem.layout.outputs)

    @property
    def of_parameter(self) -> float:
        """BIC's penalty with the 2π that is usually dropped, which lets it keep a weak mode."""
        return max(math.log(self.samples / (2 * math.pi)), _LEAST_PENALTY)

    def penalty(self, parameters: float) -> float:
        """The penalty for so many parameters. It grows faster as they near half the errors."""
        return self.of_parameter * parameters * unbiasing(self.values, 2 * round(parameters))

    def deviance(self, loss: float) -> float:
        """The score without its penalty. Fits that are exact to rounding are all equal."""
        return self.values * math.log(max(loss, EXACT))

    def loss_at(self, deviance: float) -> float:
        """The loss that has this deviance."""
        return float(np.exp(deviance / self.values))


def state_determinant(problem: Problem, errors: PredictionErrors) -> float:
    """The value ``log det(XᵀX)`` of the free responses X, given each experiment's first samples.

    The likelihood gains it once the predictor's state is integrated out. Without it, a pole on the
    unit circle could fit noise with its free response alone, at no cost in the loss.
    """
    _, _, C, _, F = errors.polynomials
    lengths = [run.y.shape[1] for run in errors.runs]
    burn_in = problem.predictor.burn_in
    poles = [roots(F[term.row, term.column]) for term in problem.layout.terms_of("F")]
    return _of_noise(C, lengths, burn_in) + sum(_of_modes(x, lengths, burn_in) for x in poles)


def _of_noise(C: Array, lengths: list[int], burn_in: int) -> float:
    """The log-determinant of C's free responses, as in the likelihood of a moving average."""
    degree = C.shape[-1] - 1
    if not degree:
        return 0.0
    settled = settling_samples(radius(C), {(0, None): degree})
    pulses = divide(C, np.eye(len(C))[..., None] * raised_impulse(int(min(settled, max(lengths)))))
    responses = np.concatenate([delayed(pulses, lag) for lag in range(degree)])

    def over(samples: int) -> float:
        columns = responses[..., :samples].reshape(len(responses), -1).T
        return 2 * float(np.log(np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))).sum())

    given = max(burn_in, degree)
    counts = Counter(length for length in lengths if length > given)
    return sum(count * over(n) for n, count in counts.items()) - counts.total() * over(given)


def _of_modes(poles: Array, lengths: list[int], burn_in: int) -> float:
    """The log-determinant of a plant's free responses, with its modes counted one by one.

    Its first few samples cannot tell slow modes apart, so their joint determinant would penalise a
    finely sampled plant for being finely sampled, and prefer aliases of its poles.
    """
    decay = np.abs(poles).clip(_INSIDE, 1 - _INSIDE)[:, None] ** 2
    given = np.minimum(max(burn_in, 1), lengths)
    return float(np.log((1 - decay ** np.array(lengths)) / (1 - decay**given)).sum())
