"""State-space models in innovation form."""
