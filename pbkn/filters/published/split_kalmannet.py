"""Split-KalmanNet (Choi et al. 2023): one network for the prior covariance, and one for S."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pbkn.common.errors import PbknError, check_flag
from pbkn.filters import kalman
from pbkn.filters.published import extraction
from pbkn.filters.published.kalmannet import FormOptions
from pbkn.filters.published.learned_gain import (
    Features,
    Gain,
    LearnedGain,
    Past,
    squashed,
    triangle_size,
    triangular,
)
from pbkn.filters.trainable import Schedule, Steady
from pbkn.networks.gain import GainNetwork
from pbkn.statespace.geometry import wrap
from pbkn.statespace.model import system_of
from pbkn.stepping.method import Member

WIDTH = 24
TURN = 5  # training steps


@dataclass(frozen=True)
class SplitOptions(FormOptions):
    free_inverse: bool = False  # S⁻¹ = L Lᵀ as published, instead of S = H P⁻ Hᵀ + L Lᵀ

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("free_inverse", self.free_inverse)
        if self.free_inverse and self.form == "joseph":
            raise PbknError("Joseph's form needs the R that free_inverse omits. Drop one of them.")


class SplitKalmanNet(extraction.Extracted, LearnedGain):
    # It carries no P, so the large errors after an unknown start would swamp all else it learns.
    schedule = Schedule(steps=800, rate=0.005, always_restarts=False)
    Options = SplitOptions
    memory_size = 2 * WIDTH
    first_prior: Tensor
    first_noise: Tensor

    def build(self) -> None:
        super().build()
        m, n, shared = self.m, self.n, self.n + self.setting_size
        self.for_prior = GainNetwork(2 * m + shared, triangle_size(m), WIDTH)
        self.for_noise = GainNetwork(2 * n + shared, triangle_size(n), WIDTH)
        self.register_buffer("first_prior", torch.eye(m).double())
        self.register_buffer("first_noise", torch.eye(n).double())

    def initialise_from(self, steady: Steady) -> None:
        super().initialise_from(steady)
        self.first_prior.copy_(kalman.cholesky(steady.prior))
        noise = steady.S.inverse() if self.options.free_inverse else steady.R
        self.first_noise.copy_(kalman.cholesky(noise))

    def gain(
        self, member: Member, features: Features, prior: kalman.Prediction, past: Past
    ) -> Gain:
        shared = self._linearisation_error(prior), features.setting
        first, second = past.memory.chunk(2, dim=-1)
        seen = squashed(features.evolution, features.update, *shared)
        outputs, first = self.for_prior.step(member, seen, first)
        # What h reads drifts off through a gap, whether or not training showed one.
        drift = torch.where(self.scales.resolution > 0, features.unobserved, 1.0)
        P = kalman.squared(drift[..., None] * triangular(outputs, self.first_prior))
        seen = squashed(features.difference, features.innovation, *shared)
        outputs, second = self.for_noise.step(member, seen, second)
        noise, H = kalman.squared(triangular(outputs, self.first_noise)), prior.H
        if self.options.free_inverse:
            inverse = noise * kalman.outer(prior.present)
        else:
            root = kalman.cholesky(
                kalman.sandwich(H, P) + kalman.only_present(noise, prior.present)
            )
            inverse = kalman.solve(root, kalman.identity(noise).expand_as(noise))
        K = P @ H.mT @ inverse
        covariance = extraction.from_gain_and_prior(K, H, P, noise, self.options.form)
        nis = (prior.innovation * kalman.times(inverse, prior.innovation)).sum(-1, keepdim=True)
        return Gain(K, covariance, torch.cat([first, second], dim=-1), nis)

    def _linearisation_error(self, prior: kalman.Prediction) -> Tensor:
        """h(x) − H x, measured from the centre of the data."""
        ss, scales = self.ss, self.scales
        linear = kalman.times(prior.H, wrap(prior.x - scales.centre, system_of(ss).space.is_angle))
        error = wrap(prior.y - scales.channel_centre - linear, system_of(ss).channels.is_angle)
        return torch.where(prior.present > 0, error / scales.channel_spread, 0.0).detach()

    def frozen(self, step: int) -> list[nn.Parameter]:
        return list((self.for_prior if step // TURN % 2 else self.for_noise).parameters())

    def covariance_note(self, loss: str | None) -> None:
        """Every loss trains its covariance, through the gain."""

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor]:
        return extraction.repaired(covariance, self.state_unit)
