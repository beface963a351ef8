"""Measure a frequency response, and design the signal to measure it with."""

from sysid.frequency.estimation import estimate_frf
from sysid.frequency.excitation import multisine, prbs

__all__ = ["estimate_frf", "multisine", "prbs"]
