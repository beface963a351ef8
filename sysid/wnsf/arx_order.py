"""How long the high-order model should be: enough for the plant, and no more than the data bear."""

import math
from collections.abc import Callable

import numpy as np

from sysid.algebra.layout import Layout

_LAGS_PER_DECADE = 10  # of samples; the paper's theory wants an order that grows slowly with N
_USUAL_LIMIT = 50  # the paper's own choice, which outlasts poles up to about 0.9
_ROWS_PER_REGRESSOR = 4  # with fewer, R is too noisy to weigh by
_GRID_REGRESSORS = 600  # beyond this, factoring R costs more than polishing a start
_GRID_SAMPLES_PER_LAG = 10  # each lag costs a row at the head of the record
_GRID_LOWEST = 8  # a shorter model is biased for nearly any plant
_GRID_RATIO = 1.5  # orders closer than this give the same start

Rows = Callable[[int], int]
"""The samples that an ARX model of a given order can be fitted to."""


def least_order(layout: Layout) -> int:
    """The order that gives at least as many equations as there are unknowns."""
    degree, first = layout.degree, layout.input_delays
    span_of_b = max([0] + [term.lags.stop - first[term.column] for term in layout.terms_of("B")])
    return max(max(span_of_b + degree["F"], degree["A"] + degree["D"]) + degree["C"], 1)


def usual_order(samples: int, least: int) -> int:
    """An order that is enough for most plants, and grows slowly with the record."""
    order = min(round(_LAGS_PER_DECADE * math.log10(samples)), _USUAL_LIMIT)
    return max(order, order // 2 + least)


def affordable_order(rows: Rows, channels: int, wanted: int, least: int) -> int:
    """The highest order up to `wanted` that the record supports, but `least` if at all possible."""
    for order in range(wanted, 1, -1):
        needed = _ROWS_PER_REGRESSOR * channels * order if order > least else 1
        if rows(order) >= needed:
            return order
    return 1


def order_grid(rows: Rows, samples: int, channels: int, least: int) -> list[int]:
    """Orders from the lowest that is useful to the highest that the record supports."""
    wanted = min(_GRID_REGRESSORS // channels, samples // _GRID_SAMPLES_PER_LAG)
    highest = affordable_order(rows, channels, max(wanted, usual_order(samples, least)), least)
    lowest = min(max(2 * least, _GRID_LOWEST), highest)
    count = 1 + round(math.log(highest / lowest, _GRID_RATIO))
    return sorted({round(order) for order in np.geomspace(highest, lowest, count)})
