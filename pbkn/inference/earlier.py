"""What a filter has learned, as the prior of a later fit. It goes by names, not by places."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.filters.robust.model import PARAMETERS, LayeredModel
from pbkn.stepping.scales import Scales

FIXED = 1e-20  # a constant with a smaller variance was not learned


class Earlier(NamedTuple):
    names: list[str]
    mean: Tensor  # in the constants' own units: logarithms of sizes, seconds, and so on
    covariance: Tensor
    shares: dict[str, float]  # of each layer in its step
    scales: Scales
    weights: dict[str, Tensor]  # of the networks
    rows: int  # that it was trained on
    independent: float  # and what they were worth
    widening: float

    @classmethod
    def of(cls, method: LayeredModel) -> "Earlier":
        first, width = _units(method)
        own = {name: value for name, value in method.state_dict().items() if "." in name}
        return cls(
            list(method.constants.names),
            first + width * method.mean.detach().mean(0),
            method.covariance * width.outer(width),
            {name: method.share(name) for name in sorted(method.used)},
            method.scales,
            own,
            *(kind(each) for kind, each in zip((int, float, float), _totals(method), strict=True)),
        )

    def prior_of(self, method: LayeredModel) -> tuple[Tensor, Tensor]:
        """The mean and the covariance, in the units of the method's own prior."""
        (first, width), names = _units(method), method.constants.names
        pairs = [(names.index(name), i) for i, name in enumerate(self.names) if name in names]
        ours, theirs = torch.tensor(pairs).T
        mean, covariance = torch.zeros_like(first), torch.linalg.inv(method.constants.precision())
        mean[ours] = (self.mean[theirs] - first[ours]) / width[ours]
        is_learned = self.covariance.diagonal()[theirs] > FIXED
        ours, theirs = ours[is_learned], theirs[is_learned]
        covariance[ours], covariance[:, ours] = 0.0, 0.0
        covariance[ours[:, None], ours] = self.covariance[theirs[:, None], theirs] / width[
            ours
        ].outer(width[ours])
        return mean, covariance

    def load_networks(self, method: LayeredModel) -> bool:
        """Whether it had networks that fit."""
        own: dict[str, Any] = {k: v.shape for k, v in method.state_dict().items() if "." in k}
        if fits := bool(own) and own == {name: value.shape for name, value in self.weights.items()}:
            method.load_state_dict(self.weights, strict=False)
        return fits


def _totals(method: LayeredModel) -> tuple[Tensor, ...]:
    return method.rows, method.independent, method.widening


def _units(method: LayeredModel) -> tuple[Tensor, Tensor]:
    """Each constant's prior mean and deviation; a parameter's where it is unconstrained."""
    first, width = torch.zeros(2, len(method.constants.names), dtype=torch.float64)
    for name, kind in method.constants.kinds.items():
        own, is_learned = (kind.first, kind.width), kind.places >= 0
        if name.startswith(f"{PARAMETERS}."):
            own = method.system.priors[name.partition(".")[2]].standardisation
        for whole, values in zip((first, width), own, strict=True):
            whole[kind.places[is_learned]] = values.double().expand(len(is_learned))[is_learned]
    return first, width
