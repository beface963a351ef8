"""A fitted polynomial: its terms, its units, its linearisation and its summary."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import System
from sysid.arrays import Array
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.model.summary import WIDTH, Body, digits, parameter_table
from sysid.structures.base import layout_of
from sysid.structures.narx.free_run import Equations
from sysid.structures.narx.terms import ONE, Terms
from sysid.structures.polynomial.structures import ARMA, ARX

_MOST_SHOWN = 40  # terms of an equation; only a long linear one has more
_NO_BREAK = "\xa0"


@dataclass(frozen=True, eq=False)
class NarxLayout:
    """The `Parametrisation` by the coefficients, for signals less their `centres`.

    Its system is the linearisation at the record's `means`. Each array of the channels has the
    outputs first.
    """

    terms: Terms
    signals: Sequence[str]
    centres: Array
    sizes: Array
    means: Array
    ranges: Array  # (2, channel)
    equation_noise: Array  # the covariance of the equations' errors
    whitening: Array | None  # A of the simulation's errors, if predictions rest on a simulation

    @property
    def outputs(self) -> int:
        return len(self.equation_noise)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each signal, marked if it is a deviation."""
        return ["Δ" * bool(x) + name for name, x in zip(self.signals, self.centres, strict=True)]

    @cached_property
    def names(self) -> list[str]:
        pairs = zip(self.terms.outputs.tolist(), self.terms.names(self.labels), strict=True)
        return [f"{self.signals[k]}: " * (self.outputs > 1) + name for k, name in pairs]

    @property
    def reported(self) -> Array:
        return np.arange(len(self.terms))

    def scales(self, y_size: Array, u_size: Array) -> Array:
        return np.asarray(
            y_size[self.terms.outputs] / np.r_[y_size, u_size, 1][self.terms.channels].prod(axis=1)
        )

    @cached_property
    def units(self) -> Array:
        """Each coefficient in the user's units, for a value of 1 on signals of unit size."""
        return self.scales(*np.split(self.sizes, [self.outputs]))

    def equations(self, theta: Array) -> Equations:
        return Equations(self.terms, theta / self.units)

    def scaled(self, signals: Array, first: int = 0) -> Array:
        """Signals ``(channel, time)`` from this channel on, in the units of the equations."""
        own = np.s_[first : first + len(signals), None]
        return np.asarray((signals - self.centres[own]) / self.sizes[own])

    def unscaled(self, y: Array) -> Array:
        return np.asarray(y * self.sizes[: len(y), None] + self.centres[: len(y), None])

    # The linearisation

    @cached_property
    def linear(self) -> ARX | ARMA:
        """The least linear structure that has all the lags."""
        channels, lags = self.terms.channels, self.terms.lags
        na = int(lags[(channels != ONE) & (channels < self.outputs)].max(initial=1))
        spans = [lags[channels == c].tolist() or [1] for c in range(self.outputs, len(self.sizes))]
        nb, nk = [max(x) - min(x) + 1 for x in spans], [*map(min, spans)]
        return ARX(na, *(x if len(x) > 1 else x[0] for x in (nb, nk))) if spans else ARMA(na, 0)

    @cached_property
    def linear_layout(self) -> Layout:
        return layout_of(self.linear, self.outputs, len(self.sizes) - self.outputs)

    def tangent(self, point: Array) -> Array:
        """The matrix that turns θ into the coefficients of the linearisation at these signals."""
        layout, terms, p = self.linear_layout, self.terms, self.outputs
        values = np.append(point - self.centres, 1)[terms.channels]
        matrix = np.zeros((layout.size, len(terms)))
        for k, j in np.argwhere(terms.channels != ONE).tolist():
            output, channel, lag = (
                int(terms.outputs[k]),
                int(terms.channels[k, j]),
                int(terms.lags[k, j]),
            )
            term = layout.terms[
                ("A", output, channel) if channel < p else ("B", output, channel - p)
            ]
            slope = math.prod(np.delete(values[k], j)) * (-1 if channel < p else 1)
            matrix[term.place.start + term.lags.index(lag), k] += slope
        return matrix

    @cached_property
    def _at_means(self) -> Array:
        return self.tangent(self.means)

    def system(self, theta: Array) -> System:
        return self.linear_layout.system(self._at_means @ theta)

    def jacobian(self, theta: Array) -> Array:
        return self._at_means


def narx_summary(estimate: Estimate, source: Source) -> Body:
    """The equations in the user's names and units, and then their coefficients."""
    layout = estimate.parametrisation
    assert isinstance(layout, NarxLayout)
    is_short = np.bincount(layout.terms.outputs).max() <= _MOST_SHOWN
    return Body(["\n".join(_lines(layout, estimate))], [parameter_table(estimate)] * bool(is_short))


def _lines(layout: NarxLayout, estimate: Estimate) -> Iterator[str]:
    errors, names = np.linalg.norm(estimate.root, axis=1), layout.terms.names(layout.labels)
    for output, label in enumerate(layout.labels[: layout.outputs]):
        own, words = np.flatnonzero(layout.terms.outputs == output).tolist(), []
        for k in own[:_MOST_SHOWN]:
            value = estimate.theta[k]
            term = [digits(abs(value), errors[k]), *[names[k]] * (names[k] != "1")]
            words.append(_NO_BREAK.join(["-" if value < 0 else "+", *term]))
        words += [f"and {len(own) - _MOST_SHOWN} more terms, which are in params"] * (
            len(own) > _MOST_SHOWN
        )
        text = f"{label}(t) = {' '.join(words).removeprefix('+' + _NO_BREAK)}"
        yield textwrap.fill(text, WIDTH, subsequent_indent="    ", break_on_hyphens=False).replace(
            _NO_BREAK, " "
        )
    pairs = zip(layout.signals, layout.centres.tolist(), strict=True)
    if shifts := [
        f"Δ{name} = {name} {'-' if x > 0 else '+'} {abs(x):.10g}" for name, x in pairs if x
    ]:
        yield textwrap.fill(f"where {', '.join(shifts)}", WIDTH)
