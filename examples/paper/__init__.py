"""The simulation studies of the paper on weighted null-space fitting."""
