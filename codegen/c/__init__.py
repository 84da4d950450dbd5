"""Symbols as C statements, and a controller as C files."""
