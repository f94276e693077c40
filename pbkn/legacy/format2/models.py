"""The other built-in models of releases 1 and 2."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pbkn.legacy.format2.imu import GRAVITY
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.model import StateSpace


def _kinematic(
    prefixes: Sequence[str],
    axes: Sequence[str],
    angles: Sequence[str],
    **given: Any,
) -> StateSpace:
    """A chain of integrators on each axis, of which the position is observed."""

    def f(x: Tensor, dt: Tensor) -> Tensor:
        parts = x.split(len(axes), dim=-1)
        moved = []
        for i, part in enumerate(parts):
            for order, rate in enumerate(parts[i + 1 :], start=1):
                part = part + rate * (dt**order / math.factorial(order))
            moved.append(part)
        return torch.cat(moved, dim=-1)

    states = [prefix + axis for prefix in prefixes for axis in axes]
    return StateSpace(
        f, lambda x: x[..., : len(axes)], states=states, observations=axes, angles=angles, **given
    )


def constant_velocity(axes: Sequence[str], angles: Sequence[str] = (), **given: Any) -> StateSpace:
    """Positions and velocities on the named axes; the positions are observed."""
    return _kinematic(("", "v"), axes, angles, **given)


def constant_acceleration(
    axes: Sequence[str], angles: Sequence[str] = (), **given: Any
) -> StateSpace:
    """Positions, velocities and accelerations on the named axes; the positions are observed."""
    return _kinematic(("", "v", "a"), axes, angles, **given)


def pendulum(**given: Any) -> StateSpace:
    """A pendulum of length 1 m by Euler steps, of which (cos θ, sin θ) is observed."""

    def f(x: Tensor, dt: Tensor) -> Tensor:
        theta, omega = x.split(1, dim=-1)
        return torch.cat([theta + omega * dt, omega - GRAVITY * torch.sin(theta) * dt], dim=-1)

    def h(x: Tensor) -> Tensor:
        return torch.cat([torch.cos(x[..., :1]), torch.sin(x[..., :1])], dim=-1)

    return StateSpace(
        f,
        h,
        states=["theta", "omega"],
        observations=["x", "y"],
        angles=["theta"],
        **given,
    )


def lorenz(**given: Any) -> StateSpace:
    """Lorenz 63 with (10, 28, 8/3) by midpoint steps; every state is observed."""

    def rate(state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], dim=-1)

    return StateSpace(
        lambda x, dt: x + dt * rate(x + dt / 2 * rate(x)),
        lambda x: x,
        states=["x", "y", "z"],
        observations=["x", "y", "z"],
        **given,
    )


def _along_arc(distance: Tensor, heading: Tensor, turn: Tensor) -> Tensor:
    """The chord of an arc that turns by `turn`."""
    half = turn / 2
    is_small = half.abs() < 1e-3
    safe = torch.where(is_small, 1.0, half)
    chord = distance * torch.where(is_small, 1 - half.square() / 6, safe.sin() / safe)
    return chord * torch.cat([(heading + half).cos(), (heading + half).sin()], dim=-1)


def _forwards(factor: Tensor, heading: Tensor) -> tuple[Tensor, Tensor]:
    """The same motion with a factor that is not negative.

    A linearised filter cannot turn a heading round, but it can take a factor through zero. So this
    lets it start facing the wrong way.
    """
    is_reversed = factor < 0
    return torch.where(is_reversed, -factor, factor), torch.where(
        is_reversed, heading + math.pi, heading
    )


def odometry(**given: Any) -> StateSpace:
    """Dead reckoning from a speed and a turn rate, with fixes of the position.

    The last two states are the speed's relative error and the turn rate's bias."""

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        position, heading, scale, bias = x.split([2, 1, 1, 1], dim=-1)
        speed, turn_rate = u.split(1, dim=-1)
        factor, heading = _forwards(1 + scale, heading)
        turn = (turn_rate - bias) * dt
        position = position + _along_arc(factor * speed * dt, heading, turn)
        return torch.cat([position, heading + turn, factor - 1, bias], dim=-1)

    def start(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return torch.cat([y, torch.zeros_like(x[..., 2:])], dim=-1)

    return StateSpace(
        f,
        lambda x: x[..., :2],
        states=["x", "y", "heading", "speed_scale", "turn_rate_bias"],
        observations=["x", "y"],
        inputs=["speed", "turn_rate"],
        angles=["heading"],
        start=start,
        deviations={
            "heading": (UNKNOWN_ANGLE, 0.01),
            "speed_scale": (0.7, 0.003),
            "turn_rate_bias": (0.01, 1e-4),
        },
        **given,
    )


def constant_turn(**given: Any) -> StateSpace:
    """Constant speed and turn rate (CTRV), with fixes of the position.

    The heading is the direction of travel, so a negative speed turns it round."""

    def f(x: Tensor, dt: Tensor) -> Tensor:
        position, speed, heading, turn_rate = x.split([2, 1, 1, 1], dim=-1)
        speed, heading = _forwards(speed, heading)
        position = position + _along_arc(speed * dt, heading, turn_rate * dt)
        return torch.cat([position, speed, heading + turn_rate * dt, turn_rate], dim=-1)

    return StateSpace(
        f,
        lambda x: x[..., :2],
        states=["x", "y", "speed", "heading", "turn_rate"],
        observations=["x", "y"],
        angles=["heading"],
        deviations={"heading": (UNKNOWN_ANGLE, 0.1)},
        **given,
    )
