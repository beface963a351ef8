"""Polynomials, filters and prediction errors: what the solvers and the model both build on."""
