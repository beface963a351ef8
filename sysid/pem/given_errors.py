"""The errors of a model that has a predictor of its own, in the form that the checks take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.feasible import Allowed, Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import gram, whitener_of
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.fit import Fit, Stop
from sysid.pem.plant import Predictions
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import Predictor
from sysid.pem.problem import Problem, RecordFit

Tested: TypeAlias = tuple[Predictor, Array, Array]
"""A predictor, its θ, and a root of that θ's covariance."""


def as_record_fit(
    problem: Problem,
    errors: Sequence[Array],
    parameters: int,
    states: int,
    radius: float,
    start: int = 0,
) -> RecordFit:
    """A fit that has these errors on each of the problem's experiments, and so many unknowns.

    Its errors count from the sample `start` on.
    """
    size = parameters + states
    outputs = [x.y - e for x, e in zip(problem.experiments, errors, strict=True)]
    plant = Predictions(outputs, (), size, radius)
    own = PlantProblem.of(problem, plant, Allowed(Constraints.none(size)), problem.input_delays)
    own = replace(own, offset=False, start=start, burn_in=0, free_states=states)
    whitener = whitener_of(gram(np.hstack(errors)))
    return Fit(own, own.first_errors([np.zeros(size)], whitener), 0, Stop.CONVERGED)


def tested(
    experiments: Sequence[Experiment],
    predictions: Sequence[Array],
    slopes: Sequence[Array],
    root: Array,
    sizes: Array,
) -> Tested:
    """The predictor with these `predictions`, for outputs that all have the first one's size.

    Each experiment's `slopes` are by the parameters whose covariance has this `root`, and then by
    its own initial state.
    """
    shared, each = len(root), len(slopes[0]) - len(root)
    size, factors = shared + each * len(slopes), (sizes[0] / sizes)[:, None]
    spread = [np.zeros((size, *x.shape)) for x in predictions]
    for k, (whole, own) in enumerate(zip(spread, slopes, strict=True)):
        whole[:shared], whole[shared + k * each :][:each] = np.split(factors * own, [shared])
    plant = Predictions([factors * x for x in predictions], spread, size, 0)
    white = Layout.of_noise(len(sizes), len(experiments[0].u))
    scaled = [x._replace(y=factors * x.y) for x in experiments]
    predictor = Predictor(white, scaled, "estimate", False, 0, 0, plant)
    return predictor, np.zeros(size), block_diag(root, UNDETERMINED * np.eye(size - shared))
