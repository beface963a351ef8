"""Static maps around linear dynamics, as the predictor and the descent see them.

A flexible map shares gain and offset with the linear block by one rule. It keeps the mean and the
standard deviation of its signal, and on the whole rises with it. Without an offset in the linear
block, its mean is its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.algebra.filters import ONE, delayed, filtered
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import regress
from sysid.arrays import TINY, Array
from sysid.pem.active_set import bound_normals
from sysid.pem.plant import Drive
from sysid.structures.hammerstein.curves import Curve


@dataclass(frozen=True, eq=False)
class Blocks:
    """The model ``y = output(Σ B/F input(u) + offset)``, with one output.

    It starts in equilibrium with the first inputs, or with `rest`. Each experiment has a row of
    `states`, which are impulses that are added to ``B input(u)`` at its first scored samples.
    """

    layout: Layout  # of B and F
    coefficients: Array
    offset: float
    inputs: Sequence[Curve]
    output: Curve
    states: Array
    rest: Array | None = None
    radius: float = 1.0  # bounds the poles

    @property
    def curves(self) -> list[Curve]:
        return [*self.inputs, self.output]

    @cached_property
    def parameters(self) -> Array:
        own = (x.parameters for x in self.curves)
        return np.concatenate([self.coefficients, [self.offset], *own, self.states.ravel()])

    @cached_property
    def places(self) -> list[slice]:
        """The places in θ of each curve's parameters, and last of the states."""
        sizes = [len(x.parameters) for x in self.curves] + [self.states.size]
        stops = self.layout.size + 1 + np.cumsum(sizes)
        return [slice(stop - size, stop) for size, stop in zip(sizes, stops.tolist(), strict=True)]

    def with_parameters(self, values: Array) -> Blocks:
        pairs = zip(self.curves, self.places, strict=False)
        *inputs, output = (x.with_parameters(values[k]) for x, k in pairs)
        return replace(
            self,
            coefficients=values[: self.layout.size],
            offset=float(values[self.layout.size]),
            inputs=inputs,
            output=output,
            states=values[self.places[-1]].reshape(self.states.shape),
        )

    def through(self, j: int, drive: Drive, of: Curve | None = None) -> Array:
        """What input j adds before the output's map, by way of its own curve or of another."""
        mapped = (of or self.inputs[j])(self._led_in(drive, j))
        return np.asarray(self._channel(j, mapped, drive.start))

    def inner(self, drive: Drive) -> Array:
        """The signal before the output's map."""
        return np.asarray(self.offset + np.sum(self._parts(drive), axis=0))

    def inner_derivative(self, drive: Drive) -> Array:
        """The derivative of the linear block's output, as ``(parameter, time)``."""
        parts = self._parts(drive)
        (_, B, _, _, F) = self.layout.polynomials(self.coefficients)
        rows = np.zeros((len(self.parameters), len(parts[0])))
        rows[self.layout.size] = 1
        own_states = rows[self.places[-1]].reshape(*self.states.shape, -1)
        for _, _, j, lags, place in self.layout.terms_of("B"):
            u, curve = self._led_in(drive, j), self.inputs[j]
            source = _from_rest(ONE, F[0, j], curve(u))
            rows[place] = [_late(source, lag)[1 + drive.start :] for lag in lags]
            rows[self.places[j]] = self._channel(j, curve.derivative(u), drive.start)
            forced = _from_rest(B[0, j], F[0, j], curve(u))
            free = self._free(j, drive)
            if term := self.layout.terms.get(("F", 0, j)):
                forced = _from_rest(ONE, F[0, j], forced)
                free = filtered(ONE, F[0, j], free)
                rows[term.place] = [
                    -_late(forced, k)[1 + drive.start :] - delayed(free, k) for k in term.lags
                ]
            if not drive.is_known:
                pulse = filtered(ONE, F[0, j], np.eye(1, len(free))[0])
                own = self._state_places[j]
                pulses = [delayed(pulse, k) for k in range(own.stop - own.start)]
                own_states[drive.position, own] = np.reshape(pulses, (-1, len(pulse)))
        return rows

    def following(self, drives: Sequence[Drive], wanted: Array) -> Blocks:
        """The blocks with the states that bring `inner` closest to `wanted`, but for a constant.

        From a poorer start, a descent may drive a state far out to where a map has folded back.
        """
        rows = np.hstack([self.inner_derivative(x)[self.places[-1]] for x in drives])
        left = wanted - np.concatenate([self.inner(x) for x in drives])
        step = regress(np.vstack([rows, np.ones(len(left))]), left)[:-1]
        return replace(self, states=self.states + step.reshape(self.states.shape))

    @cached_property
    def _state_places(self) -> list[slice]:
        stops = np.cumsum(counts := states_by_input(self.layout))
        pairs = zip(counts, stops.tolist(), strict=True)
        return [slice(stop - count, stop) for count, stop in pairs]

    def _led_in(self, drive: Drive, j: int) -> Array:
        """Input j, with the value that it rested at put first."""
        rest = self.rest if self.rest is not None and drive.is_known else drive.u[:, 0]
        return np.append(rest[j], drive.u[j])

    def _channel(self, j: int, signals: Array, start: int) -> Array:
        _, B, _, _, F = self.layout.polynomials(self.coefficients)
        return _from_rest(B[0, j], F[0, j], signals)[..., 1 + start :]

    def _free(self, j: int, drive: Drive) -> Array:
        pulses = np.zeros(drive.u.shape[1] - drive.start)
        if not drive.is_known:
            own = self.states[drive.position, self._state_places[j]][: len(pulses)]
            pulses[: len(own)] = own
        return filtered(ONE, self.layout.polynomials(self.coefficients).F[0, j], pulses)

    def _parts(self, drive: Drive) -> list[Array]:
        return [self.through(j, drive) + self._free(j, drive) for j in range(len(self.inputs))]


def states_by_input(layout: Layout) -> list[int]:
    """Enough for the poles, and for the inputs before the record that B reaches back to."""
    return list(np.maximum(layout.orders["F"][0], layout.orders["B"][0]).tolist())


def _from_rest(num: Array, den: Array, signals: Array) -> Array:
    """Filtered from the equilibrium with their first sample."""
    if not signals.size:
        return signals
    first = signals[..., :1]
    return np.asarray(lfilter(num, den, signals - first) + first * num.sum() / den.sum())


def _late(signal: Array, lag: int) -> Array:
    return np.asarray(delayed(signal - signal[0], lag) + signal[0])


class BlockPlant:
    """The `Plant` of these blocks. The output's map bends its states, so they are parameters."""

    states = integrators = (0,)

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.size = len(blocks.parameters)
        none = Constraints.none(blocks.layout.size)
        self._stable = FeasibleSet(blocks.layout, none, blocks.radius)

    def at(self, parameters: Array) -> _Response:
        return _Response(self.blocks.with_parameters(parameters))

    def admissible(self, parameters: Array) -> Array:
        """Stable, and with each lower limit below its upper one."""
        parameters = parameters.copy()
        own = slice(self.blocks.layout.size)
        parameters[own] = self._stable.stabilised(parameters[own], clip=True)[0]
        for curve, place in zip(self.blocks.curves, self.blocks.places, strict=False):
            if not curve.is_flexible:
                parameters[place] = np.sort(parameters[place])
        return parameters

    def normals(self, parameters: Array) -> Iterable[Array]:
        found = bound_normals(self._stable, self.blocks.layout.polynomials(parameters))
        return (np.pad(x, (0, self.size - len(x))) for x in found)

    def sizes(self, parameters: Array) -> Array:
        return np.ones(self.size)

    def radius(self, parameters: Array) -> float:
        return self.blocks.layout.system(parameters[: self.blocks.layout.size]).radius()


class _Response:
    memory = 0.0

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def output(self, drive: Drive) -> Array:
        return self._blocks.output(self._blocks.inner(drive))[None]

    def free(self, length: int) -> Array:
        return np.empty((0, 1, length))

    def derivative(self, drive: Drive, amounts: Array | None) -> Array:
        return output_derivative(self._blocks, drive)[:, None]


def output_derivative(blocks: Blocks, drive: Drive) -> Array:
    inner = blocks.inner(drive)
    rows = blocks.inner_derivative(drive) * blocks.output.slope(inner)
    rows[blocks.places[-2]] = blocks.output.derivative(inner)
    return np.asarray(rows)


def normalised(blocks: Blocks, drives: list[Drive], has_offset: bool) -> Blocks:
    """The same model, with its gain and offset shared by the rule above."""
    coefficients = blocks.coefficients.copy()
    offset = blocks.offset
    inputs = list(blocks.inputs)
    F = blocks.layout.polynomials(coefficients).F
    for j, u in enumerate(np.hstack([x.u for x in drives])):
        if inputs[j].is_flexible and (term := blocks.layout.terms.get(("B", 0, j))):
            gain, shift = _onto(inputs[j](u), u, has_offset)
            inputs[j] = inputs[j].with_parameters(gain * inputs[j].parameters + shift)
            coefficients[term.place] /= gain
            offset -= shift * coefficients[term.place].sum() / F[0, j].sum()
    blocks = replace(blocks, coefficients=coefficients, offset=offset, inputs=inputs)
    if not (curve := blocks.output).is_flexible:
        return blocks
    inner = np.concatenate([blocks.inner(x) for x in drives])
    gain, shift = _onto(inner, curve(inner), has_offset)
    order = slice(None, None, 1 if gain > 0 else -1)
    return replace(
        blocks,
        coefficients=np.where(blocks.layout.mask("B"), gain, 1) * coefficients,
        offset=gain * offset + shift,
        states=gain * blocks.states,
        output=replace(
            curve, knots=(gain * curve.knots + shift)[order], parameters=curve.parameters[order]
        ),
    )


def _onto(signal: Array, wanted: Array, has_offset: bool) -> tuple[float, float]:
    """The gain and the shift that give it the size and the mean of the other."""
    gain = np.copysign((wanted.std() + TINY) / (signal.std() + TINY), np.cov(signal, wanted)[0, 1])
    return float(gain), float(wanted.mean() - gain * signal.mean()) * has_offset


def gain_rows(blocks: Blocks, drives: list[Drive], has_offset: bool) -> Array:
    """The changes of the parameters that would break the rule, to first order."""

    def moments(signal: Array, derivative: Array) -> Array:
        rows = [derivative @ (signal - signal.mean()), *[derivative.sum(axis=1)] * has_offset]
        return np.asarray(np.array(rows) / len(signal))

    rows = [np.empty((0, len(blocks.parameters)))]
    for j, u in enumerate(np.hstack([x.u for x in drives])):
        if (curve := blocks.inputs[j]).is_flexible:
            rows.append(np.zeros((1 + has_offset, len(blocks.parameters))))
            rows[-1][:, blocks.places[j]] = moments(curve(u), curve.derivative(u))
    if blocks.output.is_flexible:
        inner = np.concatenate([blocks.inner(x) for x in drives])
        before = moments(inner, np.hstack([blocks.inner_derivative(x) for x in drives]))
        after = moments(
            blocks.output(inner), np.hstack([output_derivative(blocks, x) for x in drives])
        )
        rows.append(after - before)
    return np.vstack(rows)
