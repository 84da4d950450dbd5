"""Parameters and reagents from measured data."""
