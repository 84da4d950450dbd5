"""Runs of a model: signals, sensors, the two back ends, and results."""
