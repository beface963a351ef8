"""The search for the modes that the channels of a response share.

Its start is the null-space fit with one denominator, written in partial fractions around the last
poles. In that form the weighted steps are Gustavsen and Semlyen's vector fitting.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from sysid.algebra.least_squares import regress, row_norms
from sysid.arrays import TINY, Array
from sysid.errors import DataError
from sysid.estimation import thresholds
from sysid.estimation.response_objective import ResponseFit
from sysid.estimation.response_search import rough_points
from sysid.estimation.response_stepwise import stepwise, under
from sysid.pem.descent import descend
from sysid.pem.fit import Fit, Stop
from sysid.structures.state_space.modal import ModalResponse, Modes
from sysid.wnsf.response import FIRST_DAMPING, spread_modes

_RELOCATIONS = 12  # at most; the descent is quicker from there
_SETTLED = 1e-2  # of the loss, below which a further relocation is not worth its time
_LEAST_LEAD = 1e-8  # of the denominator's leading term, which is then held there
_NEARBY = 5  # points, over which the errors are added to find the mode that is missed most
_SPARE = 4  # states of a start, with which it seldom loses a weak mode
_SWAPPED = 0.98  # of the loss; an exchange of modes that gains less has found no better one


class ModalSearch:
    """Fits of any order to one response. Poles are the upper ones of the pairs, then the reals."""

    def __init__(self, objective: ModalResponse, max_iter: int) -> None:
        self._objective, self._max_iter = objective, max_iter
        self._kept, shares = rough_points(objective, 2 * thresholds.MOST_STATES)
        weights = objective.weights[self._kept] * shares[:, None, None]
        response = (objective.measured / objective.lags)[self._kept]
        self._channels = {(i, j): (weights[:, i, j], response[:, i, j]) for i, j in objective.known}
        self._x, self._angles = objective.x[self._kept], objective.angles[self._kept]
        self._weighted = np.linalg.norm(weights * response, axis=(1, 2))

    def given(self, states: int) -> ResponseFit:
        """The best fit with so many states."""
        self._check_size(states)
        best = self._reduced(self._spread(states + _SPARE * self._allows(states + _SPARE)), states)
        for _ in range(thresholds.LAST_ROUNDS):  # exchange the weakest mode for the most missed
            best = under(best, best)
            if not best.objective.shared.any():  # it leaves only noise
                break
            search = ModalSearch(best.objective, self._max_iter)
            other = search._reduced(next(search._with_more(best, 2), best), states)
            if best.exact or other.loss > _SWAPPED * best.loss:
                break
            best = other
        return self._polished(best)

    def from_poles(self, s: Array, states: int) -> ResponseFit:
        """The fit from another model's poles in s, or from a start of its own if those are few."""
        if len(s) < states or not s.all():
            return self.given(states)
        self._check_size(states)
        return self._polished(self._start(_ordered(self._from_s(s)), states))

    def chosen(self) -> ResponseFit:
        """The fit whose order no mode more or less improves."""
        self._check_size(1)
        starts = map(self._spread, filter(self._allows, thresholds.RESPONSE_ORDERS))
        ladder = (self._polished(x, thresholds.HEAT) for x in starts)
        return self._polished(stepwise(ladder, self._larger, self._smaller))

    def _spread(self, states: int) -> ResponseFit:
        """The start from modes that share the information in the response equally."""
        places = spread_modes(self._weighted, states // 2)
        spread = np.interp(places, np.arange(len(self._angles)), self._angles)
        s = np.r_[spread * (1j - FIRST_DAMPING), [-np.median(self._angles)] * (states % 2)]
        return self._relocated(self._from_s(s), states)

    def _larger(self, fit: ResponseFit) -> Iterator[ResponseFit]:
        search = ModalSearch(fit.objective, self._max_iter)
        starts = (x for more in (2, 1) for x in search._with_more(fit, more))
        return (self._polished(x, thresholds.HEAT) for x in starts)

    def _smaller(self, fit: ResponseFit) -> Iterator[ResponseFit]:
        search, states = ModalSearch(fit.objective, self._max_iter), fit.objective.layout.states
        starts = (search._reduced(fit, states - fewer) for fewer in (1, 2) if fewer < states)
        return (self._polished(x, thresholds.HEAT) for x in starts)

    def _with_more(self, fit: ResponseFit, more: int) -> Iterator[ResponseFit]:
        """The start with a lag or a resonance more, where the errors are largest."""
        layout = fit.objective.layout
        squares = np.sum(np.abs(fit.errors.errors[self._kept]) ** 2, axis=(1, 2))
        nearby = np.convolve(squares, np.ones(min(_NEARBY, len(squares))), "same")
        s = self._angles[[nearby.argmax()]] * (-1 if more == 1 else 1j - FIRST_DAMPING)
        if self._allows(layout.states + more):
            poles = np.append(layout.modes(fit.theta).poles, self._from_s(s))
            yield self._relocated(poles, layout.states + more)

    def _reduced(self, fit: ResponseFit, states: int) -> ResponseFit:
        """The start from the strongest modes of a fit."""
        poles = np.unique(fit.objective.layout.modes(fit.theta).poles)
        if fit.objective.layout.states == states:
            return fit
        kept = self._modes(_ordered(poles), states).poles
        return self._relocated(kept, states)

    def _polished(self, start: ResponseFit, steps: int | None = None) -> ResponseFit:
        objective = start.objective
        most = min(steps or self._max_iter, self._max_iter)
        if not most:
            return start
        return descend(objective, start.errors, most, thresholds.ROUGH_GAIN * objective.values)

    def _from_s(self, s: Array) -> Array:
        return np.asarray(np.exp(s) if self._objective.layout.dt else s, complex)

    def _allows(self, states: int) -> bool:
        layout = self._objective.layout
        free = states * (layout.width - 1) + layout.direct.sum()
        has_points = len(self._kept) > states + 1 and 2 * free <= self._objective.values
        return bool(has_points and states <= thresholds.MOST_STATES)

    def _check_size(self, states: int) -> None:
        if not self._allows(states):
            raise DataError(
                f"Too few frequencies: {len(self._kept)} above 0, for {states} states. Lower nx."
            )

    # The null-space fit

    def _relocated(self, poles: Array, states: int) -> ResponseFit:
        """The best iterate. One with unstable poles must be clearly better than those without."""
        best, needs_mirror = self._iterated(poles, states, is_stable=True)
        if self._objective.is_stable:
            return best
        if needs_mirror:
            own = best.objective.layout.modes(best.theta).poles
            free, _ = self._iterated(own, states, is_stable=False)
            if free.loss < thresholds.UNSTABLE_GAIN * best.loss:
                return free
        return best

    def _iterated(self, poles: Array, states: int, is_stable: bool) -> tuple[ResponseFit, bool]:
        """The best iterate, and whether the last had unstable poles."""
        objective, fits = self._objective, list[ResponseFit]()
        for _ in range(_RELOCATIONS):
            found = self._denominator(_ordered(poles))
            poles = _ordered(objective.mirrored(found) if is_stable else found)
            fits.append(self._start(poles, states))
            if len(fits) > 1 and abs(fits[-1].loss / fits[-2].loss - 1) < _SETTLED:
                break
        return min(fits, key=lambda x: x.loss), bool((objective.mirrored(found) != found).any())

    def _fractions(self, poles: Array) -> Array:
        """The partial fractions that real amounts combine to any real system with these poles."""
        sizes = np.abs(self._objective.in_s(poles))[:, None]
        upper, lower = (sizes / (self._x - x[:, None]) for x in (poles, poles.conj()))
        is_pair = poles.imag > 0
        pairs = np.stack([upper + lower, 1j * (upper - lower)], axis=1)[is_pair]
        return np.vstack([pairs.reshape(-1, len(self._x)), upper[~is_pair], np.ones(len(self._x))])

    def _denominator(self, poles: Array) -> Array:
        """The roots of the denominator that best cancels the response's poles."""
        fractions, blocks, size = self._fractions(poles), [], 0.0
        count = len(fractions)
        for cell, (weights, response) in self._channels.items():
            own = fractions[: count - 1 + self._objective.layout.direct[cell]]
            rows = (np.vstack([own, fractions * response]) * weights).view(float)
            norms = row_norms(rows)
            factor = np.asarray(np.linalg.qr((rows / norms[:, None]).T, mode="r")) * norms
            blocks.append(factor[len(own) :, len(own) :])
            size += np.sum(np.abs(weights * response) ** 2)
        # Its mean is held at 1, which rules out the denominator 0 and favours no frequency.
        system = np.vstack([*blocks, np.sqrt(size) * fractions.real.mean(axis=1)])
        norms = row_norms(system.T)
        target = np.eye(1, len(system), len(system) - 1)[0] * np.sqrt(size)
        amounts = np.linalg.lstsq(system / norms, target, rcond=None)[0] / norms
        lead = np.copysign(max(abs(amounts[-1]), _LEAST_LEAD), amounts[-1])
        pairs, sizes = poles[poles.imag > 0], np.abs(self._objective.in_s(poles))
        A = block_diag(
            *([[p.real, p.imag], [-p.imag, p.real]] for p in pairs), *poles[len(pairs) :].real
        )
        b = np.r_[np.outer(sizes[: len(pairs)], [2, 0]).ravel(), sizes[len(pairs) :]]
        return np.asarray(np.linalg.eigvals(A - np.outer(b, amounts[:-1]) / lead), complex)

    def _modes(self, poles: Array, states: int) -> Modes:
        """The strongest modes at these poles. A residue of higher rank is several modes."""
        objective, fractions = self._objective, self._fractions(poles)
        amounts = np.zeros((len(fractions), *objective.layout.direct.shape))
        reach = np.zeros((len(poles), *amounts.shape[1:]))
        units = np.abs(1 / (self._x - poles[:, None])) ** 2
        for (i, j), (weights, response) in self._channels.items():
            rows = (fractions[: len(fractions) - 1 + objective.layout.direct[i, j]] * weights).view(
                float
            )
            norms = row_norms(rows)
            amounts[: len(rows), i, j] = (
                regress(rows / norms[:, None], (weights * response).view(float)) / norms
            )
            reach[:, i, j] = np.sqrt(units @ weights**2)
        end = 2 * np.count_nonzero(poles.imag)
        residues = np.concatenate([amounts[:end:2] + 1j * amounts[1:end:2], amounts[end:-1]])
        residues *= np.abs(objective.in_s(poles))[:, None, None]
        parts = [x for own in zip(poles, residues, reach, strict=True) for x in _rank_one(*own)]
        kept = []
        for _, pole, b, c in sorted(parts, key=lambda x: -x[0]):
            if states:  # a last single state stands for a pair by its real part
                is_whole = states > 1 or not pole.imag
                kept.append(
                    (pole, b, c) if is_whole else (self._lag_for(pole), np.abs(b), 0 * c.real)
                )
                states -= 1 + bool(kept[-1][0].imag)
        own, b, c = map(np.array, zip(*sorted(kept, key=lambda x: not x[0].imag), strict=True))
        return Modes(own + 0j, b, c, amounts[-1])

    def _lag_for(self, pole: complex) -> complex:
        return complex(self._from_s(-np.abs(self._objective.in_s(np.array(pole)))))

    def _start(self, poles: Array, states: int) -> ResponseFit:
        own, theta = self._objective.of_modes(self._modes(poles, states))
        if not (errors := own.at(theta)):
            raise DataError(f"No model of {states} states has a finite response here. Lower nx.")
        return Fit(own, errors, 0, Stop.STEPS_DONE)


def _ordered(poles: Array) -> Array:
    return np.append(poles[poles.imag > 0], poles[poles.imag == 0])


def _rank_one(
    pole: complex, residue: Array, reach: Array
) -> Iterator[tuple[float, complex, Array, Array]]:
    """The modes that add up to a residue, each with its strength. `reach` weighs the entries."""
    by_output = row_norms(reach)
    by_input = row_norms((reach / by_output[:, None]).T)
    scaled = (residue if pole.imag else residue.real) * np.outer(by_output, by_input)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    for c, strength, b in zip(left.T, values, right, strict=True):
        size = np.sqrt(strength + TINY)
        yield strength, pole, size * b / by_input, size * c / by_output
