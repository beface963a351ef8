"""The summary of a continuous-time model."""

from collections.abc import Iterator

import numpy as np

from sysid.arrays import Array
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.model.summary import (
    Body,
    digits,
    in_words,
    modes_with_errors,
    parameter_table,
    with_error,
)
from sysid.structures.continuous.system import Cell, ContinuousSystem


def continuous_summary(estimate: Estimate, source: Source) -> Body:
    """Each channel in words and as a formula, and then the noise model and the parameters."""
    system, root = estimate.system, estimate.system_root
    assert isinstance(system, ContinuousSystem)
    channels = []
    for (i, j), channel in system.channels.items():
        lines = [f"From {source.input_names[j]} to {source.output_names[i]}:"]
        lines += _in_words(system, root, (i, j)) if channel.gain else []
        lines.append(f"G = {_formula(system, root, (i, j)) if channel.gain else 0}")
        channels.append("\n  ".join(lines))
    return Body(channels, [_equation(estimate, system), parameter_table(estimate)])


def _equation(estimate: Estimate, system: ContinuousSystem) -> str:
    noise = system.layout.noise
    left = "y - offset" if estimate.offset.any() else "y"
    orders = (", ".join(map(str, noise.orders[x].diagonal())) for x in "CD")
    of_noise = "C/D e, where the data chose nc = {} and nd = {}".format(*orders)
    scale = system.layout.scale
    of_scale = f"; the coefficients are those of powers of s/{scale:g}" * (scale != 1)
    return f"{left} = G u + {of_noise if noise.size else 'e'}{of_scale}"


def _formula(system: ContinuousSystem, root: Array, cell: Cell) -> str:
    """One channel's transfer function, in time-constant form."""
    x, own = system.channels[cell], root[system.layout.places[cell]]
    errors = np.linalg.norm(own, axis=1)
    above = [digits(x.gain, errors[0]), *_factors(x.zeros, x.root_derivatives(of_zeros=True), own)]
    above += [f"exp(-{digits(x.dead_time, errors[-1])} s)"] if x.dead_time else []
    below = [f"s^{x.integrators}" if x.integrators > 1 else "s"] if x.integrators else []
    below += _factors(x.poles, x.root_derivatives(), own)
    denominator = f"({' '.join(below)})" if len(below) > 1 else "".join(below)
    return " ".join(above) + f" / {denominator}" * bool(below)


def _factors(roots: Array, derivatives: Array, root: Array) -> Iterator[str]:
    for is_real, mode in modes_with_errors(roots, derivatives, root):
        lag, frequency, damping = (digits(abs(x), error) for x, error in mode)
        sign = "+" if mode[0][0] > 0 else "-"
        yield (
            f"(1 {sign} {lag} s)"
            if is_real
            else f"(1 {sign} 2·{damping} s/{frequency} + (s/{frequency})²)"
        )


def _in_words(system: ContinuousSystem, root: Array, cell: Cell) -> list[str]:
    x, own = system.channels[cell], root[system.layout.places[cell]]
    errors = np.linalg.norm(own, axis=1)
    return [
        f"gain {with_error(x.gain, errors[0])}",
        *in_words(x.poles, x.root_derivatives(), own),
        *in_words(x.zeros, x.root_derivatives(of_zeros=True), own, "zero's "),
        *[f"dead time {with_error(x.dead_time, errors[-1])}"] * x.has_dead_time,
    ]
