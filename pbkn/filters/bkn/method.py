"""`bkn`: the augmented filter with its gain network, latent sites and folds."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.filters.base import Latent, Member
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.scales import Scales
from pbkn.filters.trainable import Residuals, Schedule
from pbkn.networks.layers import Draw, Penalty
from pbkn.statespace.model import StateSpace

# The regulariser's c₁ and c₂, times the number of labels. The Gaussian guide's c₂ is its own KL's.
SQUARES, ENTROPY = 25.0, {"mc_dropout": 30.0, "gaussian": 1.0}


class FoldSite:
    """Which of the cross-fitted filters a member is."""

    site = "fold"

    def __init__(self, folds: int) -> None:
        self.folds = folds

    def prior(self) -> dist.TorchDistribution:
        return dist.Categorical(logits=torch.zeros(self.folds, dtype=torch.float64))

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        return self.prior()


class BKN(AugmentedFilter):
    schedule = Schedule(steps=400, rate=0.01, batch_rows=3000, window=300)
    is_bayesian = True

    def __init__(
        self, ss: StateSpace, scales: Scales, guide: str, options: Any, folds: int = 1
    ) -> None:
        self.folds = folds
        super().__init__(ss, scales, guide, options)

    def build(self) -> None:
        super().build()
        self.network = self.noise_network.gain_network(
            self.guide, self.push.count, self.drift.count
        )

    def latents(self) -> list[Latent]:
        return [FoldSite(self.folds), *self.network.latents(), *self.user_parameters()]

    def member(self, draw: Draw) -> Member:
        found = super().member(draw)
        if "network" in self.parts:
            found |= self.network.applied(draw) | {"fold": draw["fold"]}
        # The standard error of a fitted log deviation. So members differ even with an idle network.
        error = (2 * self.independent + 50).rsqrt()
        d, n = found["q"].shape[-1], found["r"].shape[-1]
        for_q, for_r = (error * self.network.deviates(draw, d + n).detach()).exp().split([d, n], -1)
        return found | {"q": found["q"] * for_q, "r": found["r"] * for_r}

    def initialise_from(self, tuned: AugmentedFilter, residuals: Residuals) -> None:
        for name, value in tuned.named_parameters():
            if not name.startswith("correction."):  # each fold has its own random start
                self.get_parameter(name).copy_(value)
        self.independent.fill_(residuals.independent)
        if self.scales.structure.has_truth and self.drift.count:
            # `ekf_tuned` makes up for errors that last by noise that is too large for its
            # innovations. Here the innovations set the noise, and the report makes up for it.
            excess = -math.log(residuals.nis) / 2
            self.noise.log_q.sub_(excess)
            self.noise.log_r.sub_(excess)
            self.report.log_scale.add_(excess)

    @torch.no_grad()
    def hand_report_to_drift(self) -> None:
        """Start the drift at that part of the sensors' error which the report made up for."""
        scales = self.scales
        if (
            self.drift.count
            and scales.structure.has_truth
            and scales.labelled[scales.resolution > 0].all()
        ):
            self.drift.initialise_from(self.noise.member(torch.arange(self.folds))["r"])
            self.report.log_scale.zero_()

    def regulariser(self, labels: int) -> Tensor:
        total = super().regulariser(labels)
        if "network" not in self.parts:
            return total
        penalty = Penalty(SQUARES / labels, ENTROPY[self.guide] / labels)
        return (
            total
            + self.network.regulariser(penalty)
            + penalty.c1 * self.network.squares_outside_latents()
        )
