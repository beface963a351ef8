"""The summary of a state-space model, with its notes on the order and the slow modes."""

from collections.abc import Iterator

import numpy as np

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.display import Section, Table
from sysid.model.estimate import Estimate
from sysid.model.modes import modes
from sysid.model.source import Source
from sysid.model.wording import with_error


def state_space_summary(estimate: Estimate, source: Source, closing: str) -> Iterator[Section]:
    """The modes and the gains, which stand in for matrices that depend on the state's basis."""
    system, root = estimate.system, estimate.system_root
    driven = " + B u" * bool(source.input_names)
    direct = " + D u" * (0 in system.delays)
    yield f"x⁺ = A x{driven} + K e\ny{' - offset' * bool(estimate.offset.any())} = C x{direct} + e"
    table = modes(system, root, source.dt)
    names = ("time_constant", "frequency", "damping")
    columns = [map(with_error, table[x], table[f"{x}_std_err"]) for x in names]
    rows = [(str(k), *row) for k, row in enumerate(zip(*columns, strict=True), 1)]
    yield Table(
        ("mode", "time constant", "frequency, rad per unit of time", "damping"), rows, "<<<<"
    )
    if system.radius() > 1 + ROOT_ROUNDING:
        yield "The plant is unstable: a mode with a negative time constant grows."
    elif source.input_names:
        by_output = zip(source.output_names, *system.static_gain(root), strict=True)
        gains = [(name, *map(with_error, values, errors)) for name, values, errors in by_output]
        yield Table(("static gain", *source.input_names), gains, "<" * len(gains[0]))
    dead_times = np.maximum(system.delays.max(axis=0) - 1, 0) * source.dt
    if source.input_names:
        pairs = zip(source.input_names, dead_times, strict=True)
        yield f"Dead time: {', '.join(f'{x:g} from {name}' for name, x in pairs)}"
    yield closing
