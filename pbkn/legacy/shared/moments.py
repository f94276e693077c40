"""From the members' estimates to the ensemble's. Every backend and export runs this one formula."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.legacy.shared import kalman
from pbkn.statespace.geometry import Geometry
from pbkn.stepping.method import Estimate, Stepping, Total
from pbkn.stepping.scan import fields

RUNAWAY = 10.0  # standard deviations from the reference member; a member fades out by twice that


class Mixture(NamedTuple):
    """Which members count, and the one from which differences are taken.

    Differences, so that neither ±π nor a far origin disturbs a mean.
    """

    weight: Tensor  # (..., 1)
    is_reference: Tensor
    total: Total

    @classmethod
    def of(
        cls, method: Stepping, parts: dict[str, Tensor], role: Tensor, total: Total
    ) -> "Mixture":
        if not (method.is_bayesian and method.is_kalman):
            return cls(role[..., :1], role[..., 1:2] > 0, total)
        own = parts["x"], parts["covariance"], method.scales.error, method.scales.labelled
        return cls.without_runaways(method.system.space, *own, role, total)

    @classmethod
    def without_runaways(
        cls,
        space: Geometry,
        x: Tensor,
        covariance: Tensor,
        unit: Tensor,
        judged: Tensor,
        role: Tensor,
        total: Total,
    ) -> "Mixture":
        """`judged` flags the entries of x by which a member may be left out."""
        is_real, *leaders = (role[..., :4] > 0).split(1, dim=-1)

        def apart(one: Tensor, other: Tensor) -> Tensor:
            change = (space.difference(one, other) / unit)[..., judged]
            distance = change.square().sum(-1, keepdim=True)
            return torch.where(distance.isnan(), 1e300, distance)

        # One of the closest pair among three, so that the reference is not itself a runaway.
        a, b, c = (total(torch.where(leader, x, 0.0)) for leader in leaders)
        first_is_odd = apart(b, c) < torch.minimum(apart(a, b), apart(a, c))
        is_reference = torch.where(first_is_odd, leaders[1], leaders[0])
        variances = kalman.diagonal(covariance)
        own = total(torch.where(is_reference, variances[..., judged], 0.0))
        squares = space.difference(x, torch.where(first_is_odd, b, a)).square()
        # Gradually, so that the mean does not jump when a member crosses the line.
        farthest = (squares[..., judged] / own.clamp(min=1e-30)).amax(-1, keepdim=True).sqrt()
        is_finite = (squares + variances).sum(-1, keepdim=True) + own.sum(
            -1, keepdim=True
        ) < torch.inf
        weight = torch.where(is_real & is_finite, (2 - farthest / RUNAWAY).clamp(0, 1), 0.0)
        return cls(torch.where(is_reference, 1.0, weight), is_reference, total)

    @property
    def size(self) -> Tensor:
        return self.total(self.weight)

    def mean(self, values: Tensor) -> Tensor:
        return self.total(torch.where(self.weight > 0, self.weight / self.size * values, 0.0))

    def mean_matrix(self, values: Tensor) -> Tensor:
        return self.mean(values.flatten(-2)).unflatten(-1, values.shape[-2:])

    def spread(self, deviations: Tensor) -> Tensor:
        """The mean of their outer products."""
        own = torch.where(self.weight > 0, (self.weight / self.size).sqrt() * deviations, 0.0)
        return self.total(kalman.outer(own))

    def centred(self, geometry: Geometry, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean; and deviations from it, whose mean square is the sample variance."""
        reference = self.total(torch.where(self.is_reference, values, 0.0))
        offsets = geometry.difference(values, reference)
        shift = self.mean(offsets)
        unbiased = (self.size / (self.size - 1).clamp(min=1)).sqrt()
        return geometry.add(reference, shift), (offsets - shift) * unbiased


def moments(method: Stepping, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
    """The packed moments, from the members' estimates and their `roles`."""
    space, channels, parts = method.system.space, method.system.channels, fields(estimate)
    mixture = Mixture.of(method, parts, role, total)
    x, deviations = mixture.centred(space, parts["x"])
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
