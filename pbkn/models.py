"""The built-in state-space models."""

from pbkn.statespace.builtin import (
    canonical,
    constant_acceleration,
    constant_velocity,
    lorenz,
    pendulum,
)
from pbkn.statespace.imu import attitude, inertial
from pbkn.statespace.vehicles import constant_turn, odometry

__all__ = [
    "attitude",
    "canonical",
    "constant_acceleration",
    "constant_turn",
    "constant_velocity",
    "inertial",
    "lorenz",
    "odometry",
    "pendulum",
]
