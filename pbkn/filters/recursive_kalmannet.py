"""Recursive KalmanNet (Mortada et al. 2025): networks for the gain and for Joseph's noise terms."""

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.base import Schedule, Survey
from pbkn.filters.ekf_tuned import Covariance, TunedEKF
from pbkn.filters.learned_gain import Features, Gain, LearnedGain, Past, triangle_size, triangular
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Draw

WIDTH = 24


class RecursiveKalmanNet(LearnedGain):
    schedule = Schedule(steps=800, rate=0.005)
    has_own_covariance_network = True
    first_noise: Tensor

    def build(self) -> None:
        super().build()
        m, n = self.m, self.n
        self.memory_size = 2 * WIDTH + m * m
        self.for_gain = GainNetwork(2 * n + m + self.setting_size, m * n, WIDTH)
        self.for_noise = GainNetwork(2 * n + m + self.setting_size, triangle_size(m), WIDTH)
        self.given = Covariance(self.scales.error, correlated=False)
        self.placed = Covariance(self.scales.error, correlated=False)
        self.register_buffer("first_noise", torch.eye(m).double())

    def initialise_from(self, tuned: TunedEKF, seen: Survey) -> None:
        super().initialise_from(tuned, seen)
        steady, noise, unit = tuned.steady(seen.covariance), tuned.noise, self.scales.error
        added = kalman.joseph(noise.Q(), self.first_gain, steady.H, steady.R)
        self.first_noise.copy_(kalman.cholesky(added))
        placed = torch.where(self.scales.resolution > 0, unit, noise.unseen.deviation())
        self.given.log_deviation.copy_(
            (noise.given.deviation().hypot(self.scales.doubt) / unit).log()
        )
        self.placed.log_deviation.copy_((placed / unit).log())

    def start(self, x: Tensor, placed: Tensor) -> Past:
        past = super().start(x, placed)
        P = torch.where(placed[..., None], self.placed(), self.given()).flatten(-2)
        return past._replace(memory=torch.cat([past.memory[..., : 2 * WIDTH], P], dim=-1))

    def gain(self, draw: Draw, features: Features, prior: kalman.Prediction, past: Past) -> Gain:
        squares = torch.cat([features.innovation, features.update, features.difference], -1) ** 2
        seen = torch.cat([squares.log1p(), features.setting.asinh()], dim=-1)
        first, second, P = past.memory.split([WIDTH, WIDTH, self.m**2], dim=-1)
        outputs, first = self.for_gain.step(draw, seen, first)
        K = self.as_gain(outputs, prior, features)
        outputs, second = self.for_noise.step(draw, seen, second)
        carry = (kalman.identity(prior.x) - K @ prior.H) @ prior.F
        P = kalman.sandwich(carry, P.unflatten(-1, (self.m, self.m)))
        P = P + kalman.squared(triangular(outputs, self.first_noise))
        return Gain(K, P, torch.cat([first, second, P.flatten(-2)], dim=-1))
