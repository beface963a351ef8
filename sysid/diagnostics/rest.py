"""Whether step tests began at rest and at one level, by the samples before the response.

A transient that was still running adds to the response, and looks just like another gain.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.data.moves import (
    SHORTEST_LEAD,
    begins_with_the_step,
    first_moves,
    is_lone_step,
    may_be_step_test,
)
from sysid.errors import DataWarning
from sysid.pem.problem import Problem, RecordFit

_DEVIATIONS = 3  # a smaller slope is taken for noise
_ROUNDING = 1e-10  # stands in for the noise of a record that has none, on signals of unit size
_HARMLESS = 0.1  # of the response: a smaller transient leaves a gain that is good enough to tune by
_COMPARED = 12  # experiments; many more levels average out
_SAME_INPUT = 0.01  # on inputs of unit size
_APART = 2.0  # of the noise at rest, which no wandering within an experiment explains
_HARMFUL = 0.03  # of the output's largest range in one experiment


class Trend(NamedTuple):
    """Each output's slope per sample, and the largest that its noise could give by chance."""

    slope: Array
    by_chance: Array

    @property
    def is_level(self) -> bool:
        return bool((np.abs(self.slope) <= self.by_chance).all())


def trend_of(y: Array, noise: Array | None = None) -> Trend:
    """The linear trend of each output. `noise` is its deviation, by default around that trend."""
    known = ~np.isnan(y)
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    time = known * np.arange(y.shape[1])
    y = np.nan_to_num(y)
    time, y = (known * (x - x.sum(axis=1, keepdims=True) / counts) for x in (time, y))
    spread = (time**2).sum(axis=1) + TINY
    slope = (y * time).sum(axis=1) / spread
    if noise is None:
        noise = np.sqrt(((y - slope[:, None] * time) ** 2 / counts).sum(axis=1))
    return Trend(slope, _DEVIATIONS * (noise + _ROUNDING) / np.sqrt(spread))


def before_response(fit: RecordFit, experiment: Experiment) -> Array:
    """The outputs until the first move of an input has passed that input's delay."""
    first_response = min(first_moves(experiment.u) + fit.objective.input_delays)
    head = experiment.part(samples=slice(first_response))
    return np.where(head.mask, head.y, np.nan)


def initial_trends(fit: RecordFit, noise: Array) -> Iterator[tuple[Trend, Array]]:
    """Each experiment's trend before its response, and the slopes that would do no harm.

    A transient goes on for the plant's memory, so its size is its slope times that.
    """
    for experiment in fit.objective.experiments:
        if not experiment.resumed:
            decay = max(1 - fit.objective.plant_radius(fit.errors), 1 / experiment.y.shape[1])
            harmless = _HARMLESS * np.ptp(experiment.y, axis=1) * decay
            yield trend_of(before_response(fit, experiment), noise), harmless


def starts_moving(fit: RecordFit, noise: Array) -> bool:
    """Whether an output clearly rises or falls before any input can have reached it."""
    trends = initial_trends(fit, noise)
    return any(not x.is_level and (np.abs(x.slope) > harmless).any() for x, harmless in trends)


def noise_size(fit: RecordFit) -> Array:
    return np.asarray(np.sqrt(fit.errors.covariance.diagonal()))


def doubts_about_rest(fit: RecordFit) -> Iterator[DataWarning]:
    """Warnings that a step test may not have begun at rest, for a state that the user left open."""
    problem = fit.objective
    if not problem.layout.inputs:
        return
    is_steady = problem.initial == "steady"
    if not is_steady and not begins_with_the_step(problem.experiments):
        return
    if is_steady and not is_lone_step(problem.experiments):
        return
    if starts_moving(fit, noise_size(fit)):
        yield DataWarning(
            "The output was already moving when the step came, so the plant was not at rest and "
            "the gain is in doubt. Include more of the record from before the step, or wait "
            "for the plant to settle and step again."
        )
    elif is_steady and _could_hide_transient(fit):
        yield DataWarning(
            "The plant was assumed to be at rest before its step, and too few samples precede "
            "the response to test that. If it was still moving, the gain is wrong. Include more "
            "of the record from before the step, or confirm the rest by fitting the structure "
            'with WNSF(initial="steady").'
        )


def _could_hide_transient(fit: RecordFit) -> bool:
    trends = initial_trends(fit, noise_size(fit))
    return any((np.abs(x.slope) + x.by_chance > harmless).any() for x, harmless in trends)


def differing_levels(problem: Problem, shares_levels: bool) -> Iterator[DataWarning]:
    """A warning of step tests that rest at different levels under the same inputs.

    That matters if the model `shares_levels`, which it fits, among the experiments.
    """
    parts = [x for x in problem.experiments if not x.resumed][:_COMPARED]
    if not (shares_levels and len(parts) > 1 and problem.layout.inputs and may_be_step_test(parts)):
        return
    leads = [x.part(samples=slice(min(first_moves(x.u)))) for x in parts]
    harmful = _HARMFUL * np.max([np.ptp(x.y, axis=1) for x in parts], axis=0)
    for one, other in combinations([x for x in leads if x.y.shape[1] >= SHORTEST_LEAD], 2):
        gap = np.abs(one.y.mean(axis=1) - other.y.mean(axis=1))
        by_chance = _APART * np.maximum(one.y.std(axis=1), other.y.std(axis=1))
        is_comparable = (np.abs(one.u[:, 0] - other.u[:, 0]) < _SAME_INPUT).all()
        if is_comparable and (gap > np.maximum(by_chance, harmful)).any():
            yield DataWarning(
                "The experiments rest at different levels under the same inputs, but share one "
                "offset, which biases the model. Subtract each one's own resting level first."
            )
            return
