"""Models and controllers as symbols, and the structural analysis that makes them solvable."""
