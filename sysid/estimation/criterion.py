"""The one information criterion, by which the toolkit chooses orders, structures and states.

A score is ``N log(loss)`` plus a penalty for the parameters, so differences are in chi-squared.
"""

import math
from typing import NamedTuple

import numpy as np

from sysid.pem.objective import EXACT, unbiasing
from sysid.pem.problem import Problem

_LEAST_PENALTY = 5.0  # for each parameter; with less, short records overfit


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
