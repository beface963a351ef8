"""What an unknown initial state can add to the prediction errors."""

from collections.abc import Callable

import numpy as np

from sysid.algebra.filters import divide, filtered, multiply, raised_impulse
from sysid.algebra.least_squares import mixed, orthonormal
from sysid.algebra.polynomials import Polynomials
from sysid.algebra.states import States, state_responses
from sysid.arrays import Array
from sysid.pem.plant import Response

_MANY = 16  # experiments; the bias of fewer stays well below a standard error
_LONG = 10  # so it does where each has this many samples for every experiment there is
_PARTS, _LONGEST_BURN_IN = 3, 40  # the burn-in takes one part, but no more than most poles last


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
    """An orthonormal basis of the whitened free responses over the first `length` samples."""

    def __init__(
        self,
        polynomials: Polynomials,
        states: States,
        whitener: Array,
        response: Response | None,
        length: int,
        through_gaps: Callable[[Array], Array] | None = None,
    ):
        self.length, self._states, self._F = length, states, polynomials.F
        self._head_bases: dict[int, Array] = {}
        responses = state_responses(polynomials, states, length)
        self._free = response.free(length) if response else responses[:0]
        if len(self._free):
            filtered_free = divide(polynomials.C, multiply(polynomials.D, self._free))
            responses = np.concatenate([responses, filtered_free])
        self._responses = responses = mixed(whitener, responses)
        if through_gaps:
            responses = np.nan_to_num(through_gaps(responses), posinf=0, neginf=0)
        self.basis, self._mixing = orthonormal(responses.reshape(len(responses), -1))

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
        basis = self._head_bases[burn_in]
        result = signals.copy()
        head = result[..., :burn_in]
        head[:] = (head.reshape(len(head), -1) @ basis.T @ basis).reshape(head.shape)
        return result

    def in_plant(self, amounts: Array) -> dict[tuple[int, int], Array]:
        """The free response of each plant channel that goes with these amounts."""
        state = amounts @ self._mixing
        pulse = raised_impulse(self.length)
        responses = {}
        first = 0
        for (i, j), count in self._states.items():
            if j is not None:
                responses[i, j] = filtered(state[first : first + count], self._F[i, j], pulse)
            first += count
        return responses

    def of_response(self, amounts: Array) -> tuple[Array, Array]:
        """The amounts of a `Response`'s own free responses, and their sum."""
        own = (amounts @ self._mixing)[len(self._responses) - len(self._free) :]
        return own, np.tensordot(own, self._free, 1)
