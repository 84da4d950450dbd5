"""A model timed against SciPy, at a matched error."""
