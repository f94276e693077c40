"""Recursive KalmanNet (Mortada et al. 2025): networks for the gain and for Joseph's noise terms."""

import torch
from torch import Tensor, nn

from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.networks.gain import GainNetwork
from pbkn.legacy.shared.networks.layers import parameter
from pbkn.legacy.shared.published import extraction
from pbkn.legacy.shared.published.learned_gain import (
    Features,
    Gain,
    LearnedGain,
    Past,
    triangle_size,
    triangular,
)
from pbkn.legacy.shared.trainable import Schedule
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
