"""A library that encloses every run of a sampled loop, and the programs that it executes."""
