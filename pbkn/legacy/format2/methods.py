"""`bkn` and `ekf` as release 2 had them. Its `ekf_tuned` is the plain `AugmentedFilter`."""

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format2 import start
from pbkn.legacy.format2.smoother import Linearisation, Smoothing
from pbkn.legacy.format2.step import AugmentedFilter
from pbkn.legacy.shared import kalman
from pbkn.stepping.method import Draw, Estimate, Latent, Member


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
    is_bayesian = True

    reads_context = True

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


class Gaussian(NamedTuple):
    x: Tensor
    P: Tensor


class EKF(Smoothing):
    reads_context = False
    reads_noise = ("Q", "R", "initial_covariance")

    def build(self) -> None:
        if self.ss.Q is None or self.ss.R is None:
            raise ValueError("ekf needs Q and R")

    def start(self, x: Tensor, starts_here: Tensor) -> Gaussian:
        given, d = self.ss.initial_covariance, self.system.space.dimension
        known = x.new_zeros(d, d) if given is None else torch.tensor(given)
        vague = start.vague(self.ss, self.scales).diag() ** 2
        return Gaussian(x, torch.where(starts_here[..., None], vague, known))

    def extended(self, rows: Tensor) -> Tensor:
        """A function Q(dt) is worked out beforehand, so that it need not be traceable."""
        if not callable(self.ss.Q) or not len(rows):
            return rows
        Q = self.system.process_noise(Row.unpack(self.ss, rows).dt)
        return torch.cat([rows, Q.flatten(-2)], dim=-1)

    def step(self, member: Member, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        ss = self.ss
        if callable(ss.Q):  # `extended` has put it in the place of the context, which is not read
            Q = row.context.unflatten(-1, (self.system.space.dimension, -1))
        else:
            Q = self.system.process_noise(row.dt)
        prior = kalman.predict(ss, state.x, row)
        P = kalman.sandwich(prior.F, state.P) + Q * (1 - row.starts_here[..., None])
        R = torch.tensor(ss.R)
        y, H = self.system.observation(prior.x, row.u, row.dt)  # with the missing channels, for S
        correction, new, nis, K, HtSinv = kalman.update(
            P, prior.H, R, prior.innovation, prior.present
        )
        x = self.system.space.add(prior.x, correction, near=state.x)
        kept: Any = Linearisation(
            x, new, prior.F, prior.H, K, HtSinv, prior.innovation, lambda *own: own[:3]
        )
        return Gaussian(x, new), Estimate(
            x, new, nis, y, kalman.sandwich(H, P) + R, linearisation=kept
        )
