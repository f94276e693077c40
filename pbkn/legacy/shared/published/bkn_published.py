"""Bayesian KalmanNet as published: Algorithm 1, whose covariance is the members' spread alone."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pbkn.common.errors import PbknError, check_flag, check_number
from pbkn.data.tracks import Row
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.networks.gain import GainNetwork
from pbkn.legacy.shared.networks.layers import Penalty
from pbkn.legacy.shared.published.learned_gain import LearnedGain, Past, squashed
from pbkn.legacy.shared.trainable import Schedule
from pbkn.statespace.geometry import wrap
from pbkn.stepping.method import Estimate, Member, Options


@dataclass(frozen=True)
class PublishedOptions(Options):
    recenter: bool = True  # every member predicts from the ensemble's mean
    beta: tuple[float, float] = (0.01, 0.9)  # at the start of training and at its end
    c1: float = 1e-6
    c2: float = 1e-5

    def __post_init__(self) -> None:
        check_flag("recenter", self.recenter)
        pair = self.beta if isinstance(self.beta, tuple | list) else (self.beta, self.beta)
        if len(pair) != 2:
            raise PbknError(f"beta is {self.beta!r}. Give one value, or the first and the last.")
        object.__setattr__(self, "beta", tuple(check_number("beta", b, most=1) for b in pair))
        for name in ("c1", "c2"):
            object.__setattr__(self, name, check_number(name, getattr(self, name)))


class PublishedBKN(LearnedGain):
    """The members meet at every step, so one state holds them all, on the axis before the last.

    A draw is a whole ensemble: a value of each site for every step and member.
    """

    schedule = Schedule(300, 0.01, ("empirical", "l2", "nll"), batch_rows=1000, window=25)
    Options = PublishedOptions
    is_bayesian = is_all_epistemic = True
    is_compilable = False
    memory_size = 32
    members = 20

    def build(self) -> None:
        super().build()
        first, second = 0.5 + 0.3 * torch.rand(2, 1, dtype=torch.float64)
        self.network = GainNetwork(
            self.m + 2 * self.n + self.setting_size,
            self.m * self.n,
            self.memory_size,
            guide=self.guide,
            rates=(first, second),
            spread=(0.1, 1.0),
            output_gain=1.0,
            penalty=Penalty(self.options.c1, max(self.options.c2, 1e-30)),
        )

    def start(self, x: Tensor, starts_here: Tensor) -> Past:
        return super().start(x[..., None, :].expand(*x.shape[:-1], self.members, -1), starts_here)

    def step(self, member: Member, state: Past, row: Row) -> tuple[Past, Estimate]:
        row, is_angle = Row(*(part[..., None, :] for part in row)), self.system.space.is_angle
        row = Row(*(part.expand(*state.x.shape[:-1], -1) for part in row))
        prior = kalman.predict(self.ss, state.x, row)
        features = self.features(state, prior, row)
        seen = squashed(
            features.evolution, features.innovation, features.difference, features.setting
        )
        outputs, memory = self.network.step(member, seen, state.memory)
        # Xavier's outputs are of order one, and a gain that far off would diverge at once.
        K = self.as_gain(0.2 * outputs, prior, features)
        members = wrap(prior.x + kalman.times(K, prior.innovation), is_angle)
        # Measured from the first, so that neither ±π nor a far origin disturbs the mean.
        offsets = wrap(members - members[..., :1, :], is_angle)
        shift = offsets.mean(-2, keepdim=True)
        mean, deviations = wrap(members[..., :1, :] + shift, is_angle), offsets - shift
        covariance = kalman.symmetric(deviations.mT @ deviations) / self.members
        carried = mean.expand_as(members) if self.options.recenter else members
        new = self.remembered(state, carried, prior, row, memory)
        return new, Estimate(mean[..., 0, :], covariance)

    def site_shape(self, steps: int) -> tuple[int, ...]:
        return steps, self.members

    def with_members(self, members: int) -> tuple[Self, int]:
        other = self.variant()
        other.members = members
        return other, 1
