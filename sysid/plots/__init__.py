"""Drawing, and the choice of what to draw."""
