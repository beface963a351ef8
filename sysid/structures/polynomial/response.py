"""The distance between ``B/F`` and a measured frequency response."""

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import from_roots
from sysid.arrays import TINY, Array
from sysid.estimation.response_objective import Misfit, Rational, ResponseObjective


class SampledResponse(ResponseObjective):
    """The objective of a plant whose poles are in z."""

    layout: Layout

    def sizes_at(self, theta: Array) -> Array:
        typical = np.abs(self.measured).max(axis=0) + TINY
        sizes = np.ones(len(theta))
        for term in self.layout.terms_of("B"):
            sizes[term.place] = typical[term.row, term.column]
        return sizes

    def rational(self, angles: Array, dead_time: float) -> Rational:
        """The channel in powers of ``q⁻¹ - 1``, where slow poles are not crowded."""
        degrees = self.layout.order("B", 0, 0) - 1, self.layout.order("F", 0, 0)
        advance = np.exp(1j * angles * self.layout.delays[0, 0])
        return Rational(np.expm1(-1j * angles), advance, degrees)

    def poles_at(self, roots: Array) -> Array:
        return np.asarray(1 / (1 + roots))

    def read(self, theta: Array) -> tuple[Array, float]:
        return self.layout.system(theta).poles()[0], 0

    def with_poles(self, poles: Array, dead_time: float) -> Array:
        return np.append(np.zeros(self.layout.order("B", 0, 0)), from_roots(poles)[1:])

    def with_best_numerator(self, start: Misfit) -> Array:
        count = self.layout.order("B", 0, 0)
        return np.append(self.numerator_of(start, count), start.theta[count:])

    def mirrored(self, poles: Array) -> Array:
        return np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)
