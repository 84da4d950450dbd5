"""The laws for the shipped reactors."""
