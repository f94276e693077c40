"""The priors of a model's `parameters`."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, transforms

from pbkn.common.errors import PbknError
from pbkn.statespace import checks

WIDTH = 0.5  # of the logarithm of a plain number: right within a factor of 2.7, 19 times in 20
# f and h have the first two, and the Pyro model has the rest.
RESERVED = (
    *("u", "dt", "fold", "chain", "draw", "member_estimate", "member_covariance", "state_draw"),
    *("mask_first", "mask_hidden", "weights_first", "weights_hidden", "weights_last"),
)
_DRAWS = 4001  # for the quartiles of a distribution that has no inverse CDF


class Prior:
    """One parameter's distribution, and the map to it from numbers that are about N(0, 1)."""

    def __init__(self, name: str, given: Any) -> None:
        try:
            if isinstance(given, Distribution):
                self.distribution, self._to_support = given, biject_to(given.support)
            else:
                self.distribution, self._to_support = _around(name, given)
            quartiles = self._to_support.inv(_quartiles(self.distribution))
        except NotImplementedError:
            raise PbknError(
                f"The parameter {name!r} needs a continuous distribution, such as Normal, "
                f"LogNormal or Uniform, not {type(given).__name__}."
            ) from None
        self.shape = self.distribution.batch_shape + self.distribution.event_shape
        if len(self.shape) > 1 or quartiles.shape[1:] != self.shape or not self.shape.numel():
            raise PbknError(
                f"The parameter {name!r} has shape {tuple(self.shape)}, or entries that are tied "
                "together. Give one number or a vector of free numbers."
            )
        self._centre = quartiles[1]
        self._width = (quartiles[2] - quartiles[0]).abs() / 1.349  # as for a normal distribution

    @property
    def transform(self) -> transforms.Transform:
        standard = transforms.AffineTransform(self._centre, self._width)
        return transforms.ComposeTransform([standard, self._to_support])

    @property
    def standardisation(self) -> tuple[Tensor, Tensor]:
        """Its median and its width, where it is unconstrained."""
        return self._centre, self._width

    @property
    def median(self) -> Tensor:
        return self._to_support(self._centre)

    def site(self) -> dist.TorchDistribution:
        """As a Pyro distribution whose event is the whole parameter."""
        return dist.Independent(self.distribution, len(self.distribution.batch_shape))


def _around(name: str, given: Any) -> tuple[Distribution, transforms.Transform]:
    value = torch.from_numpy(checks.numbers(f"The parameter {name!r}", given))
    if (value == 0).any():
        raise PbknError(
            f"The parameter {name!r} is zero, which says nothing of its size. Give a "
            "distribution, such as pyro.distributions.Normal(0.0, 0.1)."
        )
    steps = [transforms.ExpTransform(), transforms.AffineTransform(0.0, value)]
    logarithm = dist.Normal(torch.zeros_like(value), WIDTH)
    return dist.TransformedDistribution(logarithm, steps), transforms.ComposeTransform(steps)


def _quartiles(distribution: Distribution) -> Tensor:
    shares = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    try:
        return distribution.icdf(shares.view(3, *[1] * len(distribution.batch_shape))).double()
    except NotImplementedError:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return distribution.sample((_DRAWS,)).double().quantile(shares, dim=0)


def priors(parameters: Any) -> dict[str, Prior]:
    if not isinstance(parameters, Mapping):
        raise PbknError(
            f"parameters must map names to values or distributions, as in {{'mass': 980.0}}, not "
            f"{parameters!r}."
        )
    for name in checks.names("parameters", list(parameters)):
        if name in RESERVED or not name.isidentifier():
            raise PbknError(
                f"A parameter cannot be called {name!r}: f and h declare it as an argument, and "
                f"these names are taken: {', '.join(RESERVED)}."
            )
    return {name: Prior(name, given) for name, given in parameters.items()}
