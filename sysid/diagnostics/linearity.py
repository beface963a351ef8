"""What a static curve on an input or an output would add to a linear model's errors."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sysid.algebra.filters import multiply, on_channel
from sysid.algebra.least_squares import orthonormal
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.pem.predictor import PredictionErrors

Whiten = Callable[[Sequence[Experiment]], list[Array]]
"""The whitened errors of a linear model on each of these experiments."""

_POWERS = (2, 3)  # a bend, and a limit or a dead zone on both sides
_NEW = 0.02  # of a power, that lower ones must leave; a signal of two levels has no curve to show


def distortions(
    whiten: Whiten, experiments: Sequence[Experiment], errors: PredictionErrors
) -> list[list[Array]]:
    """The signals that each power of an input or a predicted output would add, by experiment.

    All are known a sample ahead, so feedback cannot correlate them with a right model's errors.
    """
    predicted = [
        np.pad(run.y - e, [(0, 0), (x.y.shape[1] - e.shape[1], 0)], mode="edge")
        for x, run, e in zip(experiments, errors.runs, errors.residuals(), strict=True)
    ]
    found = []
    for side, signals in (("u", [x.u for x in experiments]), ("y", predicted)):
        stops = np.cumsum([x.shape[1] for x in signals])[:-1]
        joined = np.hstack(signals)
        for k, signal in enumerate(joined):
            for power in _powers(signal):
                parts = np.split(on_channel(k, len(joined), power), stops, axis=1)
                pairs = zip(experiments, parts, strict=True)
                alone = [
                    x._replace(y=0 * x.y, u=own) if side == "u" else x._replace(y=own, u=0 * x.u)
                    for x, own in pairs
                ]
                found.append(whiten(alone))
    return [[x[k] for x in found] for k in range(len(experiments))]


def response_squares(whiten: Whiten, experiments: Sequence[Experiment], prefilter: Array) -> float:
    """The size of the linear response, by which that of a distortion is judged."""
    responses = whiten([x._replace(y=0 * x.y) for x in experiments])
    return float(sum(np.sum(multiply(prefilter, x) ** 2) for x in responses))


def _powers(signal: Array) -> Iterator[Array]:
    signal = (signal - signal.mean()) / (signal.std() + TINY)
    known = [np.ones(len(signal)), signal]
    for power in (signal**k for k in _POWERS):
        basis = orthonormal(np.array(known))[0]
        new = power - basis @ power @ basis
        if np.linalg.norm(new) > _NEW * np.linalg.norm(power):
            known.append(new)
            yield new
