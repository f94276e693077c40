"""The built-in state-space models."""

from pbkn.statespace.builtin import (
    canonical,
    constant_acceleration,
    constant_velocity,
    lorenz,
    pendulum,
)

__all__ = ["canonical", "constant_acceleration", "constant_velocity", "lorenz", "pendulum"]
