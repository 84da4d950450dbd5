"""The engine in C, and the generator of what it needs to know of a model."""
