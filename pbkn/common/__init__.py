"""Errors, limits and safe files: what every other package may use."""
