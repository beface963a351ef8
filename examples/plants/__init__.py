"""Simulated plants whose truth is known, for the examples and the tests."""
