"""Compiles C, caches the library, and loads it."""
