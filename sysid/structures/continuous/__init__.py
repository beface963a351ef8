"""Transfer functions in continuous time."""
