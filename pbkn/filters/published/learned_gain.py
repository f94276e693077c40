"""What the KalmanNet family shares: its features, and an update with a gain from a network."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.features import bounded_exp, circumstance_count, circumstances, gap_after
from pbkn.filters.trainable import Steady, Trainable
from pbkn.statespace.geometry import wrap
from pbkn.stepping.method import Estimate, Member


class Past(NamedTuple):
    x: Tensor
    y: Tensor  # each channel's last observation
    evolution: Tensor  # x̂_{t−1} − x̂_{t−2}
    update: Tensor  # x̂_{t−1} − x̂_{t−1|t−2}
    gap: Tensor
    memory: Tensor  # whatever else the method carries


class Features(NamedTuple):
    """Free of units, and detached."""

    difference: Tensor  # y_t − y_{t−1}
    innovation: Tensor
    evolution: Tensor
    update: Tensor
    setting: Tensor  # the row's circumstances, and both Jacobians if H varies
    unobserved: Tensor  # usual steps since the last observation; at least 1


class Gain(NamedTuple):
    K: Tensor
    covariance: Tensor
    memory: Tensor
    nis: Tensor | None = None


class LearnedGain(Trainable):
    """Units and starting values come from a usual step of `ekf_tuned`."""

    memory_size: int
    state_unit: Tensor
    channel_unit: Tensor
    first_gain: Tensor
    usual_posterior: Tensor
    usual_Q: Tensor
    usual_R: Tensor

    def build(self) -> None:
        m, n = self.m, self.n
        self.register_buffer("state_unit", torch.ones(m).double())
        self.register_buffer("channel_unit", torch.ones(n).double())
        self.register_buffer("first_gain", torch.zeros(m, n).double())
        self.register_buffer("usual_posterior", torch.eye(m).double())
        self.register_buffer("usual_Q", torch.eye(m).double())
        self.register_buffer("usual_R", torch.eye(n).double())
        varying = 0 if self.scales.linear else m * n + m * m
        self.setting_size = circumstance_count(n, self.context_size) + varying

    def initialise_from(self, steady: Steady) -> None:
        self.state_unit.copy_(kalman.diagonal(steady.prior).sqrt())
        self.channel_unit.copy_(kalman.diagonal(steady.S).sqrt())
        self.first_gain.copy_(steady.K)
        self.usual_posterior.copy_(steady.posterior)
        self.usual_Q.copy_(steady.Q)
        self.usual_R.copy_(steady.R)

    def start(self, x: Tensor, starts_here: Tensor) -> Past:
        def filled(size: int, value: float = 0.0) -> Tensor:
            return x.new_full((*x.shape[:-1], size), value)

        still = filled(self.m)
        return Past(x, filled(self.n, torch.nan), still, still, filled(1), filled(self.memory_size))

    def gain(
        self, member: Member, features: Features, prior: kalman.Prediction, past: Past
    ) -> Gain:
        raise NotImplementedError

    def step(self, member: Member, state: Past, row: Row) -> tuple[Past, Estimate]:
        prior = kalman.predict(self.ss, state.x, row)
        gain = self.gain(member, self.features(state, prior, row), prior, state)
        x = wrap(prior.x + kalman.times(gain.K, prior.innovation), self.system.space.is_angle)
        new = self.remembered(state, x, prior, row, gain.memory)
        return new, Estimate(x, gain.covariance, gain.nis)

    def features(self, past: Past, prior: kalman.Prediction, row: Row) -> Features:
        difference = wrap(row.y - past.y, self.system.channels.is_angle)
        setting = [circumstances(row, past.gap, self.scales)]
        if not self.scales.linear:
            setting.append((prior.H * self.state_unit / self.channel_unit[:, None]).flatten(-2))
            change = prior.F - kalman.identity(prior.F)
            setting.append((change * self.state_unit / self.state_unit[:, None]).flatten(-2))
        features = (
            torch.where(difference.isnan(), 0.0, difference) / self.channel_unit,
            prior.innovation / self.channel_unit,
            past.evolution / self.state_unit,
            past.update / self.state_unit,
            torch.cat(setting, dim=-1),
            (past.gap + row.dt / self.scales.dt * (1 - row.starts_here)).clamp(min=1),
        )
        return Features(*(feature.detach() for feature in features))

    def remembered(
        self, past: Past, x: Tensor, prior: kalman.Prediction, row: Row, memory: Tensor
    ) -> Past:
        evolution, update = (wrap(x - old, self.system.space.is_angle) for old in (past.x, prior.x))
        y = torch.where(row.y.isnan(), past.y, row.y)
        return Past(x, y, evolution, update, gap_after(past.gap, row, self.scales), memory)

    def as_gain(self, outputs: Tensor, prior: kalman.Prediction, features: Features) -> Tensor:
        """A network's m·n outputs as K, without the columns of missing channels.

        Zeros give the tuned filter's usual gain: for this row's Jacobians, if H varies.
        """
        first = self.first_gain
        if not self.scales.linear:
            HP = prior.H @ (kalman.sandwich(prior.F, self.usual_posterior) + self.usual_Q)
            S = HP @ prior.H.mT + kalman.only_present(self.usual_R, prior.present)
            first = kalman.solve(kalman.cholesky(S), HP).mT
        K = outputs.unflatten(-1, (self.m, self.n)) * (self.state_unit[:, None] / self.channel_unit)
        # Further off than the data is wide, a network can only guess, and may run away.
        reach = 3 * self.scales.channel_spread + 30 * self.channel_unit
        K = torch.where((prior.innovation.abs() > reach).any(-1)[..., None, None], 0.0, K)
        # As in an alpha-beta filter: a rate's gain must fall with the gap, or gaps make it diverge.
        damping = torch.where(self.scales.resolution > 0, 1.0, 1 / features.unobserved)
        return (first + K) * damping[..., None] * prior.present[..., None, :]


def squashed(*features: Tensor) -> Tensor:
    return torch.cat(features, dim=-1).asinh()


def triangle_size(size: int) -> int:
    return size * (size + 1) // 2


def triangular(outputs: Tensor, first: Tensor) -> Tensor:
    """A lower triangular factor from `triangle_size` outputs. With all of them zero, `first`."""
    size = len(first)
    place = torch.zeros(size, size, dtype=torch.int64)
    rows, columns = torch.tril_indices(size, size, -1)
    place[rows, columns] = size + torch.arange(len(rows))
    mixing = outputs[..., place].tril(-1) + kalman.identity(first)
    return bounded_exp(outputs[..., :size], 9.0)[..., None] * (first @ mixing)
