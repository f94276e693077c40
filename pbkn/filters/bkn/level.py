"""A running estimate of how loud the noise is, as one factor on all of its covariances.

Such a factor leaves the gain as it is. So a member filters at level 1, shows its network
innovations in units of the level, and scales only what it reports. That is why it works at levels
that training never showed.
"""

import torch
from torch import Tensor

from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part

LEAST_EVIDENCE = 2.0  # in observed values: what is left of the old level after a change
LARGEST_SQUARE = 50.0  # of an innovation, so that one outlier cannot move a settled level far
MEDIAN_SQUARE = 0.455  # of a standard normal value
TREND_RATE = 0.15  # the trend follows the last dozen rows; by chance it is about ±0.18
ALARM = 0.6  # a trend beyond this is a change of level
SETTLING_ROWS = (
    30  # before these have passed, the level is a guess that says nothing of past errors
)
DROP = 0.8  # of the alarm: from there on, a falling level is no longer a better estimate of the old
RANGE = 1e-10, 1e10


class Level(Part):
    def build(self) -> None:
        self.log_evidence = self.learned("log_evidence", 1, first=0.0)
        self.log_forgetting = self.learned("log_forgetting", 1, first=-4.0)

    def member(self, fold: Tensor) -> Member:
        return {
            "first_evidence": LEAST_EVIDENCE / 10 + self.log_evidence[fold].exp(),
            "forgetting": self.log_forgetting[fold].sigmoid(),
        }

    def step(
        self,
        member: Member,
        level: Tensor,
        evidence: Tensor,
        trend: Tensor,
        squares: Tensor,
        counts: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A weighted mean of the squared innovations. It forgets fast if they keep to one side.

        `squares` are at the old level, and `counts` is 1 for the channels that count.
        """
        count = counts.sum(-1, keepdim=True)
        sides = (squares - MEDIAN_SQUARE) / (squares + MEDIAN_SQUARE) * counts
        side = sides.sum(-1, keepdim=True) * count.clamp(min=1).rsqrt()
        trend = torch.where(count > 0, trend + TREND_RATE * (side - trend), trend).detach()
        total = (squares.clamp(max=LARGEST_SQUARE) * counts).sum(-1, keepdim=True)
        level = (level * (evidence + total) / (evidence + count)).clamp(*RANGE)
        kept = (1 - member["forgetting"]) / (1 + (trend / ALARM) ** 12)
        grown = LEAST_EVIDENCE + kept * (evidence + count - LEAST_EVIDENCE)
        return level, torch.where(count > 0, grown, evidence), trend

    def carried(self, old: Tensor, new: Tensor, trend: Tensor, age: Tensor) -> Tensor:
        """The factor on P that keeps past errors at their size when the noise drops."""
        settled = 1 - 1 / (1 + (age / SETTLING_ROWS) ** 4)
        dropped = 1 - 1 / (1 + (trend.clamp(max=0) / (DROP * ALARM)) ** 12)
        return (settled * dropped * (old / new).log()).exp()

    def log_factor(self, member: Member, level: Tensor, evidence: Tensor) -> Tensor:
        """On the reported deviations; larger while the level is still in doubt.

        A drift does not show in the innovations, so a share of the error stays when they shrink.
        """
        steady = member.get("steady", 0.0)
        return (steady + (1 - steady) * level * (1 + 1 / evidence)).log() / 2
