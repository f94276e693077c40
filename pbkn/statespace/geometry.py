"""How states, or observations, are added to and compared: with angles, rotations and bounds.

A value has one entry for each name. A change to it lies in the tangent space, where a rotation
has three entries, in the places of its x, y and z: a small turn about the world's axes.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pbkn.statespace import quaternions

UNKNOWN_ANGLE = math.pi / math.sqrt(3)  # the deviation of one that is uniform on the circle


def wrap(value: Tensor, is_angle: Tensor) -> Tensor:
    """Bring the angles on the last axis into [−π, π). Other entries keep every bit."""
    if not is_angle.any():
        return value
    turns = torch.floor(value.detach() / math.tau + 0.5)
    return torch.where(is_angle, value - math.tau * turns, value)


class Geometry:
    def __init__(
        self,
        names: Sequence[str],
        angles: Sequence[str] = (),
        rotations: Sequence[Sequence[str]] = (),
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        own = [parts for parts in rotations if parts[0] in names]
        self.names = tuple(names)
        self.tangent_names = tuple(n for n in names if n not in [parts[0] for parts in own])
        self.size, self.dimension = len(names), len(self.tangent_names)
        self.kept = [self.names.index(name) for name in self.tangent_names]
        self.rotations = [[self.names.index(name) for name in parts] for parts in own]
        self.turns = [[self.tangent_names.index(name) for name in parts[1:]] for parts in own]
        self.is_angle = torch.tensor([name in angles for name in names], dtype=torch.bool)
        circular = {*angles, *(name for parts in own for name in parts)}
        self.is_circular = torch.tensor([name in circular for name in self.tangent_names])
        self.is_heading = self.is_angle[self.kept]  # an angle, or the turn about the vertical
        self.is_heading[[turn[2] for turn in self.turns]] = True
        self.bounds = {self.names.index(name): pair for name, pair in (bounds or {}).items()}

    def tangent(self, values: Tensor) -> Tensor:
        """Without the rotations' scalar parts."""
        return values[..., self.kept] if self.rotations else values

    def spread_out(self, values: Tensor) -> Tensor:
        """One entry for each name; a rotation's scalar part repeats its x."""
        source = {index: place for place, index in enumerate(self.kept)}
        source |= {parts[0]: source[parts[1]] for parts in self.rotations}
        return values[..., [source[i] for i in range(self.size)]] if self.rotations else values

    def normalised(self, x: Tensor, near: Tensor | None = None) -> Tensor:
        """Angles wrapped, bounds kept, and rotations of unit length with the sign of `near`."""
        x = wrap(x, self.is_angle)
        for parts in self.rotations:
            q = x[..., parts]
            q = q * q.square().sum(-1, keepdim=True).rsqrt()
            if near is not None:
                q = torch.where((q * near[..., parts]).sum(-1, keepdim=True) < 0, -q, q)
            x = _replaced(x, parts, q)
        for index, (low, high) in self.bounds.items():
            x = _replaced(x, [index], x[..., index : index + 1].clamp(low, high))
        return x

    def add(self, x: Tensor, change: Tensor, near: Tensor | None = None) -> Tensor:
        moved = x + self.spread_out(change)
        for parts, turn in zip(self.rotations, self.turns, strict=True):
            q = quaternions.multiply(quaternions.from_vector(change[..., turn]), x[..., parts])
            moved = _replaced(moved, parts, q)
        return self.normalised(moved, near)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """The change that takes b to a, the short way."""
        change = self.tangent(wrap(a - b, self.is_angle))
        for parts, turn in zip(self.rotations, self.turns, strict=True):
            q = quaternions.multiply(a[..., parts], quaternions.inverse(b[..., parts]))
            change = _replaced(change, turn, quaternions.to_vector(q))
        return change

    def missing(self, values: Tensor) -> Tensor:
        """Which tangent entries are NaN. A rotation is known whole, or not at all."""
        flags = self.tangent(values.isnan())
        for parts, turn in zip(self.rotations, self.turns, strict=True):
            whole = values[..., parts].isnan().any(-1, keepdim=True)
            flags = _replaced(flags, turn, whole.expand(*whole.shape[:-1], 3))
        return flags

    def residual(self, values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`difference`, with zeros where `values` is missing; and where that is."""
        missing = self.missing(values)
        # NaN must go before the arithmetic: NaN · 0 is NaN, in gradients too.
        filled = torch.where(self.spread_out(missing), x.detach(), values)
        return torch.where(missing, 0.0, self.difference(filled, x)), missing

    def basis(self, x: Tensor) -> Tensor:
        """The derivative (..., size, dimension) of `add` at no change."""
        J = torch.eye(self.size, dtype=x.dtype)[:, self.kept]
        J = J.expand(*x.shape[:-1], -1, -1).clone()
        for parts, turn in zip(self.rotations, self.turns, strict=True):
            for axis, column in zip(torch.eye(4, dtype=x.dtype)[1:], turn, strict=True):
                J[..., parts, column] = quaternions.multiply(axis, x[..., parts]) / 2
        return J

    def from_tangent(self, jacobian: Tensor, x: Tensor) -> Tensor:
        """A Jacobian by the entries of x, as one by changes to x."""
        return jacobian @ self.basis(x.detach()) if self.rotations else jacobian

    def to_tangent(self, jacobian: Tensor, x: Tensor) -> Tensor:
        """A Jacobian of the entries of x, as one of changes to x."""
        if not self.rotations:
            return jacobian
        J = self.basis(x.detach())
        return (J / J.square().sum(-2, keepdim=True)).mT @ jacobian

    def embedded(self, covariance: Tensor, x: Tensor) -> Tensor:
        """The covariance of a change to x, as that of its entries."""
        if not self.rotations:
            return covariance
        J = self.basis(x)
        whole = J @ covariance @ J.mT
        return whole.triu() + whole.triu(1).mT


def _replaced(values: Tensor, places: Sequence[int], new: Tensor) -> Tensor:
    size = values.shape[-1]
    source = [size + places.index(i) if i in places else i for i in range(size)]
    return torch.cat([values.expand(*new.shape[:-1], -1), new], dim=-1)[..., source]
