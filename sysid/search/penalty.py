"""A charge on slow poles, for comparing minima and structures."""

import numpy as np

from sysid.algebra.feasible import predictor_denominators
from sysid.algebra.polynomials import roots
from sysid.pem.predictor import PredictionErrors
from sysid.problem import Problem

_INSIDE = 1e-9  # keeps the geometric sums below defined for poles at 0 and on the unit circle


def slow_pole_penalty(problem: Problem, errors: PredictionErrors) -> float:
    """What the likelihood charges for the predictor's slow poles once the state is integrated out.

    A pole on the unit circle can fit noise with its free response alone. Of two minima that
    explain the data equally, this prefers the one that does not.
    """
    poles = np.concatenate(
        [roots(P) for P in predictor_denominators(problem.layout, errors.polynomials)]
    )
    decay = np.abs(poles).clip(_INSIDE, 1 - _INSIDE)[:, None] ** 2
    lengths = np.array([run.y.shape[1] for run in errors.runs])
    head = np.minimum(max(problem.predictor.burn_in, 1), lengths)
    # The energy of each pole's free response in each experiment, beyond its first samples.
    return float(np.log((1 - decay**lengths) / (1 - decay**head)).sum())
