"""How far a reading is believed. When it disagrees with the filter, either may be wrong.

A surprising reading is suspect, and is left out. But a sensor earns credit with each reading that
is believed, and once it has gone unheard for longer than that, it is the filter that is lost.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters.bkn.cues import Reading
from pbkn.filters.bkn.level import Levels
from pbkn.filters.bkn.part import Constants, Part
from pbkn.stepping.method import Member

# The log-odds of a fault rise with the logarithm of the NIS, and pass zero at a learned threshold.
STEEPNESS, FIRST_THRESHOLD, USUAL_NIS = 3.0, 40.0, 4.0  # the last two for each channel
# While the level rests on less evidence than this, the threshold widens, as Student's t does.
DOUBTFUL_EVIDENCE = 14.0
LOST_STEEPNESS = 8.0  # of the log-odds of being lost, by the logarithm of the gap over the credit
# The most credit, in readings. A sensor that others can check is held off for longer, by a filter
# that has been trained on faults: for so many readings, or so many seconds.
PATIENCE, CHECKED_PATIENCE, CHECKED_SECONDS = 5.0, 100.0, 150.0
INTEREST = 0.03  # for each reading that is believed, on the credit so far
LEAST_BLAME = -2.0  # so the network can hold such a sensor off for 30% longer, and no other at all
CLEAR_OFFSET = 9.0  # in squared usual errors
CERTAIN = 0.05  # a probability this near to 0 or 1 counts as that, since P may be huge beside R


class Belief(NamedTuple):
    """For each sensor. With the probability that is left, both it and the filter are sound."""

    faulty: Tensor
    lost: Tensor


def probability(log_odds: Tensor) -> Tensor:
    return ((log_odds.sigmoid() - CERTAIN) / (1 - 2 * CERTAIN)).clamp(0, 1)


class Trust(Part):
    def build(self) -> None:
        self.learn("log_threshold", self.sensors.count, first=math.log(FIRST_THRESHOLD))
        self.learn("log_offset_odds", self.sensors.count, first=1.5, width=1.0)
        readings = CHECKED_SECONDS / (self.sensors.spacing * self.scales.dt)
        self.patience = torch.where(
            self.sensors.is_checked, readings.clamp(min=CHECKED_PATIENCE), PATIENCE
        )

    def member(self, own: Constants) -> Member:
        return {"log_threshold": own["log_threshold"], "offset_odds": own["log_offset_odds"].exp()}

    def log_odds(self, member: Member, reading: Reading, levels: Levels) -> Tensor:
        """Of a fault, from each sensor's mean squared innovation alone."""
        surprise = self.sensors.mean(reading.z.square(), reading.present)
        surprise = surprise / (1 + DOUBTFUL_EVIDENCE / levels.evidence)
        excess = (USUAL_NIS + surprise.detach()).log() - member["log_threshold"]
        return STEEPNESS * (excess - excess.clamp(min=0) / 2)

    def of_offset(self, member: Member, reading: Reading, offset: Tensor, level: Tensor) -> Tensor:
        """More log-odds, while a sensor that has leapt stays where it leapt to."""
        usual = reading.white + self.scales.noise.square() * level
        size = self.sensors.mean(reading.innovation * offset / usual, reading.present).clamp(min=0)
        return (
            member["offset_odds"]
            * (size / (size + CLEAR_OFFSET)).detach()
            * self.sensors.is_checked
        )

    def belief(
        self, fault: Tensor, suspicion: Tensor, blame: Tensor, gap: Tensor, credit: Tensor
    ) -> Belief:
        """From the log-odds of a fault, and the network's corrections.

        A fault lasts, so a little trust on every row would add up to all. An observation is
        therefore left out once a fault is more likely than not. Doubting an input costs little.

        `gap` counts the readings since the last that was believed.
        """
        blame = blame.maximum(LEAST_BLAME * self.sensors.is_checked.double())
        is_observed = self.sensors.of_channel.amax(0)
        suspect = probability(torch.where(is_observed > 0, 2 * fault, fault + 2) + suspicion)
        sure = probability(2 * (fault - 1) + suspicion.clamp(max=0))
        suspect = torch.where(self.sensors.is_relied_on, sure, suspect)
        lost = probability(
            LOST_STEEPNESS * ((gap.clamp(min=1) - 0.5) / (credit + 0.01)).log() + blame
        )
        lost = lost * is_observed  # an input cannot show where the state is
        return Belief(suspect * (1 - lost), suspect * lost)

    def after(
        self, belief: Belief, heard: Tensor, gap: Tensor, credit: Tensor, knows_faults: bool
    ) -> tuple[Tensor, Tensor]:
        """The gap and the credit after a row, on which each sensor was `heard` so far."""
        believed = heard * (1 - belief.faulty)
        credit = (credit * (1 - heard * belief.lost) + believed * (1 + INTEREST * credit)).clamp(
            max=self.patience if knows_faults else PATIENCE
        )
        return (gap * (1 - believed)).detach(), credit.detach()
