"""Measurements of accuracy and speed, each of which prints a table of the manual."""
