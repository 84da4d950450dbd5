"""From symbols to C, and from C to a loaded library."""
