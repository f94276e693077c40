"""The user's `parameters`, each a latent site with a normal guide in its prior's own scale."""

import math

import pyro.distributions as dist
from torch import Tensor, nn

from pbkn.legacy.shared.networks.layers import parameter
from pbkn.statespace.priors import Prior
from pbkn.stepping.method import Draw

FIRST_SPREAD = 0.1  # of the prior's width


class ModelParameter(nn.Module):
    def __init__(self, site: str, prior: Prior, folds: int) -> None:
        super().__init__()
        self.site, self._prior = site, prior
        self.mean = parameter(folds, *prior.shape)
        self.log_spread = parameter(folds, *prior.shape, fill=math.log(FIRST_SPREAD))

    def prior(self) -> dist.TorchDistribution:
        return self._prior.site()

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        normal = dist.Normal(self.mean[draw["fold"]], self.log_spread[draw["fold"]].exp())
        whole = normal.to_event(len(self._prior.shape))
        return dist.TransformedDistribution(whole, self._prior.transform)

    def point(self, fold: Tensor) -> Tensor:
        return self._prior.transform(self.mean[fold])

    def as_argument(self, value: Tensor) -> Tensor:
        """In float64, with a last axis."""
        return value.double() if self._prior.shape else value.double()[..., None]
