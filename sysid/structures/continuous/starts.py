"""Poles and dead times from which a continuous fit may start. The numerators then follow.

Time is in samples, and each problem has one output.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.polynomials import roots
from sysid.arrays import TINY, Array
from sysid.estimation import thresholds
from sysid.estimation.decimation import block_averaged
from sysid.pem.descent import descend
from sysid.pem.problem import Problem
from sysid.preprocess.first_order import Lag, first_order_estimates
from sysid.structures.continuous.laplace import LaplaceChannel
from sysid.structures.continuous.system import ContinuousOrders


class Guess(NamedTuple):
    """The poles and the dead time from which one channel starts."""

    poles: Array
    dead_time: float


class DelayedLag(NamedTuple):
    """A channel as one lag behind a dead time."""

    lag: float
    dead_time: float


def delayed_lags(problem: Problem, whiten: bool) -> tuple[list[DelayedLag], Array]:
    """The first-order estimate of each input, and a filter that whitens the noise."""
    experiments, earliest = problem.excerpt().experiments, [1] * problem.layout.inputs
    (estimate,) = first_order_estimates(experiments, earliest, problem.initial, whiten)
    return [*map(_in_samples, estimate.lags)], estimate.whitening


def _in_samples(lag: Lag | None) -> DelayedLag:
    if lag is None:
        return DelayedLag(thresholds.LAG_SPREAD, 0)
    return DelayedLag(max(-1 / math.log(lag.pole + TINY), 1 / 2), lag.delay - 1)


def real_lags(delayed_lag: DelayedLag, form: LaplaceChannel) -> Iterator[Guess]:
    """The first-order lag, and further ones that take some of its dead time or some of the lag."""
    lag, dead_time = delayed_lag
    count = len(form.F) - 1
    first = [lag][: count and not form.integrators]  # an integrator passes for a very slow lag
    weights = thresholds.LAG_SPREAD ** -np.arange(float(count - len(first)))
    if not len(weights):
        yield Guess(-1 / np.array(first), dead_time)
        return
    weights /= weights.sum()
    for share in thresholds.LAG_SHARES:
        lags = np.r_[first, share * (dead_time + 1) * weights]
        yield Guess(-1 / lags, (1 - share) * dead_time)
        if first:
            yield Guess(-1 / np.r_[lag * (1 - share / 2), lag * share / 2 * weights], dead_time / 2)


def with_a_lag_more(guess: Guess) -> Iterator[Guess]:
    """A further lag that takes some of the dead time, or that is faster or slower than the rest."""
    poles, dead_time = guess
    for share in thresholds.LAG_SHARES:
        yield Guess(np.append(poles, -1 / (share * (dead_time + 1))), (1 - share) * dead_time)
    rate = np.abs(poles).min(initial=1 / (dead_time + 1))
    for factor in (thresholds.LAG_SPREAD, 1 / thresholds.LAG_SPREAD):
        yield Guess(np.append(poles, -rate * factor), dead_time)


def null_space_poles(
    problem: Problem, orders: ContinuousOrders, dead_times: Sequence[float]
) -> Iterator[list[Guess]]:
    """WNSF's for each input, at the record's own rate and at ever lower ones."""
    poles, integrators = orders.poles[0], orders.integrators[0]
    layout = problem.layout.changed(
        delays=np.array([dead_times], int) + 1,
        B=np.ones_like(orders.poles),
        F=(poles + integrators)[None],
        C=np.zeros((1, 1), int),
        D=np.full((1, 1), thresholds.COARSE_NOISE_ORDER),
    )
    fine, factor = problem.with_layout(layout), 1
    coarse: Problem | None = fine.with_layout(layout.changed(B=layout.orders["F"] + 1))
    while coarse:
        if (F := _denominators(coarse.excerpt())) is not None:
            channels = zip(F, poles, integrators, dead_times, strict=True)
            yield [Guess(_in_s(P[: n + m + 1], m) / factor, x) for P, n, m, x in channels]
        factor *= thresholds.DECIMATION
        coarse = block_averaged(fine, factor)


def _denominators(problem: Problem) -> Array | None:
    if problem.samples < thresholds.COARSE_SAMPLES_PER_PARAMETER * problem.layout.size:
        return None
    shortest = min(x.y.shape[1] for x in problem.experiments)
    if shortest <= 2 * problem.predictor.start + problem.least_arx_order:
        return None
    arx = problem.arx()
    errors = problem.errors(problem.rough_estimate(arx.model(arx.order)), arx.whitener)
    return descend(problem, errors, *thresholds.ROUGH).errors.polynomials.F[0] if errors else None


def _in_s(F: Array, integrators: int) -> Array:
    """The poles in s without the integrators. One that no sampled plant has becomes a fast one."""
    z = roots(F)
    z = z[np.argsort(np.abs(z - 1), kind="stable")]
    kept = z[integrators:]
    kept = np.where(np.isin(kept.conjugate(), kept), kept, np.abs(kept))
    is_lost = (kept.imag == 0) & (kept.real < thresholds.FAST_POLE)
    fast = thresholds.FAST_POLE ** np.cumsum(is_lost)
    return np.asarray(np.log(np.where(is_lost, fast, kept)))
