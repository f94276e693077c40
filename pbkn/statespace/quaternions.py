"""Hamilton's unit quaternions, scalar first, on the last axis."""

import torch
from torch import Tensor

# Below this squared size, two terms of a series are exact, and the closed forms divide 0 by 0.
_SMALL = 1e-9


def multiply(p: Tensor, q: Tensor) -> Tensor:
    """The rotation q followed by p.

    Examples
    --------
    >>> half_turn = torch.tensor([0.0, 0.0, 0.0, 1.0])
    >>> multiply(half_turn, half_turn)
    tensor([-1.,  0.,  0.,  0.])
    """
    (a, b, c, d), (w, x, y, z) = p.unbind(-1), q.unbind(-1)
    parts = [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]
    return torch.stack(parts, dim=-1)


def inverse(q: Tensor) -> Tensor:
    """The rotation that undoes the unit quaternion q."""
    return torch.cat([q[..., :1], -q[..., 1:]], dim=-1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    (i, j, k), (x, y, z) = a.unbind(-1), b.unbind(-1)
    return torch.stack([j * z - k * y, k * x - i * z, i * y - j * x], dim=-1)


def rotate(q: Tensor, v: Tensor) -> Tensor:
    """The vector v (..., 3) of the body's frame, in the world's.

    Examples
    --------
    >>> rotate(torch.tensor([0.5, 0.5, 0.5, 0.5]), torch.tensor([1.0, 0.0, 0.0]))
    tensor([0., 1., 0.])
    """
    twice = 2 * cross(q[..., 1:], v)
    return v + q[..., :1] * twice + cross(q[..., 1:], twice)


def from_vector(v: Tensor) -> Tensor:
    """The rotation about the axis of v (..., 3), by its length in radians."""
    square = v.square().sum(-1, keepdim=True)
    small = square < _SMALL
    angle = torch.where(small, 1.0, square).sqrt()
    scalar = torch.where(small, 1 - square / 8, (angle / 2).cos())
    factor = torch.where(small, 0.5 - square / 48, (angle / 2).sin() / angle)
    return torch.cat([scalar, v * factor], dim=-1)


def to_vector(q: Tensor) -> Tensor:
    """The rotation vector (..., 3) of q, at most π long. It is the same for −q."""
    q = torch.where(q[..., :1] < 0, -q, q)
    scalar, vector = q[..., :1], q[..., 1:]
    square = vector.square().sum(-1, keepdim=True)
    small = square < _SMALL
    sine = torch.where(small, 1.0, square).sqrt()
    return vector * torch.where(small, 2 + square / 3, 2 * torch.atan2(sine, scalar) / sine)
