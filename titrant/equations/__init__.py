"""From a `Model` to a solvable system."""
