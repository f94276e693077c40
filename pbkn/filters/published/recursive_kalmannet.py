"""Recursive KalmanNet (Mortada et al. 2025): networks for the gain and for Joseph's noise terms."""

import torch
from torch import Tensor, nn

from pbkn.filters import kalman
from pbkn.filters.published import extraction
from pbkn.filters.published.learned_gain import (
    Features,
    Gain,
    LearnedGain,
    Past,
    triangle_size,
    triangular,
)
from pbkn.filters.trainable import Schedule, Steady
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import parameter
from pbkn.stepping.method import Member

WIDTH = 24


class StartCovariance(nn.Module):
    def __init__(self, unit: Tensor) -> None:
        super().__init__()
        self.unit, self.log_deviation = unit, parameter(len(unit))

    def forward(self) -> Tensor:
        return torch.diag_embed((self.unit * self.log_deviation.exp()).square())


class RecursiveKalmanNet(extraction.Extracted, LearnedGain):
    schedule = Schedule(steps=800, rate=0.005)
    first_noise: Tensor

    def build(self) -> None:
        super().build()
        m, n = self.m, self.n
        self.memory_size = 2 * WIDTH + m * m
        self.for_gain = GainNetwork(2 * n + m + self.setting_size, m * n, WIDTH)
        self.for_noise = GainNetwork(2 * n + m + self.setting_size, triangle_size(m), WIDTH)
        self.given = StartCovariance(self.scales.error)
        self.placed = StartCovariance(self.scales.error)  # of a start read off the first row
        self.register_buffer("first_noise", torch.eye(m).double())

    def initialise_from(self, steady: Steady) -> None:
        super().initialise_from(steady)
        unit = self.scales.error
        added = kalman.joseph(steady.Q, self.first_gain, steady.H, steady.R)
        self.first_noise.copy_(kalman.cholesky(added))
        placed = torch.where(self.scales.resolution > 0, unit, steady.unknown_variance.sqrt())
        self.given.log_deviation.copy_((steady.given_variance.sqrt() / unit).log())
        self.placed.log_deviation.copy_((placed / unit).log())

    def start(self, x: Tensor, starts_here: Tensor) -> Past:
        past = super().start(x, starts_here)
        P = torch.where(starts_here[..., None], self.placed(), self.given()).flatten(-2)
        return past._replace(memory=torch.cat([past.memory[..., : 2 * WIDTH], P], dim=-1))

    def gain(
        self, member: Member, features: Features, prior: kalman.Prediction, past: Past
    ) -> Gain:
        squares = torch.cat([features.innovation, features.update, features.difference], -1) ** 2
        seen = torch.cat([squares.log1p(), features.setting.asinh()], dim=-1)
        first, second, P = past.memory.split([WIDTH, WIDTH, self.m**2], dim=-1)
        outputs, first = self.for_gain.step(member, seen, first)
        K = self.as_gain(outputs, prior, features)
        outputs, second = self.for_noise.step(member, seen, second)
        carry = (kalman.identity(prior.x) - K @ prior.H) @ prior.F
        P = kalman.sandwich(carry, P.unflatten(-1, (self.m, self.m)))
        P = P + kalman.squared(triangular(outputs, self.first_noise))
        return Gain(K, P, torch.cat([first, second, P.flatten(-2)], dim=-1))
