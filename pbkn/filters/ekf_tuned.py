"""The extended Kalman filter whose Q, R and start covariance are fitted by gradient."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters import kalman, start
from pbkn.filters.base import Estimate, Method, Schedule
from pbkn.filters.ekf import Gaussian
from pbkn.filters.scales import Scales
from pbkn.networks.layers import Draw, parameter
from pbkn.statespace.angles import wrap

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
    """Q for the usual step, R, and the covariances of a given and of a placed start."""

    def __init__(self, scales: Scales) -> None:
        super().__init__()
        self.scales = scales
        self.Q = Covariance(scales.disturbance)
        self.R = Covariance(scales.noise, len(scales.noise) <= MOST_CORRELATED_CHANNELS)
        self.given = Covariance(torch.where(scales.labelled, 0.3, 1.0) * scales.disturbance, False)
        self.unseen = Covariance(scales.spread, correlated=False)

    def start(self, placed: Tensor) -> Tensor:
        vague = torch.where(
            self.scales.resolution > 0, start.vague(self.scales), self.unseen.deviation()
        )
        given = self.given.deviation().hypot(self.scales.doubt)
        return torch.diag_embed(torch.where(placed, vague, given).square())

    def loose_squares(self) -> Tensor:
        """For a prior on what few trajectories pin down least: correlations, and the start."""
        loose = (self.Q.mixing, self.R.mixing, self.given.log_deviation)
        return torch.stack([part.square().sum() for part in loose if part is not None]).sum()

    def elapsed(self, row: Row) -> Tensor:
        """The number of usual steps (..., 1) over which process noise has built up."""
        return row.dt / self.scales.dt * (1 - row.starts_here)

    def update(self, P: Tensor, R: Tensor, prior: kalman.Prediction) -> kalman.Update:
        if self.R.mixing is None and R.shape[-1] > P.shape[-1]:
            return kalman.update_independent(P, prior.H, kalman.diagonal(R), prior.innovation)
        return kalman.update(P, prior.H, R, prior.innovation, prior.present)


class Steady(NamedTuple):
    """The tuned filter's next step in the middle of the data, with every channel present."""

    prior: Tensor
    S: Tensor
    K: Tensor
    H: Tensor
    R: Tensor


class TunedEKF(Method):
    schedule = Schedule(steps=300, rate=0.15, steps_in_torch=150)
    reads_context = False
    is_exportable = True
    factors_channels = False

    def build(self) -> None:
        self.noise = Noise(self.scales)

    def start(self, x: Tensor, placed: Tensor) -> Gaussian:
        return Gaussian(x, self.noise.start(placed))

    def step(self, draw: Draw, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        prior = kalman.predict(self.ss, state.x, row)
        P = kalman.sandwich(prior.F, state.P) + self.noise.Q() * self.noise.elapsed(row)[..., None]
        correction, P, nis = self.noise.update(P, self.noise.R(), prior)
        x = wrap(prior.x + correction, self.ss._state_is_angle)
        return Gaussian(x, P), Estimate.of(x, P, nis)

    @torch.no_grad()
    def steady(self, posterior: Tensor) -> Steady:
        scales = self.scales
        at = scales.centre + 0.01 * scales.spread, scales.side_centre[: len(self.ss.inputs)]
        F = self.ss._transition(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        H = self.ss._observation(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        prior, R = kalman.sandwich(F, posterior) + self.noise.Q(), self.noise.R()
        S = kalman.sandwich(H, prior) + R
        return Steady(prior, S, kalman.solve(kalman.cholesky(S), H @ prior).T, H, R)
