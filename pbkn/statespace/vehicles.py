"""Built-in models of ground vehicles. The heading is counted from x towards y."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.statespace import units
from pbkn.statespace.builtin import recorded
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.model import Bounds, Covariance, ProcessNoise, StateSpace, system_of
from pbkn.statespace.rigs.motions.planar import along_arc, forwards


def _check_turn_rate(y: np.ndarray, u: np.ndarray, time: np.ndarray) -> None:
    units.check_rates(u[..., 1:], "turn_rate", units.VEHICLE_RATE)


def odometry(
    *,
    dt: float = 0.1,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Dead reckoning from a speed and a turn rate, with fixes of the position.

    The last two states are the speed's relative error and the turn rate's bias.

    Examples
    --------
    >>> odometry().states
    ('x', 'y', 'heading', 'speed_scale', 'turn_rate_bias')
    """

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        position, heading, scale, bias = x.split([2, 1, 1, 1], dim=-1)
        speed, turn_rate = u.split(1, dim=-1)
        turn = (turn_rate - bias) * dt
        position = position + along_arc((1 + scale) * speed * dt, heading, turn)
        return torch.cat([position, heading + turn, scale, bias], dim=-1)

    def start(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return torch.cat([y, torch.zeros_like(x[..., 2:])], dim=-1)

    given: dict[str, Any] = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance}
    model = StateSpace(
        f,
        lambda x: x[..., :2],
        states=["x", "y", "heading", "speed_scale", "turn_rate_bias"],
        observations=["x", "y"],
        inputs=["speed", "turn_rate"],
        angles=["heading"],
        bounds=bounds,
        start=start,
        deviations={
            "heading": (UNKNOWN_ANGLE, 0.002),
            "speed_scale": (0.05, 3e-4),
            "turn_rate_bias": (0.005, 2e-5),
        },
        sensors={"gps": ["x", "y"], "wheels": ["speed"], "gyro": ["turn_rate"]},
        **given,
    )
    system_of(model).check_units = _check_turn_rate
    system_of(model).alike = (("x", "y"),)
    return recorded(model, odometry)


def constant_turn(
    *,
    dt: float = 1.0,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Constant speed and turn rate (CTRV), with fixes of the position.

    The heading is the direction of travel, so a negative speed turns it round.

    Examples
    --------
    >>> constant_turn().states
    ('x', 'y', 'speed', 'heading', 'turn_rate')
    """

    def f(x: Tensor, dt: Tensor) -> Tensor:
        position, speed, heading, turn_rate = x.split([2, 1, 1, 1], dim=-1)
        speed, reversal = forwards(speed)
        heading = heading + reversal
        position = position + along_arc(speed * dt, heading, turn_rate * dt)
        return torch.cat([position, speed, heading + turn_rate * dt, turn_rate], dim=-1)

    given: dict[str, Any] = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance}
    model = StateSpace(
        f,
        lambda x: x[..., :2],
        states=["x", "y", "speed", "heading", "turn_rate"],
        observations=["x", "y"],
        angles=["heading"],
        bounds=bounds,
        deviations={"heading": (UNKNOWN_ANGLE, 0.1)},
        **given,
    )
    return recorded(model, constant_turn)
