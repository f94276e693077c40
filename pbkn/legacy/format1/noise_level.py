"""The running noise level of `bkn` in format 1: a factor on Q and R together."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pbkn.legacy.shared.networks.layers import parameter

FORGETTING = 0.01  # of the evidence, for each observed row
SURPRISE_RATE = 0.15
SETTLING_ROWS = 30
OUTLIER = 7  # standard deviations
NO_ALARM = (-1e9, 0.0, 1e9)


class Level(NamedTuple):
    value: Tensor
    evidence: Tensor  # for the value, in channels' worth
    surprise: Tensor  # a short running mean of the log of the squared normalised innovation
    age: Tensor  # observed rows so far


class NoiseLevel(nn.Module):
    usual_nis: Tensor  # of one channel, in `ekf_tuned`: the unit of the level
    band: Tensor  # of the surprise: the lowest that is usual, the median, and the highest

    def __init__(self) -> None:
        super().__init__()
        self.log_first, self.log_first_evidence = parameter(1), parameter(1, fill=0.7)
        self.log_weight, self.log_scale, self.exponent = parameter(1), parameter(1), parameter(1)
        self.log_caution = parameter(1)
        self.register_buffer("usual_nis", torch.ones(1).double())
        self.register_buffer("band", torch.tensor(NO_ALARM).double())

    @property
    def is_telling(self) -> bool:
        """Whether innovations measure the errors, as they do when the noise is white.

        A real sensor's error often drifts, so that it is large while innovations are small. Then
        `ekf_tuned` has a NIS far below 1, and the level is a feature more than a measure.
        """
        return float(self.usual_nis) > 0.4

    def start(self, like: Tensor) -> Level:
        zero = torch.zeros_like(like[..., :1])
        return Level(zero + self.log_first.exp(), zero + self.log_first_evidence.exp(), zero, zero)

    def surprise(self, level: Level, mean_square: Tensor, channels: Tensor) -> Tensor:
        change = (mean_square + 1e-6).log().clamp(-7, 5) - level.surprise
        return (level.surprise + torch.where(channels > 0, SURPRISE_RATE * change, 0.0)).detach()

    def step(
        self, level: Level, nis: Tensor, channels: Tensor, weight: Tensor, surprise: Tensor
    ) -> Level:
        """A weighted mean of `nis` (taken at the old level), begun afresh on an alarm."""
        observed, least = channels > 0, self.log_first_evidence.exp()
        weight = torch.where(observed, self.log_weight.exp() * weight, 0.0)
        evidence = level.evidence + weight * channels
        bounded = nis / (1 + nis / (100 * channels.clamp(min=1)))
        factor = (level.evidence + weight * bounded) / evidence
        evidence = evidence - torch.where(observed, FORGETTING * (evidence - least), 0.0)
        low, median, high = self.band
        alarm = (surprise < low) | (surprise > high)
        return Level(
            (level.value * torch.where(alarm, (surprise - median).exp(), factor)).clamp(
                1e-10, 1e10
            ),
            torch.where(alarm, least, evidence),
            torch.where(alarm, median, surprise),
            level.age + observed,
        )

    def settled(self, level: Level) -> Tensor:
        """From 0 to 1, as the level becomes more than a first guess. 0 if it tells nothing."""
        return self.is_telling * (1 - 1 / (1 + (level.age.detach() / SETTLING_ROWS) ** 4))

    def inertia(self, old: Level, new: Level) -> Tensor:
        """The factor on P that keeps past errors at their size when a settled level moves.

        It never shrinks P by much: what raised the level has also disturbed the estimate.
        """
        return (self.settled(new) * (old.value / new.value).log()).exp().clamp(min=0.9)

    def outlier(self, level: Level, z: Tensor) -> Tensor:
        """A log factor on the deviation of a channel that is far beyond what the level allows."""
        return 0.5 * self.settled(level) * ((z / OUTLIER) ** 6).log1p()

    def scale(self, level: Level) -> Tensor:
        """The factor on the reported covariance; larger while the level is still in doubt."""
        caution = 1 + self.log_caution.exp() / level.evidence
        return (self.exponent * (caution * level.value).log() + self.log_scale).exp()
