"""Linearisation, interval bounds, certificates and fitting."""
