"""A normal posterior with correlations, as Pyro sites that are drawn one after the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.transforms import Transform

from pbkn.stepping.method import Draw


@dataclass(frozen=True)
class JointSite:
    """The next entries of a normal vector, given those of the `earlier` sites.

    `moments` gives the vector's mean (fold, entry) and the Cholesky factor of its covariance.
    """

    site: str
    distribution: dist.TorchDistribution  # the prior
    transform: Transform  # from the entries to the site's value
    earlier: Sequence["JointSite"]
    moments: Callable[[], tuple[Tensor, Tensor]]

    def prior(self) -> dist.TorchDistribution:
        return self.distribution

    def entries(self, draw: Draw) -> Tensor:
        value = self.transform.inv(draw[self.site].double())
        return value if self.distribution.event_shape else value[..., None]

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        (mean, root), shape = self.moments(), self.distribution.event_shape
        first = sum(site.distribution.event_shape.numel() for site in self.earlier)
        mean, own = mean[draw["fold"]], slice(first, first + shape.numel())
        centre = mean[..., own]
        if first:
            known = torch.cat([site.entries(draw) for site in self.earlier], dim=-1)
            slopes = torch.linalg.solve(root[:first, :first], root[own, :first], left=False)
            centre = centre + (known - mean[..., :first]) @ slopes.T
        if shape:
            normal = dist.MultivariateNormal(centre, scale_tril=root[own, own])
        else:
            normal = dist.Normal(centre[..., 0], root[first, first])
        return dist.TransformedDistribution(normal, self.transform)
