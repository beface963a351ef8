"""The uncertainty of a step test, whose fit can take up most of a drift and so hide it."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.algebra.filters import ONE
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import gram, regress
from sysid.arrays import TINY, Array
from sysid.estimation import thresholds
from sysid.pem.covariance import inverse_root
from sysid.pem.fit import mixed_root
from sysid.structures.continuous.search import ContinuousFit


def allowing_for_drift(fit: ContinuousFit, root: Array) -> Array:
    """A root of the covariance that counts random walks by their restricted likelihood.

    For one output and a known state. If the noise seems white, no drift is beforehand as likely as
    all of them together. If it is coloured, each walk is as likely as that colour.
    """
    problem = fit.objective
    _, _, C, D, _ = fit.errors.polynomials
    own = _linear_fit(fit, C[0, 0], D[0, 0])
    walks = [
        *_walks(fit, ONE, ONE),
        *(_walks(fit, C[0, 0], D[0, 0]) if problem.layout.size else ()),
    ]
    if not (own and walks):
        return root
    rarity = 0 if problem.layout.size else 2 * math.log(len(walks))
    deviances = [own[2] + 2 * problem.layout.size, *(x[2] + rarity for x in walks)]
    noise = fit.theta[: problem.layout.size]
    means = [fit.theta, *(np.append(noise, x[0]) for x in walks)]
    roots = [root, *(np.pad(x[1], [(len(noise), 0), (0, 0)]) for x in walks)]
    return mixed_root(fit.theta, means, roots, np.array(deviances))


def _walks(fit: ContinuousFit, C: Array, D: Array) -> Iterator[tuple[Array, Array, float]]:
    """A walk outgrows the other noise after ``1 / corner`` samples."""
    corner = thresholds.SLOWEST_WALK / max(x.y.shape[1] for x in fit.objective.experiments)
    while corner < thresholds.WALK_RATIO:
        if found := _linear_fit(
            fit, np.convolve(C, [1, min(corner, 1) - 1]), np.convolve(D, [1, -1])
        ):
            yield *found[:2], found[2] + 2 * (len(C) + len(D) - 2)  # AIC's, for what was fitted
        corner *= thresholds.WALK_RATIO


def _linear_fit(fit: ContinuousFit, C: Array, D: Array) -> tuple[Array, Array, float] | None:
    """Under this noise: the plant after one step, a root of its covariance, and its deviance."""
    noise = Layout.of_noise(1, fit.objective.layout.inputs, len(C) - 1, len(D) - 1)
    problem = fit.objective.with_noise(noise)
    plant = fit.objective.of_plant(fit.theta)
    if not (errors := problem.errors(np.concatenate([C[1:], D[1:], plant]), fit.errors.whitener)):
        return None
    factor = np.asarray(np.linalg.qr(problem.linearise(errors)[:, noise.size :], mode="r"))
    basis = problem.allowed.basis
    root, unknown = inverse_root(factor, basis)
    if unknown.size:
        return None
    J = factor[:-1, :-1] @ basis
    step = basis @ regress(J.T, factor[:-1, -1])
    freedom = problem.values - problem.nuisances - len(J.T)
    squares = float(np.sum((factor @ np.append(step, -1)) ** 2)) + TINY
    of_offset = sum(gram(x.whitened[1:, 0]).sum() for x in errors.runs) if problem.offset else 1
    information = 2 * np.log(np.abs(np.linalg.qr(J, mode="r")).diagonal()).sum() + math.log(
        of_offset
    )
    return (
        plant + step,
        root * math.sqrt(squares / freedom),
        freedom * math.log(squares) + information,
    )
