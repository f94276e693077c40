"""A model with a rotation, and a bias that it can start by itself."""

import torch

import pbkn

QUATERNION = ("qw", "qx", "qy", "qz")
POSE = pbkn.StateSpace(
    lambda x: x,
    lambda x: x[..., :3],
    states=["x", "y", "z", "vx", "vy", "vz", *QUATERNION, "bias"],
    observations=["x", "y", "z"],
    rotations=[QUATERNION],
    start=lambda x, y, u: torch.cat([y, x[..., 3:]], dim=-1),
    deviations={"bias": (0.1, 0.001)},
)
