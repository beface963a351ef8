"""The lags, degrees and delays that are tried."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from sysid.data.experiments import Experiment
from sysid.errors import DataError, StructureError
from sysid.structures.narx.stretches import FOLDS
from sysid.structures.narx.terms import term_count

if TYPE_CHECKING:
    from sysid.structures.narx.structure import NARX

MOST_TERMS = 4000
"""The candidate terms of an output, whose products then take about 800 MB."""

_LAGS = {1: (1, 2, 3, 5, 10, 15, 20, 30), 2: (1, 2, 3, 5, 10), 3: (1, 2, 3, 5)}  # by degree
_USUAL_TERMS = 400  # of an output, where the data choose; more would take seconds each
_SAMPLES_PER_LAG = 5  # of the longest experiment, which loses the longest lag from its head


class Orders(NamedTuple):
    """The variables and the degree of a polynomial."""

    lags: int
    degree: int
    delays: tuple[int, ...]
    is_coupled: bool  # each output's equation may hold the others

    def variables(self, own: Sequence[int], outputs: int) -> list[tuple[int, int]]:
        """The channels and lags in the equations of these outputs."""
        of_outputs = product(own, range(1, self.lags + 1))
        spans = (range(delay, max(delay, 1) + self.lags) for delay in self.delays)
        return [*of_outputs, *((outputs + j, lag) for j, span in enumerate(spans) for lag in span)]

    @property
    def reach(self) -> int:
        return self.lags + max([1, *self.delays]) - 1

    def count(self, outputs: int) -> int:
        """How many terms an output can choose among."""
        variables = (outputs if self.is_coupled else 1) * self.lags
        variables += sum(self.lags + (not delay) for delay in self.delays)
        return term_count(variables, self.degree)


def check_size(structure: NARX, outputs: int, inputs: int) -> None:
    """Refuse a structure whose fewest candidate terms are too many."""
    least = Orders(structure.lags or 1, structure.degree or 1, (0,) * inputs, is_coupled=False)
    if (count := least.count(outputs)) > MOST_TERMS:
        raise StructureError(
            f"{structure!r} has {count:,} candidate terms for each output on {inputs} input(s), "
            f"and the products of over {MOST_TERMS:,} do not fit in memory. Lower lags or degree."
        )


def grid_of(
    lags: int | None,
    degree: int | None,
    experiments: Sequence[Experiment],
    delays: Sequence[tuple[int, ...]],
) -> list[Orders]:
    """The orders to try, with the smallest first. None stands for the usual choices."""
    outputs, longest = len(experiments[0].y), max(x.y.shape[1] for x in experiments)

    def every() -> Iterator[Orders]:
        for own in [degree] if degree else _LAGS:
            choices = [lags] if lags else _LAGS[min(own, max(_LAGS))]
            yield from (
                Orders(x, own, y, z)
                for x, y, z in product(choices, delays, sorted({False, outputs > 1}))
            )

    is_given = bool(lags and degree)
    least, *others = sorted(every(), key=lambda x: (x.count(outputs), x.reach))
    if least.reach + 2 * FOLDS > longest:
        raise DataError(
            f"Too few samples: {least.lags} lag(s) need {least.reach + 2 * FOLDS} in a row."
        )
    most = MOST_TERMS if is_given else max(_USUAL_TERMS, least.count(outputs))
    reach = max(longest // _SAMPLES_PER_LAG, least.lags)
    return [
        least,
        *(
            x
            for x in others
            if x.count(outputs) <= most and x.lags <= reach and 2 * x.reach < longest
        ),
    ]
