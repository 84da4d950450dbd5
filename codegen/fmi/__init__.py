"""A model or a controller as an FMU."""
