"""The rule that shares gain and offset between a flexible map and the linear block.

Such a map keeps the mean and the standard deviation of its signal, and on the whole rises with it.
Without an offset in the linear block, its mean is its own.
"""

from dataclasses import replace

import numpy as np

from sysid.arrays import TINY, Array
from sysid.pem.plant import Drive
from sysid.structures.hammerstein.plant import Blocks, output_derivative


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
