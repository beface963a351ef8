"""What an unknown initial state can add to the prediction errors."""

import math
from collections.abc import Callable

import numpy as np

from sysid.algebra.filters import ONE, divide, filtered, impulse, on_channel, ratio
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import mixed, orthonormal
from sysid.algebra.polynomials import Polynomials
from sysid.arrays import Array

_MANY = 16  # experiments; the bias of fewer stays well below a standard error
_LONG = 10  # so it does where each has this many samples for every experiment there is
_PARTS, _LONGEST_BURN_IN = 3, 40  # the burn-in takes one part, but no more than most poles last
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


def burn_in_for(states: int, lengths: list[int]) -> int:
    """The samples of each experiment that serve only to find its state; 0 with few experiments.

    A fitted state takes up some of the noise, which biases the poles of the predictor by about
    one over the experiment's length. Many short experiments would shrink the standard errors
    below that bias. Nearly all of it arises in the first samples, so those are not scored.
    """
    if len(lengths) < _MANY:
        return 0
    typical = int(np.average(lengths, weights=lengths))
    if len(lengths) < typical / _LONG:
        return 0
    return min(states + min(typical // _PARTS, _LONGEST_BURN_IN), typical - 1)


class Transients:
    """An orthonormal basis of the whitened free responses over the first `length` samples.

    A state acts like an impulse added to one channel's ``B u``, or just before ``C⁻¹``.
    """

    def __init__(
        self,
        polynomials: Polynomials,
        states: States,
        whitener: Array,
        length: int,
        through_gaps: Callable[[Array], Array] | None = None,
    ):
        _, _, C, D, F = polynomials
        self.length = length
        self._plant: dict[tuple[int, int], tuple[slice, Array]] = {}
        self._head_bases: dict[int, Array] = {}
        responses = np.zeros((sum(states.values()), len(C), length))
        pulse, row = impulse(length), 0
        for (i, j), count in states.items():
            if j is None:
                response = divide(C, on_channel(i, len(C), pulse))
            else:
                free = filtered(ONE, F[i, j], pulse)
                self._plant[i, j] = slice(row, row + count), free
                response = ratio(D, C, on_channel(i, len(C), free))
            response = mixed(whitener, response)
            for lag in range(min(count, length)):
                responses[row + lag, :, lag:] = response[:, : length - lag]
            row += count
        self._responses = responses
        if through_gaps:
            responses = np.nan_to_num(through_gaps(responses), posinf=0, neginf=0)
        self.basis, self._mixing = orthonormal(responses.reshape(row, -1))

    def response(self, amounts: Array) -> Array:
        """What these amounts add to the errors, before any gaps are allowed for."""
        return np.tensordot(amounts @ self._mixing, self._responses, 1)

    def remove(self, signals: Array) -> Array:
        """Project the transients out of each of the signals in place; returns how much went."""
        head = signals[..., : self.length]
        amounts: Array = head.reshape(len(head), -1) @ self.basis.T
        head -= (amounts @ self.basis).reshape(head.shape)
        return amounts

    def after(self, burn_in: int, signals: Array) -> Array:
        """Signals that are free of transients, less what their first samples alone would leave.

        Their squares add up to those of the errors that a recursive estimate of the state makes
        after `burn_in` samples.
        """
        if burn_in not in self._head_bases:
            rows = self.basis.reshape(len(self.basis), signals.shape[1], -1)[..., :burn_in]
            self._head_bases[burn_in] = orthonormal(rows.reshape(len(rows), -1))[0]
        basis, result = self._head_bases[burn_in], signals.copy()
        head = result[..., :burn_in]
        head[:] = (head.reshape(len(head), -1) @ basis.T @ basis).reshape(head.shape)
        return result

    def in_plant(self, amounts: Array) -> dict[tuple[int, int], Array]:
        """The free response of each plant channel that goes with these amounts."""
        state = amounts @ self._mixing
        return {
            channel: filtered(state[place], ONE, free)
            for channel, (place, free) in self._plant.items()
        }
