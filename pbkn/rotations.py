"""Rotations for use in f and h: Hamilton's unit quaternions, scalar first, on the last axis.

All of these compile, and have the right derivatives at the zero rotation.
"""

from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate, to_vector

__all__ = ["from_vector", "inverse", "multiply", "rotate", "to_vector"]
