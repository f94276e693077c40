"""Bayesian KalmanNet as published, whose covariance is the members' spread alone.

In Algorithm 1 every member predicts from the ensemble's mean, so the spread follows the last
innovation alone. Members that run apart, as in the authors' code, add up their differences as the
errors add up, and that spread can be calibrated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from pbkn.common.errors import PbknError, check_flag, check_number
from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.base import Method
from pbkn.filters.published.learned_gain import Features, Gain, LearnedGain, Past, squashed
from pbkn.filters.trainable import Schedule
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Penalty
from pbkn.statespace.geometry import wrap
from pbkn.stepping.method import Estimate, Member, Options

WIDTH = 32


@dataclass(frozen=True)
class PublishedOptions(Options):
    recenter: bool | None = None  # by default only with the paper's empirical loss
    beta: tuple[float, float] = (0.01, 0.9)  # at the start of training and at its end
    c1: float = 1e-6
    c2: float = 1e-5

    def __post_init__(self) -> None:
        if self.recenter is not None:
            check_flag("recenter", self.recenter)
        pair = self.beta if isinstance(self.beta, tuple | list) else (self.beta, self.beta)
        if len(pair) != 2:
            raise PbknError(f"beta is {self.beta!r}. Give one value, or the first and the last.")
        object.__setattr__(self, "beta", tuple(check_number("beta", b, most=1) for b in pair))
        for name in ("c1", "c2"):
            object.__setattr__(self, name, check_number(name, getattr(self, name)))


class _Published(LearnedGain):
    schedule = Schedule(300, 0.01, ("nll", "empirical", "l2"), batch_rows=1000, window=25)
    Options = PublishedOptions
    is_bayesian = is_all_epistemic = True

    def build(self) -> None:
        super().build()
        first, second = 0.5 + 0.3 * torch.rand(2, 1, dtype=torch.float64)
        self.network = GainNetwork(
            self.m + 2 * self.n + self.setting_size,
            self.m * self.n,
            WIDTH,
            guide=self.guide,
            rates=(first, second),
            spread=(0.1, 1.0),
            output_gain=1.0,
            penalty=Penalty(self.options.c1, max(self.options.c2, 1e-30)),
        )

    def network_gain(
        self, member: Member, features: Features, prior: kalman.Prediction, recurrent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """K, and the GRU's new state."""
        given = features.evolution, features.innovation, features.difference, features.setting
        outputs, recurrent = self.network.step(member, squashed(*given), recurrent)
        # Xavier's outputs are of order one, and a gain that far off would diverge at once.
        return self.as_gain(0.2 * outputs, prior, features), recurrent


class PublishedBKN(_Published):
    """The loss needs the whole ensemble, so one state holds it, on the axis before the last.

    A draw is a whole ensemble: a value of each site for every step and member.
    """

    is_compilable = False
    memory_size = WIDTH
    members = 20

    @classmethod
    def settled(cls, loss: str | None, options: Any) -> tuple[str | None, Any]:
        if options.recenter is None:
            options = replace(options, recenter=loss in ("empirical", "l2"))
        return loss or ("empirical" if options.recenter else "nll"), options

    def for_running(self) -> Method:
        if self.options.recenter:
            return self
        other = ApartBKN(self.ss, self.scales, self.guide, self.options)
        other.load_state_dict(self.state_dict())
        return other

    def start(self, x: Tensor, starts_here: Tensor) -> Past:
        return super().start(x[..., None, :].expand(*x.shape[:-1], self.members, -1), starts_here)

    def step(self, member: Member, state: Past, row: Row) -> tuple[Past, Estimate]:
        row, is_angle = Row(*(part[..., None, :] for part in row)), self.system.space.is_angle
        row = Row(*(part.expand(*state.x.shape[:-1], -1) for part in row))
        prior = kalman.predict(self.ss, state.x, row)
        K, memory = self.network_gain(member, self.features(state, prior, row), prior, state.memory)
        members = wrap(prior.x + kalman.times(K, prior.innovation), is_angle)
        # Measured from the first, so that neither ±π nor a far origin disturbs the mean.
        offsets = wrap(members - members[..., :1, :], is_angle)
        shift = offsets.mean(-2, keepdim=True)
        mean, deviations = wrap(members[..., :1, :] + shift, is_angle), offsets - shift
        count = self.members - (not self.options.recenter)  # as `ApartBKN` is pooled
        covariance = kalman.symmetric(deviations.mT @ deviations) / count
        carried = mean.expand_as(members) if self.options.recenter else members
        new = self.remembered(state, carried, prior, row, memory)
        return new, Estimate(mean[..., 0, :], covariance)

    def kl_weight(self, labels: int) -> float:
        return self.network.penalty.c2

    def beta(self, progress: float) -> float:
        first, last = self.options.beta
        return first + (last - first) * progress

    def site_shape(self, steps: int) -> tuple[int, ...]:
        return steps, self.members

    def with_members(self, members: int) -> tuple[Self, int]:
        other = self.variant()
        other.members = members
        return other, 1


class ApartBKN(_Published):
    """One member that runs apart, so that it can be compiled.

    It is drawn once, and a one-hot clock in its memory makes another draw of that at each step.
    """

    memory_size = 2 * WIDTH

    def start(self, x: Tensor, starts_here: Tensor) -> Past:
        past = super().start(x, starts_here)
        return past._replace(memory=past.memory + (torch.arange(2 * WIDTH) == WIDTH))

    def gain(
        self, member: Member, features: Features, prior: kalman.Prediction, past: Past
    ) -> Gain:
        recurrent, clock = past.memory.chunk(2, dim=-1)
        now = {own.site: own.renewed(member[own.site], clock) for own in self.network.latents()}
        K, recurrent = self.network_gain(now, features, prior, recurrent)
        memory = torch.cat([recurrent, clock[..., -1:], clock[..., :-1]], dim=-1)
        return Gain(K, K.new_zeros(*K.shape[:-1], self.m), memory)
