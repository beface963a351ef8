"""The uncertainty of a step test, whose fit can take up most of a drift and so hide it.

Each output is regressed on its sensitivities under several noise models, with and without a random
walk. Their estimates are mixed by their restricted likelihoods, which allow for what a fit takes
up. Parameters are measured in standard errors, so the covariance so far is the identity.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from sysid.algebra.filters import ONE
from sysid.algebra.least_squares import orthonormal, regress
from sysid.algebra.polynomials import radius
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.data.moves import is_lone_step, may_be_step_test
from sysid.estimation import thresholds
from sysid.estimation.kind import Kind
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.pem.colour import Colour
from sysid.pem.fit import Stop, mixed_root
from sysid.pem.problem import Problem

_SLOWEST_WALK = 3.0  # over the samples; a slower random walk hardly widens an interval
_WALK_RATIO = 2.5  # between the walks that are tried; the likelihood of each overlaps the next
_BLOCKS = 1000  # that a longer record is averaged down to; drift shows as well in those
_STEP = 1e-6  # standard errors, over which a response changes in a straight line
_SEEN = 0.02  # of the noise; a direction that moves an output by less belongs to the noise model
_FEWEST_LEFT = 10  # degrees of freedom, with which a walk can be told from white noise


class _Regression(NamedTuple):
    """An estimate of the step in the parameters, under one noise model."""

    step: Array
    root: Array
    deviance: float


def allowing_for_drift(estimate: Estimate, kind: Kind, problem: Problem) -> Estimate:
    """The estimate of a step test, with its covariance widened for any drift that it may hide."""
    experiments = problem.experiments
    if not (estimate.report.starts and estimate.root.size and may_be_step_test(experiments)):
        return estimate
    if kind.is_physical and not is_lone_step(experiments):
        return estimate  # after a second move, the disturbances of its states show any drift
    dynamics = kind.dynamics(estimate)
    if estimate.report.stop_reason == Stop.EXACT.value or dynamics.diverges(problem.samples):
        return estimate
    thetas = estimate.theta + _STEP * estimate.root.T
    moved = [kind.dynamics(replace(estimate, theta=x)) for x in thetas]
    width = -(-problem.samples // _BLOCKS)
    parts = [_signals(estimate, dynamics, moved, x, width) for x in experiments]
    by_output = zip(*parts, strict=True)
    further = [estimate.root @ _further_root(x, len(moved)) for x in by_output]
    return replace(estimate, root=np.hstack([estimate.root, *further]))


def _signals(
    estimate: Estimate, own: Dynamics, moved: list[Dynamics], experiment: Experiment, width: int
) -> list[Array]:
    """Each output's simulation error, its sensitivities, and what a state and a level add."""
    u, initial = experiment.u, estimate.report.initial
    rest = u[:, 0] * (initial != "zero" or experiment.resumed)
    simulated = own.response(u, rest)
    time = np.arange(u.shape[1], dtype=float)
    nuisances = [np.ones(simulated.shape)]
    if initial == "estimate" or experiment.resumed:
        free = own.system.free_responses(len(time))
        nuisances += [*np.pad(free, [(0, 0), (0, 0), (0, len(time) - free.shape[-1])])]
        nuisances += [nuisances[0] * time ** (k + 1) for k in range(estimate.drift.shape[1])]
    if (1 - radius(own.noise.polynomials.C)) * len(time) < thresholds.HELD:
        nuisances.append(nuisances[0] * time)  # with such a root, the fit held a steady trend
    sensitivities = ((x.response(u, rest) - simulated) / _STEP for x in moved)
    edges = np.arange(0, len(time), width)
    counts = np.add.reduceat(experiment.mask.astype(int), edges, axis=1)
    signals = chain([experiment.y - simulated], sensitivities, nuisances)
    sums = np.array([np.add.reduceat(x * experiment.mask, edges, axis=1) for x in signals])
    return [sums[:, i, n > 0] / n[n > 0] for i, n in enumerate(counts)]


def _further_root(parts: Sequence[Array], size: int) -> Array:
    """What drift on one output adds to the root of the covariance of `size` parameters."""
    nothing = np.empty((size, 0))
    parts = [x for x in parts if x.size]
    if not (parts and all(np.isfinite(x).all() for x in parts)):
        return nothing
    errors = [_projected(x, size, ONE, ONE)[0][:1] for x in parts]
    variance = float(np.mean(np.hstack(errors) ** 2)) + TINY
    colour = Colour(errors, variance, has_noise_model=True)
    whitening = colour.models.model(colour.whitening_order).A[0, 0]
    rows = np.hstack([_projected(x, size, whitening, ONE)[0] for x in parts])
    directions, lengths, _ = np.linalg.svd(rows[1:], full_matrices=False)
    seen = directions[:, lengths > _SEEN * rows[0].std()]
    if not seen.size or len(rows[0]) - sum(map(len, parts)) + size * len(parts) < _FEWEST_LEFT:
        return nothing
    own = _regression(parts, seen, whitening, ONE)
    fits = [_Regression(0 * own.step, np.eye(len(own.step)), own.deviance)]
    fits += _with_walks(parts, seen, whitening)
    steps, roots, deviances = zip(*fits, strict=True)
    mixed = mixed_root(steps[0], steps, roots, np.array(deviances))
    variances, axes = np.linalg.eigh(mixed @ mixed.T)
    return np.asarray(seen @ axes[:, variances > 1] * np.sqrt(variances[variances > 1] - 1))


def _with_walks(parts: Sequence[Array], seen: Array, whitening: Array) -> Iterator[_Regression]:
    """The regressions under random walks of every size, on white noise and on the errors' colour.

    If the errors seem white, no drift is beforehand as likely as all the walks together.
    """
    slowest = _SLOWEST_WALK / max(x.shape[1] for x in parts)
    corners = np.exp(np.arange(math.log(slowest), math.log(_WALK_RATIO), math.log(_WALK_RATIO)))
    is_white = len(whitening) == 1
    rarity = 2 * math.log(len(corners) or 1) if is_white else 0
    for base, corner in product([ONE] if is_white else [ONE, whitening], corners):
        # The walk outgrows the other noise after 1 / corner samples.
        walk = np.array([1, min(corner, 1) - 1])
        fit = _regression(parts, seen, np.convolve(base, [1, -1]), walk)
        yield fit._replace(deviance=fit.deviance + rarity - 2)


def _regression(parts: Sequence[Array], seen: Array, num: Array, den: Array) -> _Regression:
    """Generalised least squares, for noise that the filter ``num / den`` makes white."""
    projected = [_projected(x, len(seen), num, den) for x in parts]
    rows = np.hstack([x for x, _, _ in projected])
    errors, J = rows[0], seen.T @ rows[1:]
    factor = np.asarray(np.linalg.qr(J.T, mode="r"))
    step = regress(J, errors)
    freedom = len(errors) - len(J) - sum(rank for _, rank, _ in projected)
    squares = float(np.sum((errors - step @ J) ** 2)) + TINY
    information = 2 * np.log(np.abs(factor.diagonal()) + TINY).sum()
    information += sum(volume for _, _, volume in projected)
    deviance = freedom * math.log(squares) + information + 2 * (len(num) - 1)
    root = np.linalg.pinv(factor) * math.sqrt(squares / max(freedom, 1))
    return _Regression(step, root, deviance)


def _projected(signals: Array, size: int, num: Array, den: Array) -> tuple[Array, int, float]:
    """The filtered error and sensitivities without the nuisances; their rank and log-volume."""
    nuisances = orthonormal(signals[1 + size :])[0]
    basis, triangle = np.linalg.qr(lfilter(num, den, nuisances).T)
    rows = lfilter(num, den, signals[: 1 + size])
    volume = 2 * float(np.log(np.abs(triangle.diagonal()) + TINY).sum())
    return rows - rows @ basis @ basis.T, len(nuisances), volume
