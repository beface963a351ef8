"""Transfer functions in continuous time, with dead times."""

from sysid.structures.continuous.structure import Continuous

__all__ = ["Continuous"]  # pickles of 0.2.0 look for it here
