"""Sharp modes that may only fit a peak of the noise."""

from collections.abc import Iterator

import numpy as np

from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning

LOOSE = 0.3
"""The relative error beyond which intervals to first order no longer hold."""

_SHARP = 0.05  # damping; a spare pair of poles fits a peak of the noise with far less


def doubtful_modes(poles: Array, slopes: Array, named: str) -> Iterator[IdentifiabilityWarning]:
    """A warning of a sharp pole in s that is undetermined. `slopes` are its standard moves."""
    errors = np.linalg.norm(slopes.real, axis=0)
    is_doubtful = np.abs(poles.real) < np.minimum(_SHARP * np.abs(poles), errors / LOOSE)
    if is_doubtful.any():
        yield IdentifiabilityWarning(
            f"The response {named} has a sharp mode at the frequency "
            f"{abs(poles[is_doubtful][0]):.3g}, whose damping the data do not determine. It may "
            "only fit noise: try two poles fewer."
        )
