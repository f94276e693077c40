"""The models of the stored filters. Their files recognise them, so they must not change."""

import numpy as np
import pyro.distributions as dist
import torch

import pbkn
from pbkn import rotations, sensors

QUATERNION = ["qw", "qx", "qy", "qz"]


def _roll(x, u, dt, drag):
    speed = x[..., 1:]
    return x + dt * torch.cat([speed, u - drag * speed], dim=-1)


def _turn(x, u, dt):
    return torch.cat(
        [rotations.multiply(x[..., :4], rotations.from_vector(u * dt)), x[..., 4:]], -1
    )


MODELS = {
    "cart": pbkn.StateSpace(
        _roll,
        lambda x, gains: gains * x[..., :1],
        states=["x", "v"],
        observations=["near", "far"],
        inputs=["thrust"],
        parameters={"drag": 0.1, "gains": dist.Normal(torch.tensor([1.0, 2.0]), 0.2)},
        dt=0.5,
        Q=[0.01, 0.02],
        R=[0.5, 2.0],
    ),
    "drone": pbkn.StateSpace(
        _turn,
        lambda x: x,
        states=[*QUATERNION, "charge"],
        observations=[*QUATERNION, "gauge"],
        inputs=["gx", "gy", "gz"],
        rotations=[QUATERNION],
        bounds={"charge": (0, 1)},
        Q=1e-3,
        R=1e-2,
    ),
    # It cannot be compiled, so its file of format 3 holds weights.
    "implicit": pbkn.StateSpace(
        lambda x: torch.linalg.solve(x.new_tensor([[1, -1], [0.01, 1]]), x[..., None])[..., 0],
        lambda x: x[..., [0, 0]],
        states=["x", "v"],
        observations=["near", "far"],
        sensors={"near": ["near"], "far": ["far"]},
        Q=0.01,
        R=[0.5, 2.0],
    ),
}


def results(filt, data, backend):
    """By name, all that a user would miss if it changed."""
    settings = {"members": 5, "seed": 1, "level": 0.8, "backend": backend}
    return {
        "predict": filt.predict(data, **settings),
        "smooth": filt.smooth(data, **settings),
        "forecast": filt.forecast(data, ahead=4, **settings),
        "parameters": filt.parameters.mean(),
    }


def _in_numpy(x):
    """The distance from a beacon. NumPy keeps it from being compiled."""
    squares = (x[..., :2].detach().numpy() - [20.0, -30.0]) ** 2
    return torch.from_numpy(np.sqrt(squares.sum(-1, keepdims=True)))


def _uncompiled_rig(motion, **own):
    return pbkn.rig(motion, own | {"beacon": sensors.custom(_in_numpy, ["range"], accuracy=0.3)})


def _solved_roll(x, u, dt, drag):
    return torch.linalg.solve(torch.eye(2).double(), _roll(x, u, dt, drag)[..., None])[..., 0]


LEVEL = {"mounting": (0, 0, 0)}
# Release 3 saved filters of these as weights, so their files need the model and its step.
UNCOMPILED = {
    "planar": lambda: _uncompiled_rig(
        "planar",
        gps=sensors.gps(lever_arm=(0.3, 0, 1)),
        wheels=sensors.wheels(turn_rate=True),
        imu=sensors.imu(**LEVEL),
        camera=sensors.pose(**LEVEL),
    ),
    "inertial": lambda: _uncompiled_rig(
        "inertial",
        imu=sensors.imu(lever_arm=(0.1, 0, 0.2)),
        uwb=sensors.ranges([[0, 0, 2], [9, 0, 2], [0, 9, 3]]),
        baro=sensors.barometer(),
        compass=sensors.magnetometer(**LEVEL),
        pose=sensors.pose(**LEVEL),
    ),
    "cart": lambda: pbkn.StateSpace(
        _solved_roll,
        lambda x: x[..., [0, 0]],
        states=["x", "v"],
        observations=["near", "far"],
        inputs=["thrust"],
        parameters={"drag": 0.1},
        bounds={"v": (-3, 3)},
        Q=lambda dt: float(dt) * np.diag([0.01, 0.02]),
        R=[0.5, 2.0],
    ),
    "implicit": lambda: MODELS["implicit"],
}
