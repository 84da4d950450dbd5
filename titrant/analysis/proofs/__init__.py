"""Bounds and certificates, by interval arithmetic."""
