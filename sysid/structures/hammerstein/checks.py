"""What is wrong with a fit of static maps."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid.arrays import Array
from sysid.diagnostics.modes import LOOSE
from sysid.errors import IdentifiabilityWarning, SysidWarning
from sysid.structures.hammerstein.curves import Clipped, Curve
from sysid.structures.hammerstein.plant import Blocks

_DEVIATIONS = 3.0  # of a limit, within which a level may lie on either side of it


def unreached_limits(
    blocks: Blocks, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[str]:
    """A note on each limit that its signal never reaches. `signals` go into each map."""
    for curve, signal, name in zip(blocks.curves, signals, names, strict=True):
        for limit, effect in zip(curve.names, curve.derivative(signal), strict=True):
            if not (curve.is_flexible or np.ptp(effect)):
                yield f"The record shows no {limit} limit of {name!r}, so its value means nothing."


def loose_maps(
    blocks: Blocks, root: Array, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[SysidWarning]:
    """A warning of each map that the record does not determine."""
    for curve, place, signal, name in zip(
        blocks.curves, blocks.places, signals, names, strict=False
    ):
        error = np.linalg.norm(root[place].T @ curve.derivative(signal)) / np.sqrt(len(signal))
        if error > LOOSE * curve(signal).std() or _lacks_slope(curve, root[place], signal):
            yield IdentifiabilityWarning(
                f"The record does not determine the map of {name!r}. Use a simpler map, or a test "
                "with more levels and larger moves."
            )


def _lacks_slope(curve: Curve, root: Array, signal: Array) -> bool:
    """Fewer than two levels lie clearly between a saturation's limits."""
    if not isinstance(curve, Clipped):
        return False
    margin = _DEVIATIONS * np.minimum(np.linalg.norm(root, axis=1), 1) * [1, -1]
    lower, upper = curve.parameters + margin
    return len(np.unique(signal[(lower < signal) & (signal < upper)])) < 2
