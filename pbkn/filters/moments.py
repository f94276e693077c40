"""From the members' estimates to the ensemble's. Every backend and export runs this one formula."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.filters import kalman
from pbkn.statespace.geometry import Geometry
from pbkn.stepping.method import Estimate, Stepping, Total
from pbkn.stepping.scan import fields


class Mixture(NamedTuple):
    """What each member counts for, and the one from which differences are taken.

    Differences, so that neither ±π nor a far origin disturbs a mean.
    """

    share: Tensor  # (..., 1); they add up to 1
    members: Tensor  # how many
    is_reference: Tensor
    total: Total

    @classmethod
    def of(cls, values: Tensor, weight: Tensor | float, role: Tensor, total: Total) -> "Mixture":
        """A member whose `values` are not finite is left out."""
        is_finite = (values.sum(-1, keepdim=True) + weight).abs() < torch.inf
        is_first, is_second = role[..., 1:2] > 0, role[..., 2:3] > 0
        is_reference = torch.where(total((is_first & is_finite).double()) > 0, is_first, is_second)
        weight = torch.where(is_finite, role[..., :1] * weight, 0.0)
        return cls(weight / total(weight), total(role[..., :1]), is_reference, total)

    def mean(self, values: Tensor) -> Tensor:
        return self.total(torch.where(self.share == 0, 0.0, self.share * values))

    def mean_matrix(self, values: Tensor) -> Tensor:
        return self.mean(values.flatten(-2)).unflatten(-1, values.shape[-2:])

    def spread(self, deviations: Tensor) -> Tensor:
        """The mean of their outer products."""
        own = torch.where(self.share == 0, 0.0, self.share.sqrt() * deviations)
        return self.total(kalman.outer(own))

    def centred(
        self, geometry: Geometry, values: Tensor, angles: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor]:
        """The mean; and deviations from it, whose mean square is the sample variance.

        In the tangent entries `angles`, the members may lie all around the circle.
        """
        reference = self.total(torch.where(self.is_reference, values, 0.0))
        if angles:
            turns = geometry.difference(values, reference)[..., angles]
            turn = torch.atan2(self.mean(turns.sin()), self.mean(turns.cos()))
            reference = geometry.add(
                reference, turn @ torch.eye(geometry.dimension).double()[angles]
            )
        offsets = geometry.difference(values, reference)
        shift = self.mean(offsets)
        unbiased = (self.members / (self.members - 1).clamp(min=1)).sqrt()
        return geometry.add(reference, shift), (offsets - shift) * unbiased


def moments(
    method: Stepping, estimate: Estimate, role: Tensor, total: Total, angles: Sequence[int] = ()
) -> Tensor:
    """The packed moments, from the members' estimates and their `roles`."""
    space, channels, parts = method.system.space, method.system.channels, fields(estimate)
    mixture = Mixture.of(parts["x"], estimate.weight, role, total)
    x, deviations = mixture.centred(space, parts["x"], angles)
    if space.rotations:  # the reference may change, but the first member's sign never jumps
        x = space.normalised(x, near=total(torch.where(role[..., 1:2] > 0, parts["x"], 0.0)))
    epistemic = mixture.spread(deviations)
    covariance = mixture.mean_matrix(parts["covariance"]) + epistemic
    found = {
        "estimate": x,
        "covariance": space.embedded(covariance, x),
        "epistemic": space.embedded(covariance if method.is_all_epistemic else epistemic, x),
        "nis": mixture.mean(parts["nis"])[..., 0],
    }
    if space.rotations:
        blocks = [covariance[..., turn, :][..., turn] for turn in space.turns]
        found["rotation_covariance"] = torch.stack(blocks, dim=-3)
    if "fault" in parts:
        found["fault"] = mixture.mean(parts["fault"])
    if "y" in parts:
        mixture = Mixture.of(parts["x"], estimate.prior_weight, role, total)
        y, deviations = mixture.centred(channels, parts["y"])
        variance = channels.spread_out(mixture.mean(parts["y_variance"] + deviations.square()))
        is_part = torch.tensor(
            [any(i in own for own in channels.rotations) for i in range(method.n)]
        )
        is_left = torch.tensor([name in method.system.unpredicted for name in channels.names])
        variance = torch.where(is_left, torch.inf, variance)
        found["predicted_observation"] = torch.where(is_part | is_left, torch.nan, y)
        found["innovation_variance"] = torch.where(is_part, torch.nan, variance)
    return method.moment_layout.pack(found, x.shape[:-1])


def tangent_covariance(space: Geometry, found: dict[str, Floats]) -> Tensor:
    """From unpacked moments, with three entries for a rotation."""
    x, covariance = torch.from_numpy(found["estimate"]), torch.from_numpy(found["covariance"])
    return space.to_tangent(space.to_tangent(covariance, x).mT, x)
