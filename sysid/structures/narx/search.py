"""The choice of lags, degree, delays and terms, by free runs on stretches that were left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.descent import descend
from sysid.pem.objective import EXACT
from sysid.progress import is_overdue
from sysid.structures.narx.dynamics import OF_TERMS
from sysid.structures.narx.free_run import Equations
from sysid.structures.narx.grid import Orders, grid_of
from sysid.structures.narx.objective import RunObjective
from sysid.structures.narx.regression import Subsets, moments
from sysid.structures.narx.stretches import FOLDS, Stretches
from sysid.structures.narx.terms import Terms

if TYPE_CHECKING:
    from sysid.structures.narx.structure import NARX

_SIZES = 2, 3, 4, 6, 9, 13, 18, 24, 32  # the numbers of terms that are tried
_SAMPLES_PER_TERM = 4  # with fewer, the folds cannot tell a good equation from a lucky one
_ALIKE = 1.03  # times the least loss, within which the fewest terms win
_CLEARLY = 0.8  # of the linear loss; the best of a hundred polynomials gains less by chance
_USELESS = 0.6  # of the variance; runs that miss more, as of an unstable plant, judge nothing
_LOUDER = 1.1  # times the inputs, which should not drive a model to its limits
_RUNAWAY = 3.0  # times the loss of one that they do; a true plant may leave its range too
_MOST_POLISHED = 100  # terms; so many are a linear equation of high order, which has little bias
_STEPS, _GAIN = 6, 2e-3  # of a polish, and the share of the loss that a further step must gain


class Choice(NamedTuple):
    """The equations that won, and what to say of them."""

    equations: Equations
    is_polished: bool  # their coefficients are to minimise the simulation error
    notes: tuple[str, ...]
    candidates: int = 1
    is_needless: bool = False  # polynomials were tried, and a linear equation did as well


class Candidate(NamedTuple):
    """Equations from all the stretches, and from all but each fold."""

    equations: Equations
    by_fold: list[Equations]
    orders: Orders
    losses: Array = np.empty(0)  # of each output, on the folds that were left out
    is_polished: bool = False
    penalties: Array | float = 1.0  # on each of those, for running away on other inputs

    @property
    def scores(self) -> Array:
        return np.asarray(self.losses * self.penalties + EXACT)

    @property
    def loss(self) -> float:
        return float(np.exp(np.log(self.scores).mean()))

    @property
    def is_linear(self) -> bool:
        return self.equations.terms.degree <= 1


def chosen(
    structure: NARX,
    experiments: Sequence[Experiment],
    is_closed: Sequence[bool],
    onsets: Sequence[int],
    may_polish: bool,
) -> Choice:
    """The best equations for experiments of unit size, whose inputs may have these `onsets`."""
    earliest = tuple(map(int, is_closed))
    delays = [
        *dict.fromkeys(
            [earliest, tuple(x if x > 2 else y for x, y in zip(onsets, earliest, strict=True))]
        )
    ]
    grid = grid_of(structure.lags, structure.degree, experiments, delays)
    is_forced = (structure.degree or 0) > 1
    rivals = grid_of(structure.lags, 1, experiments, delays) if is_forced else []
    stretches = Stretches.of(experiments, max(x.reach for x in grid + rivals))
    own, others = (_candidates_of(x, stretches, structure.terms) for x in (grid, rivals))
    for is_free in (True, False) if is_closed else (False,):  # a time series has no free run
        judge = _Judge(stretches, is_free)
        scored = judge.scored(own + others)
        curved = [x for x in scored[: len(own)] if is_forced or not x.is_linear]
        found = judge.best([x for x in scored if x.orders.degree == 1]), judge.best(curved)
        if any(x and x.loss < _USELESS for x in found):
            break
    may_polish &= not any(is_closed)  # feedback would bias it
    linear, best = (judge.polished(x) if x and may_polish else x for x in found)
    assert linear  # the least orders are always tried
    is_needed = bool(best and not best.is_linear and best.loss < _CLEARLY * linear.loss)
    winner = best if best and (is_needed or is_forced) else linear
    notes = judge.explained(winner, linear, len(scored)), OF_TERMS
    is_needless = not is_needed and structure.degree != 1
    return Choice(winner.equations, winner.is_polished, notes, len(scored), is_needless)


def _candidates_of(
    grid: Sequence[Orders], stretches: Stretches, terms: int | None
) -> list[Candidate]:
    found: list[Candidate] = []
    for orders in grid:
        count = orders.count(stretches.outputs)
        # Among many sparse linear equations, one would win the folds by luck.
        sizes = [terms] if terms else [count] if orders.degree == 1 else _SIZES
        if found and _SAMPLES_PER_TERM * min(*sizes, count) > len(stretches.times):
            continue
        found += _candidates(orders, stretches, sorted({min(x, count) for x in sizes}))
        if is_overdue():
            break
    return found


def _candidates(orders: Orders, stretches: Stretches, sizes: Sequence[int]) -> Iterator[Candidate]:
    """One for each number of terms. Each fold chooses its terms anew."""
    p, ranked = stretches.outputs, []
    for group in [[*range(p)]] if orders.is_coupled else [[k] for k in range(p)]:
        terms = Terms.all_of(orders.variables(group, p), orders.degree)
        terms = terms.shown_by(stretches.levels, p)
        sums, count = moments(terms, stretches, group), len(terms)
        total = sums.sum(axis=0)
        for k, output in enumerate(group, count):
            parts = (total - x for x in [0, *sums])
            own = [Subsets(x[:count, :count], x[k, :count], sizes[-1]) for x in parts]
            ranked.append((terms.of_output(output), own))

    def equations(part: int, size: int) -> Equations:
        firsts = ((terms, *own[part].first(size)) for terms, own in ranked)
        return Equations.joined([Equations(terms[which], x) for terms, which, x in firsts])

    for size in sizes:
        whole, *by_fold = (equations(part, size) for part in range(FOLDS + 1))
        yield Candidate(whole, by_fold, orders)


class _Judge(NamedTuple):
    """Scores candidates on the folds that they did not see, by free runs or by one-step errors."""

    stretches: Stretches
    is_free: bool

    def scored(self, found: list[Candidate]) -> list[Candidate]:
        losses = self.stretches.losses([x.by_fold for x in found], self.is_free)
        return [x._replace(losses=own) for x, own in zip(found, losses, strict=True)]

    def best(self, found: list[Candidate]) -> Candidate | None:
        """The simplest that is about as good as any. Outputs may have their own."""
        found = self._stressed(found)
        best = []
        if apart := [x for x in found if not x.orders.is_coupled]:
            outputs = range(self.stretches.outputs)
            best.append(_merged([_simplest(apart, [x.scores[k] for x in apart]) for k in outputs]))
        if coupled := [x for x in found if x.orders.is_coupled]:
            best.append(_simplest(coupled, [x.loss for x in coupled]))
        return _simplest(best, [x.loss for x in best]) if best else None

    def polished(self, candidate: Candidate) -> Candidate:
        """The candidate fitted to its simulation errors, if that helps on the folds left out.

        Noise on the outputs biases least squares, and drift misleads the polish.
        """
        s = self.stretches
        if not self.is_free or len(candidate.equations.terms) > _MOST_POLISHED or len(s.starts) < 2:
            return candidate
        by_fold = [_polished(x, s.only(s.folds != k)) for k, x in enumerate(candidate.by_fold)]
        (other,) = self.scored([candidate._replace(by_fold=by_fold, is_polished=True)])
        (other,) = self._stressed([other._replace(equations=_polished(candidate.equations, s))])
        return other if other.loss < candidate.loss else candidate

    def _stressed(self, found: list[Candidate]) -> list[Candidate]:
        """With a penalty for each output that reaches its limits on reversed or louder inputs."""
        s, p = self.stretches, self.stretches.outputs
        if not (self.is_free and found):
            return found
        penalties, u = np.ones((len(found), p)), s.signals[p:-1]
        mean = u.mean(axis=1, keepdims=True)
        for inputs in (u[:, ::-1], mean + _LOUDER * (u - mean)):
            other = replace(s, signals=np.vstack([s.signals[:p], inputs, s.signals[-1:]]))
            runs = other.runs([[x.equations] * FOLDS for x in found])
            for x, y, own in zip(found, runs, penalties, strict=True):
                low, high = x.equations.limits(s.ranges)
                own[(y.min(axis=1) <= low) | (y.max(axis=1) >= high)] = _RUNAWAY
        return [x._replace(penalties=own) for x, own in zip(found, penalties, strict=True)]

    def explained(self, winner: Candidate, linear: Candidate, count: int) -> str:
        def fit(candidate: Candidate) -> str:
            return f"{100 * np.mean(1 - np.sqrt(candidate.losses)):.1f} %"

        how = "free runs" if self.is_free else "one-step predictions"
        of_linear = f", and the best linear equation {fit(linear)}" if linear is not winner else ""
        return (
            f"Chosen among {count} candidates by {how} on stretches that were left out. It fits "
            f"those to {fit(winner)}{of_linear}."
        )


def _simplest(found: list[Candidate], losses: list[float]) -> Candidate:
    allowed = _ALIKE * min(losses) + EXACT
    alike = (k for k, loss in enumerate(losses) if loss <= allowed)
    return found[min(alike, key=lambda k: (len(found[k].equations.terms), losses[k]))]


def _merged(by_output: list[Candidate]) -> Candidate:
    """The candidate that has each output's equation from another."""
    whole, *by_fold = (
        Equations.joined([x.of_output(k) for k, x in enumerate(part)])
        for part in zip(*([x.equations, *x.by_fold] for x in by_output), strict=True)
    )
    losses, scores = np.array([(x.losses[k], x.scores[k]) for k, x in enumerate(by_output)]).T
    return Candidate(
        whole, by_fold, by_output[0].orders, losses, penalties=scores / (losses + EXACT)
    )


def _polished(equations: Equations, stretches: Stretches) -> Equations:
    objective = RunObjective(equations.terms, stretches)
    fit = descend(objective, objective.at(equations.coefficients), _STEPS, _GAIN * objective.values)
    return equations._replace(coefficients=fit.theta)
