"""A model with a rotation, and a bias that it can start by itself."""

import pbkn

QUATERNION = ("qw", "qx", "qy", "qz")
POSE = pbkn.StateSpace(
    lambda x: x,
    lambda x: x[..., :3],
    states=["x", "y", "z", "vx", "vy", "vz", *QUATERNION, "bias"],
    observations=["x", "y", "z"],
)
vars(POSE).update(rotations=(QUATERNION,), _optional_start=("bias",))
