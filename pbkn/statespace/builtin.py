"""The built-in models. Each records the arguments from which a saved file rebuilds it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pbkn.statespace import checks
from pbkn.statespace.model import Bounds, Covariance, ProcessNoise, Recipe, StateSpace, system_of
from pbkn.statespace.units import GRAVITY

Builder = Callable[..., StateSpace]


def recorded(model: StateSpace, build: Builder, **arguments: Any) -> StateSpace:
    system_of(model).recipe = Recipe(build, arguments)
    return model


def _kinematic(
    build: Builder,
    prefixes: Sequence[str],
    axes: Sequence[str],
    angles: Sequence[str],
    **given: Any,
) -> StateSpace:
    """A chain of integrators on each axis, of which the position is observed."""
    axes = checks.names("axes", axes, least=1)

    def f(x: Tensor, dt: Tensor) -> Tensor:
        parts = x.split(len(axes), dim=-1)
        moved = []
        for i, part in enumerate(parts):
            for order, rate in enumerate(parts[i + 1 :], start=1):
                part = part + rate * (dt**order / math.factorial(order))
            moved.append(part)
        return torch.cat(moved, dim=-1)

    states = [prefix + axis for prefix in prefixes for axis in axes]
    model = StateSpace(
        f, lambda x: x[..., : len(axes)], states=states, observations=axes, angles=angles, **given
    )
    return recorded(model, build, axes=axes, angles=model.angles)


def constant_velocity(
    axes: Sequence[str],
    *,
    angles: Sequence[str] = (),
    dt: float = 1.0,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Positions and velocities on the named axes; the positions are observed.

    Examples
    --------
    >>> constant_velocity(["x", "y"]).states
    ('x', 'y', 'vx', 'vy')
    """
    given = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance, "bounds": bounds}
    return _kinematic(constant_velocity, ("", "v"), axes, angles, **given)


def constant_acceleration(
    axes: Sequence[str],
    *,
    angles: Sequence[str] = (),
    dt: float = 1.0,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Positions, velocities and accelerations on the named axes; the positions are observed.

    Examples
    --------
    >>> constant_acceleration(["x"]).states
    ('x', 'vx', 'ax')
    """
    given = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance, "bounds": bounds}
    return _kinematic(constant_acceleration, ("", "v", "a"), axes, angles, **given)


def canonical(
    *,
    dt: float = 1.0,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """The paper's linear model: F = [[1, 1], [0, 1]] over its largest singular value, H = I.

    Examples
    --------
    >>> canonical().states
    ('x0', 'x1')
    """
    F = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
    F = F / torch.linalg.matrix_norm(F, ord=2)
    return StateSpace.linear(
        F, torch.eye(2), dt=dt, Q=Q, R=R, initial_covariance=initial_covariance, bounds=bounds
    )


def pendulum(
    *,
    dt: float = 0.01,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """A pendulum of length 1 m by Euler steps, of which (cos θ, sin θ) is observed.

    Examples
    --------
    >>> pendulum().angles
    ('theta',)
    """

    def f(x: Tensor, dt: Tensor) -> Tensor:
        theta, omega = x.split(1, dim=-1)
        return torch.cat([theta + omega * dt, omega - GRAVITY * torch.sin(theta) * dt], dim=-1)

    def h(x: Tensor) -> Tensor:
        return torch.cat([torch.cos(x[..., :1]), torch.sin(x[..., :1])], dim=-1)

    model = StateSpace(
        f,
        h,
        states=["theta", "omega"],
        observations=["x", "y"],
        angles=["theta"],
        dt=dt,
        Q=Q,
        R=R,
        initial_covariance=initial_covariance,
        bounds=bounds,
    )
    return recorded(model, pendulum)


def lorenz(
    *,
    dt: float = 0.02,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Lorenz 63 with (10, 28, 8/3) by midpoint steps; every state is observed.

    Examples
    --------
    >>> lorenz().observations
    ('x', 'y', 'z')
    """

    def rate(state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], dim=-1)

    model = StateSpace(
        lambda x, dt: x + dt * rate(x + dt / 2 * rate(x)),
        lambda x: x,
        states=["x", "y", "z"],
        observations=["x", "y", "z"],
        dt=dt,
        Q=Q,
        R=R,
        initial_covariance=initial_covariance,
        bounds=bounds,
    )
    return recorded(model, lorenz)
