"""Polynomial NARX: nonlinear dynamics without equations."""
