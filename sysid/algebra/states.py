"""The states of a polynomial predictor: how many there are, and what they add to its errors."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sysid.algebra.filters import ONE, divide, filtered, on_channel, raised_impulse, ratio
from sysid.algebra.polynomials import Polynomials
from sysid.arrays import Array

if TYPE_CHECKING:
    from sysid.algebra.layout import Layout

_DECAY = 40  # time constants until a transient is below rounding

States = dict[tuple[int, int | None], int]
"""The number of states by (output, input); the input is None for those of the noise filter."""


def state_counts(layout: Layout, start: int) -> States:
    """The states of a predictor that begins at sample `start` and knows nothing earlier."""
    states: States = {}
    memory = [layout.degree["A"]] * layout.outputs
    for _, i, j, lags, _ in layout.terms_of("B"):
        unknown_inputs = len(lags) - (lags.start <= start)
        if poles := layout.order("F", i, j):
            states[i, j] = max(unknown_inputs, poles)
        else:
            memory[i] = max(memory[i], unknown_inputs)
    for i in range(layout.outputs):
        nc, nd = (max(layout.orders[letter][i].tolist()) for letter in "CD")
        if count := max(nc, nd + memory[i]):
            states[i, None] = count
    return states


def settling_samples(slowest: float, states: States) -> float:
    """How long the transients last, given the largest pole radius of the predictor."""
    if slowest >= 1:
        return math.inf
    return 2 * sum(states.values()) + (math.ceil(-_DECAY / math.log(slowest)) if slowest else 0)


def most_states(states: States) -> int:
    """The states of the output that has most."""
    return max((sum(n for (k, _), n in states.items() if k == i) for i, _ in states), default=0)


def first_predictable(layout: Layout) -> int:
    """The samples at the head of a record that depend only on inputs from before it."""
    return max([0] + [term.lags.start - 1 for term in layout.terms_of("B")])


def shortest_record(layout: Layout) -> int:
    """The fewest samples in a row that tell more than their own initial state."""
    start = first_predictable(layout)
    return start + most_states(state_counts(layout, start)) + 2


def state_responses(polynomials: Polynomials, states: States, length: int) -> Array:
    """The errors that each initial state causes, as ``(state, output, time)``.

    A state is an impulse that is added to ``B u``, or just before ``C⁻¹``.
    """
    _, _, C, D, F = polynomials
    responses = np.zeros((sum(states.values()), len(C), length))
    pulse, row = raised_impulse(length), 0
    for (i, j), count in states.items():
        if j is None:
            response = divide(C, on_channel(i, len(C), pulse))
        else:
            response = ratio(D, C, on_channel(i, len(C), filtered(ONE, F[i, j], pulse)))
        for lag in range(min(count, length)):
            responses[row + lag, :, lag:] = response[:, : length - lag]
        row += count
    return responses
