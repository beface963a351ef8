"""The structures that `identify` may try, and how it moves among them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sysid.structures import ARMA, ARMAX, ARX, BJ, OE, ModelStructure
from sysid.structures.base import layout_of

MAX_ORDER = 12  # polynomials of higher order are too ill-conditioned to choose among
_LADDER = (1, 2, 3, 4, 6, 8)  # every order up to 9 is next to one of these
_NOISE_ORDERS = (0, 1, 2)  # white, drifting and resonant noise
_EARLIER, _LATER = 8, 3  # how far a delay may move; a gradual response is seen late, not early
_EARLIER_SHARE = 4  # a long delay may also move earlier by this part of itself
_DELAY_JUMPS = (1, 2, 5)  # the longer ones cross the flat stretches of a slow plant's loss
_VALUES_PER_PARAMETER = 6  # with fewer, the criterion cannot be trusted
_MOST_PARAMETERS = 150  # beyond this a round of candidates takes minutes


class Family:
    """The structures that `identify` may try on a record."""

    def __init__(self, delays: list[int], outputs: int, samples: int) -> None:
        self._delays, self._outputs = np.array(delays, int), outputs
        self._earliest = np.maximum(
            self._delays - _EARLIER - self._delays // _EARLIER_SHARE, np.minimum(self._delays, 1)
        )
        self._latest = self._delays + _LATER
        self._budget = max(
            min(samples * outputs // _VALUES_PER_PARAMETER, _MOST_PARAMETERS),
            2 * outputs * (outputs + len(delays)),
        )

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
                    {"nb": n, "nf": n, "nc": k, "nd": k, "nk": nk} for k in _NOISE_ORDERS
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
            moves += [{"nb": unit}, *({"nk": jump * unit} for jump in _DELAY_JUMPS)]
            moves += [{"nb": unit, "nk": -unit}, {poles: pole}]
            moves += [{"nb": k * unit, poles: k * pole} for k in (1, 2)]
            moves += [{poles: pole, "nk": -unit}, {"nb": unit, "nk": unit}]
        changed = [_moved(orders, move, sign) for move in moves for sign in (1, -1)]
        if inputs:  # the same plant in the other family
            n, plant = np.max(orders[poles]), {"nb": orders["nb"], "nk": orders["nk"]}
            others = [{"na": n, "nc": nc} for nc in (0, 1, n)] + [
                {"nf": n, "nc": k, "nd": k} for k in _NOISE_ORDERS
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
            if layout_of(structure, self._outputs, len(self._delays)).size <= self._budget:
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
