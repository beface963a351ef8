"""State-space models in innovation form."""

from sysid.structures.state_space.structure import SS

__all__ = ["SS"]  # pickles of 0.2.0 look for it here
