"""The step of `ekf_tuned` in format 1."""

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.legacy.format2.methods import Gaussian
from pbkn.legacy.format2.start import Starting
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.networks.layers import parameter
from pbkn.statespace.geometry import wrap
from pbkn.stepping.method import Estimate, Member
from pbkn.stepping.scales import Scales

# With more channels than this, R is diagonal: a full one costs their cube, and is seldom known.
MOST_CORRELATED_CHANNELS = 8


class Covariance(nn.Module):
    """Learned standard deviations, in units of `unit`, and learned correlations."""

    def __init__(self, unit: Tensor, correlated: bool = True) -> None:
        super().__init__()
        self.unit = unit
        self.log_deviation = parameter(len(unit))
        self.mixing = parameter(len(unit), len(unit)) if correlated else None

    def deviation(self) -> Tensor:
        return self.unit * self.log_deviation.exp()

    def forward(self) -> Tensor:
        if self.mixing is None:
            return torch.diag_embed(self.deviation() * self.deviation())
        root = kalman.identity(self.unit) + self.mixing.tril(-1).sinh()
        root = root / root.square().sum(-1, keepdim=True).sqrt()
        return kalman.squared(root * self.deviation()[:, None])


class Noise(nn.Module):
    """Q for the usual step, R, and the covariances of the two kinds of start."""

    def __init__(self, scales: Scales) -> None:
        super().__init__()
        self.scales = scales
        self.Q = Covariance(scales.disturbance)
        self.R = Covariance(scales.noise, len(scales.noise) <= MOST_CORRELATED_CHANNELS)
        self.given = Covariance(torch.where(scales.labelled, 0.3, 1.0) * scales.disturbance, False)
        self.unseen = Covariance(scales.spread, correlated=False)

    def start(self, starts_here: Tensor) -> Tensor:
        wide = torch.maximum(3 * self.scales.spread, 100 * self.scales.resolution)
        vague = torch.where(self.scales.resolution > 0, wide, self.unseen.deviation())
        given = self.given.deviation().hypot(self.scales.doubt)
        return torch.diag_embed(torch.where(starts_here, vague, given).square())

    def elapsed(self, row: Row) -> Tensor:
        """The number of usual steps (..., 1) over which process noise has built up."""
        return row.dt / self.scales.dt * (1 - row.starts_here)

    def update(self, P: Tensor, R: Tensor, prior: kalman.Prediction) -> tuple[Tensor, ...]:
        if self.R.mixing is None and R.shape[-1] > P.shape[-1]:
            return kalman.update_independent(P, prior.H, kalman.diagonal(R), prior.innovation)[:3]
        return kalman.update(P, prior.H, R, prior.innovation, prior.present)[:3]


class TunedEKF(Starting):
    reads_context = False

    def build(self) -> None:
        self.noise = Noise(self.scales)

    def start(self, x: Tensor, starts_here: Tensor) -> Gaussian:
        return Gaussian(x, self.noise.start(starts_here))

    def step(self, member: Member, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        prior = kalman.predict(self.ss, state.x, row)
        P = kalman.sandwich(prior.F, state.P) + self.noise.Q() * self.noise.elapsed(row)[..., None]
        correction, P, nis = self.noise.update(P, self.noise.R(), prior)
        x = wrap(prior.x + correction, self.system.space.is_angle)
        return Gaussian(x, P), Estimate(x, P, nis)
