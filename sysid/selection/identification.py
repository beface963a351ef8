"""Choose the structure, the orders and the delays."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.model import Model
from sysid.selection.contest import Contest
from sysid.selection.delay import find_onsets, refined
from sysid.solvers.screening import Effort, Trial
from sysid.structures import ARMA, ARMAX, ARX, BJ, OE, ModelStructure

MAX_ORDER = 12
_LADDER = (1, 2, 3, 4, 6, 8)
_EARLIER, _LATER = 8, 3  # how far the delays may move from their estimates
_ROUNDS = 12


def identify(data: Data | Iterable[Data]) -> Model:
    """Fit a model with nothing to choose. Its summary says how the choice was made.

    The candidates are `OE`, `BJ`, `ARX` and `ARMAX`, or `ARMA` for a time series, with orders up
    to 12 and delays near `estimate_delay`'s, ranked much as by BIC. From the best of a coarse
    grid, the search moves to neighbouring orders and delays for as long as that helps.
    """
    records = as_records(data)
    delays = refined(records, find_onsets(records)) if records[0].input_names else []
    family = _Family(delays, len(records[0].output_names), sum(map(len, records)))
    ladder = list(family.ladder())
    contest = Contest(records, ladder + family.extremes(), _score)
    contest.enter(ladder)
    contest.settle(2)
    for _ in range(_ROUNDS):
        best = contest.ranked()[0]
        neighbours = list(family.neighbours(best))
        contest.enter(neighbours)
        contest.polish(neighbours, Effort.BRIEF, best)
        if contest.ranked()[0] == best:
            # Only the full search finds a weak mode, or tells which one is spurious.
            rivals = list(family.with_other_modes(best))
            contest.enter(rivals)
            contest.polish([*contest.ranked()[:2], *rivals], Effort.FULL)
            if contest.ranked()[0] == best:
                break
    return contest.winner([_explanation(contest, delays)])


def _score(contest: Contest, structure: ModelStructure, trial: Trial) -> float:
    """BIC with the 2π that is usually dropped, which lets it keep a weak resonance.

    Short records overfit easily, so the penalty has a floor and AICc's allowance. Poles that
    barely decay are charged for too.
    """
    values = contest.samples * len(trial.whitener)
    penalty = (
        max(math.log(contest.samples / (2 * math.pi)), 5) * values / max(values - 2 * trial.free, 1)
    )
    return contest.deviance(trial.loss) + penalty * trial.free + trial.ringing


def _explanation(contest: Contest, delays: list[int]) -> str:
    best, *others = contest.ranked()
    rivals = others[:1] + [x for x in others if type(x) is not type(best)][:1]
    behind = [
        f"{x!r} by {contest.scores[x] - contest.scores[best]:.1f}" for x in dict.fromkeys(rivals)
    ]
    text = f"Chosen among {len(contest.scores)} candidates by an information criterion close to BIC"
    text += f", with delays sought around {', '.join(map(str, delays))}." if delays else "."
    return text + f" It beat {' and '.join(behind)}; a lead below about 5 is a close call." * bool(
        behind
    )


class _Family:
    """The structures that `identify` may try on a record."""

    def __init__(self, delays: list[int], outputs: int, samples: int) -> None:
        self._delays, self._outputs = np.array(delays, int), outputs
        self._earliest = np.maximum(
            self._delays - _EARLIER - self._delays // 4, np.minimum(self._delays, 1)
        )
        self._latest = self._delays + _LATER
        self._budget = max(min(samples * outputs // 6, 150), 2 * outputs * (outputs + len(delays)))

    def ladder(self) -> Iterator[ModelStructure]:
        for n in _LADDER:
            if not self._delays.size:
                yield from self._allowed({"na": n, "nc": nc} for nc in (0, 1, n))
                continue
            for nk in (
                (self._delays, self._earliest)
                if self._delays.max() <= _EARLIER + 1
                else (self._delays,)
            ):
                yield from self._allowed(
                    {"nb": n, "nf": n, "nc": k, "nd": k, "nk": nk} for k in range(3)
                )
                yield from self._allowed({"na": n, "nb": n, "nc": nc, "nk": nk} for nc in (0, n))

    def extremes(self) -> list[ModelStructure]:
        return [ARX(1, 1, nk.tolist()) for nk in (self._earliest, self._latest) if nk.size]

    def neighbours(self, structure: ModelStructure) -> Iterator[ModelStructure]:
        """One order or delay up or down, and the changes that go together."""
        orders = self._orders(structure)
        poles, noise = ("nf", "nd") if "nf" in orders else ("na", "na")
        moves: list[dict[str, Any]] = [
            {name: 1} for name in orders if name not in ("nb", "nf", "nk")
        ]
        moves.append({"nc": 1, noise: 1})
        inputs = len(self._delays)
        for unit in [*np.eye(inputs, dtype=int), *[np.ones(inputs, int)] * (inputs > 1)]:
            pole = unit if poles == "nf" else 1
            moves += [
                {"nb": unit},
                {"nk": unit},
                {"nk": 2 * unit},
                {"nk": 5 * unit},
                {"nb": unit, "nk": -unit},
                {poles: pole},
            ]
            moves += [{"nb": k * unit, poles: k * pole} for k in (1, 2)]
            moves += [{poles: pole, "nk": -unit}, {"nb": unit, "nk": unit}]
        changed = [_moved(orders, move, sign) for move in moves for sign in (1, -1)]
        if inputs:  # the same plant in the other family
            n, plant = np.max(orders[poles]), {"nb": orders["nb"], "nk": orders["nk"]}
            others = [{"na": n, "nc": nc} for nc in (0, 1, n)] + [
                {"nf": n, "nc": k, "nd": k} for k in range(3)
            ]
            changed += [plant | other for other in others]
        return self._allowed(changed)

    def with_other_modes(self, structure: ModelStructure) -> Iterator[ModelStructure]:
        """A pair of poles more and a pair less, where there is one channel to search."""
        if len(self._delays) != 1 or self._outputs > 1:
            return iter(())
        orders = self._orders(structure)
        pair = {"nb": 2, "nf" if "nf" in orders else "na": 2}
        more, fewer = _moved(orders, pair, 1), _moved(orders, pair, -1)
        return self._allowed([more, fewer, more | {"nk": np.maximum(orders["nk"] - 1, 1)}])

    def _orders(self, structure: ModelStructure) -> dict[str, Any]:
        return {"nc": 0} | ({"nd": 0} if "nf" in structure.orders else {}) | structure.orders

    def _allowed(self, candidates: Iterable[dict[str, Any]]) -> Iterator[ModelStructure]:
        for orders in candidates:
            sizes = np.concatenate([np.ravel(x) for name, x in orders.items() if name != "nk"])
            if (
                sizes.min() < 0
                or not 0 < sizes.max() <= MAX_ORDER
                or np.min(orders.get("nb", 1)) < 1
            ):
                continue
            nk = orders.get("nk", self._delays)
            if (nk < self._earliest).any() or (nk > self._latest).any():
                continue
            structure = _named({name: _plain(x) for name, x in orders.items()})
            if structure._layout(self._outputs, len(self._delays)).size <= self._budget:
                yield structure


def _moved(orders: dict[str, Any], move: dict[str, Any], sign: int) -> dict[str, Any]:
    return orders | {name: np.add(orders[name], sign * step) for name, step in move.items()}


def _plain(order: Any) -> Any:
    """One number where all the inputs agree."""
    values = np.ravel(order).tolist()
    return values[0] if len(set(values)) == 1 else values


def _named(orders: dict[str, Any]) -> ModelStructure:
    """The simplest class that has these orders."""
    if "nb" not in orders:
        return ARMA(**orders)
    if "nf" in orders:
        return (
            BJ(**orders)
            if orders["nc"] or orders["nd"]
            else OE(orders["nb"], orders["nf"], orders["nk"])
        )
    return ARMAX(**orders) if orders["nc"] else ARX(orders["na"], orders["nb"], orders["nk"])
