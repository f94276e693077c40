"""How loud the noise is: a running mean of the squared innovations.

One factor on all noise leaves the gain as it is. So a member filters at level 1, judges
innovations in units of the common level, and scales only what it reports. That is why it works at
levels that training never showed. Beside that, each sensor has a factor on its own R.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters.bkn.part import Constants, Part
from pbkn.stepping.method import Member

LEAST_EVIDENCE = 2.0  # in observed values: what is left of the old level after a change
# A squared innovation counts for no more than this, and more while the evidence is little.
LARGEST_SQUARE, LARGEST_SQUARE_AT_FIRST = 15.0, 70.0
MEDIAN_SQUARE = 0.455  # of a standard normal value
TREND_RATE = 0.15  # the trend follows the last dozen rows; by chance it is about ±0.18
ALARM = 0.6  # a trend beyond this is a change of level
DROP, SETTLING = 0.8, 30.0  # the share of the alarm, and the readings, from which a fall is real
OWN_RATE, OWN_RANGE = 0.02, (0.25, 1e4)  # a sensor's own factor follows its last fifty readings
USUAL_READINGS = 1000.0  # the track's usual level follows so many
RANGE = 1e-10, 1e10


class Levels(NamedTuple):
    common: Tensor
    evidence: Tensor  # for it, in observed values
    trend: Tensor
    usual: Tensor  # the mean of its logarithm in this track
    readings: Tensor  # on which that mean rests
    own: Tensor  # for each sensor

    @classmethod
    def first(cls, sensors: int) -> Tensor:
        return torch.tensor([1, 0, 0, 0, 0] + [1] * sensors, dtype=torch.float64)

    @classmethod
    def unpacked(cls, packed: Tensor) -> "Levels":
        return cls(*packed.split([1, 1, 1, 1, 1, packed.shape[-1] - 5], dim=-1))


class Level(Part):
    def build(self) -> None:
        self.learn("log_evidence", 1)
        self.learn("log_forgetting", 1, first=-4.0)
        # With one sensor, its own factor would only repeat the common one.
        self.has_own = self.sensors.observes & (self.sensors.observes.sum() > 1)
        # The innovations of wheels or a gyroscope show the manoeuvres more than the noise.
        self.sets_common = self.sensors.to_channels(self.sensors.locates.double())

    def member(self, own: Constants) -> Member:
        return {
            "first_evidence": LEAST_EVIDENCE / 10 + own["log_evidence"].exp(),
            "forgetting": own["log_forgetting"].sigmoid(),
        }

    def now(self, member: Member, packed: Tensor) -> Levels:
        if "forgetting" not in member:  # the level is known to be 1
            fixed = Levels.unpacked(Levels.first(self.sensors.count))
            return fixed._replace(evidence=torch.inf + fixed.evidence)
        old = Levels.unpacked(packed)
        evidence = torch.where(old.evidence > 0, old.evidence, member["first_evidence"])
        return old._replace(evidence=evidence, own=torch.where(self.has_own, old.own, 1.0))

    def step(
        self, member: Member, old: Levels, squares: Tensor, counts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A weighted mean of the `squares`, which forgets fast if they keep to one side.

        They are in units of the old level, and `counts` is each channel's weight. It also gives
        the factor on P that keeps past errors at their size when the noise drops.
        """
        if "forgetting" not in member:
            return Levels.first(self.sensors.count), old.common
        every, counts = counts, counts * self.sets_common
        count = counts.sum(-1, keepdim=True)
        sides = (squares - MEDIAN_SQUARE) / (squares + MEDIAN_SQUARE) * counts
        side = sides.sum(-1, keepdim=True) * count.clamp(min=1).rsqrt()
        trend = (old.trend + TREND_RATE * (side - count.clamp(max=1) * old.trend)).detach()
        squares = squares.minimum(LARGEST_SQUARE + LARGEST_SQUARE_AT_FIRST / old.evidence.detach())
        total = (squares * counts).sum(-1, keepdim=True)
        common = (old.common * (old.evidence + total) / (old.evidence + count)).clamp(*RANGE)
        kept = (1 - member["forgetting"] * count.clamp(max=1)) / (1 + (trend / ALARM) ** 12)
        grown = LEAST_EVIDENCE + kept * (old.evidence + count - LEAST_EVIDENCE)
        evidence = torch.where(count > 0, grown, old.evidence)
        readings = (old.readings + count).clamp(max=USUAL_READINGS)
        usual = old.usual + (common.log() - old.usual) * (count / readings.clamp(min=1)).clamp(
            max=1
        )
        own = old.own * (1 + OWN_RATE * self.sensors.mean(squares - 1, every))
        own = torch.where(self.has_own, own.clamp(*OWN_RANGE), torch.ones_like(common))
        # Early in a track, a falling level is only a better estimate of the old one.
        has_dropped = (trend < -DROP * ALARM) & (old.readings > SETTLING * counts.shape[-1] ** 0.5)
        fall = torch.where(has_dropped, old.common / common, 1.0).clamp(min=1).detach()
        rest = torch.cat([usual, readings, own], -1).detach()
        return torch.cat([common, evidence, trend, rest], -1), fall
